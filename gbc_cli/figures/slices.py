"""Three orthogonal slices. Drawn with Pillow, as matplotlib is slow to import."""

import math
import unicodedata
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from gbc_cli.geometry.grid import Grid, Shape

_LONGEST_SIDE = 512  # pixels
_MARGIN = 36
_NARROWEST_PANEL = 150  # holds the caption
_PAPER, _INK = 24, 230


class MidPlanes:
    """The planes through a volume's middle voxel, gathered as its slices go by."""

    def __init__(self, shape: Shape) -> None:
        nz, ny, nx = shape
        self.middle = (nz // 2, ny // 2, nx // 2)
        # images[k] is the plane at right angles to axis k.
        self.images = [np.zeros(sides, np.float32) for sides in ((ny, nx), (nz, nx), (nz, ny))]

    def add(self, index: int, image: np.ndarray) -> None:
        z, y, x = self.middle
        if index == z:
            self.images[0][:] = image
        self.images[1][index] = image[y]
        self.images[2][index] = image[:, x]

    def caption(self, normal: int, grid: Grid, unit: str = "mm") -> str:
        position = round(float(grid.axis(normal)[self.middle[normal]]), 9) + 0.0
        return f"{'zyx'[normal]} = {position:.4g} {unit}"

    def grey_range(self) -> tuple[float, float]:
        """Leaves out the few most extreme values, which would wash out the rest."""
        values = np.concatenate([image[np.isfinite(image)] for image in self.images])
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
    """All three planes at one scale, with a scale bar and a grey bar."""
    extent = grid.upper - grid.lower
    pixels_per_mm = _LONGEST_SIDE / extent.max()
    sides = np.maximum(1, np.rint(extent * pixels_per_mm)).astype(int).tolist()
    low, high = planes.grey_range()

    widths = [max(sides[plane_axes(normal)[1]], _NARROWEST_PANEL) for normal in range(3)]
    top, height = 2 * _MARGIN, max(sides[:2])
    size = (max(sum(widths) + 4 * _MARGIN, 720), top + height + 3 * _MARGIN)
    page = _Page(Image.new("L", size, _PAPER))
    shape = " x ".join(map(str, grid.shape))
    page.text(_MARGIN, 24, f"{title}    {shape} voxels (z, y, x) of {_length(grid.spacing[2])}")

    left = _MARGIN
    for normal, image in enumerate(planes.images):
        up, right = plane_axes(normal)
        panel = _panel(image, low, high, (sides[right], sides[up]))
        page.image.paste(panel, (left, top))
        page.text(left, top - 14, planes.caption(normal, grid))
        page.text(left + panel.width // 2, top + panel.height + 14, "zyx"[right], "mm")
        page.text(left - 12, top + panel.height // 2, "zyx"[up], "mm")
        left += widths[normal] + _MARGIN

    base = top + height + 2 * _MARGIN
    length = _round_length(extent.max() / 3)
    end = _MARGIN + round(length * pixels_per_mm)
    page.image.paste(_INK, (_MARGIN, base - 2, end, base + 3))
    page.text(end + 10, base, _length(length))

    start = size[0] - _MARGIN - 256 - 110
    page.image.paste(Image.linear_gradient("L").rotate(90).resize((256, 14)), (start, base - 7))
    page.text(start - 8, base, f"{low:.3g}", "rm")
    page.text(start + 264, base, f"{high:.3g} /mm")
    return page.image


@dataclass
class _Page:
    image: Image.Image
    font = ImageFont.load_default(15)

    def text(self, x: int, y: int, words: str, anchor: str = "lm") -> None:
        font = self.font if words.isascii() else _wider_font()
        ImageDraw.Draw(self.image).text((x, y), printable(words), _INK, font, anchor)


def printable(words: str) -> str:
    """With an escape, and not an empty box, for each letter that the figures' font lacks."""
    if words.isascii():
        return words
    font = _wider_font()
    lacking = bytes(font.getmask("\uffff"))
    words = unicodedata.normalize("NFC", words.encode(errors="replace").decode())
    return "".join(ascii(c)[1:-1] if bytes(font.getmask(c)) == lacking else c for c in words)


@cache
def _wider_font() -> ImageFont.FreeTypeFont:
    """Pillow's own has little but ASCII. This is matplotlib's, found without importing that."""
    package = find_spec("matplotlib")
    assert package and package.origin
    return ImageFont.truetype(Path(package.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf", 14)


def _panel(image: np.ndarray, low: float, high: float, size: tuple[int, int]) -> Image.Image:
    grey = np.nan_to_num((image[::-1].clip(low, high) - low) / (high - low) * 255, copy=False)
    # Enlarged voxels stay square; reduced ones are averaged.
    return Image.fromarray(grey.round().astype(np.uint8)).resize(size, Image.Resampling.BOX)


def _round_length(most: float) -> float:
    decade = 10.0 ** math.floor(math.log10(most))
    return decade * max((step for step in (2, 5) if step * decade <= most), default=1)


def _length(millimetres: float) -> str:
    return f"{millimetres:.4g} mm" if millimetres >= 1 else f"{millimetres * 1000:.4g} um"
