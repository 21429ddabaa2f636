"""A contact sheet: the same slice under several settings, on one grey scale, with a detail."""

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

from gbc_cli.figures.slices import PAPER, draw_panel, draw_text, find_grey_range

_TILE, _GAP, _LINE = 320, 16, 20  # pixels
_OUTLINE = 255


def draw_contact_sheet(
    pages: np.ndarray,
    captions: Sequence[Sequence[str]],
    columns: int,
    detail: tuple[slice, slice],
    title: str,
) -> Image.Image:
    """Draw [page, y, x] slices in so many columns, each above its `detail`, enlarged.

    Each has a few lines of caption. A page of NaN is left blank.
    """
    low, high = find_grey_range(pages[:, :: max(pages.shape[1] // _TILE, 1)].ravel())
    ny, nx = pages.shape[1:]
    scale = _TILE / max(ny, nx)
    size = (max(round(nx * scale), 1), max(round(ny * scale), 1))
    heading = _LINE * max(map(len, captions))
    width, height = _TILE + _GAP, heading + size[1] + _TILE + 2 * _GAP
    rows = -(-len(pages) // columns)
    sheet = Image.new("L", (max(columns * width + _GAP, 900), rows * height + 3 * _LINE), PAPER)
    draw_text(sheet, _GAP, _LINE, f"{title}    grey from {low:.4g} to {high:.4g} /mm")

    ys, xs = detail
    box = [round(scale * edge) for edge in (xs.start, ny - ys.stop, xs.stop, ny - ys.start)]
    for index, (page, caption) in enumerate(zip(pages, captions, strict=True)):
        left, top = _GAP + index % columns * width, 2 * _LINE + index // columns * height
        for line, words in enumerate(caption):
            draw_text(sheet, left, top + _LINE * line + _LINE // 2, words)
        whole = draw_panel(page, low, high, size)
        ImageDraw.Draw(whole).rectangle(box, outline=_OUTLINE)
        sheet.paste(whole, (left, top + heading))
        enlarged = draw_panel(page[detail], low, high, (_TILE, _TILE))
        sheet.paste(enlarged, (left, top + heading + size[1] + _GAP // 2))
    return sheet
