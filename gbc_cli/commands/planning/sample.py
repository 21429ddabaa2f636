"""The sample that `gbc plan` designs a scan for."""

import logging
import math
from dataclasses import replace

from gbc_cli.commands.scan import description
from gbc_cli.config.schema import Config
from gbc_cli.errors import InputError
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.support import Support
from gbc_cli.methods.gbc.fitting import design_locus
from gbc_cli.methods.gbc.locus import Locus
from gbc_cli.phantoms.configured import phantom_in
from gbc_cli.scan.design import find_half_fan_offset
from gbc_cli.scan.trajectory import pixel_on_axis

log = logging.getLogger(__name__)


def planned_sample(config: Config, scanner: Scanner, locus: Locus) -> Support:
    """The sample's size, from the `plan` section, or else the phantom, or else the volume."""
    stated, phantom, shape = config.plan, config.simulation.phantom, config.volume.full_shape
    support, widest = locus.support, 2 * locus.support.radius
    if phantom.unit_length or phantom.ellipsoids or phantom.path:
        nominal = design_locus(scanner, sphere=support.is_ball).support  # as `simulate` sizes it
        nominal = replace(nominal, centre=support.centre)
        body = phantom_in(phantom, nominal, memory=config.compute.memory)
        diameter, height = 2 * body.radius, 2 * max(abs(z - support.centre[0]) for z in body.ends)
    elif shape:
        voxel = config.volume.voxel_size or config.projections.binning * pixel_on_axis(scanner)
        diameter, height = voxel * max(shape[1:]), voxel * shape[0]
        if diameter > widest and not stated.sample_diameter:
            log.info(
                "the volume is wider than the field of view: %s",
                _advise(config, scanner, support, diameter),
            )
        diameter = min(diameter, widest)
    else:
        diameter = height = stated.sample_diameter or widest
    diameter = stated.sample_diameter or config.corrections.sample_diameter or diameter
    height = stated.sample_height or height

    across = diameter
    if support.is_ball and stated.sample_height:
        across = math.hypot(diameter, height) if stated.sample_diameter else height
    if across > widest and not config.corrections.sample_diameter:
        raise InputError(
            f"the sample is {across:.4g} mm across, but the field of view only {widest:.4g} mm: "
            f"{_advise(config, scanner, support, across)}"
        )
    if support.is_ball and not (stated.sample_height and stated.sample_diameter):
        return Support(support.centre, across / 2, across, is_ball=True)
    return Support(support.centre, diameter / 2, height)


def _advise(config: Config, scanner: Scanner, support: Support, diameter: float) -> str:
    """Say how to make a sample fit: with the source farther off, or in a half-fan scan."""
    ways = []
    distance = 1.001 * scanner.source_to_axis * diameter / (2 * support.radius)
    if distance + diameter / 2 < scanner.source_to_detector:
        ways.append(f"with geometry.source_to_axis at {distance:.4g} mm")
    if not support.is_ball:
        offset = find_half_fan_offset(description(config), config.reconstruction.window, diameter)
        if offset:
            ways.append(
                "at the same magnification in a half-fan scan, with the detector moved to "
                f"geometry.detector.offset.horizontal: {offset} px"
            )
    if not ways:
        return f"{diameter:.4g} mm needs a wider detector"
    return f"{diameter:.4g} mm would fit {', or '.join(ways)}"
