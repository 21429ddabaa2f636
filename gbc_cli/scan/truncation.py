"""A core that is wider than the cone.

The method is posed on a virtual detector that holds the core's whole shadow. Each measured row is
continued on it as the chords of a centred cylinder, scaled to meet the row's last pixels.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.backends.sizes import image_bytes
from gbc_cli.config.reconstruction import Reconstruction, Volume
from gbc_cli.errors import InputError
from gbc_cli.geometry.classification import classify_trajectory
from gbc_cli.geometry.ideal import IdealDetector
from gbc_cli.geometry.layout import Layout
from gbc_cli.geometry.rectification import Rectification
from gbc_cli.geometry.views import Views
from gbc_cli.methods.base import Method, Needs, Rows
from gbc_cli.methods.choice import choose_method
from gbc_cli.methods.sampling import Sampling

_MATCHED = 4  # columns at each end of a row
_WIDEST_RAY = math.radians(70)  # from the central one


def continued_method(
    views: Views,
    volume: Volume,
    settings: Reconstruction,
    diameter: float | None,
    *,
    binning: int = 1,
    usable: np.ndarray | None = None,
) -> Method:
    """As `choose_method`, for a sample of this diameter if it is known."""
    measured = choose_method(views, volume, settings, binning=binning, usable=usable)
    if diameter is None or diameter / 2 <= measured.support.radius:
        return measured
    if not measured.sampling.views.upright:
        raise InputError(
            "corrections.sample_diameter is for a core, and not for sources on a sphere"
        )

    layout, grid = Layout.of(views, classify_trajectory(views)), measured.grid
    padding = _padding(views, measured.sampling, layout, diameter, settings.window.horizontal_edge)
    same = Volume(shape=grid.shape, voxel_size=grid.spacing[0], centre=grid.centre.tolist())
    padded = _padded(views, padding, layout.sideways)
    try:
        wide = choose_method(padded, same, settings, binning=binning, usable=usable)
    except InputError as error:
        raise InputError(
            f"corrections.sample_diameter calls for a detector that is wide enough for "
            f"{diameter:.4g} mm, and with that one {error}"
        ) from error
    sampling = _sampling(wide.sampling, views.shape, padding[0], diameter)
    return _Continued(wide, measured, sampling, diameter)


@dataclass(frozen=True, eq=False)
class ContinuedSampling(Sampling):
    """Only some of the detector's columns are measured, and `rectification` counts from those."""

    columns: slice
    tails: np.ndarray  # each pixel beyond them over the last measured ones, and 1 within them

    @property
    def measured(self) -> IdealDetector:
        (row, column), first = self.detector.principal, self.columns.start
        shape = self.detector.shape[0], self.columns.stop - first
        return replace(self.detector, shape=shape, principal=(row, column - first))


class Continuer:
    """Turns unweighted images of the measured columns into whole, weighted ones."""

    def __init__(self, sampling: ContinuedSampling, backend: Backend, batch: int) -> None:
        self._backend, self._columns = backend, sampling.columns
        self._images = backend.allocate_images(batch, sampling.detector)
        self._factors = backend.allocate_images(1, sampling.detector)[
            0
        ]  # in the images' memory order
        self._factors[...] = backend.upload(sampling.weights * sampling.tails)

    def __call__(self, measured: Array, rows: np.ndarray) -> Array:
        def continue_one(n: int) -> None:
            part, columns = slice(*rows[n].tolist()), self._columns
            known, image = measured[n, part], self._images[n, part]
            image[:, : columns.start] = known[:, :_MATCHED].mean(axis=1, keepdims=True)
            image[:, columns] = known
            image[:, columns.stop :] = known[:, -_MATCHED:].mean(axis=1, keepdims=True)
            image *= self._factors[part]

        self._backend.for_each(continue_one, range(len(measured)))
        return self._images[: len(measured)]


class _Continued:
    """Computes as the method of the wide detector, and claims only what the real one measured."""

    def __init__(
        self, wide: Method, measured: Method, sampling: ContinuedSampling, diameter: float
    ) -> None:
        self._wide, self._diameter, self.sampling = wide, diameter, sampling
        self.support, self.sufficient_views = measured.support, measured.sufficient_views
        self._summary, self._figures = measured.summary(), measured.figures()
        self._cautions = measured.cautions()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__.get("_wide"), name)

    def needs(self, slices: int, threads: int) -> Needs:
        needs = self._wide.needs(slices, threads)
        return replace(needs, a_view=needs.a_view + image_bytes(self.sampling.measured))

    def summary(self) -> Rows:
        cone = "{horizontal_cone_angle:.2f}° by {vertical_cone_angle:.2f}°"
        cone = cone.format(**self._wide.figures())
        rows = f"to a core of {self._diameter:.5g} mm, in a cone of {cone}"
        return [*self._summary, ("rows continued", rows)]

    def figures(self) -> dict[str, float]:
        return self._figures | {"sample_diameter": self._diameter}

    def cautions(self) -> list[str]:
        return self._cautions


