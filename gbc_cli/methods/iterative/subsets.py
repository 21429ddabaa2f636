"""The subsets of views, each of which makes one update of the volume."""

import math

import numpy as np

from gbc_cli.geometry.views import Views

_GOLDEN = (math.sqrt(5) - 1) / 2
_FEWEST_SUBSETS, _VOXELS_A_SUBSET = 20, 6
# In views. With fewer, an update takes longer than its projections; and a batch holds a subset.
_SMALLEST_SUBSET, _LARGEST_SUBSET = 3, 32


def choose_subset_size(views: int, width: int) -> int:
    """The views in a subset, for a sample that is this many voxels wide.

    An update moves detail of one voxel by about 1 / width of its error, so a wider sample needs
    more of them in a pass.
    """
    subsets = max(_FEWEST_SUBSETS, width / _VOXELS_A_SUBSET)
    least = min(_SMALLEST_SUBSET, math.ceil(views / _FEWEST_SUBSETS))
    return min(max(math.ceil(views / subsets), least), _LARGEST_SUBSET)


def order_views(views: Views, numbers: np.ndarray) -> np.ndarray:
    """Order views so that any run of them looks in well spread directions.

    They are sorted by direction first, since the order of the scan may be golden already.
    """
    beam = (views.centre - views.source)[numbers]
    spanning = np.sort(np.argsort(np.ptp(beam, axis=0), kind="stable")[1:]) if len(beam) else [0, 1]
    directions = np.arctan2(*beam[:, spanning].T).round(9) % np.pi
    by_direction = numbers[np.argsort(directions, kind="stable")]
    ranks = np.argsort(np.argsort(np.arange(len(numbers)) * _GOLDEN % 1))
    return by_direction[ranks]
