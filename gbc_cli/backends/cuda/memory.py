"""The current device's memory, and copies to and from it."""

import math

import cupy
import numpy as np

from gbc_cli.backends.base import Array

ALLOCATION_FAILED = 2  # to the driver, the runtime and cuFFT alike


def unused_bytes() -> int:
    cupy.fft.config.clear_plan_cache()
    pool = cupy.get_default_memory_pool()
    pool.free_all_blocks()
    free, _ = cupy.cuda.Device().mem_info
    limit = pool.get_limit()  # 0, unless CUPY_GPU_MEMORY_LIMIT sets one
    return int(min(free, limit - pool.total_bytes()) if limit else free)


def trim_pool(most_idle_bytes: int) -> None:
    """The pool cuts small arrays out of a freed volume, and then cannot give any of it back."""
    pool = cupy.get_default_memory_pool()
    if pool.free_bytes() > most_idle_bytes:
        pool.free_all_blocks()


def pinned_array(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Not from CuPy's pool, which rounds up to a power of two and never gives memory back."""
    count = math.prod(shape)
    try:
        pinned = cupy.cuda.PinnedMemory(count * np.dtype(dtype).itemsize)
    except cupy.cuda.runtime.CUDARuntimeError as error:
        if error.status != ALLOCATION_FAILED:
            raise
        return np.empty(shape, dtype)  # the host limits pinning; this is only slower to copy
    return np.frombuffer(cupy.cuda.PinnedMemoryPointer(pinned, 0), dtype, count).reshape(shape)


def upload(array: np.ndarray) -> Array:
    """This waits, and so needs no second copy of a large array in pinned memory."""
    result = cupy.empty(array.shape, array.dtype)
    result.set(np.asarray(array, order="C"))
    cupy.cuda.get_current_stream().synchronize()
    return result


def download(array: Array) -> np.ndarray:
    """CuPy first makes a strided array dense on the device, so such a volume goes by slices."""
    if array.flags.c_contiguous or array.ndim < 3:
        return array.get()
    result = np.empty(array.shape, array.dtype)
    for z, out in enumerate(result):
        array[z].get(out=out)
    return result
