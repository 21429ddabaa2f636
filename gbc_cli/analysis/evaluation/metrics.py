"""Errors against a reference, summed a slice at a time."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass
class ErrorSums:
    """The running sums of the errors in one region. A NaN in either volume makes them NaN."""

    voxels: int = 0
    signed: float = 0.0
    absolute: float = 0.0
    squared: float = 0.0
    worst: float = 0.0
    reference_low: float = math.inf
    reference_high: float = -math.inf

    @np.errstate(invalid="ignore")
    def add(self, tomogram: np.ndarray, reference: np.ndarray) -> None:
        error = np.subtract(tomogram, reference, dtype=np.float64)
        self.voxels += error.size
        self.signed += float(error.sum())
        self.absolute += float(np.abs(error, out=error).sum())
        self.worst = float(error.max(initial=self.worst))
        self.squared += float(np.square(error, out=error).sum())
        self.reference_low = float(reference.min(initial=self.reference_low))
        self.reference_high = float(reference.max(initial=self.reference_high))

    @property
    def peak(self) -> float:
        """The reference's range or, if it is uniform, its magnitude."""
        return self.reference_high - self.reference_low or abs(self.reference_high)

    def metrics(self, peak: float) -> dict[str, float]:
        """The errors in 1/mm, and the signal-to-noise ratio in dB against that `peak`."""
        rmse = math.sqrt(self.squared / self.voxels)
        with np.errstate(divide="ignore", invalid="ignore"):
            psnr = float(20 * np.log10(np.divide(peak, rmse))) if rmse else math.inf
        return {
            "err_1": self.absolute / self.voxels,
            "err_inf": self.worst,
            "err_dc": abs(self.signed) / self.voxels,
            "rmse": rmse,
            "psnr": psnr,
        }
