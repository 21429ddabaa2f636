"""The preview of a time series: one slice, as it is in each of a dozen windows."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from PIL import Image

from gbc_cli.figures.slices import PAPER, draw_panel, draw_text, find_grey_range
from gbc_cli.geometry.grid import Grid

_TILE, _GAP, _LINE = 288, 16, 20  # pixels
_MOST_TILES, _COLUMNS = 12, 4
_SEARCHED_SLICES, _SEARCHED_SIDE = 64, 32  # streaks and noise average out at this many pixels
_STANDS_OUT = 2.0  # the most change in any slice, over the median

# Takes the number of a window and some indices of slices, and yields those slices [y, x].
ReadSlices = Callable[[int, Sequence[int]], Iterable[np.ndarray]]


def draw_time_series(
    read: ReadSlices, grid: Grid, captions: Sequence[str], title: str
) -> Image.Image:
    """Draw the slice that changes most on one grey scale. Each window has a caption."""
    shown, z = _spread(len(captions), _MOST_TILES), find_changing_slice(read, grid, len(captions))
    images = [_shrink(image, 2 * _TILE) for window in shown for image in read(window, [z])]
    low, high = find_grey_range(np.concatenate([image.ravel() for image in images]))
    _, ny, nx = grid.shape
    size = (max(_TILE * nx // max(ny, nx), 1), max(_TILE * ny // max(ny, nx), 1))

    columns = math.ceil(len(shown) / math.ceil(len(shown) / _COLUMNS))
    width, height = _TILE + _GAP, _LINE + size[1] + _GAP
    rows = math.ceil(len(shown) / columns)
    sheet = Image.new("L", (max(columns * width + _GAP, 900), rows * height + 3 * _LINE), PAPER)
    place = f"z = {round(float(grid.axis(0)[z]), 9) + 0:.4g} mm, {nx * grid.spacing[2]:.4g} mm wide"
    draw_text(sheet, _GAP, _LINE, f"{title}    {place}    grey from {low:.4g} to {high:.4g} /mm")
    for index, (window, image) in enumerate(zip(shown, images, strict=True)):
        left, top = _GAP + index % columns * width, 2 * _LINE + index // columns * height
        draw_text(sheet, left, top + _LINE // 2, captions[window])
        sheet.paste(draw_panel(image, low, high, size), (left, top + _LINE))
    return sheet


def find_changing_slice(read: ReadSlices, grid: Grid, windows: int) -> int:
    """The index of the slice in which the sample changes most.

    If none stands out it is the middle one or, if that is air, the one with the most matter.
    """
    slices = _spread(grid.shape[0], _SEARCHED_SLICES)
    coarse = np.nan_to_num(
        [[_shrink(image, _SEARCHED_SIDE) for image in read(t, slices)] for t in _spread(windows, 4)]
    )
    # The fourth power lets a small feature count against the noise of a whole slice.
    change = np.linalg.norm(np.ptp(coarse, axis=0).reshape(len(slices), -1), 4, axis=1)
    matter = coarse.clip(min=0).mean(axis=(0, 2, 3))
    if change.max() > _STANDS_OUT * np.median(change):
        return slices[change.argmax()]
    is_air = matter[len(slices) // 2] < matter.max() / 4
    return slices[matter.argmax()] if is_air else grid.shape[0] // 2


def _spread(count: int, most: int) -> list[int]:
    """At most so many of `count` indices, evenly from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def _shrink(image: np.ndarray, side: int) -> np.ndarray:
    """Average blocks of pixels, so that no side is longer than this."""
    return np.asarray(Image.fromarray(image).reduce(math.ceil(max(image.shape) / side)))
