"""Zeiss Xradia: `<name>.txrm`, which holds the frames and the geometry, and so needs few keys."""

from pathlib import Path

from gbc_cli.io.projections.formats import open_raw_dataset
from gbc_cli.io.projections.metadata import require_unambiguous
from gbc_cli.io.scanners.imported import ImportedConfig


def read_zeiss(path: Path) -> ImportedConfig:
    """Check that a file is of a cone-beam scan, and give the keys for what it leaves open."""
    dataset = open_raw_dataset(path)
    require_unambiguous(dataset.geometry.angles)
    views, rows, columns = dataset.frames.shape
    imported = ImportedConfig("Zeiss Xradia", [path], (rows, columns), views)
    if dataset.flats is None:
        imported.set_open_beam(None)
    for centre in dataset.geometry.off_centre:
        imported.leave_to_align("offset.horizontal", centre.field)
    return imported