def _padding(
    views: Views, sampling: Sampling, layout: Layout, diameter: float, soft_edge: float | None
) -> np.ndarray:
    """(2,): the pixels to add at each side, so that the shadow stays clear of a soft edge."""
    radius = float(sampling.views.radius.min())
    angle = math.asin(min(diameter / 2 / radius, 1))
    angle += max(min(0.05, angle / 8), soft_edge or 0)
    upright = views.transposed() if layout.sideways else views
    rows, columns = upright.shape
    # In each view's own axes: right, up and forward.
    bases = sampling.views.basis
    step = np.matvec(bases, upright.u)
    starts = [np.matvec(bases, upright.position(row, 0) - views.source) for row in (0, rows - 1)]
    reached = []
    for side in (-1, 1):
        normal = np.array([side * math.cos(angle), 0, -math.sin(angle)])  # of the outermost rays
        outward = step @ normal * side * np.sign(step[:, 0]) / np.linalg.norm(step, axis=1)
        if outward.min() < math.cos(_WIDEST_RAY):
            raise InputError(
                f"corrections.sample_diameter is {diameter:.4g} mm, which leaves too little room "
                f"for a source that is {radius:.4g} mm from the axis; check it and its unit"
            )
        reached += [-(start @ normal) / (step @ normal) for start in starts]
    lacking = np.array([-np.min(reached), np.max(reached) - (columns - 1)]) + 1
    by = sampling.rectification.binning[0 if layout.sideways else 1]  # bins stay where they were
    return np.ceil(lacking.clip(0) / by).astype(int) * by * layout.outer_sides


def _padded(views: Views, padding: np.ndarray, sideways: bool) -> Views:
    before, after = padding.tolist()
    rows, columns = views.shape
    if sideways:
        return views.cropped(range(-before, rows + after), range(columns))
    return views.cropped(range(rows), range(-before, columns + after))


def _sampling(
    wide: Sampling, shape: tuple[int, int], before: int, diameter: float
) -> ContinuedSampling:
    columns, rectification = _measured(wide.rectification, wide.detector, shape, before)
    up, right = wide.detector.tangents()
    passing = np.median(wide.views.radius) * right / np.hypot(1, right)
    chords = np.sqrt(np.maximum(diameter**2 / 4 - passing**2, 0))
    chords = chords * np.sqrt(1 + up**2 / (1 + right**2))  # a sloping ray's is longer
    tails, known = np.ones(wide.detector.shape, np.float32), chords[:, columns]
    for beyond, matched in (
        (slice(columns.start), known[:, :_MATCHED]),
        (slice(columns.stop, None), known[:, -_MATCHED:]),
    ):
        tails[:, beyond] = chords[:, beyond] / np.maximum(matched.mean(1, keepdims=True), 1e-30)
    return ContinuedSampling(wide.views, wide.detector, rectification, wide.weights, columns, tails)


def _measured(
    padded: Rectification, detector: IdealDetector, shape: tuple[int, int], before: int
) -> tuple[slice, Rectification]:
    """The ideal columns that lie on every real frame, and the way from those to the frames."""
    order = slice(None, None, -1 if padded.sideways[0] else 1)
    rows, columns = (np.array(shape) // padded.binning)[order] - 0.5  # of whole bins
    shift = before / padded.binning[0 if padded.sideways[0] else 1]
    homography = [[1, 0, -shift], [0, 1, 0], [0, 0, 1]] @ padded.homography

    corners = np.array([[-0.5, -0.5, columns, columns], [-0.5, rows, -0.5, rows], np.ones(4)])
    ideal = np.linalg.solve(homography, corners)
    across = np.sort(ideal[:, 0] / ideal[:, 2], axis=1)
    first = max(math.ceil(across[:, 1].max()), 0)
    stop = min(math.floor(across[:, 2].min()) + 1, detector.shape[1])
    return slice(first, stop), replace(
        padded,
        homography=homography @ [[1, 0, first], [0, 1, 0], [0, 0, 1]],
        aligned=padded.aligned & (shift % 1 == 0),
        stored_rows=np.tile([0, shape[0]], (len(homography), 1)),
    )
