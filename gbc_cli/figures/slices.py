"""A tomogram's preview of three orthogonal slices, drawn with Pillow, which is quick to import."""

import math
import unicodedata
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from gbc_cli.geometry.grid import Grid, Shape

_LONGEST_SIDE = 512  # pixels
_MARGIN = 36
_NARROWEST_PANEL = 150  # holds the caption
PAPER, _INK = 24, 230
_FONT = ImageFont.load_default(15)
_FAINT = 0.04  # the part of the grey range within which detail is hard to see


class MidPlanes:
    """The planes through a volume's middle voxel, gathered as its slices go by."""

    def __init__(self, shape: Shape) -> None:
        nz, ny, nx = shape
        self.middle = (nz // 2, ny // 2, nx // 2)
        # images[k] is the plane at right angles to axis k.
        self.images = [np.zeros(sides, np.float32) for sides in ((ny, nx), (nz, nx), (nz, ny))]

    def add(self, index: int, image: np.ndarray) -> None:
        """Take what the planes need of one slice [y, x]."""
        z, y, x = self.middle
        if index == z:
            self.images[0][:] = image
        self.images[1][index] = image[y]
        self.images[2][index] = image[:, x]

    def move_level_to_sample(self) -> int:
        """Choose the level plane from the upright ones: the middle slice, unless that is air."""
        matter = (
            np.nan_to_num(np.hstack(self.images[1:])).clip(min=0).mean(axis=1, dtype=np.float64)
        )
        z, y, x = self.middle
        if matter[z] < matter.max() / 4:
            self.middle = (int(matter.argmax()), y, x)
        return self.middle[0]

    def caption(self, normal: int, grid: Grid, unit: str = "mm") -> str:
        """The position of the plane at right angles to an axis, such as 'z = 0.5 mm'."""
        position = round(float(grid.axis(normal)[self.middle[normal]]), 9) + 0.0
        return f"{'zyx'[normal]} = {position:.4g} {unit}"

    def grey_range(self) -> tuple[float, float]:
        return find_grey_range(np.concatenate([image.ravel() for image in self.images]))

    def faint_range(self) -> tuple[float, float] | None:
        """A narrow grey range around the main material, if its detail is lost in the full one."""
        low, high = self.grey_range()
        step = math.ceil(max(max(image.shape) for image in self.images) / _LONGEST_SIDE)
        values = np.concatenate([image[::step, ::step].ravel() for image in self.images])
        matter = values[(values > low + (high - low) / 4) & np.isfinite(values)]
        if not matter.size:
            return None
        level, faint = float(np.median(matter)), _FAINT * (high - low)
        # Four fifths of the matter lie within this of the level; the rest are edges and inclusions.
        spread = float(np.quantile(np.abs(matter - level), 0.8))
        if not faint / 100 < spread < faint / 2:
            return None
        return level - 2 * spread, level + 2 * spread


def find_grey_range(values: np.ndarray) -> tuple[float, float]:
    """The values to show as black and white, without the few extremes that would wash out."""
    values = values[np.isfinite(values)]
    if not values.size:
        return 0.0, 1.0
    tail = values.size // 500
    values.partition([tail, -tail - 1])
    for low, high in ((values[tail], values[-tail - 1]), (values.min(), values.max())):
        if low < high:
            return float(low), float(high)
    return float(low), float(low) + max(1.0, abs(float(low)))


def plane_axes(normal: int) -> tuple[int, int]:
    """The axes that run up and to the right in a plane."""
    up, right = (axis for axis in range(3) if axis != normal)
    return up, right


def draw_preview(planes: MidPlanes, grid: Grid, title: str) -> Image.Image:
    """Draw the planes at one scale, and again in a narrow grey range if they have faint detail."""
    ranges = [planes.grey_range()]
    if narrow := planes.faint_range():
        ranges.append(narrow)
    rows = [_draw_row(planes, grid, low, high) for low, high in ranges]
    page = Image.new("L", (rows[0].width, _MARGIN + sum(row.height for row in rows)), PAPER)
    shape, size = " x ".join(map(str, grid.shape)), _format_length(grid.spacing[2])
    draw_text(page, _MARGIN, 24, f"{title}    {shape} voxels (z, y, x) of {size}")
    for index, row in enumerate(rows):
        page.paste(row, (0, _MARGIN + index * row.height))
    return page


def _draw_row(planes: MidPlanes, grid: Grid, low: float, high: float) -> Image.Image:
    """Draw the three planes in one grey range, above a scale bar and a grey bar."""
    extent = grid.upper - grid.lower
    pixels_per_mm = _LONGEST_SIDE / extent.max()
    sides = np.maximum(1, np.rint(extent * pixels_per_mm)).astype(int).tolist()
    widths = [max(sides[plane_axes(normal)[1]], _NARROWEST_PANEL) for normal in range(3)]
    top, height = _MARGIN, max(sides[:2])
    row = Image.new("L", (max(sum(widths) + 4 * _MARGIN, 720), height + 4 * _MARGIN), PAPER)

    left = _MARGIN
    for normal, image in enumerate(planes.images):
        up, right = plane_axes(normal)
        panel = draw_panel(image, low, high, (sides[right], sides[up]))
        row.paste(panel, (left, top))
        draw_text(row, left, top - 14, planes.caption(normal, grid))
        draw_text(row, left + panel.width // 2, top + panel.height + 14, "zyx"[right], "mm")
        draw_text(row, left - 12, top + panel.height // 2, "zyx"[up], "mm")
        left += widths[normal] + _MARGIN

    base = top + height + 2 * _MARGIN
    length = _round_length(extent.max() / 3)
    end = _MARGIN + round(length * pixels_per_mm)
    row.paste(_INK, (_MARGIN, base - 2, end, base + 3))
    draw_text(row, end + 10, base, _format_length(length))

    start = row.width - _MARGIN - 256 - 110
    row.paste(Image.linear_gradient("L").rotate(90).resize((256, 14)), (start, base - 7))
    draw_text(row, start - 8, base, f"{low:.4g}", "rm")
    draw_text(row, start + 264, base, f"{high:.4g} /mm")
    return row


def draw_text(image: Image.Image, x: int, y: int, words: str, anchor: str = "lm") -> None:
    """Write a line. `anchor` is Pillow's code for the point of the text that lies at x, y."""
    font = _FONT if words.isascii() else _wider_font()
    ImageDraw.Draw(image).text((x, y), printable(words), _INK, font, anchor)


def printable(words: str) -> str:
    """The text with an escape, in place of an empty box, for each letter that the font lacks."""
    if words.isascii():
        return words
    font = _wider_font()
    lacking = bytes(font.getmask("\uffff"))
    words = unicodedata.normalize("NFC", words.encode(errors="replace").decode())
    return "".join(ascii(c)[1:-1] if bytes(font.getmask(c)) == lacking else c for c in words)


@cache
def _wider_font() -> ImageFont.FreeTypeFont:
    """Matplotlib's font, found without importing that. Pillow's own has little but ASCII."""
    package = find_spec("matplotlib")
    assert package and package.origin
    return ImageFont.truetype(Path(package.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf", 14)


def draw_panel(image: np.ndarray, low: float, high: float, size: tuple[int, int]) -> Image.Image:
    """Draw an image with its first row at the bottom, at this width and height in pixels."""
    grey = np.nan_to_num((image[::-1].clip(low, high) - low) / (high - low) * 255, copy=False)
    # Enlarged voxels stay square; reduced ones are averaged.
    return Image.fromarray(grey.round().astype(np.uint8)).resize(size, Image.Resampling.BOX)


def _round_length(most: float) -> float:
    """The greatest length of 1, 2 or 5 times a power of ten that is within `most`."""
    decade = 10.0 ** math.floor(math.log10(most))
    return decade * max((step for step in (2, 5) if step * decade <= most), default=1)


def _format_length(millimetres: float) -> str:
    return f"{millimetres:.4g} mm" if millimetres >= 1 else f"{millimetres * 1000:.4g} um"
