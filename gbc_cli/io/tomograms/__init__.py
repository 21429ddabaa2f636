"""Volumes on disk, written and read a few slices at a time."""

from gbc_cli.io.tomograms.reading import Tomogram, open_tomogram
from gbc_cli.io.tomograms.writing import (
    TomogramWriter,
    check_tomogram_output,
    preview_path,
    tomogram_bytes,
    tomogram_path,
    write_tomogram,
    writer_memory,
)

__all__ = [
    "Tomogram",
    "TomogramWriter",
    "check_tomogram_output",
    "open_tomogram",
    "preview_path",
    "tomogram_bytes",
    "tomogram_path",
    "write_tomogram",
    "writer_memory",
]
