"""Tomograms written as a reconstruction writes them."""

from gbc_cli.io.tomograms.header import Header
from gbc_cli.jobs.assembly import Assembly
from gbc_cli.jobs.journal import Journal
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.system.warning_log import collect_warnings


def write_tomogram(output, volume, grid, support, config_text="", slab=None, overwrite=False):
    """In slabs of that many slices, from the top down."""
    journal, slab = Journal(output.path, {}), slab or len(volume)
    with journal.locked(), collect_warnings() as warnings:
        header = Header(grid, support, config_text, notes={"warnings": warnings})
        assembly = Assembly(output, header, journal, [], Communicator())
        with assembly.receiving() as deliver:
            for start in reversed(range(0, len(volume), slab)):
                slices = range(len(volume))[start : start + slab]
                deliver(slices, (volume[z : z + 1] for z in slices), {})
        assembly.finish(overwrite)
