"""The detector's fixed pattern: fine detail that is the same in every view, and is not the sample.

Only what is centred on the axis stands still in the frames, such as a tube. Its wall differs from
a stripe in two ways: the attenuation is not the same on both sides of it, and it appears again
across the axis.
"""

import logging
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, ndimage

from gbc_cli.backends.correction import Correction
from gbc_cli.backends.cpu.correct import correct
from gbc_cli.calibration.flats import read_rows
from gbc_cli.geometry.layout import Layout
from gbc_cli.io.frames import Frames
from gbc_cli.scan.readers import ReaderPool
from gbc_cli.system.progress import progress

log = logging.getLogger(__name__)

_SECTORS = 9  # runs of views, in most of which a detail must appear
_ALONG = 9  # pixels, over which the signs of a wall are averaged
# In standard deviations of the pattern: a detail that stands out, and a step that does.
_HEIGHT_SIGMAS, _STEP_SIGMAS = 2.3, 4.0
_LEAST_STEP = 0.2  # of a detail's height; the thinnest wall has about 0.3
# As line integrals: what is seldom an error of gain, and what is far more than one.
_STRONG, _FAR_TOO_STRONG = 0.08, 0.3
_ROWS_AT_ONCE = 32
_THIRD_DIFFERENCE = np.array([-1.0, 3, -3, 1])  # which ignores a profile that is merely curved


