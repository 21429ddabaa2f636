"""`gbc sweep`: one slice for each value of a key or two, to choose between them by eye."""

import logging
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from gbc_cli.analysis.sample_slice import INNER
from gbc_cli.analysis.sharpness import find_detail, measure_sharpness
from gbc_cli.commands.outputs import prepare_output
from gbc_cli.commands.sweep_slices import SliceReconstructor
from gbc_cli.commands.time_series import warn_of_ignored_windows
from gbc_cli.config.loading import load_config
from gbc_cli.config.schema import Config
from gbc_cli.config.variations import MOST_VALUES, Variation, check_section, parse_variation
from gbc_cli.errors import InputError
from gbc_cli.figures.contact_sheet import draw_contact_sheet
from gbc_cli.geometry.grid import Grid
from gbc_cli.io.tomograms import tomogram_path
from gbc_cli.methods.report import Summary
from gbc_cli.system.progress import progress
from gbc_cli.system.warning_log import collect_warnings, silence_log
from gbc_cli.text.units import MILLIMETRES, parse_quantity

log = logging.getLogger(__name__)

_COLUMNS = 5  # of the sheet, for one key
_CLEARLY = 1.03  # times as sharp as the least sharp
# These change the scale of the slice, and so its sharpness, whether they are right or not.
_SCALING_KEYS = ("source_to_axis", "source_to_detector", "pixel_size")


@dataclass(frozen=True)
class Sweep:
    """The result of `sweep`. Its lists have an item for each page."""

    z: float  # of the slice, in mm
    settings: list[list[str]]  # as they would follow --set
    sharpness: list[float]  # relative to the sharpest; NaN for a setting that was refused
    best: list[str] | None  # the settings of the sharpest, if that says that they are right
    advice: str
    sheet: Path
    pages: Path
    warnings: list[str]

    def summary(self) -> Summary:
        scores = [
            (f"page {number}", f"{_describe_score(score)}  {' '.join(settings)}")
            for number, (settings, score) in enumerate(
                zip(self.settings, self.sharpness, strict=True), 1
            )
        ]
        files = [("contact sheet", str(self.sheet)), ("pages", str(self.pages))]
        return [("slice", f"z {self.z:.5g} mm"), *scores, ("best", self.advice), *files]

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"sheet": str(self.sheet), "pages": str(self.pages)}


def sweep(path: Path, overrides: Sequence[str], vary: Sequence[str], z: str | None) -> Sweep:
    """Reconstruct one slice for each value, and write OUTPUT.sweep.png and OUTPUT.sweep.tif."""
    with collect_warnings() as warnings:
        variations, base = _parse_variations(vary), load_config(path, overrides)
        settings = [list(each) for each in product(*map(_list_settings, variations))]
        with silence_log():
            configs = [load_config(path, [*overrides, *each]) for each in settings]
        for variation in variations:
            check_section(variation)
        warn_of_ignored_windows(base, "sweep")
        output = tomogram_path(base.output)
        sheet, stack = (
            prepare_output(base, Path(f"{output}.sweep.{kind}")) for kind in ("png", "tif")
        )

        with _open_first([base, *configs], _parse_height(z), len(configs)) as slices:
            pages, grid = _reconstruct_pages(slices, configs, settings), slices.grid
        field, height = slices.field_of_view, float(grid.centre[0].round(9)) + 0
        inside = field.distance(grid)[0] <= INNER * field.radius
        inside |= not inside.any()  # for a region at the rim
        scores = _score_pages(pages, inside)

        captions = [_make_caption(*pair) for pair in zip(settings, scores, strict=True)]
        columns = len(variations[1].values) if len(variations) > 1 else min(len(pages), _COLUMNS)
        detail = find_detail(pages[np.nanargmax(scores)], inside)
        picture = draw_contact_sheet(
            pages, captions, columns, detail, f"{output.name}    z = {height:.5g} mm"
        )
        with sheet.write() as new:
            picture.save(new, compress_level=1)
        with stack.write() as new:
            _write_pages(new, pages, grid, settings)
    best, advice = _choose_best(variations, settings, scores)
    return Sweep(height, settings, scores.tolist(), best, advice, sheet.path, stack.path, warnings)


