"""The sections that steer a reconstruction: `volume`, `reconstruction` and `compute`."""

from typing import Annotated, Any, Literal

from pydantic import Field

from gbc_cli.config.fields import Angle, AxisLength, Bytes, Length, PositiveLength, Section
from gbc_cli.config.time_windows import TimeWindows


class Volume(Section):
    shape: tuple[AxisLength | None, AxisLength | None, AxisLength | None] | None = None
    """Voxels along z, y and x. By default, and for any that is null, the whole field of view."""
    voxel_size: PositiveLength | None = None
    """By default the pixel size seen on the axis."""
    centre: tuple[Length, Length, Length] | None = None
    """z, y and x. By default on the axis, midway along the scan."""

    @property
    def full_shape(self) -> tuple[int, ...] | None:
        """The shape, if all three of its sides are given."""
        sides = tuple(side for side in self.shape or () if side)
        return sides if len(sides) == 3 else None


class WindowSettings(Section):
    soften: bool = True
    """Fade the window's edges, which is the paper's antialiasing."""
    horizontal_edge: Annotated[Angle, Field(ge=0)] | None = None
    """The width of the fade at the sides. By default 0.05 rad, or less in a narrow cone."""
    vertical_edge: Annotated[Angle, Field(ge=0)] | None = None
    """The width of the fade at top and bottom. By default up to 0.1 rad, or 0.2 if half-fan."""
    vertical_angle: Annotated[Angle, Field(gt=0)] | None = None
    """Use less than the detector's full vertical cone angle, which lengthens the field of view."""


class Normalisation(Section):
    enabled: bool = True
    """Divide the accumulated weights by the expected ones."""
    epsilon: float | None = Field(None, gt=0)
    """The floor under the accumulated weights. By default half the weight of one view."""
    stride: int | None = Field(None, ge=1, le=64)
    """Accumulate the weights on every n-th voxel. By default as the soft edges allow."""


class LowPad(Section):
    enabled: bool = True
    """Correct for the finite padding with coarse, larger volumes."""
    coarsening: int | None = Field(None, ge=2, le=32)
    """The paper's n: voxels along a side of a coarse voxel. By default from the volume."""
    halo: int = Field(4, ge=1, le=32)
    """The padding around each volume, in voxels of the next coarser one."""
    padding: float | None = Field(None, ge=1, le=4)
    """The paper's f1: pad the volume by this factor, in place of the halo."""
    reach: float = Field(6.0, ge=1, le=100)
    """The paper's f2: the coarsest volume's least width, in widths of the field of view."""
    coarse_corners: bool = True
    """Save time by leaving what lies beside the field of view at a lower resolution."""


class Refine(Section):
    passes: int = Field(0, ge=0)
    """At most this many iterations after a direct method. For the iterative method, 0 means 40."""
    total_variation: float = Field(0.0, ge=0, le=100)
    """Denoise in each pass. 0 is off, and 1 a strength that suits the noise and streaks found."""
    non_negative: bool = True
    """Allow no negative attenuation."""
    support: bool = True
    """Allow nothing beyond the radius of the field of view."""


class Reconstruction(Section):
    method: Literal["auto", "gbc", "fdk", "katsevich", "iterative"] = "auto"
    """auto takes GBC wherever it holds, FDK for circles, and Katsevich's method for a helix.
    iterative takes any views, and is never chosen unasked."""
    filter: Literal["ramp", "shepp_logan", "cosine", "hamming", "hann"] = "ramp"
    """A window on the ramp, which lowers the noise and the sharpness; for the direct methods."""
    view_areas: Literal["voronoi", "equal"] = "voronoi"
    """Weight each view by its own area on the source locus, or equally as the paper does."""
    average_pixels: bool = True
    """Bin the detector where voxels are at least twice as coarse as pixels."""
    window: WindowSettings = WindowSettings()
    normalisation: Normalisation = Normalisation()
    fourier_correction: bool = True
    """The paper's discrete Fourier correction."""
    low_pad: LowPad = LowPad()
    dc: Literal["ring", "paper", "none"] = "ring"
    """What sets the zero: the air beyond the cone, end voxels that no ray reached, or none."""
    refine: Refine = Refine()
    time_windows: TimeWindows | None = None
    """A time series: a tomogram of each run of views."""

    def keys_of_gbc_alone(self) -> list[str]:
        """The keys that are not at their defaults, and that only GBC takes notice of."""
        general: dict[str, Any] = dict.fromkeys(
            ("method", "filter", "average_pixels", "refine", "time_windows"), True
        )
        general["low_pad"] = {"coarse_corners"}
        chosen = self.model_dump(exclude=general, exclude_defaults=True)
        return [f"reconstruction.{key}" for key, value in chosen.items() if value != {}]


class Compute(Section):
    device: Literal["auto", "cpu", "cuda", "reference"] = "auto"
    """auto takes a GPU if there is one. reference is plain NumPy: slow, for checking."""
    memory: Bytes | None = None
    """Such as 8 GiB. By default what the machine, cgroup or batch job allows."""
    threads: int | None = Field(None, ge=1, le=4096)
    """By default the cores that this process may use."""
