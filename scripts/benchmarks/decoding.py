"""What reading a frame costs in each format, on one thread and on all.

    python scripts/benchmarks/decoding.py [--size 640] [--frames 96]

The frames are noisy 16-bit counts, in files that the system has cached.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin
import imagecodecs
import numpy as np
import tifffile

from gbc_cli.io.projections.formats import open_frames
from gbc_cli.system import machine


def write_tiff(path: Path, stack: np.ndarray, **options: Any) -> None:
    tifffile.imwrite(path, stack, **options)


def write_png(path: Path, stack: np.ndarray) -> None:
    path.mkdir()
    for number, frame in enumerate(stack):
        (path / f"{number}.png").write_bytes(imagecodecs.png_encode(frame, level=1))


def write_hdf5(path: Path, stack: np.ndarray, depth: int = 0, **options: Any) -> None:
    with h5py.File(path, "w") as file:
        chunks = (depth, *stack.shape[1:]) if depth else None
        file.create_dataset("data", data=stack, chunks=chunks, **options)


HEADER = 256  # as in the TIFF; on some processors a copy from the start of a page is much slower
GZIP = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
FORMATS: dict[str, Callable[[Path, np.ndarray], None]] = {
    "TIFF, plain": write_tiff,
    "HDF5, plain": write_hdf5,
    "TIFF, LZW in strips of 6 rows": partial(write_tiff, compression="lzw", rowsperstrip=6),
    "TIFF, Deflate": partial(write_tiff, compression="zlib", compressionargs={"level": 1}),
    "PNG": write_png,
    "HDF5, gzip": partial(write_hdf5, depth=1, **GZIP),
    "HDF5, gzip in chunks of 8 frames": partial(write_hdf5, depth=8, **GZIP),
    "HDF5, bitshuffle with LZ4": partial(write_hdf5, depth=1, **hdf5plugin.Bitshuffle()),
}


def timed(read: Callable[[int], object], count: int, threads: int) -> float:
    with ThreadPoolExecutor(threads) as pool:
        started = time.perf_counter()
        list((pool.map if threads > 1 else map)(read, range(count)))
        return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=640)
    parser.add_argument("--frames", type=int, default=96)
    arguments, cores = parser.parse_args(), machine.allowed_cores()
    count, size = arguments.frames, arguments.size
    stack = np.random.default_rng(0).normal(20000, 140, (count, size, size)).astype(np.uint16)
    out = np.empty_like(stack)

    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as raw:
        raw.writelines([bytes(HEADER), stack.data])
        raw.flush()

        def pread(index: int) -> None:
            os.preadv(raw.fileno(), [out[index]], HEADER + index * out[index].nbytes)

        print(f"| Format | Time over `pread`'s | Gain from {cores} threads |\n|---|---|---|")
        for number, (name, write) in enumerate(FORMATS.items()):
            write(path := Path(folder, f"stack{number}"), stack)
            frames = open_frames(path)

            def read(index: int, frames: Any = frames) -> None:
                frames.read(index, slice(None), out[index])

            ways = ((pread, 1), (read, 1), (read, cores))
            rounds = [[timed(way, count, threads) for way, threads in ways] for _ in range(5)]
            plain, one, all_cores = np.min(rounds, axis=0)
            print(f"| {name} | {one / plain:.1f} | {one / all_cores:.1f} |", flush=True)


if __name__ == "__main__":
    main()
