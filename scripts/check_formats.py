"""Take the tiny example into each output format, and in from each compressed input format.

.ci/lowest runs this with the lowest versions of the dependencies. It needs the zarr and mpi extras
and the mpich wheel, and goes on after a failure so that one run names them all.
"""

import logging
import os
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import tifffile
from PIL import Image

import gbc_cli
from gbc_cli.io.tomograms import open_tomogram

OUTPUTS = ("volume.h5", "volume.tif", "volume.ome.zarr", "volume.nrrd", "slices")
HDF5_FILTERS = {
    "gzip": {"compression": "gzip", "shuffle": True, "fletcher32": True},
    "lzf": {"compression": "lzf"},
    "lz4": hdf5plugin.LZ4(),
    "zstd": hdf5plugin.Zstd(),
    "blosc": hdf5plugin.Blosc(),
    "bitshuffle-lz4": hdf5plugin.Bitshuffle(cname="lz4"),
    "bitshuffle-zstd": hdf5plugin.Bitshuffle(cname="zstd"),
}
TIFF_COMPRESSIONS = ("lzw", "zlib", "zstd", "packbits")
OPEN_BEAM = 60000


def run_gbc(*arguments: str, ranks: int = 1, status: int = 0) -> None:
    """Run a command as a user would, and raise unless it exits with `status`."""
    programs = Path(sys.executable).parent
    command = [programs / "gbc", *arguments]
    if ranks > 1:
        launcher = [programs / "mpiexec", "-launcher", "fork", "-iface", "lo", "-n", str(ranks)]
        command = launcher + command
    local = {"UCX_TLS": "self,sm", "FI_PROVIDER": "shm"}  # keeps MPI on this machine
    found = subprocess.call(command, stdout=subprocess.DEVNULL, env=os.environ | local)
    if found != status:
        raise subprocess.CalledProcessError(found, command)


def read_tomogram(name: str) -> np.ndarray:
    """The values of a tomogram, in 1/mm."""
    with open_tomogram(Path(name)) as tomogram:
        return tomogram.read(0, tomogram.shape[0])


def reconstruct(output: str, *settings: str) -> np.ndarray:
    """Reconstruct the example in this process, and read the tomogram back."""
    settings += (f"output.path={output}", "output.preview=false")
    gbc_cli.reconstruct(gbc_cli.load_config("tiny.yaml", settings))
    return read_tomogram(output)


def reconstruct_on_ranks() -> np.ndarray:
    """Reconstruct the example on two ranks, and read the tomogram back."""
    run_gbc("reconstruct", "tiny.yaml", "--set", "output.path=ranks.h5", ranks=2)
    return read_tomogram("ranks.h5")


def write_counts(name: str, counts: np.ndarray) -> None:
    """Write frames in the format that a name such as "lz4.h5" stands for."""
    compression, suffix = name.split(".")
    if suffix == "h5":
        with h5py.File(name, "w") as file:
            chunks = (1, *counts.shape[1:])
            file.create_dataset("data", data=counts, chunks=chunks, **HDF5_FILTERS[compression])
    elif suffix == "tif":
        tifffile.imwrite(name, counts, photometric="minisblack", compression=compression)
    else:
        Path(name).mkdir()
        for index, frame in enumerate(counts):
            Image.fromarray(frame).save(f"{name}/{index:04}.png")


def reconstruct_counts(name: str, counts: np.ndarray) -> np.ndarray:
    """Store the frames under a name, and reconstruct from there."""
    write_counts(name, counts)
    settings = [f"projections.path={name}", f"projections.open_beam={OPEN_BEAM}"]
    return reconstruct(f"from-{name}.h5", *settings, "projections.values=counts")


def check(
    name: str, make: Callable[[], np.ndarray], expected: np.ndarray, tolerance: float
) -> bool:
    """Report whether a tomogram is as expected, with a mean error as a fraction of the peak."""
    try:
        error = np.abs(make() - expected).mean() / expected.max()
    except Exception:
        traceback.print_exc()
        error = np.inf
    passed = bool(error <= tolerance)
    print(f"{'ok' if passed else 'FAILED':8}{name:32}{error:.1e}", flush=True)
    return passed


def main() -> int:
    """Run every check in the current folder, and return the exit status."""
    run_gbc("--help")
    run_gbc("reconstruct", status=2)  # an old typer with a new click lets a missing argument pass
    run_gbc("init", "--example", "tiny", "tiny.yaml")
    for command in ("simulate", "reconstruct", "evaluate"):  # evaluate holds it to the phantom
        run_gbc(command, "tiny.yaml")
    expected = read_tomogram("tiny-tomogram.h5")

    results = [check("two ranks", reconstruct_on_ranks, expected, 1e-3)]
    for output in OUTPUTS:
        for dtype, tolerance in (("float32", 1e-6), ("uint16", 1e-3)):
            make = partial(reconstruct, f"{dtype}-{output}", f"output.dtype={dtype}")
            results.append(check(f"to {output}, {dtype}", make, expected, tolerance))

    with h5py.File("tiny-projections.h5") as file:
        line_integrals = file["entry/data/data"][...]
    photons = OPEN_BEAM * np.exp(-line_integrals / line_integrals.max())
    counts = np.rint(photons).astype(np.uint16)
    # Some codecs store a chunk as it is if they cannot shrink it, so half the frames get noise.
    counts[::2] = np.random.default_rng(0).poisson(photons[::2])
    expected = reconstruct_counts("none.tif", counts)
    inputs = [f"{name}.h5" for name in HDF5_FILTERS]
    inputs += [f"{name}.tif" for name in TIFF_COMPRESSIONS]
    for name in (*inputs, "png.frames"):
        make = partial(reconstruct_counts, name, counts)
        results.append(check(f"from {name}", make, expected, 1e-6))
    print(f"{sum(results)} passed, {results.count(False)} failed")
    return 0 if all(results) else 1


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # or the example's warning is repeated for each format
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        sys.exit(main())
