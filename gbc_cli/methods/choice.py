"""The method that suits a scan and the settings."""

import numpy as np

from gbc_cli.config.reconstruction import Reconstruction, Volume
from gbc_cli.geometry.views import Views
from gbc_cli.methods.base import Method
from gbc_cli.methods.gbc.method import Gbc
from gbc_cli.methods.gbc.problem import pose_problem
from gbc_cli.methods.refinement.method import refined


def choose_method(
    views: Views,
    volume: Volume,
    settings: Reconstruction,
    *,
    binning: int = 1,
    usable: np.ndarray | None = None,
) -> Method:
    """Raises InputError for a scan that no method can reconstruct."""
    problem = pose_problem(views, volume, settings, binning=binning, usable=usable)
    return refined(problem) if settings.refine.passes else Gbc(problem)
