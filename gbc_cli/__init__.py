"""Cone-beam CT reconstruction by global backprojection-convolution."""

from importlib import import_module
from typing import TYPE_CHECKING

from gbc_cli.errors import GbcError, InputError
from gbc_cli.version import __version__

if TYPE_CHECKING:
    from gbc_cli.commands.align import align
    from gbc_cli.commands.arrays import reconstruct_arrays
    from gbc_cli.commands.evaluate import evaluate
    from gbc_cli.commands.plan import plan
    from gbc_cli.commands.projections import load_projections
    from gbc_cli.commands.projector import projector
    from gbc_cli.commands.reconstruct import reconstruct
    from gbc_cli.commands.simulate import simulate
    from gbc_cli.commands.tomogram import open_tomogram
    from gbc_cli.config.loading import load_config
    from gbc_cli.config.schema import Config

__all__ = [
    "Config",
    "GbcError",
    "InputError",
    "__version__",
    "align",
    "evaluate",
    "load_config",
    "load_projections",
    "open_tomogram",
    "plan",
    "projector",
    "reconstruct",
    "reconstruct_arrays",
    "simulate",
]

_ELSEWHERE = {
    "Config": "config.schema",
    "load_config": "config.loading",
    "load_projections": "commands.projections",
    "open_tomogram": "commands.tomogram",
    "reconstruct_arrays": "commands.arrays",
}


def __getattr__(name: str) -> object:
    """Import on first use, so that `gbc --help` starts at once."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _ELSEWHERE.get(name, f"commands.{name}")
    return getattr(import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return __all__
