"""A quick check that conjugate rays agree, before the long work of a reconstruction."""

import logging
import math

import numpy as np

from gbc_cli.analysis.conjugate.images import Reader, binned
from gbc_cli.analysis.conjugate.pairs import Cameras, Pairs, bin_positions, clear_of_edges
from gbc_cli.analysis.conjugate.patches import Patches
from gbc_cli.backends.base import Backend
from gbc_cli.backends.correction import Correction
from gbc_cli.calibration.calibrate import Calibration
from gbc_cli.scan.base import Scan

log = logging.getLogger(__name__)

_CANDIDATES = 3000
_SEEDS, _VIEWS = 12, 48
_FEWEST_PAIRS, _ENOUGH_PAIRS = 30, 150
_BATCH_PIXELS = 2_000_000
_SHORTEST_SIDE = 24
_COARSER = 3  # a second look, at which a gross fault shows through heavy noise
_FAINTEST_SHADOW = 0.05  # of the darkest
# What a pair may differ by: standard deviations of its noise, a slip in pixels, a share of its
# value for scatter and imperfect flats, and the most that a view's beam may be off.
_NOISE, _SLIP, _SHARE, _FLICKER = 4.0, 0.6, 0.03, 0.12
_MOST_DISAGREEING = 0.1
_AROUND = np.array([[0, 0], [-2, -2], [-2, 2], [2, -2], [2, 2], [0, 2], [2, 0], [0, -2], [-2, 0]])


def check_conjugate_rays(
    scan: Scan, calibration: Calibration, backend: Backend, voxel_size: float
) -> None:
    """Warn if conjugate rays differ by more than noise and a fraction of a voxel explain."""
    share = measure_disagreement(
        scan, calibration.correction, calibration.usable, backend, voxel_size
    )
    if share > _MOST_DISAGREEING:
        log.warning(
            "conjugate rays disagree by more than their noise explains, on %.0f %% of the lines "
            "tried, so the tomogram will be blurred or doubled: the detector may be off centre, "
            "the angles may run the other way, or something moved. Run gbc align",
            100 * share,
        )


