"""The netCDF-4 files of the ANU CTLab: one file, or a folder of blocks of frames."""

from bisect import bisect_right
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.projections.hdf5 import Hdf5Frames, open_file
from gbc_cli.io.projections.raw import reading
from gbc_cli.io.projections.recording import Recording

_VARIABLES = ("proju16", "projf32", "tomo_float", "tomo")


class _Blocks:
    """Only the block that was read last is kept open."""

    def __init__(self, blocks: list[Hdf5Frames], starts: list[int]) -> None:
        self._blocks, self._starts, self._last = blocks, starts, blocks[0]
        self.shape = (sum(block.shape[0] for block in blocks), *blocks[0].shape[1:])
        # The format stores unsigned counts as signed.
        self.dtype = np.dtype(np.uint16) if blocks[0].dtype == np.int16 else blocks[0].dtype

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        number = bisect_right(self._starts, index) - 1
        block = self._blocks[number]
        previous, self._last = self._last, block
        if previous is not block:
            previous.close()
        pixels = out if out.dtype == self.dtype else np.empty(out.shape, self.dtype)
        block.read(index - self._starts[number], rows, pixels.view(block.dtype))
        if pixels is not out:
            out[...] = pixels

    def close(self) -> None:
        for block in self._blocks:
            block.close()


def open_anu(files: Sequence[Path], dataset: str | None) -> Recording:
    blocks: list[Hdf5Frames] = []
    starts, count, total = [], 0, 0
    for path in files:
        with reading(path), open_file(path) as file:
            name = dataset or next((name for name in _VARIABLES if name in file), None)
            if name is None:
                raise InputError(f"{path} holds no proju16 or projf32; set projections.dataset")
            block = Hdf5Frames(file, name)
            first = int(np.ravel(file.attrs.get("zdim_range", count))[0])
            total = max(total, int(np.ravel(file.attrs.get("zdim_total", 0))[0]))
        if first != count:
            raise InputError(
                f"{path} starts at frame {first}, not {count}: a block is missing or repeated"
            )
        if blocks and (block.shape[1:], block.dtype) != (blocks[0].shape[1:], blocks[0].dtype):
            raise InputError(f"the frames of {path} differ in shape or type from {files[0].name}")
        blocks.append(block)
        starts.append(count)
        count += block.shape[0]
    if count < total:
        raise InputError(f"the block after {files[-1]} is missing: {count} of {total} frames found")
    unwritten = np.concatenate([block.unwritten for block in blocks])
    return Recording(_Blocks(blocks, starts), tuple(files), unwritten=unwritten)
