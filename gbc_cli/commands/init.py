"""`gbc init`: a config to start from, or that of a scan from its scanner's own file."""

import logging
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from gbc_cli.config.loading import config_from_dict
from gbc_cli.config.syntax import parse_yaml
from gbc_cli.config.template import Entry, example_text, format_entries, full_template
from gbc_cli.errors import InputError
from gbc_cli.io.keeping import keeping_output, set_aside
from gbc_cli.io.scanners.imported import ImportedConfig, read_first_frame
from gbc_cli.io.scanners.makers import read_scanner
from gbc_cli.io.tables import write_stage_table, write_vectors
from gbc_cli.text.files import write_text

log = logging.getLogger(__name__)

Rows = list[tuple[str, str]]

_INTRODUCTION = """\
# The {maker} scan that {file} describes.
# Paths are relative to this file. `gbc init` without --from shows every other key.
#
#   gbc align {config} --write aligned.yaml
#   gbc reconstruct aligned.yaml
"""


def init(
    path: Path,
    *,
    example: str | None = None,
    scanner_file: Path | None = None,
    overwrite: bool = False,
) -> Rows:
    """Write a config at `path`, and return the rows of a summary."""
    if example is not None and scanner_file:
        raise InputError("give only one of --example and --from")
    text = full_template() if example is None else example_text(example)
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file, such as {path / 'scan.yaml'}")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; pass --overwrite to replace it")
    rows: Rows = []
    if scanner_file:
        text, rows = _import_scanner(scanner_file, path, overwrite)
    if path.is_file() and path.suffix.lower() not in (".yaml", ".yml"):
        set_aside(path, "init")
    write_text(path, text)
    return [*rows, ("config", str(path))]


def _import_scanner(file: Path, config: Path, overwrite: bool) -> tuple[str, Rows]:
    """Return a scan's config text and summary, and write any file of views that it needs."""
    imported = read_scanner(file)
    rows = [
        ("scanner", imported.maker),
        ("views", f"{imported.views} of {_format_shape(imported.shape)} pixels"),
        ("frames", f"{_count_frames(imported, file) or 'none yet'} at {imported.frames}"),
    ]
    listing = _views_file(imported, config)
    entries = [
        Entry("version", 1),
        Entry("projections.path", imported.frames),
        Entry("projections.values", "counts"),
        Entry("projections.views", {"stop": imported.views}, "Leaves out any closing frame."),
        *([Entry(*listing)] if listing else []),
        *imported.entries,
        Entry("geometry.detector.shape", list(imported.shape)),
        Entry("output.path", config.with_name(f"{config.stem}-tomogram.h5")),
    ]
    entries = [
        replace(entry, value=_relative_path(config.parent, entry.value))
        if isinstance(entry.value, Path)
        else entry
        for entry in entries
    ]
    about = {"maker": imported.maker, "file": file.name, "config": config.name}
    text = _INTRODUCTION.format(**about) + format_entries(entries)
    try:
        config_from_dict(parse_yaml(text, config.name)[0], config.parent)
    except InputError as error:
        raise InputError(f"{file} states what no scan can have: {error}") from error

    if listing:
        with keeping_output(listing[1], overwrite, "init") as new:
            if imported.vectors is not None:
                write_vectors(new, imported.vectors)
            elif imported.angles is not None:
                write_stage_table(new, imported.angles, np.zeros(imported.views))
        rows.append((listing[0].removeprefix("geometry."), str(listing[1])))
    for caution in imported.cautions:
        log.warning("%s: %s", file.name, caution)
    return text, rows


def _views_file(imported: ImportedConfig, config: Path) -> tuple[str, Path] | None:
    """The key and path of the file of views, if the scan is no even circle."""
    if imported.vectors is not None:
        return "geometry.vectors", config.with_name(f"{config.stem}-vectors.txt")
    if imported.angles is not None:
        return "geometry.table", config.with_name(f"{config.stem}-angles.csv")
    return None


def _count_frames(imported: ImportedConfig, file: Path) -> int:
    """Count the frames. Binned or cropped ones are refused, as every length would be wrong."""
    if (frame := read_first_frame(imported.frames)) is None:
        return 0
    if frame.shape != imported.shape:
        raise InputError(
            f"{imported.frames} has {_format_shape(frame.shape)} pixels, "
            f"but {file.name} states {_format_shape(imported.shape)}"
        )
    count = len(list(imported.frames.parent.glob(imported.frames.name)))
    if not imported.views <= count <= imported.views + 1:
        log.warning("%s states %d views, but there are %d frames", file, imported.views, count)
    return count


def _relative_path(folder: Path, path: Path) -> str:
    """A path relative to `folder`, so that both can move, unless they share only the root."""
    folder, path = folder.resolve(), path.parent.resolve() / path.name
    if path.parts[:2] != folder.parts[:2]:
        return path.as_posix()
    return Path(os.path.relpath(path, folder)).as_posix()


def _format_shape(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))
