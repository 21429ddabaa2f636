"""What a detector stores for given line integrals: photon noise, and a real scanner's faults."""

import math

import numpy as np

from gbc_cli.config.projections import Projections, Values
from gbc_cli.config.simulation import Simulation
from gbc_cli.errors import InputError

_DEFAULT_PHOTONS = 20_000
_DARK_LEVEL = 100
_FULL_SCALE = 65_535
# Above this the detector gives less than a count for each photon, so that it does not saturate.
_BRIGHTEST = 60_000
_DRIFT_CYCLES = 1.3

# Every frame has a random stream of its own, so batches and threads cannot change the result.
_LAYOUT, _VIEW, _FLAT_BEFORE, _FLAT_AFTER, _RINGS = range(5)
_FAULTS_OF_COUNTS = (
    "gain",
    "dead_pixels",
    "hot_pixels",
    "flat_change",
    "drift",
    "zingers",
    "blank_frames",
)


def stored_values(simulation: Simulation, projections: Projections) -> Values:
    """The kind of values to simulate: those that are set, or counts if anything needs them."""
    noisy = simulation.photons or _faults_of_counts(simulation)
    corrected = projections.flats or projections.open_beam
    return projections.values or ("counts" if noisy or corrected else "line_integrals")


def _faults_of_counts(simulation: Simulation) -> list[str]:
    """The names of the configured faults that only counts can have."""
    return [name for name in _FAULTS_OF_COUNTS if getattr(simulation.faults, name)]


class DetectorModel:
    """A simulated detector, which makes frames [row, column] of the type `dtype`."""

    def __init__(
        self, simulation: Simulation, projections: Projections, views: int, shape: tuple[int, int]
    ) -> None:
        self.values = stored_values(simulation, projections)
        self._faults = faults = simulation.faults
        self._seed, self._views, self._shape = simulation.seed, views, shape
        if self.values != "counts" and (names := _faults_of_counts(simulation)):
            raise InputError(f"simulation.faults.{names[0]} needs projections.values: counts")
        if faults.dead_pixels + faults.hot_pixels > shape[0] * shape[1]:
            raise InputError("simulation.faults asks for more bad pixels than the detector has")
        if faults.blank_frames > views:
            raise InputError(f"simulation.faults.blank_frames is more than the {views} views")

        open_beam = projections.open_beam
        default = (open_beam or _DEFAULT_PHOTONS) if self.values == "counts" else None
        self.photons = simulation.photons or default
        self.dtype = np.dtype(np.uint16 if self.values == "counts" else np.float32)
        pattern = self._random(_RINGS, 0).standard_normal(shape, np.float32).clip(-4, 4)
        self._unflattened = 1 + faults.rings * pattern
        if self.values != "counts":
            return

        random = self._random(_LAYOUT, 0)
        self._gain = 1 + faults.gain * random.standard_normal(shape, np.float32).clip(-4, 4)
        brightest = self._gain.max() * (1 + max(faults.flat_change, 0)) * (1 + faults.drift)
        brightest *= max(self._unflattened.max(), 1)
        photons = self.photons or _DEFAULT_PHOTONS
        most = _BRIGHTEST / float(brightest)
        if open_beam and not 0 < open_beam - _DARK_LEVEL <= most:
            raise InputError(
                f"to be simulated, projections.open_beam must lie between the dark level of "
                f"{_DARK_LEVEL} and {most + _DARK_LEVEL:.0f}"
            )
        self._gain *= (open_beam - _DARK_LEVEL if open_beam else min(photons, most)) / photons
        bad = random.choice(self._gain.size, faults.dead_pixels + faults.hot_pixels, replace=False)
        self._dead, self._hot = np.split(bad, [faults.dead_pixels])
        self._blank = set(random.choice(views, faults.blank_frames, replace=False).tolist())

    def frame(self, view: int, integrals: np.ndarray) -> np.ndarray:
        """Make the frame of a view from its exact line integrals [row, column]."""
        if spread := self._faults.two_energies:
            integrals = math.log(2) - np.logaddexp(
                (-1 - spread) * integrals, (-1 + spread) * integrals
            )
        if hardening := self._faults.beam_hardening:  # solves q + b q² = p
            integrals = 2 * integrals / (1 + np.sqrt(np.maximum(1 + 4 * hardening * integrals, 0)))
        if self._faults.rings:
            integrals = integrals - np.log(self._unflattened)
        if self.photons is None:
            return np.exp(-integrals) if self.values == "transmission" else integrals

        random = self._random(_VIEW, view)
        expected = self.photons * np.exp(-np.maximum(integrals, -10))
        if self.values == "transmission":
            return (random.poisson(expected) / self.photons).astype(np.float32)
        if self.values == "line_integrals":
            return np.log(
                self.photons / np.maximum(random.poisson(expected), 0.5), dtype=np.float32
            )

        time = view / max(self._views - 1, 1)
        drift = 1 + self._faults.drift * np.sin(2 * np.pi * _DRIFT_CYCLES * time)
        beam = 0.0 if view in self._blank else self._profile(time) * drift
        photons = random.poisson(expected * beam)
        zingers = random.binomial(photons.size, self._faults.zingers)
        struck = random.integers(photons.size, size=zingers)
        photons.flat[struck] += (self.photons * random.uniform(0.5, 1.5, len(struck))).astype(int)
        return self._digitise(photons)

    def flat(self, index: int, *, after: bool = False) -> np.ndarray:
        """Make one of the flats that are taken before the scan, or `after` it."""
        random = self._random(_FLAT_AFTER if after else _FLAT_BEFORE, index)
        return self._digitise(
            random.poisson(self.photons * self._profile(float(after)), self._shape)
        )

    def dark(self, _index: int) -> np.ndarray:
        """Make a dark, which has no noise."""
        return self._digitise(np.zeros(self._shape, np.float32))

    def _profile(self, time: float) -> np.ndarray:
        """The beam's relative intensity in each row, at a time from 0 to 1."""
        return 1 + time * self._faults.flat_change * np.linspace(0, 1, self._shape[0])[:, None]

    def _digitise(self, photons: np.ndarray) -> np.ndarray:
        counts = np.multiply(photons, self._gain, dtype=np.float32) + _DARK_LEVEL
        counts.flat[self._dead], counts.flat[self._hot] = 0, _FULL_SCALE
        return np.rint(counts).clip(0, _FULL_SCALE).astype(np.uint16)

    def _random(self, stream: int, index: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, stream, index])