def find_fixed_pattern(
    frames: Frames,
    correction: Correction,
    usable: np.ndarray,
    layout: Layout,
    width: int,
    pool: ReaderPool,
) -> np.ndarray:
    """Find what the detector adds to each line integral: stripes and spots up to `width` pixels.

    The result is (rows, columns), like the frames.
    """
    means = _average_sectors(frames, correction, np.flatnonzero(usable), pool)
    means = [mean.T for mean in means] if layout.sideways else means
    pattern = _find_stripes(means, width, layout.axis)
    _check_strength(pattern, layout)
    row_width = min(width, len(pattern) // 4)
    # On a circle, a faulty row looks just like a thin layer.
    if row_width and not (layout.circle or layout.stacked):
        for mean in means:
            mean -= pattern
        pattern += _find_stripes([mean.T for mean in means], row_width, None).T
    return np.ascontiguousarray(pattern.T if layout.sideways else pattern, np.float32)


def _check_strength(pattern: np.ndarray, layout: Layout) -> None:
    """Warn of a strong shadow of some width, which is more likely the sample's than a fault."""
    dark = pattern > max(_FAR_TOO_STRONG, 6 * _pattern_deviation(pattern))
    places = np.flatnonzero((dark[:, 1:] & dark[:, :-1]).any(axis=0))
    # The axis may be elsewhere than is stated, but hardly by a quarter of the width.
    width = pattern.shape[1]
    axis = width / 2 if layout.axis is None or layout.inner_side is None else layout.axis.mean()
    places = places[np.abs(places - axis) < width / 4]
    if len(places):
        line = "row" if layout.sideways else "column"
        log.warning(
            f"corrections.rings removes a still shadow at {line} "
            f"{places[0]} that is far stronger than an error of gain; if that is a part of the "
            "sample on the axis, run gbc align, or turn corrections.rings off"
        )


def _average_sectors(
    frames: Frames, correction: Correction, views: np.ndarray, pool: ReaderPool
) -> list[np.ndarray]:
    """Average the line integrals of each run of views into one image."""
    batch = np.empty((2 * pool.threads, *frames.shape[1:]), np.float32)
    every_row = slice(0, frames.shape[1])

    def fill(numbers: np.ndarray, place: int) -> None:
        view = int(numbers[place])
        correct(read_rows(frames, view), correction, view, every_row, batch[place])

    def average(sector: np.ndarray) -> np.ndarray:
        total = np.zeros(frames.shape[1:], np.float32)
        for numbers in np.split(sector, range(len(batch), len(sector), len(batch))):
            pool.spread(partial(fill, numbers), len(numbers))
            for image in batch[: len(numbers)]:  # in order, so that the threads change nothing
                total += image
            advance(len(numbers))
        return total / len(sector)

    sectors = np.array_split(views, min(_SECTORS, len(views)))
    with progress("finding rings", sum(map(len, pool.own(sectors)))) as advance:
        return pool.map(average, sectors)


def _find_stripes(means: list[np.ndarray], width: int, axis: np.ndarray | None) -> np.ndarray:
    """Find the pattern that these images share, and that is narrow along their rows.

    `axis` is the column of the rotation axis in the first and in the last row, if it crosses them.
    """
    blocks = [slice(row, row + _ROWS_AT_ONCE) for row in range(0, len(means[0]), _ROWS_AT_ONCE)]
    still, variance = np.empty((2, *means[0].shape), np.float32)
    for rows in blocks:
        still[rows], variance[rows] = _average_still_parts(
            np.stack([mean[rows] for mean in means]), width
        )

    # Where the slope only rises or only falls its median is exact, even up to a sample's edge.
    background = np.cumsum(_running_median(np.diff(still, prepend=still[:, :1]), width), axis=1)
    background += _running_median(still - background, width)
    walls, noise = (
        _find_walls(still, background, width, axis),
        _pattern_deviation(still - background),
    )
    on_axis = _find_detail_on_axis(still - background, noise, width, axis)
    walls |= on_axis
    # Medians remove strong stripes, but leave much of a pattern that is everywhere.
    background += np.clip(still - background, -2.5 * noise, 2.5 * noise)
    background[walls] = still[walls]
    for rows in blocks:
        background[rows] = _smooth_rows(background[rows], noise, walls[rows], width)
    detail = np.where(on_axis, 0, still - background)

    # A Wiener filter leaves alone what the sectors do not agree on.
    power = np.maximum(ndimage.uniform_filter(detail**2, _ALONG), detail**2 / 4)
    return detail * np.clip(1 - ndimage.uniform_filter(variance, _ALONG) / (power + 1e-30), 0, 1)


def _average_still_parts(means: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Average the sectors without the detail of things that move. Gives the variance too."""
    mean = means.mean(axis=0)
    moving = means - mean
    moving -= ndimage.gaussian_filter1d(moving, 0.7 * width)
    typical = np.median(moving, axis=0)
    # The variance of a median of normal values, from their median square.
    return mean + typical, 3.5 * np.median((moving - typical) ** 2, axis=0) / len(means)


def _find_walls(
    still: np.ndarray, background: np.ndarray, width: int, axis: np.ndarray | None
) -> np.ndarray:
    """Mark the pixels whose detail, `still` less `background`, is a wall of the sample."""
    still, background = (ndimage.uniform_filter1d(x, _ALONG, axis=0) for x in (still, background))
    detail = still - background
    noise = _pattern_deviation(detail)
    lag = max(width // 4, 1)
    taps = np.zeros(6 * lag + 1)
    taps[:: 2 * lag] = _THIRD_DIFFERENCE / 2
    step = np.abs(ndimage.correlate1d(background, taps, mode="nearest"))
    step, height = (ndimage.maximum_filter1d(each, width | 1) for each in (step, np.abs(detail)))

    walls = (np.abs(detail) > _HEIGHT_SIGMAS * noise) & (step > _STEP_SIGMAS * noise)
    if axis is not None:
        twinned, alone = _find_twins(detail, _HEIGHT_SIGMAS * noise, axis)
        walls = twinned | (walls & ~alone)
    return ndimage.maximum_filter(walls & (step + noise > _LEAST_STEP * height), 3)


def _find_detail_on_axis(
    detail: np.ndarray, noise: float, width: int, axis: np.ndarray | None
) -> np.ndarray:
    """Mark strong detail at the axis, such as a bead or a wire, which is its own twin."""
    rows, columns = detail.shape
    if axis is None:
        return np.zeros(detail.shape, bool)
    distance = np.abs(np.arange(columns) - np.linspace(axis[0], axis[1], rows)[:, None])
    strong = (np.abs(detail) > max(_STRONG, 5 * noise)) & (distance <= width + 1)
    return np.asarray(ndimage.maximum_filter(strong, (3, width | 1)))


def _find_twins(
    detail: np.ndarray, least: float, axis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the details that have a twin across the axis, and those that plainly have none.

    The first is looked for within a pixel and the second within three, in case the axis is off.
    """
    rows, columns = detail.shape
    middle, own = np.linspace(axis[0], axis[1], rows)[:, None], np.arange(columns)
    mirror = np.rint(2 * middle).astype(np.int32) - own.astype(np.int32)
    seen = (mirror >= 0) & (mirror < columns) & (np.abs(mirror - own) > 1)
    mirror = mirror.clip(0, columns - 1)
    twinned, alone = np.zeros((2, rows, columns), bool)
    for signed in (detail, -detail):
        peak = ndimage.maximum_filter1d(signed, 3)
        twin = np.take_along_axis(peak, mirror, axis=1)
        twinned |= (signed + twin > 2 * least) & (twin < 2.5 * signed) & (peak < 2.5 * twin)
        nearby = np.take_along_axis(ndimage.maximum_filter1d(signed, 7), mirror, axis=1)
        alone |= signed > 4 * np.maximum(nearby, 0)
    return twinned & seen, alone & seen


def _smooth_rows(image: np.ndarray, noise: float, walls: np.ndarray, width: int) -> np.ndarray:
    """Smooth the rows by Whittaker's method, stiffly wherever the noise could explain a bend."""
    stiffest = (5 * width / (2 * np.pi)) ** 6  # which halves a wave five widths long
    free = walls[:, 1:-2] | walls[:, 2:-1]
    stiffness = np.full(free.shape, 0.3)
    for _ in range(8):
        stiffness[free] = 0
        bands = np.zeros((4, *image.shape))
        bands[0] = 1
        for i, j in combinations_with_replacement(range(4), 2):
            product = _THIRD_DIFFERENCE[i] * _THIRD_DIFFERENCE[j]
            bands[j - i, :, i : i + free.shape[1]] += product * stiffness
        smooth = linalg.solveh_banded(bands.reshape(4, -1), image.ravel(), lower=True)
        bend = np.diff(smooth.reshape(image.shape), 3) / noise
        stiffness = 1 / (ndimage.correlate1d(bend**2, np.full(3, 1 / 3)) + 1 / stiffest)
    return smooth.reshape(image.shape)


def _running_median(image: np.ndarray, width: int) -> np.ndarray:
    """The median along each row, over `width` pixels to either side."""
    padded = np.pad(image, ((0, 0), (width, width)), "reflect")
    # SciPy is far quicker on one long line.
    medians = ndimage.median_filter(padded.ravel(), 2 * width + 1)
    return medians.reshape(padded.shape)[:, width:-width]


def _pattern_deviation(detail: np.ndarray) -> float:
    """The standard deviation of the pattern that is nearly everywhere."""
    return max(float(np.quantile(np.abs(detail[:: len(detail) // 256 + 1]), 0.6)) / 0.75, 1e-9)
