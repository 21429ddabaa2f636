"""Files of random layouts, filters and links give the values that h5py and tifffile read."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import h5py
import hdf5plugin
import numpy as np
import tifffile
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from gbc_cli.io.projections.formats import open_frames
from tests.io.stacks import leave_edges_unfiltered

TYPES = ["u1", "<u2", ">u2", "<i2", "<i4", ">u4", "<f4", ">f4", "<f8"]
SEEDS = st.integers(0, 2**32)
WITHOUT_SHRINKING = settings(max_examples=120, phases=[Phase.generate])


def pick(random, choices):
    return choices[random.integers(len(choices))]


def random_stack(random, dtype):
    """Noise, which no filter can compress, or a smooth slope with a little of it."""
    shape = tuple(random.integers([2, 3, 5], [8, 40, 50]).tolist())
    top = 250 if np.dtype(dtype).itemsize == 1 else 30_000
    slope = np.linspace(0.2, 0.9, np.prod(shape)).reshape(shape)
    noise = random.random(shape)
    return (top * pick(random, [noise, slope + noise / 100])).astype(dtype)


def assert_reads(path, expected, random, dataset=None):
    with closing(open_frames(path, dataset)) as frames, ThreadPoolExecutor(2) as pool:
        assert (frames.shape, frames.dtype) == (expected.shape, expected.dtype.newbyteorder("="))
        start = int(random.integers(expected.shape[1]))
        some = slice(start, int(random.integers(start, expected.shape[1])) + 1)
        for rows, dtype in ((slice(None), frames.dtype), (some, np.float64)):
            out = np.zeros(expected[:, rows].shape, dtype)
            list(pool.map(frames.read, range(len(out)), [rows] * len(out), out))
            np.testing.assert_array_equal(out, expected[:, rows])


COMPRESSIONS = [
    {},
    {"compression": "gzip"},
    {"compression": "lzf"},
    hdf5plugin.LZ4(),
    hdf5plugin.LZ4(nbytes=256),
    hdf5plugin.Zstd(),
    hdf5plugin.Blosc(),
    hdf5plugin.BZip2(),
    hdf5plugin.Bitshuffle(),
    hdf5plugin.Bitshuffle(nelems=64, cname="zstd"),
    hdf5plugin.Bitshuffle(cname="none"),
]


def write_dataset(random, path, stack):
    options = {}
    if random.random() < 0.85:
        chunks = [int(pick(random, [n, n, 1, random.integers(1, n + 1)])) for n in stack.shape]
        most = [pick(random, [n, n, n + 9, None]) for n in stack.shape]
        options = {"chunks": tuple(chunks), "maxshape": tuple(most), **pick(random, COMPRESSIONS)}
        options["shuffle"] = bool(random.random() < 0.3)
        if random.random() < 0.15 and stack.dtype.kind != "f":
            options["scaleoffset"] = 0
        elif random.random() < 0.3:
            options["fletcher32"] = True
        if random.random() < 0.2:
            options["dcpl"] = leave_edges_unfiltered()
    elif random.random() < 0.3:
        options = {"external": [(str(path.with_suffix(".bin")), 16, stack.nbytes)]}
    libver, userblock = pick(random, [None, "latest"]), pick(random, [0, 0, 0, 0, 512])
    with h5py.File(path, "w", libver=libver, userblock_size=userblock) as file:
        file.create_dataset("inner/stored", data=stack, **options)
        file["frames"] = np.zeros_like(stack)  # a decoy, under the name that the master uses


def write_virtual(random, file, folder, stack):
    halves = [np.s_[:1], np.s_[1:]], [np.s_[::2], np.s_[1::2]], [np.s_[..., :2], np.s_[..., 2:]]
    layout = h5py.VirtualLayout(stack.shape, stack.dtype)
    for number, where in enumerate(pick(random, halves)):
        write_dataset(random, folder / f"{number}.h5", stack[where])
        layout[where] = h5py.VirtualSource(f"{number}.h5", "inner/stored", stack[where].shape)
    file.create_virtual_dataset("frames", layout)


@WITHOUT_SHRINKING
@given(seed=SEEDS)
def test_hdf5_is_read_as_h5py_reads_it(tmp_path_factory, seed):
    random, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("hdf5")
    stack = random_stack(random, pick(random, TYPES))
    link = pick(random, ["external", "soft to external", "soft into a group", "virtual"])
    with h5py.File(folder / "master.h5", "w") as file:
        if link == "virtual":
            write_virtual(random, file, folder, stack)
        else:
            write_dataset(random, folder / "a.h5", stack)
            file["group"] = h5py.ExternalLink("a.h5", "inner")
            file["dataset"] = h5py.ExternalLink("a.h5", "inner/stored")
            file["frames"] = {
                "external": h5py.ExternalLink("a.h5", "inner/stored"),
                "soft to external": h5py.SoftLink("/dataset"),
                "soft into a group": h5py.SoftLink("/group/stored"),
            }[link]
    with h5py.File(folder / "master.h5") as file:
        expected = file["frames"][...]
    assert_reads(folder / "master.h5", expected, random, "frames")


def random_encoding(random, rows):
    options = {"compression": pick(random, [None, None, "lzw", "zlib", "zstd", "packbits", "lzma"])}
    options["predictor"] = bool(options["compression"] and random.random() < 0.5)
    if random.random() < 0.25:
        return options | {"tile": (pick(random, [16, 32]), pick(random, [16, 48]))}
    return options | {"rowsperstrip": int(random.integers(1, rows + 3))}


@WITHOUT_SHRINKING
@given(seed=SEEDS)
def test_tiff_is_read_as_tifffile_reads_it(tmp_path_factory, seed):
    random, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("tiff")
    dtype = np.dtype(pick(random, TYPES))
    stack = random_stack(random, dtype)
    container = {"byteorder": pick(random, "<>"), "bigtiff": pick(random, [False, True])}
    way = pick(random, ["stack", "ome", "pages", "files"])
    # What is left of a stack's metadata after another program has rewritten its pages.
    left = pick(random, [None, f"ImageJ=1.54f\nimages={len(stack)}\nslices={len(stack)}\n"])
    if way in ("stack", "ome"):
        options = container | random_encoding(random, stack.shape[1])
        tifffile.imwrite(
            folder / "0.tif", stack, photometric="minisblack", ome=way == "ome", **options
        )
    for number, frame in enumerate(stack if way in ("pages", "files") else []):
        path = folder / f"{number if way == 'files' else 0}.tif"
        options = container | random_encoding(random, stack.shape[1])
        tifffile.imwrite(path, frame, append="force", metadata=None, description=left, **options)
    expected = []
    for path in sorted(folder.iterdir()):
        with tifffile.TiffFile(path) as tiff:
            expected += [page.asarray() for page in tiff.pages]
    assert_reads(folder, np.array(expected), random)
