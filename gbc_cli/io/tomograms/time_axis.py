"""The time axis of a tomogram that has a volume for each time window."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

_UNEVEN = 0.1  # of a step, by which a window may be early or late on an even axis


@dataclass(frozen=True)
class TimeWindow:
    """The run of views from which one volume of a time series was reconstructed."""

    # The first and the last of its projections, numbered from 0 as `projections.views` does.
    first_view: int
    last_view: int
    # When those two were taken, in seconds from the scan's first projection, if its file says.
    first_time: float | None = None
    last_time: float | None = None

    @property
    def time(self) -> float | None:
        """The middle of its two times, in seconds."""
        if self.first_time is None or self.last_time is None:
            return None
        return (self.first_time + self.last_time) / 2

    def describe(self) -> str:
        """Its views and its time in words, for a caption."""
        views = f"views {self.first_view} to {self.last_view}"
        return views if self.time is None else f"{views}, at {self.time:.5g} s"

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Self:
        times = record["first_time"], record["last_time"]
        return cls(record["first_view"], record["last_view"], *times)


def list_times(windows: Sequence[TimeWindow]) -> np.ndarray | None:
    """The middle of each window in seconds, or None if the times are not known."""
    times = [window.time for window in windows]
    return None if None in times else np.array(times)


def find_even_times(windows: Sequence[TimeWindow]) -> tuple[float, float] | None:
    """The first window's time and the step in seconds, for the formats that hold only those.

    None unless the windows are evenly spaced in time.
    """
    times = list_times(windows)
    if times is None or len(times) < 2:
        return None
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    is_even = np.abs(times - even).max() < _UNEVEN * step
    return (float(times[0]), float(step)) if is_even else None
