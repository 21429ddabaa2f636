"""Methods set up from views alone."""

from gbc_cli.config.reconstruction import Reconstruction, Volume
from gbc_cli.geometry.classification import classify_trajectory
from gbc_cli.methods.choice import build_method
from gbc_cli.methods.gbc.problem import pose_problem
from gbc_cli.methods.request import Request


def request_for(views, volume=None, settings=None, **more):
    settings = settings or Reconstruction()
    kind = classify_trajectory(views, settings.window.vertical_angle)
    return Request(views, kind, volume or Volume(), settings, **more)


def problem_for(*arguments, **more):
    return pose_problem(request_for(*arguments, **more))


def method_of(*arguments, **more):
    return build_method(request_for(*arguments, **more))
