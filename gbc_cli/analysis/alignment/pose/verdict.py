"""What to change. A configured value stands unless the images clearly contradict it."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

_NEGLIGIBLE = 0.05  # pixels; resampling the frames would cost more than so little gains
_DETERMINED = 0.5  # pixels
_LOOSEST = 1.0  # units: a vaguer tilt confirms nothing, however little it moves the image

# A value is "contradicted" if the images call for another that no key of the config can hold.
Status = Literal["corrected", "confirmed", "undetermined", "contradicted"]


@dataclass(frozen=True)
class Finding:
    """One parameter's estimate, and whether it corrects the configured value."""

    status: Status
    configured: float
    estimate: float
    uncertainty: float  # one standard error

    @property
    def value(self) -> float:
        """The value to use: the estimate if it is a correction, and else the configured one."""
        return self.estimate if self.status == "corrected" else self.configured

    def withdrawn(self) -> Self:
        return replace(self, status="undetermined")


def judge_parameters(
    configured: np.ndarray,
    estimate: np.ndarray,
    covariance: np.ndarray,
    leverage: np.ndarray,
    significant: float = 4.0,
) -> list[Finding]:
    """Decide which parameters are corrected, confirmed or undetermined.

    `leverage` is the r.m.s. number of pixels by which a unit of each moves the image. A change must
    exceed `significant` standard errors.

    Parameters go back to their configured values one by one, and the others are refitted to suit:
    first those that are not determined, from the last, then those whose change is not significant.
    """
    change = estimate - configured
    findings: dict[int, Finding] = {}

    def settle(index: int, status: Status) -> None:
        nonlocal change, covariance
        value, error = float(configured[index]), float(covariance[index, index] ** 0.5)
        findings[index] = Finding(status, value, value + float(change[index]), error)
        if status != "corrected":
            follows = covariance[index] / error**2
            change = change - follows * change[index]
            covariance = covariance - np.outer(follows, covariance[index])

    def evidence(index: int) -> float:
        needed = max(significant * covariance[index, index] ** 0.5, _NEGLIGIBLE / leverage[index])
        return float(abs(change[index]) / needed)

    def is_vague(index: int) -> bool:
        return bool(covariance[index, index] ** 0.5 > min(_DETERMINED / leverage[index], _LOOSEST))

    indices = range(len(change))
    for index in reversed(indices):
        if is_vague(index) and evidence(index) < 1:
            settle(index, "undetermined")
    while left := [index for index in indices if index not in findings]:
        weakest = min(left, key=evidence)
        settle(weakest, "corrected" if evidence(weakest) >= 1 else "confirmed")
    return [findings[index] for index in indices]
