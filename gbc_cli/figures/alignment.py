"""Slices before and after aligning, on one grey scale, and the motion that was found."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_gradient_magnitude, uniform_filter

from gbc_cli.figures.slices import MidPlanes
from gbc_cli.geometry.grid import Grid

_PANEL = 432  # pixels
_MARGIN = 24
_WIDTH = 3 * _PANEL + 4 * _MARGIN
_HEADING = 64
_DETAIL = 48  # voxels
_PAPER, _INK, _ACCENT = (24, 24, 24), (230, 230, 230), (255, 190, 60)


@dataclass(frozen=True, eq=False)
class Track:
    """Each view's displacement, in the scanner's own directions."""

    numbers: np.ndarray
    shifts: np.ndarray  # (views, 3), in mm: sideways, up and along the beam

    @classmethod
    def of(cls, numbers: np.ndarray, sources: np.ndarray, shifts: np.ndarray) -> Self:
        turned = (shifts[:, :2] @ [1, 1j]) * np.exp(-1j * np.arctan2(sources[:, 0], -sources[:, 1]))
        return cls(numbers, np.c_[turned.real, shifts[:, 2], turned.imag])


@dataclass(frozen=True, eq=False)
class Preview:
    """The mid-planes of a small reconstruction, and their caption."""

    planes: MidPlanes
    grid: Grid
    caption: str

    @classmethod
    def of(cls, volume: np.ndarray, grid: Grid, caption: str) -> Self:
        planes = MidPlanes(grid.shape)
        for index, image in enumerate(volume):
            planes.add(index, image)
        return cls(planes, grid, caption)


def draw_alignment(path: Path, previews: list[Preview], motion: Track | None) -> None:
    """Draw a row of slices for each preview, above a plot of any motion."""
    parts = [_draw_slices(previews), _draw_motion(motion)] if motion else [_draw_slices(previews)]
    Image.fromarray(np.vstack([np.asarray(part.convert("RGB")) for part in parts])).save(path)


def _draw_motion(motion: Track) -> Image.Image:
    from matplotlib import style
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    paper = np.divide(_PAPER, 255).tolist()
    with style.context(["dark_background", {"axes.facecolor": paper, "figure.facecolor": paper}]):
        figure = Figure((_WIDTH / 96, 4.5), dpi=96, layout="constrained")
        rows = figure.subplots(3, sharex=True, sharey=True)
        names = ("sideways", "up", "along the beam")
        for axes, name, shifts in zip(rows, names, motion.shifts.T, strict=True):
            axes.plot(motion.numbers, 1000 * shifts, ".", ms=2.5, color=np.divide(_ACCENT, 255))
            axes.set_ylabel(f"{name}\n(µm)")
            axes.spines[["top", "right"]].set_visible(False)
        rows[0].set_title("Each source's displacement, as seen from the sample", loc="left")
        rows[-1].set_xlabel("view number")
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba()))


def _draw_slices(previews: list[Preview]) -> Image.Image:
    """Draw a row for each preview: the level slice, a part of it, and an upright part."""
    last = previews[-1].planes
    level, upright = (_find_detail(image) for image in last.images[:2])
    grey = last.grey_range()
    row_height = _HEADING + _PANEL + _MARGIN
    page = Image.new("RGB", (_WIDTH, len(previews) * row_height), _PAPER)
    draw, large, small = ImageDraw.Draw(page), *map(ImageFont.load_default, (18, 14))

    for row, preview in enumerate(previews):
        top, planes, grid = row * row_height + _HEADING, preview.planes, preview.grid
        draw.text((_MARGIN, top - 40), preview.caption, _INK, large, "lm")
        panels = [
            (0, planes.images[0], ""),
            (0, planes.images[0][level], "the framed part, "),
            (1, planes.images[1][upright], "upright, "),
        ]
        for column, (normal, image, name) in enumerate(panels):
            left, zoom = _MARGIN + column * (_PANEL + _MARGIN), _PANEL / max(image.shape)
            page.paste(_render(image, grey, zoom), (left, top))
            width = image.shape[1] * grid.spacing[2]
            words = f"{name}{planes.caption(normal, grid)}, {width:.3g} mm wide"
            draw.text((left, top - 13), words, _INK, small, "lm")
            if column == 0:
                rows, columns = level
                corners = [
                    [columns.start, len(image) - rows.stop],
                    [columns.stop, len(image) - rows.start],
                ]
                draw.rectangle(
                    (zoom * np.array(corners) + [left, top]).ravel().tolist(), outline=_ACCENT
                )
    return page


def _find_detail(image: np.ndarray) -> tuple[slice, slice]:
    """Find the part with the most edges, where sharpness shows best."""
    side = min(_DETAIL, max(16, max(image.shape) // 2))
    rows, columns = np.minimum(side, image.shape).tolist()
    edges = uniform_filter(gaussian_gradient_magnitude(image, 1), (rows, columns))
    by_corner = edges[rows // 2 :, columns // 2 :]
    whole = by_corner[: len(image) - rows + 1, : image.shape[1] - columns + 1]
    row, column = map(int, np.unravel_index(whole.argmax(), whole.shape))
    return slice(row, row + rows), slice(column, column + columns)


def _render(image: np.ndarray, grey: tuple[float, float], zoom: float) -> Image.Image:
    levels = np.interp(image[::-1], grey, (0, 255)).round().astype(np.uint8)
    height, width = (max(1, round(side * zoom)) for side in image.shape)
    return Image.fromarray(levels).resize((width, height), Image.Resampling.BOX)
