"""The soft window s(Ω, θ_soft; θ) and its Funk transform G (the paper's appendix A)."""

import math
from dataclasses import dataclass

import numpy as np

# Below this width the closed form of G cancels badly, and the edge is as good as hard.
_HARD_BELOW = 1e-4


@dataclass(frozen=True)
class Window:
    """A window that passes angles up to `half_angle` = Ω/2, fading over the last `soft` radians."""

    half_angle: float
    soft: float

    @property
    def inner(self) -> float:
        """The sine of the angle at which the fade begins."""
        return math.sin(self.half_angle - self.soft)

    @property
    def outer(self) -> float:
        return math.sin(self.half_angle)

    def __call__(self, sine: np.ndarray) -> np.ndarray:
        """s, given sin θ."""
        x = self._fade(sine)
        return x * x * (3 - 2 * x)

    def integral(self, sine: np.ndarray) -> np.ndarray:
        """∫ s d(sin θ), from 0."""
        x = self._fade(sine)
        faded = (self.outer - self.inner) * (0.5 - x * x * x * (1 - x / 2))
        return np.copysign(np.minimum(np.abs(sine), self.inner) + faded, sine)

    def funk_transform(self, sine: np.ndarray) -> np.ndarray:
        """G for a window on the elevation, given sin θ_ξ. It needs float64."""
        sine = np.asarray(sine, np.float64)
        beta = self.outer / np.maximum(self.outer, sine)
        if self.soft < _HARD_BELOW:
            return 4 * np.arcsin(beta)
        alpha = self.inner / np.maximum(self.inner, sine)
        gamma = 1 / (self.inner - self.outer)
        chi = gamma * self.outer

        A = np.arcsin(beta) - np.arcsin(alpha)
        B = np.sqrt(1 - beta**2)
        C = np.sqrt(1 - alpha**2)
        D = np.cos(3 * np.arcsin(beta)) - np.cos(3 * np.arcsin(alpha))
        a = 4 * A * chi**2 * (3 + 2 * chi) + 4 * np.arcsin(alpha)
        b = 24 * gamma * chi * (1 + chi) * (B - C)
        c = 6 * gamma**2 * (1 + 2 * chi) * (A - beta * B + alpha * C)
        d = -2 / 3 * gamma**3 * (D - 9 * (B - C))
        return a + b * sine + c * sine**2 + d * sine**3

    def _fade(self, sine: np.ndarray) -> np.ndarray:
        """The paper's x: 0 at the edge and beyond, and 1 where the fade begins and within."""
        return np.clip((self.outer - np.abs(sine)) / max(self.outer - self.inner, 1e-12), 0, 1)
