"""Headerless frames, one a file or all in one, whose layout is given by `projections.raw`."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gbc_cli.config.projections import Raw
from gbc_cli.errors import InputError
from gbc_cli.io.frames import Frames, read_frame
from gbc_cli.io.projections.common import PlainFrames, check_stack, reading
from gbc_cli.io.projections.dataset import RawDataset

log = logging.getLogger(__name__)

_USUAL_TYPES = ("uint8", "uint16", "float32", "float64")
_NOISE = 0.7  # the roughness above which an image has hardly any structure


def choose_headerless(files: Sequence[Path]) -> list[Path]:
    """Pick the files with the suffix that takes the most bytes, which leaves out logs and notes."""

    def suffix(file: Path) -> str:
        return "" if file.suffix[1:].isdigit() else file.suffix.lower()

    sizes: Counter[str] = Counter()
    for file in files:
        sizes[suffix(file)] += file.stat().st_size
    return [file for file in files if suffix(file) == sizes.most_common(1)[0][0]]


def open_headerless(files: Sequence[Path], layout: Raw) -> RawDataset:
    """Open one file of any number of frames, or several of one frame each."""
    frame_bytes = math.prod(layout.shape) * layout.stored_type.itemsize
    starts = []
    for path in files:
        with reading(path):
            size = path.stat().st_size
        count, left = divmod(size - layout.header_bytes, frame_bytes)
        if left or count < 1 or (count > 1 and len(files) > 1):
            raise InputError(_describe_misfit(path, size, layout, len(files) > 1))
        check_stack(path, (count, *layout.shape), layout.stored_type)
        starts += [(path, offset) for offset in range(layout.header_bytes, size, frame_bytes)]
    frames = PlainFrames(starts, layout.shape, layout.stored_type)
    _check_appearance(frames, layout, files[0])
    return RawDataset(frames, tuple(files))


def _describe_misfit(path: Path, size: int, layout: Raw, in_series: bool) -> str:
    """Say which sizes of file would fit the layout, and which layouts would fit the file."""
    (rows, columns), header = layout.shape, layout.header_bytes
    width, body = layout.stored_type.itemsize, size - header
    frame_bytes = rows * columns * width
    below = 1 if in_series else max(body // frame_bytes, 1)
    counts = [below] if in_series or body < frame_bytes else [below, below + 1]
    sizes = " or ".join(f"{header + n * frame_bytes:,} bytes for {n}" for n in counts)

    fits = []
    for name in _USUAL_TYPES:
        count, left = divmod(body, rows * columns * np.dtype(name).itemsize)
        if not left and (count == 1 or (count > 1 and not in_series)):
            fits.append(f"dtype: {name}")
    if size >= below * frame_bytes and size - below * frame_bytes < frame_bytes:
        fits.append(f"header_bytes: {size - below * frame_bytes}")
    if body > 0 and body % width == 0:
        fits += [f"shape: {list(each)}" for each in _find_shapes(body // width, layout, in_series)]
    advice = f"This file would fit {'; or '.join(fits)}" if fits else "It may have been cut short"
    each = ", and each file of a series must hold one" if in_series else ""
    return (
        f"{path} has {size:,} bytes, which does not fit projections.raw: frames of {rows} × "
        f"{columns} {layout.stored_type.name} after a header of {header} bytes need {sizes}{each}. "
        f"{advice}"
    )


def _find_shapes(values: int, layout: Raw, in_series: bool) -> list[tuple[int, int]]:
    """Find the few shapes nearest to the configured one whose frames take all those values."""
    divisors = [n for n in range(1, math.isqrt(values) + 1) if values % n == 0]
    sides = sorted({*divisors, *(values // n for n in divisors)})
    rows, columns = ([n for n in sides if own / 4 <= n <= own * 4] for own in layout.shape)
    shapes = [(r, c) for r in rows for c in columns if values % (r * c) == 0]
    shapes = [shape for shape in shapes if not in_series or math.prod(shape) == values]
    return sorted(shapes, key=lambda shape: math.dist(shape, layout.shape))[:3]


def _check_appearance(frames: Frames, layout: Raw, path: Path) -> None:
    """Name a layout that fits the file's size but turns its middle frame into noise."""
    image = read_frame(frames, frames.shape[0] // 2)
    if min(image.shape) < 8:
        return
    along_rows = _measure_roughness(image, 1)
    if along_rows > _NOISE and _measure_roughness(image.byteswap(), 1) < along_rows / 3:
        other = "little" if layout.stored_type.str[0] == ">" else "big"
        raise InputError(
            f"{path} looks like noise, and like an image in the other byte order; set "
            f"projections.raw.byte_order: {other}"
        )
    if image.dtype.kind in "ui":
        low, high = sorted(np.std(image.ravel()[start::2]) for start in (0, 1))
        if high > max(20 * low, np.iinfo(image.dtype).max / 20):
            raise InputError(
                f"in {path} every other pixel looks like noise, as when the values are wider than "
                f"{image.dtype}; correct projections.raw.dtype, or save that file as a TIFF"
            )
    exchanged = image.reshape(image.shape[::-1])
    lag = min(image.shape) // 32 + 1
    if _measure_roughness(exchanged.T, lag) < _measure_roughness(image.T, lag) / 2.5:
        log.warning(
            "%s looks sheared, and would not with projections.raw.shape: %s, which is "
            "[rows, columns]",
            path,
            list(exchanged.shape),
        )


def _measure_roughness(image: np.ndarray, lag: int) -> float:
    """The mean step over `lag` columns, in mean deviations: near 0 if smooth, and 1.4 for noise."""
    with np.errstate(all="ignore"):
        values = np.nan_to_num(image.astype(float), posinf=0, neginf=0)
        deviation = np.abs(values - np.median(values)).mean()
        return float(np.abs(values[:, lag:] - values[:, :-lag]).mean() / deviation)
