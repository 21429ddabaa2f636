"""Convolution along the rows of images [view, column, row].

In that layout a vector holds one pixel of many rows, so a plain FFT transforms them all at once,
with no shuffle. A second vector of rows rides as the imaginary part, since the kernel is real.
"""

from typing import Any

import numpy as np

from gbc_cli.backends.cpu import simd
from gbc_cli.backends.cpu.jit import inline, kernel
from gbc_cli.backends.cpu.lines import allocate_aligned
from gbc_cli.backends.cpu.simd import LANES
from gbc_cli.backends.cpu.threads import Threads

_STRIP = 2 * LANES  # the rows that are transformed together


def convolve_rows(
    threads: Threads,
    images: np.ndarray,
    weights: np.ndarray,
    taps: np.ndarray,
    bands: np.ndarray,
    out: np.ndarray,
) -> None:
    """Do `Backend.convolve_rows`. `bands` has the start and the stop of each view's rows."""
    bits = _transform_bits(len(taps))
    index = np.arange(1 << bits)
    # The forward transform leaves its result in bit-reversed order, and the inverse expects that.
    reverse = index.reshape((2,) * bits).T.ravel()
    response = (np.fft.fft(taps, len(index))[reverse] / len(index)).astype(np.complex64)
    twiddles = np.exp(-2j * np.pi * index / len(index)).astype(np.complex64)
    weights = np.ascontiguousarray(weights, np.float32)

    def convolve(n: int) -> None:
        first, stop = bands[n].tolist()
        work = allocate_aligned(len(response) * _STRIP)
        _convolve(images[n].T, weights[n], response, twiddles, first, stop, out[n].T, work)

    threads.share(convolve, range(len(images)))


def _transform_bits(taps: int) -> int:
    """The logarithm to base 2 of the transform's length."""
    return max(1, (taps - 1).bit_length())  # `_multiply` takes two elements at a time


@kernel
def _convolve(
    image: np.ndarray,
    weights: np.ndarray,
    response: np.ndarray,
    twiddles: np.ndarray,
    first: int,
    stop: int,
    out: np.ndarray,
    work: np.ndarray,
) -> None:
    """Convolve rows `first` to `stop` of one image, a strip at a time."""
    size, (columns, rows) = len(response), image.shape
    strip = simd.pointer_to(work)
    for row in range(first & -LANES, stop, _STRIP):
        for c in range(columns):
            real, imaginary = _load(_pixel(image, c, row), 0)
            _store(strip, c, (real * weights[c], imaginary * weights[c]))
        zero = simd.spread(0.0)
        for c in range(columns, size):
            _store(strip, c, (zero, zero))

        span = size
        while span >= 4:
            _transform_span(strip, size, span, twiddles)
            span >>= 2
        _multiply(strip, response, span == 2)
        while span < size:
            span <<= 2
            _invert_span(strip, size, span, twiddles)

        # Rounding leaks from one part to the other, but the guard after a line must stay zero.
        lanes = simd.lane_numbers() + row
        for c in range(len(out)):
            real, imaginary = _load(strip, c + columns - 1)
            kept = simd.where(lanes < rows, real, 0), simd.where(lanes < rows - LANES, imaginary, 0)
            _store(_pixel(out, c, row), 0, kept)


@inline
def _transform_span(strip: Any, size: int, span: int, twiddles: np.ndarray) -> None:
    """Do two halvings of a decimation in frequency, on each stretch of `span` elements."""
    q, step = span >> 2, size // span
    for start in range(0, size, span):
        for k in range(q):
            n = start + k
            a, c = _butterfly(_load(strip, n), _load(strip, n + 2 * q))
            b, d = _butterfly(_load(strip, n + q), _load(strip, n + 3 * q))
            y0, y1 = _butterfly(a, b)
            turn = np.uint64(k * step)
            _store(strip, n, y0)
            _store(strip, n + q, _times(y1, twiddles[turn + turn]))
            _store(strip, n + 2 * q, _times((c[0] + d[1], c[1] - d[0]), twiddles[turn]))
            _store(
                strip, n + 3 * q, _times((c[0] - d[1], c[1] + d[0]), twiddles[turn + turn + turn])
            )


@inline
def _invert_span(strip: Any, size: int, span: int, twiddles: np.ndarray) -> None:
    """Undo `_transform_span`, but for a factor of 4."""
    q, step = span >> 2, size // span
    for start in range(0, size, span):
        for k in range(q):
            n, turn = start + k, np.uint64(k * step)
            y1 = _times(_load(strip, n + q), twiddles[turn + turn].conjugate())
            y2 = _times(_load(strip, n + 2 * q), twiddles[turn].conjugate())
            y3 = _times(_load(strip, n + 3 * q), twiddles[turn + turn + turn].conjugate())
            (a, b), (c, d) = _butterfly(_load(strip, n), y1), _butterfly(y2, y3)
            x0, x2 = _butterfly(a, c)
            _store(strip, n, x0)
            _store(strip, n + q, (b[0] - d[1], b[1] + d[0]))
            _store(strip, n + 2 * q, x2)
            _store(strip, n + 3 * q, (b[0] + d[1], b[1] - d[0]))


@inline
def _multiply(strip: Any, response: np.ndarray, in_pairs: bool) -> None:
    """Multiply by the response. With `in_pairs`, do and undo the one halving that is left over."""
    for n in range(0, len(response), 2):
        a, b = _load(strip, n), _load(strip, n + 1)
        if in_pairs:
            a, b = _butterfly(a, b)
        a, b = _times(a, response[n]), _times(b, response[n + 1])
        if in_pairs:
            a, b = _butterfly(a, b)
        _store(strip, n, a)
        _store(strip, n + 1, b)


@inline
def _butterfly(a: Any, b: Any) -> Any:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inline
def _times(a: Any, factor: Any) -> Any:
    """The product of a complex vector, as its real and imaginary parts, and a complex number."""
    return a[0] * factor.real - a[1] * factor.imag, a[0] * factor.imag + a[1] * factor.real


@inline
def _load(strip: Any, n: int) -> Any:
    return simd.load(strip, n * _STRIP), simd.load(strip, n * _STRIP + LANES)


@inline
def _store(strip: Any, n: int, value: Any) -> None:
    simd.store(strip, n * _STRIP, value[0])
    simd.store(strip, n * _STRIP + LANES, value[1])


@inline
def _pixel(image: np.ndarray, column: int, row: int) -> Any:
    return simd.advanced(simd.pointer_to_item(image, column), row)
