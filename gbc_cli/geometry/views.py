"""The one internal description of a scan: four vectors a view."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Views:
    """The source and the detector of each view, in mm.

    Pixel (r, c) lies at centre + (c − (columns − 1)/2) u + (r − (rows − 1)/2) v.
    Each array is (views, 3) in float64, with components in the order x, y, z.
    """

    source: np.ndarray
    centre: np.ndarray
    u: np.ndarray
    v: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def from_rows(cls, rows: np.ndarray, shape: tuple[int, int]) -> Self:
        """Make views from ASTRA's `cone_vec` rows, (views, 12)."""
        source, centre, u, v = np.hsplit(np.asarray(rows, np.float64), 4)
        return cls(source, centre, u, v, shape)

    def as_rows(self) -> np.ndarray:
        return np.hstack([self.source, self.centre, self.u, self.v])

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, which: slice | np.ndarray) -> Self:
        names = ("source", "centre", "u", "v")
        return replace(self, **{name: getattr(self, name)[which] for name in names})

    @property
    def pitch(self) -> tuple[float, float]:
        """The typical distance between rows, and between columns."""
        row, column = (np.median(np.linalg.norm(step, axis=1)) for step in (self.v, self.u))
        return float(row), float(column)

    def position(self, row: float, column: float) -> np.ndarray:
        """Where a point of the image lies, in each view."""
        rows, columns = self.shape
        return self.centre + (column - (columns - 1) / 2) * self.u + (row - (rows - 1) / 2) * self.v

    def flipped(self, *, rows: bool = False, columns: bool = False) -> Self:
        return replace(self, v=-self.v if rows else self.v, u=-self.u if columns else self.u)

    def transposed(self) -> Self:
        return replace(self, u=self.v, v=self.u, shape=self.shape[::-1])

    def cropped(self, rows: range, columns: range) -> Self:
        middle = self.position((rows[0] + rows[-1]) / 2, (columns[0] + columns[-1]) / 2)
        return replace(self, centre=middle, shape=(len(rows), len(columns)))

    def binned(self, by: tuple[int, int]) -> Self:
        """The views of binned images. Bins start at pixel (0, 0), and the last may be part full."""
        rows, columns = (-(-length // size) for length, size in zip(self.shape, by, strict=True))
        middle = self.position((rows * by[0] - 1) / 2, (columns * by[1] - 1) / 2)
        return type(self)(self.source, middle, self.u * by[1], self.v * by[0], (rows, columns))
