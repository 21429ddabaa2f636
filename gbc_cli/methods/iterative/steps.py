"""How far each pass of the iterative method goes, and when to stop."""

import numpy as np

from gbc_cli.methods.base import IterationState

_MOST_MOMENTUM = 0.9
_HALF_LIFE = 40  # passes, in which the step halves so that the last subsets leave no mark
_SETBACK = 1.2  # a rise of the squared residual by this factor means that the steps overshoot
# In its last three passes a settled residual stays within this share of itself, and in the last
# the volume changes by less than this share. With a limited angle, the volume goes on improving
# long after the residual is level.
_LEVEL, _STILL = 0.01, 0.001


def choose_momentum(state: IterationState) -> float:
    """Nesterov's momentum after the pass that has just been made, or none after a setback."""
    if _has_overshot(state):
        return 0.0
    return min(max(state.passes - 1, 0) / (state.passes + 2), _MOST_MOMENTUM)


def choose_next_step(state: IterationState) -> float:
    """The step of the pass that follows."""
    if _has_overshot(state):
        return state.step / 2
    return state.step * (_HALF_LIFE + state.passes - 1) / (_HALF_LIFE + state.passes)


def has_settled(state: IterationState, change: float) -> bool:
    """Whether more passes are of no use, given the volume's relative change in the last."""
    residuals = np.sqrt([unexplained for _, unexplained in state.squares[-3:]])
    is_level = len(residuals) == 3 and np.ptp(residuals) <= _LEVEL * residuals[-1]
    return bool(is_level and change < _STILL)


def _has_overshot(state: IterationState) -> bool:
    return len(state.squares) > 1 and state.squares[-1][1] > _SETBACK * state.squares[-2][1]
