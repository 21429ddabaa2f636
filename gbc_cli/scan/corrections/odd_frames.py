"""Frames among the flats and darks that are unlike the rest, judged by small copies of them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_TILES = 12  # along a side, at most
_TILE_PIXELS = 6, 32  # along a side: the fewest, and the most that are looked at
_SIGMAS = 6.0
# As shares of the open beam: how much flats may differ in level and in shape, and darks at all.
_FLICKER, _SHAPE, _LEAK = 0.08, 0.02, 0.005
# And how far a set of flats may fall below those on both sides of it, or an end set below the next.
_DIP, _DIP_AT_END = 0.1, 0.25


@dataclass(frozen=True, eq=False)
class Thumbnail:
    tiles: np.ndarray  # the median of each
    noise: float  # more than two of them differ by chance

    @classmethod
    def of(cls, image: np.ndarray) -> Self:
        fewest, most = _TILE_PIXELS
        steps = [max(length // (_TILES * most), 1) for length in image.shape]
        image = np.nan_to_num(image[:: steps[0], :: steps[1]], posinf=0, neginf=0)
        down, across = (int(np.clip(length // fewest, 1, _TILES)) for length in image.shape)
        rows, columns = image.shape[0] // down, image.shape[1] // across
        tiles = image[: down * rows, : across * columns].reshape(down, rows, across, columns)
        tiles = tiles.swapaxes(1, 2).reshape(down * across, -1)
        between_pixels = np.quantile(np.abs(np.diff(tiles, append=tiles[:, :1])), 0.68)
        # The median of whole counts moves in whole steps.
        step = float(np.all(tiles % 1 == 0))
        noise = _SIGMAS * between_pixels / np.sqrt(rows * columns) + step
        return cls(np.median(tiles, axis=1), float(noise))

    @property
    def level(self) -> float:
        return float(np.median(self.tiles))


def sound_flats(flats: list[Thumbnail], saturation: float) -> np.ndarray:
    """Which frames of one set to use. A late beam and a sample in view both make a frame darker."""
    tiles, levels, noise = _stacked(flats)
    eligible = levels < saturation if levels.min() < saturation else levels > 0
    eligible &= levels >= 0.25 * levels[eligible].max(initial=0)
    alike = np.empty((len(flats), len(flats)), bool)
    for row, own, level in zip(alike, tiles, levels, strict=True):
        misfit = np.abs(tiles * (level / np.maximum(levels, 1e-30))[:, None] - own).max(axis=1)
        row[:] = misfit <= _SHAPE * level + noise
        row &= np.abs(levels - level) <= _FLICKER * level + noise
    return _best_group(alike, eligible, tiles.mean(axis=1))


def sound_darks(darks: list[Thumbnail], open_beam: float) -> np.ndarray:
    """Which frames to use. An open shutter makes a frame brighter."""
    tiles, levels, noise = _stacked(darks)
    limit = _LEAK * (open_beam - levels.min()) + noise
    alike = np.array([np.abs(tiles - own).max(axis=1) <= limit for own in tiles])
    return _best_group(alike, levels < 0.75 * open_beam, -tiles.mean(axis=1))


def sound_sets(sets: list[Thumbnail], saturation: float) -> np.ndarray:
    """Which sets of flats to use, given a frame of each in order. The beam may change gradually."""
    tiles, levels, noise = _stacked(sets)
    sound = levels < saturation if levels.min() < saturation else np.ones(len(sets), bool)
    sound &= levels >= 0.25 * np.quantile(levels[sound], 0.75)
    (kept,) = np.nonzero(sound)
    for place, index in enumerate(kept if len(kept) > 1 else []):
        beside = tiles[[kept[at] for at in (place - 1, place + 1) if 0 <= at < len(kept)]]
        lit = np.all(beside > 0.5 * beside.max(), axis=0)
        ratios = tiles[index, lit] / beside[:, lit]
        if lit.any():
            dip = np.max(1 - np.max(ratios / np.quantile(ratios, 0.9, axis=1)[:, None], axis=0))
            limit = (_DIP if len(beside) > 1 else _DIP_AT_END) + noise / beside.max()
            sound[index] = dip <= limit or tiles[index].mean() > beside.mean()
    return sound


def _stacked(thumbnails: list[Thumbnail]) -> tuple[np.ndarray, np.ndarray, float]:
    tiles = np.array([each.tiles for each in thumbnails], float)
    return tiles, np.median(tiles, axis=1), float(np.median([each.noise for each in thumbnails]))


def _best_group(alike: np.ndarray, eligible: np.ndarray, merit: np.ndarray) -> np.ndarray:
    """Of the groups that are more than a stray frame or two, the one with the most merit."""
    if not eligible.any():
        return ~eligible  # for the flat field to refuse
    alike = alike & eligible & eligible[:, None] | np.diag(eligible)
    sizes = alike.sum(axis=1)
    large = sizes >= min(max(2, eligible.sum() / 4), sizes.max())
    best = np.argmax(np.where(large, merit, -np.inf))
    # That frame is at the group's extreme, so the group is taken about its middle.
    return alike[np.argmax(np.where(alike[best], sizes, 0))]
