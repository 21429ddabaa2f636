"""The whole config. One serves every command."""

from typing import Literal

from gbc_cli.config.corrections import Corrections
from gbc_cli.config.evaluation import Evaluation
from gbc_cli.config.fields import Section
from gbc_cli.config.follow import Follow
from gbc_cli.config.geometry import Geometry
from gbc_cli.config.output import Output
from gbc_cli.config.plan import Plan
from gbc_cli.config.projections import Projections
from gbc_cli.config.reconstruction import Compute, Reconstruction, Volume
from gbc_cli.config.simulation import Simulation


class Config(Section):
    version: Literal[1] = 1
    """The version of the config format."""
    projections: Projections = Projections()
    geometry: Geometry = Geometry()
    corrections: Corrections = Corrections()
    plan: Plan = Plan()
    simulation: Simulation = Simulation()
    volume: Volume = Volume()
    reconstruction: Reconstruction = Reconstruction()
    follow: Follow = Follow()
    evaluation: Evaluation = Evaluation()
    output: Output = Output()
    compute: Compute = Compute()
