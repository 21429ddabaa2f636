"""Time a preview from compressed frames against one from plain frames, and against decoding."""

import argparse
import tempfile
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import tifffile
from harness import gbc, paper_geometry, seconds, write_config

from gbc_cli.io.frames import read_frame
from gbc_cli.io.projections.formats import open_raw_dataset
from gbc_cli.system.machine import allowed_cores

OPEN_BEAM = 20_000


def noisy_rod(side: int, count: int) -> list[np.ndarray]:
    """A few frames in turn, since each takes as long to decode as any other."""
    across = np.linspace(-2.5, 2.5, side) * np.ones((side, 1))
    mean = OPEN_BEAM * np.exp(-np.sqrt(np.maximum(1 - across**2, 0)))
    few = np.random.default_rng(0).poisson(mean, (8, side, side)).astype(np.uint16)
    return [few[view % len(few)] for view in range(count)]


def series(
    folder: Path, frames: list[np.ndarray], suffix: str, write: Callable[..., object]
) -> Path:
    folder.mkdir()
    for view, frame in enumerate(frames):
        write(folder / f"{view:05}{suffix}", frame)
    return folder


def stored(kind: str, folder: Path, frames: list[np.ndarray]) -> Path:
    if kind == "png":
        return series(folder / kind, frames, ".png", imagecodecs.imwrite)
    if kind == "hdf5":
        with h5py.File(folder / "gzip.h5", "w") as file:
            chunks = (1, *frames[0].shape)
            file.create_dataset("data", data=frames, chunks=chunks, compression="gzip")
        return folder / "gzip.h5"

    def write(path: Path, frame: np.ndarray) -> None:
        tifffile.imwrite(path, frame, compression=None if kind == "plain" else kind)

    return series(folder / kind, frames, ".tif", write)


def decoding_seconds(path: Path) -> float:
    """Of every frame, on one thread."""
    with closing(open_raw_dataset(path).frames) as frames:
        return sum(seconds(read_frame, frames, view) for view in range(frames.shape[0]))


def decode_by_library(path: Path) -> None:
    """Every frame, by the format's usual library, which gbc's own decoding may outrun."""
    if path.is_file():
        with h5py.File(path) as file:
            for _ in file["data"]:
                pass
    for file in path.glob("*.tif"):
        tifffile.imread(file, maxworkers=1)
    for file in path.glob("*.png"):
        imagecodecs.png_decode(file.read_bytes())


def main(folder: Path) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--views", type=int, default=600)
    parser.add_argument("--pixels", type=int, default=640)
    parser.add_argument("--runs", type=int, default=3, help="the quickest counts")
    parser.add_argument("--kinds", nargs="+", default=["lzw", "deflate", "png", "hdf5"])
    arguments = parser.parse_args()

    mapping = paper_geometry(round(arguments.pixels * 819 / 1921), arguments.views)
    mapping["geometry"]["detector"]["shape"] = [arguments.pixels] * 2
    mapping["projections"] = {"open_beam": OPEN_BEAM}
    mapping["volume"]["shape"] = [8, *[int(0.9 * mapping["volume"]["shape"][1])] * 2]
    mapping["output"]["preview"] = False
    config, frames = write_config(folder, mapping), noisy_rod(arguments.pixels, arguments.views)
    paths = {kind: stored(kind, folder, frames) for kind in ["plain", *arguments.kinds]}

    times: dict[str, list[tuple[float, ...]]] = {kind: [] for kind in paths}
    gbc("reconstruct", config, f"projections.path={paths['plain']}")  # compiles the kernels
    for _ in range(arguments.runs):
        for kind, path in paths.items():
            run = gbc("reconstruct --overwrite", config, f"projections.path={path}")
            own, library = decoding_seconds(path), seconds(decode_by_library, path)
            times[kind].append((run.seconds, own, library))

    cores, (plain, *_) = allowed_cores(), np.min(times.pop("plain"), axis=0)
    print(f"{cores} cores; a preview from plain frames takes {plain:.2f} s")
    print("| Frames | Preview | Beyond plain, in gbc's decodings over the cores | The library's |")
    for kind, runs in times.items():
        preview, *decodings = np.min(runs, axis=0) / [1, cores, cores]
        ratios = (f"{(preview - plain) / each:.2f} of {each:.2f} s" for each in decodings)
        print(f"| {kind} | {preview:.2f} s | {' | '.join(ratios)} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
