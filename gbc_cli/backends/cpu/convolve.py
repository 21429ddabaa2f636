"""Convolution along the rows of images [view, column, row].

In that layout a vector holds one pixel of many rows, so a plain FFT transforms them all at once,
with no shuffle. A second vector of rows rides as the imaginary part, since the kernel is real.
"""

from typing import Any

import numpy as np

from gbc_cli.backends.cpu import simd
from gbc_cli.backends.cpu.jit import inline, kernel
from gbc_cli.backends.cpu.simd import LANES
from gbc_cli.backends.cpu.threads import Threads

_STRIP = 2 * LANES  # rows at a time


def convolve_rows(
    threads: Threads,
    images: np.ndarray,
    weights: np.ndarray,
    taps: np.ndarray,
    rows: np.ndarray,
    out: np.ndarray,
) -> None:
    """As `Backend.convolve_rows`, whose arrays it takes."""
    bits = max(1, (len(taps) - 1).bit_length())  # `_multiply` takes two elements at a time
    index = np.arange(1 << bits)
    # The forward transform leaves its result in bit-reversed order, and the inverse expects that.
    reverse = index.reshape((2,) * bits).T.ravel()
    response = (np.fft.fft(taps, len(index))[reverse] / len(index)).astype(np.complex64)
    turns = np.exp(-2j * np.pi * index / len(index)).astype(np.complex64)
    weights, bands = np.ascontiguousarray(weights, np.float32), rows.tolist()

    def convolve(n: int) -> None:
        _convolve(images[n].T, weights[n], response, turns, *bands[n], out[n].T)

    threads.share(convolve, range(len(images)))


@kernel
def _convolve(
    image: np.ndarray,
    weights: np.ndarray,
    response: np.ndarray,
    turns: np.ndarray,
    first: int,
    stop: int,
    out: np.ndarray,
) -> None:
    size, (columns, rows) = len(response), image.shape
    memory = np.empty(size * _STRIP + 16, np.float32)
    strip = simd.advanced(simd.pointer_to(memory), -(memory.ctypes.data // 4) & 15)
    for row in range(first & -LANES, stop, _STRIP):
        for c in range(columns):
            real, imaginary = _get(_pixel(image, c, row), 0)
            _put(strip, c, (real * weights[c], imaginary * weights[c]))
        zero = simd.as_floats(simd.lane_numbers()) * 0
        for c in range(columns, size):
            _put(strip, c, (zero, zero))

        span = size
        while span >= 4:
            _forward(strip, size, span, turns)
            span >>= 2
        _multiply(strip, response, span == 2)
        while span < size:
            span <<= 2
            _inverse(strip, size, span, turns)

        # Rounding leaks from one part to the other, but the guard after a line must stay zero.
        lanes = simd.lane_numbers() + row
        for c in range(len(out)):
            real, imaginary = _get(strip, c + columns - 1)
            kept = simd.where(lanes < rows, real, 0), simd.where(lanes < rows - LANES, imaginary, 0)
            _put(_pixel(out, c, row), 0, kept)
    memory[0] = 0  # keeps it alive while `strip` points into it


@inline
def _forward(strip: Any, size: int, span: int, turns: np.ndarray) -> None:
    """Two halvings of a decimation in frequency."""
    q, step = span >> 2, size // span
    for start in range(0, size, span):
        for k in range(q):
            n = start + k
            a, c = _butterfly(_get(strip, n), _get(strip, n + 2 * q))
            b, d = _butterfly(_get(strip, n + q), _get(strip, n + 3 * q))
            y0, y1 = _butterfly(a, b)
            turn = np.uint64(k * step)
            _put(strip, n, y0)
            _put(strip, n + q, _times(y1, turns[turn + turn]))
            _put(strip, n + 2 * q, _times((c[0] + d[1], c[1] - d[0]), turns[turn]))
            _put(strip, n + 3 * q, _times((c[0] - d[1], c[1] + d[0]), turns[turn + turn + turn]))


@inline
def _inverse(strip: Any, size: int, span: int, turns: np.ndarray) -> None:
    q, step = span >> 2, size // span
    for start in range(0, size, span):
        for k in range(q):
            n, turn = start + k, np.uint64(k * step)
            y1 = _times(_get(strip, n + q), turns[turn + turn].conjugate())
            y2 = _times(_get(strip, n + 2 * q), turns[turn].conjugate())
            y3 = _times(_get(strip, n + 3 * q), turns[turn + turn + turn].conjugate())
            (a, b), (c, d) = _butterfly(_get(strip, n), y1), _butterfly(y2, y3)
            x0, x2 = _butterfly(a, c)
            _put(strip, n, x0)
            _put(strip, n + q, (b[0] - d[1], b[1] + d[0]))
            _put(strip, n + 2 * q, x2)
            _put(strip, n + 3 * q, (b[0] + d[1], b[1] - d[0]))


@inline
def _multiply(strip: Any, response: np.ndarray, in_pairs: bool) -> None:
    """`in_pairs` if one halving is left over, which is then done and undone here."""
    for n in range(0, len(response), 2):
        a, b = _get(strip, n), _get(strip, n + 1)
        if in_pairs:
            a, b = _butterfly(a, b)
        a, b = _times(a, response[n]), _times(b, response[n + 1])
        if in_pairs:
            a, b = _butterfly(a, b)
        _put(strip, n, a)
        _put(strip, n + 1, b)


@inline
def _butterfly(a: Any, b: Any) -> Any:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inline
def _times(a: Any, factor: Any) -> Any:
    return a[0] * factor.real - a[1] * factor.imag, a[0] * factor.imag + a[1] * factor.real


@inline
def _get(strip: Any, n: int) -> Any:
    return simd.load(strip, n * _STRIP), simd.load(strip, n * _STRIP + LANES)


@inline
def _put(strip: Any, n: int, value: Any) -> None:
    simd.store(strip, n * _STRIP, value[0])
    simd.store(strip, n * _STRIP + LANES, value[1])


@inline
def _pixel(image: np.ndarray, column: int, row: int) -> Any:
    return simd.advanced(simd.pointer_to(image), column * (image.strides[0] >> 2) + row)
