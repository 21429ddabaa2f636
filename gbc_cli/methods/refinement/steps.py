"""How long each step of refinement is, and when to stop."""

import math
from dataclasses import replace

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.methods.base import IterationState
from gbc_cli.methods.direct import DirectMethod

SAMPLES = 2**17  # at most about this many voxels are kept from the last pass, to choose the step
_LONGEST_STEP = 1.45
# A step must change the squared residual by this share of its whole fall, whatever its floor.
_LEAST_CHANGE = 0.03


def first_step(direct: DirectMethod) -> float:
    """The length of the first step.

    The fewer the views, or the less even, the more the direct method exaggerates what each sees.
    With enough of them the step is over 1, since the direct method blurs.
    """
    areas = direct.sampling.views.area
    views = float(areas.sum() ** 2 / np.square(areas).sum())
    return min(2 * views / (views + 0.55 * direct.report.sufficient_views), _LONGEST_STEP)


class StepChooser:
    """Barzilai and Borwein's rule for the later steps, applied to a sample of the voxels."""

    def __init__(self, backend: Backend, x: Array) -> None:
        self.backend = backend
        stride = math.ceil((x.size / SAMPLES) ** (1 / 3))
        self._sampled = np.s_[::stride, ::stride, ::stride]
        # Of x and of its correction, in the last pass.
        self.samples = [backend.xp.zeros(x[self._sampled].shape, np.float32) for _ in range(2)]

    def choose(
        self, state: IterationState, x: Array, correction: Array
    ) -> tuple[IterationState, bool]:
        """The state with the next step, and whether the passes have done what they can."""
        now = [x[self._sampled].copy(), correction[self._sampled].copy()]
        step = self._find_best_step(now, state.step) if state.passes > 1 else state.step
        self.samples = now
        # A step of twice the best length says nothing of what a shorter one can do.
        overshot = 2 * step < state.step
        return replace(state, step=step), _has_levelled_off(state) and not overshot

    def _find_best_step(self, now: list[Array], taken: float) -> float:
        """The length at which the last step would have left the least correction."""
        move, change = (
            self.backend.download(new - old).astype(float)
            for new, old in zip(now, self.samples, strict=True)
        )
        along, squared = -np.sum(move * change), np.sum(change[move != 0] ** 2)
        return min(float(along / squared), _LONGEST_STEP) if along > 0 else taken / 2


def _has_levelled_off(state: IterationState) -> bool:
    found = [unexplained for _, unexplained in state.squares]
    return len(found) > 1 and abs(found[-1] - found[-2]) < _LEAST_CHANGE * float(np.ptp(found))
