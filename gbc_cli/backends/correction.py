"""What a back end needs to turn stored frames into line integrals."""

from dataclasses import dataclass

import numpy as np

# No scan comes near this, and sums of such values stay far from the end of float32.
LARGEST_LINE_INTEGRAL = 1e12


@dataclass(frozen=True, eq=False)
class FlatField:
    """The dark and flat images that turn counts into transmission.

    Transmission is (frame − dark) / (w₀ flats[k] + w₁ flats[k + 1]).
    Here k = earlier[view] and w = blend[view]. The blend carries the change from one flat to the
    next, and also the view's exposure and the beam's drift.
    A pixel is *unusable* if its transmission is not finite and positive, or its counts reach
    `saturation`. A pixel known to be bad has NaN in `dark`, which makes it so.
    """

    dark: np.ndarray  # (rows, columns), float32
    flats: np.ndarray  # (2 or more, rows, columns), float32, less the dark
    blend: np.ndarray  # (views, 2), float32
    saturation: float = np.inf
    min_transmission: float = 1e-5
    # A usable pixel is a zinger if its transmission exceeds by this the second brightest of its
    # usable neighbours among the nearest eight. With fewer than two of those it is not.
    zinger_threshold: float = np.inf
    earlier: np.ndarray | None = None  # (views,), int; None if it is 0 for every view

    def flats_around(self, view: int) -> np.ndarray:
        """The two flats that a view blends, as (2, rows, columns)."""
        first = 0 if self.earlier is None else self.earlier[view]
        return self.flats[first : first + 2]


@dataclass(frozen=True, eq=False)
class Correction:
    """The steps that turn a stored frame into line integrals.

    In order, they are flat field and logarithm, repair, and the beam-hardening polynomial.

    Repair gives an unusable pixel or a zinger the mean line integral of the usable pixels in the
    3 × 3 square around it or, if there are none, the 5 × 5. With none there either, a pixel whose
    transmission was finite and at most 0 is opaque (`min_transmission`) and any other is air.
    Zingers are not among the pixels averaged. The polynomial's result is clipped to
    ±LARGEST_LINE_INTEGRAL.
    """

    # None if the frames hold line integrals. Their unusable pixels are those that are NaN or
    # beyond ±LARGEST_LINE_INTEGRAL.
    flat_field: FlatField | None = None
    hardening: tuple[float, ...] = ()
    # The detector's fixed error, which is first subtracted from frames that hold line integrals:
    # (rows, columns), float32. A flat field has it in its flats.
    pattern: np.ndarray | None = None

    @property
    def nbytes(self) -> int:
        """The memory that its arrays take, in bytes."""
        field = self.flat_field
        arrays = (field.dark, field.flats, field.blend) if field else (self.pattern,)
        return sum(array.nbytes for array in arrays if array is not None)