def measure_disagreement(
    scan: Scan, correction: Correction, usable: np.ndarray, backend: Backend, voxel_size: float
) -> float:
    """Measure the share of conjugate rays that disagree. It is 0 if there are too few."""
    random = np.random.default_rng(0)
    candidates = np.sort(random.permutation(np.flatnonzero(usable))[:_CANDIDATES])
    views = scan.views[candidates]
    cameras = Cameras.of(views)
    pairs = _keep_steep_pairs(_find_clustered_pairs(cameras, random), views.source)
    if len(pairs) < _FEWEST_PAIRS:
        return 0.0

    radius = np.hypot(*views.source[:, :2].T).max()
    pixel = np.multiply(views.pitch, radius / np.linalg.norm(views.centre[0] - views.source[0]))
    coarsest = np.maximum(np.array(views.shape) // _SHORTEST_SIDE, 1)
    binning = np.clip(np.rint(voxel_size / pixel), 1, coarsest).astype(int)
    chosen, ends = np.unique(pairs.views, return_inverse=True)
    scales = [np.ones(2, int), np.minimum(coarsest // binning, _COARSER)]
    positions = [bin_positions(cameras.positions(pairs), binning * by) for by in scales]
    patches = [Patches.around(at) for at in positions]

    reader = Reader(scan.frames, correction, backend, 1 + _BATCH_PIXELS // math.prod(views.shape))
    with backend.activate():
        for numbers, images in reader.images(candidates[chosen], binning):
            for by, at, each in zip(scales, positions, patches, strict=True):
                each.fill(numbers, binned(images, by), ends, at)
    shares = []
    for by, at, each in zip(scales, positions, patches, strict=True):
        clear = clear_of_edges(at, views.shape // (binning * by))
        shares.append(_share_disagreeing(each[np.repeat(clear, 2)], ends[clear]))
    log.debug("the share of conjugate rays that disagree is %.3f, and %.3f when binned", *shares)
    return max(shares)


def _find_clustered_pairs(cameras: Cameras, random: np.random.Generator) -> Pairs:
    """Find many pairs among few views, from two clusters of views that are opposite."""
    sources, every = cameras.sources, np.arange(len(cameras.sources))

    def are_conjugate(views: np.ndarray, others: np.ndarray = every) -> np.ndarray:
        return cameras.sees(views, others) & cameras.sees(others, views)

    def nearest(views: np.ndarray, place: np.ndarray) -> np.ndarray:
        return views[np.argsort(np.linalg.norm(sources[views] - place, axis=1))]

    def cluster(view: np.ndarray, middle: np.ndarray) -> np.ndarray:
        members = nearest(np.flatnonzero(are_conjugate(view)), sources[middle])
        return random.permutation(members[: max(len(members) // 3, _VIEWS // 2)])[: _VIEWS // 2]

    # From views near the middle height, and first those with most partners, as a short scan needs.
    off_middle = np.abs(sources[:, 2] - np.median(sources[:, 2])).round(6)
    seeds = np.lexsort([random.random(len(every)), off_middle])[:_SEEDS]
    counts, found = are_conjugate(seeds[:, None]).sum(axis=1), np.empty((0, 2), int)
    for seed in seeds[np.argsort(-counts)][: np.count_nonzero(counts)]:
        partners = np.flatnonzero(are_conjugate(seed))
        opposite = nearest(partners, np.median(sources[partners], axis=0))[0]
        first, second = cluster(seed, opposite), cluster(opposite, seed)
        row, column = np.nonzero(are_conjugate(first[:, None], second))
        found = np.unique(np.r_[found, np.sort(np.c_[first[row], second[column]])], axis=0)
        if len(np.unique(found)) >= 0.8 * _VIEWS and len(found) >= _ENOUGH_PAIRS:
            break
    return Pairs.of(found)


def _keep_steep_pairs(pairs: Pairs, sources: np.ndarray) -> Pairs:
    """Keep the steeper half, since two views blur a level layer too differently."""
    rise = np.abs(np.diff(sources[pairs.views, 2])).ravel()
    return pairs[rise >= np.median(rise)] if len(pairs) > _ENOUGH_PAIRS else pairs


def _share_disagreeing(patches: Patches, views: np.ndarray) -> float:
    if len(views) < _FEWEST_PAIRS:
        return 0.0
    around = np.stack([patches.sample(shift) for shift in _AROUND]).reshape(-1, len(views), 2, 3, 3)
    values = around[0, ..., 0, 0]
    slopes = np.hypot(around[0, ..., 0, 1], around[0, ..., 1, 0]).max(axis=1)
    # Detail hardly shows in the fourth mixed derivative, and noise does.
    noise = np.sqrt(np.mean(around[..., 2, 2] ** 2, axis=0).sum(axis=1))
    level = np.abs(values).max(axis=1)
    unexplained = _SHARE * np.maximum(level, np.quantile(level, 0.8))
    crossing = level > _FAINTEST_SHADOW * level.max()
    if crossing.sum() < _FEWEST_PAIRS:
        return 0.0
    # From so few pixels, a pair's own estimate is often far too low.
    noise = np.maximum(noise, np.median(noise[crossing]))
    allowed = np.sqrt((_NOISE * noise) ** 2 + (_SLIP * slopes) ** 2 + unexplained**2)
    differences = _remove_flicker(values[:, 0] - values[:, 1], views)
    return float(np.mean((np.abs(differences) > allowed)[crossing]))


def _remove_flicker(differences: np.ndarray, views: np.ndarray) -> np.ndarray:
    """Subtract each view's median, as far as a change in the beam could explain it."""
    offsets = np.zeros(views.max() + 1)
    for view in np.tile(np.unique(views), 2):
        pair, end = np.nonzero(views == view)
        left = (differences[pair] - offsets[views[pair]] @ [1, -1]) * (1 - 2 * end)
        offsets[view] = np.clip(offsets[view] + np.median(left), -_FLICKER, _FLICKER)
    return np.asarray(differences - offsets[views] @ [1, -1])
