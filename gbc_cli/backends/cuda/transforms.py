"""The cosine transform and the convolution of rows, by cuFFT in batches of few shapes."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import cupy
import numpy as np
from cupy.cuda import cufft  # `import cupy.cuda.cufft` would miss the wheel's library
from cupyx.scipy.fft import irfft, rfft
from scipy.fft import next_fast_len

from gbc_cli.backends.base import Array
from gbc_cli.backends.cuda.launch import Kernels, in_memory_order, ints, pieces, table
from gbc_cli.errors import GbcError

# A batch takes 12 bytes a sample, and its plan 8, or up to 64 for an awkward length. The frames'
# inboxes stay allocated meanwhile.
_WORK_BYTES_A_SAMPLE = 96
_MOST_SAMPLES = 2**22  # enough to fill a GPU, and few enough to keep the six plans of a volume
_PLANS_SHARE = 0.3
_MOST_LINES = 2**19  # that one launch can reach
_BAND = 32  # rows; batches that differ by less share a plan
_MISSING_PARTS = range(17, 21)  # cuFFT's results for a library of its own that is absent or fails


def cosine_transform(kernels: Kernels, volume: Array, inverse: bool, work_bytes: int) -> None:
    """Do `Backend.cosine_transform`, one axis at a time and within `work_bytes` of memory."""
    dense, _ = in_memory_order(volume)
    if not dense.flags.c_contiguous:
        copy = volume.copy()
        cosine_transform(kernels, copy, inverse, work_bytes)
        volume[...] = copy
        return
    for axis, length in enumerate(dense.shape):
        total, stride = dense.size // length, math.prod(dense.shape[axis + 1 :])
        most = _lines_a_batch(length, work_bytes)
        count, half = math.ceil(total / math.ceil(total / most)), length // 2 + 1
        each_sample, each_frequency = (
            (1, count, n) if stride == 1 else (1, n, count) for n in (length, half)
        )
        factors = table(_factors(length, inverse).view(float))
        with _planning(work_bytes):
            for first in range(0, total, count):
                layout = ints(first, count, total, length, stride, inverse)
                if inverse:
                    spectra = cupy.empty((count, half), np.complex64)
                else:
                    lines = cupy.empty((count, length), np.float32)
                    kernels.launch("interleave", each_sample, lines, dense, *layout)
                    spectra = rfft(lines)
                pairs = spectra.view(np.float32)
                kernels.launch("twiddle", each_frequency, pairs, dense, factors, *layout)
                if inverse:
                    lines = irfft(spectra, length, norm="forward", overwrite_x=True)
                    kernels.launch("interleave", each_sample, lines, dense, *layout)
                del lines, spectra, pairs  # before the next are allocated


def convolve_rows(
    images: Array,
    weights: np.ndarray,
    taps: np.ndarray,
    bands: np.ndarray,
    out: Array,
    work_bytes: int,
) -> None:
    """Do `Backend.convolve_rows`. `bands` has the start and the stop of each view's rows."""
    _, height, columns = images.shape
    length = 2 * next_fast_len(math.ceil(len(taps) / 2), real=True)
    first, stop = int(bands[:, 0].min()), int(bands[:, 1].max())
    band = min(math.ceil(max(stop - first, 1) / _BAND) * _BAND, height)
    first = min(first, height - band)
    images, out = images[:, first : first + band], out[:, first : first + band]

    response = table(np.fft.rfft(taps, length) / length, np.complex64)
    factors, most = table(weights[:, None]), _lines_a_batch(length, work_bytes)
    with _planning(work_bytes):
        for views in pieces(len(images), most // band):
            for some in pieces(band, most):
                part = images[views, some]
                lines = cupy.zeros((*part.shape[:2], length), np.float32)
                cupy.multiply(part, factors[views], out=lines[:, :, :columns])
                lines = rfft(lines)
                lines *= response
                lines = irfft(lines, length, norm="forward", overwrite_x=True)
                out[views, some] = lines[:, :, columns - 1 : len(taps)]


def _lines_a_batch(length: int, work_bytes: int) -> int:
    samples = min(work_bytes // _WORK_BYTES_A_SAMPLE, _MOST_SAMPLES)
    return int(np.clip(samples // length, 1, _MOST_LINES))


def _factors(length: int, inverse: bool) -> np.ndarray:
    """The complex factors of the kernel `twiddle`, scaled to make the transform orthonormal."""
    k = np.arange(length // 2 + 1)
    factors = np.sqrt(np.where(k, 2, 1) / length) * np.exp(-0.5j * np.pi * k / length)
    return 1 / (length * factors) if inverse else factors


@contextmanager
def _planning(work_bytes: int) -> Iterator[None]:
    """Enclose calls of cuFFT, and then drop its plans if they are large: CuPy sets no limit."""
    try:
        yield
    except (cufft.CuFFTError, KeyError) as error:
        # CuPy has no name for the newer results, and fails as it looks for one.
        result = error.args[0] if isinstance(error, KeyError) else error.result
        if result not in _MISSING_PARTS:
            raise
        raise GbcError(
            f"cuFFT lacks a library that it needs, or cannot use it (result {result}); reinstall "
            "the cuda12 or cuda13 extra, so that cuFFT, NVRTC and nvJitLink are of one release, "
            "and take any other CUDA off LD_LIBRARY_PATH"
        ) from error
    plans = cupy.fft.config.get_plan_cache()
    if plans.get_curr_memsize() > _PLANS_SHARE * work_bytes:
        plans.clear()
