"""Volumes on disk, written and read a few slices at a time."""

from gbc_cli.io.tomograms.base import Tomogram
from gbc_cli.io.tomograms.reading import open_tomogram
from gbc_cli.io.tomograms.writing import tomogram_path

__all__ = ["Tomogram", "open_tomogram", "tomogram_path"]
