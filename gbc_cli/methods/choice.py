"""The method that suits a scan and the settings."""

import numpy as np

from gbc_cli.config.reconstruction import Reconstruction, Volume
from gbc_cli.errors import InputError
from gbc_cli.geometry.classification import TrajectoryKind, classify_trajectory
from gbc_cli.geometry.views import Views
from gbc_cli.methods.base import Method
from gbc_cli.methods.fdk.method import Fdk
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
    if method_name(views, settings) == "fdk":
        return Fdk(views, volume, settings, binning=binning, usable=usable)
    problem = pose_problem(views, volume, settings, binning=binning, usable=usable)
    return refined(problem) if settings.refine.passes else Gbc(problem)


def method_name(views: Views, settings: Reconstruction) -> str:
    """Which method the sources call for. Raises InputError if the settings ask for another."""
    if classify_trajectory(views, settings.window.vertical_angle) != TrajectoryKind.CIRCLE:
        if settings.method == "fdk":
            raise InputError(
                "reconstruction.method is fdk, which needs sources on a single circle about the z "
                f"axis, but their heights span {np.ptp(views.source[:, 2]):.4g} mm. With auto, "
                "GBC takes sources that fill a cylinder or a sphere."
            )
        return "gbc"
    if settings.method == "gbc":
        raise InputError(
            "the sources do not fill a cylinder: they lie on a single circle, which GBC cannot "
            "reconstruct. Set reconstruction.method to auto or fdk."
        )
    if settings.refine.passes:
        raise InputError(
            "reconstruction.refine needs sources that fill a cylinder or a sphere, but these lie "
            "on a single circle, which FDK reconstructs; set reconstruction.refine.passes to 0"
        )
    return "fdk"