def _parse_variations(vary: Sequence[str]) -> list[Variation]:
    variations = [parse_variation(text) for text in vary]
    if not 1 <= len({each.key for each in variations}) == len(variations) <= 2:
        raise InputError("give --vary once, or twice with different keys for a grid")
    if (count := np.prod([len(each.values) for each in variations])) > MOST_VALUES:
        raise InputError(f"these values make {count} slices; a sweep takes up to {MOST_VALUES}")
    return variations


def _list_settings(variation: Variation) -> list[str]:
    return [f"{variation.key}={value}" for value in variation.values]


def _parse_height(z: str | None) -> float | None:
    try:
        return None if z is None else parse_quantity(z, MILLIMETRES, "mm", "1.5 mm")
    except ValueError as error:
        raise InputError(f"--z: {error}") from None


def _open_first(configs: Sequence[Config], z: float | None, pages: int) -> SliceReconstructor:
    """Take the slice's grid from the first config that can be reconstructed.

    The user's own may be refused for the very key that is being varied.
    """
    refusals = []
    for config in configs:
        try:
            return SliceReconstructor(config, z, pages)
        except InputError as error:
            refusals.append(error)
    raise refusals[0]


def _reconstruct_pages(
    slices: SliceReconstructor, configs: Sequence[Config], settings: Sequence[list[str]]
) -> np.ndarray:
    """[page, y, x]. The page of a setting that is refused is NaN."""
    pages, refusals = np.full((len(configs), *slices.grid.shape[1:]), np.nan, np.float32), []
    with progress("sweeping", len(configs), "slices") as advance:
        for page, config, setting in zip(pages, configs, settings, strict=True):
            try:
                with silence_log():  # the first config has given the scan's warnings
                    page[...] = slices.reconstruct(config)
            except InputError as error:
                refusals.append(f"with {' and '.join(setting)}, {error}")
            advance(1)
    if len(refusals) == len(configs):
        raise InputError(refusals[0])
    for refusal in refusals:
        log.warning("%s", refusal)
    return pages


def _score_pages(pages: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Each page's sharpness over that of the sharpest, or NaN if it was refused."""
    scores = [np.nan if np.isnan(page).any() else measure_sharpness(page, inside) for page in pages]
    return np.divide(scores, np.nanmax(scores) or 1)


def _make_caption(settings: Sequence[str], score: float) -> list[str]:
    """A page's lines on the sheet, where there is room for the last two parts of each key."""
    pairs = (setting.split("=", 1) for setting in settings)
    lines = [f"{'.'.join(key.split('.')[-2:])} = {value}" for key, value in pairs]
    return [*lines, _describe_score(score)]


def _choose_best(
    variations: Sequence[Variation], settings: Sequence[list[str]], scores: np.ndarray
) -> tuple[list[str] | None, str]:
    """The settings to take, where sharpness can tell, and a line that says so."""
    keys = [variation.key for variation in variations]
    if not all(key.startswith("geometry.") and not key.endswith(_SCALING_KEYS) for key in keys):
        return None, "sharper is not better for this key; choose by the sheet"
    if _CLEARLY * np.nanmin(scores) > np.nanmax(scores):
        return None, "the slices are about equally sharp; try a wider range, or another --z"
    index = int(np.nanargmax(scores))
    advice = " ".join(f"--set {shlex.quote(setting)}" for setting in settings[index])
    counts = [len(variation.values) for variation in variations]
    places = np.unravel_index(index, counts)
    if any(
        count > 2 and place in (0, count - 1) for place, count in zip(places, counts, strict=True)
    ):
        advice += "  (at an end of the values: try further)"
    return settings[index], advice


def _describe_score(score: float) -> str:
    return "refused        " if np.isnan(score) else f"sharpness {score:.3f}"


def _write_pages(path: Path, pages: np.ndarray, grid: Grid, settings: Sequence[list[str]]) -> None:
    """Write a stack in which Fiji shows the voxel size, and each page's settings as its label."""
    labels = [" ".join(each) for each in settings]
    tifffile.imwrite(
        path,
        pages,
        imagej=True,
        resolution=(1 / grid.spacing[2], 1 / grid.spacing[1]),
        metadata={"axes": "ZYX", "unit": "mm", "Labels": labels},
    )
