"""Refinement as the engine sees it."""

from gbc_cli.errors import InputError
from gbc_cli.methods.base import Method
from gbc_cli.methods.gbc.problem import Problem


def refined(problem: Problem) -> Method:
    raise InputError("reconstruction.refine.passes does not run on this engine yet")
