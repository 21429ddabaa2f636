"""The `simulation` section."""

from itertools import pairwise
from typing import Self

from pydantic import Field, model_validator

from gbc_cli.config.fields import Angle, ConfigPath, Length, PositiveLength, Section
from gbc_cli.config.geometry import Alignment


class Change(Section):
    at: float = Field(0.0, ge=0, le=1)
    """When it begins, as a fraction of the scan's views."""
    until: float | None = Field(None, ge=0, le=1)
    """When it ends, if it is steady. By default it is a jump."""
    centre: tuple[Length, Length, Length] | None = None
    """The ellipsoid's new centre: z, y and x."""
    semi_axes: tuple[PositiveLength, PositiveLength, PositiveLength] | None = None
    """Its new semi-axes."""
    value: float | None = None
    """Its new attenuation, in 1/mm."""

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if self.centre is None and self.semi_axes is None and self.value is None:
            raise ValueError("give a new centre, semi_axes or value")
        if self.until is not None and self.until < self.at:
            raise ValueError("until must not be before at")
        if not (self.at or self.until):
            raise ValueError("say when: give at for a jump, and until for a steady change")
        return self


class Ellipsoid(Section):
    centre: tuple[Length, Length, Length] = (0.0, 0.0, 0.0)
    """Its centre: z, y and x."""
    semi_axes: tuple[PositiveLength, PositiveLength, PositiveLength]
    """Its semi-axes along z, y and x, before the turn."""
    angle: Angle = 0.0
    """A turn about z through its own centre, from x towards y."""
    value: float
    """Its attenuation, in 1/mm. Values add where ellipsoids overlap."""
    changes: tuple[Change, ...] = ()
    """How it moves or grows during the scan, in the order of time."""

    @model_validator(mode="after")
    def _changes_in_order(self) -> Self:
        if any(then.at < (first.until or first.at) for first, then in pairwise(self.changes)):
            raise ValueError("list its changes in order, each beginning after the last has ended")
        return self


class Phantom(Section):
    unit_length: PositiveLength | None = None
    """The size of Shepp-Logan, which is 1.84 units wide. By default it fills the field of view."""
    ellipsoids: tuple[Ellipsoid, ...] | None = Field(None, min_length=1)
    """Your own ellipsoids, in place of Shepp-Logan. Their changes make them move or grow: with
    [{at: 0.5, centre: [0, 0, 2]}] one jumps halfway through the scan, and with
    [{until: 1, semi_axes: [3, 3, 3]}] it grows steadily."""
    path: ConfigPath | None = None
    """A TIFF, HDF5, NRRD or Zarr volume, indexed [z, y, x], in place of Shepp-Logan."""
    dataset: str | None = None
    """That volume's dataset, in an HDF5 file that holds several."""
    voxel_size: PositiveLength | None = None
    """That volume's voxel size. By default its own, or such that it fills the field of view."""
    centre: tuple[Length, Length, Length] | None = None
    """The phantom's centre: z, y and x. By default on the axis, midway along the scan."""
    scale: float | None = Field(None, gt=0)
    """Multiplies every value. By default 1, or less if Shepp-Logan would stop the beam."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = [key for key in ("unit_length", "ellipsoids", "path") if getattr(self, key)]
        if len(given) > 1:
            raise ValueError(f"give only one of {' and '.join(given)}")
        if not self.path and (self.dataset or self.voxel_size):
            raise ValueError("dataset and voxel_size apply only with path")
        if self.ellipsoids and self.centre:
            raise ValueError("centre does not apply to ellipsoids, which each have their own")
        return self


class SampleDrift(Section):
    across: Length = 0.0
    """The drift to the right, as seen from the source."""
    up: Length = 0.0
    """The drift up the axis."""
    along: Length = 0.0
    """The drift along the beam, away from the source."""


class Faults(Section):
    gain: float = Field(0.0, ge=0, le=0.2)
    """The relative standard deviation of the pixels' gains, such as 0.05."""
    dead_pixels: int = Field(0, ge=0)
    """How many pixels always read 0."""
    hot_pixels: int = Field(0, ge=0)
    """How many pixels always read 65535."""
    flat_change: float = Field(0.0, ge=-0.5, le=0.5)
    """The beam's profile tilts steadily, by this fraction at the last row in the last view."""
    drift: float = Field(0.0, ge=0, le=0.5)
    """The beam's intensity wanders by up to this fraction, which no flat records."""
    zingers: float = Field(0.0, ge=0, le=0.1)
    """The fraction of the pixels in each view that a stray photon strikes."""
    beam_hardening: float = Field(0.0, ge=0)
    """The coefficient b, such that corrections.beam_hardening: [1, b] undoes it."""
    blank_frames: int = Field(0, ge=0)
    """How many views are taken with the beam off."""
    rings: float = Field(0.0, ge=0, le=0.2)
    """The relative standard deviation of pixels' gains that the flats miss, such as 0.02."""
    two_energies: float = Field(0.0, ge=0, lt=1)
    """A spread s, such as 0.7: half the photons meet 1 + s times the attenuation, half 1 - s."""
    shake: Length = Field(0.0, ge=0)
    """The standard deviation of the sample's position in each view, along each axis."""
    spot_wander: Length = Field(0.0, ge=0)
    """The focal spot wanders smoothly, by up to this far sideways and up or down."""
    sample_drift: SampleDrift = SampleDrift()
    """How far the sample creeps, steadily, from the start of the scan to its end."""
    source_distance: float = Field(0.0, ge=-0.2, le=0.2)
    """The axis is farther from the source than the geometry says, by this fraction."""


class Simulation(Section):
    phantom: Phantom = Phantom()
    """The object. By default the 3D Shepp-Logan phantom."""
    rays: int = Field(1, ge=1, le=16)
    """Each pixel is the mean of this many rays a side."""
    photons: float | None = Field(None, ge=1, le=1e9)
    """The photons a pixel in the open beam, which adds noise. For counts, 20000 by default."""
    flat_frames: int = Field(10, ge=1, le=1000)
    """How many flats, and how many darks, go with counts."""
    seed: int = Field(0, ge=0)
    """The random seed of the noise and the faults."""
    faults: Faults = Faults()
    """A real scanner's faults, which are not recorded. Those of pixels or the beam need counts."""
    misalignment: Alignment = Alignment()
    """An error of the detector's pose that is not recorded, for gbc align to find."""
