"""In which direction a circle's images change as the sample turns. This needs no geometry."""

import numpy as np

from gbc_cli.analysis.conjugate.images import binned

# The measured scans have ratios of 0.1 to 0.54, and so 1.8 to 10 when they are transposed.
SIDEWAYS_SWING = 1.5


def compare_swings(along: np.ndarray, across: np.ndarray) -> float:
    """How much more a circle's profiles along the axis change than those across it.

    Both are [view, pixel] means of the images. Turning moves matter across the axis, and hardly
    along it, so the ratio is well under 1 unless the frames lie on their side.
    """

    def swing(profiles: np.ndarray) -> float:
        changes = profiles - profiles.mean(axis=0)
        changes -= changes.mean(axis=1, keepdims=True)  # the beam's own
        return float(binned(changes[None], np.minimum(changes.shape, 3)).std())

    # The floor is for a sample that is the same from every side.
    floor = 2e-3 * float(np.abs(across).max()) + 1e-30
    return (swing(along) + floor) / (swing(across) + floor)
