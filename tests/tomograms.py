"""Tomograms written as a reconstruction writes them."""

from gbc_cli.io.outputs import OutputFile
from gbc_cli.io.tomograms.header import Header
from gbc_cli.jobs.store import CheckpointStore
from gbc_cli.jobs.writer import OutputWriter
from gbc_cli.methods.base import IterationState
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.system.warning_log import collect_warnings


def write_tomogram(output, volume, grid, support, config_text="", slab=None, overwrite=False):
    """In slabs of that many slices, from the top down."""
    store, slab = CheckpointStore(output.path, {}), slab or len(volume)
    with store.lock(), collect_warnings() as warnings:
        header = Header(grid, support, config_text, notes={"warnings": warnings})
        output_writer = OutputWriter(output, header, store, [], Communicator())
        with output_writer.open_writer() as writer:
            for start in reversed(range(0, len(volume), slab)):
                slices = range(len(volume))[start : start + slab]
                writer.write_slab(slices, (volume[z : z + 1] for z in slices), IterationState())
        output_writer.finish(OutputFile(output.path, "reconstruct", overwrite))
