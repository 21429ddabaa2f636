"""`gbc init`: a config to start from, or that of a scan from its folder or its scanner's file."""

import logging
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from gbc_cli.config.fields import PLACEHOLDER
from gbc_cli.config.loading import config_from_dict
from gbc_cli.config.syntax import parse_yaml
from gbc_cli.config.template import (
    SHORT_TEMPLATE,
    Entry,
    example_text,
    format_entries,
    full_template,
)
from gbc_cli.errors import InputError
from gbc_cli.io.outputs import OutputFile
from gbc_cli.io.projections.series import find_files
from gbc_cli.io.scanners.folder import read_folder
from gbc_cli.io.scanners.imported import ImportedConfig, list_files, read_first_frame
from gbc_cli.io.scanners.makers import find_scanner_file, read_scanner
from gbc_cli.io.tables import write_stage_table, write_vectors

log = logging.getLogger(__name__)

Rows = list[tuple[str, str]]

_INTRODUCTION = """\
# The {maker} scan that {file} describes.
# Paths are relative to this file. `gbc init --full` shows every other key.
#
#   gbc align {config} --write aligned.yaml
#   gbc reconstruct aligned.yaml
"""
_FOLDER_INTRODUCTION = """\
# {frames}. Replace each {placeholder}; `gbc init --full` shows every other key.
# Then: gbc align {config} --write aligned.yaml, and gbc reconstruct aligned.yaml
"""


def init(
    path: Path,
    *,
    example: str | None = None,
    scanner_file: Path | None = None,
    full: bool = False,
    overwrite: bool = False,
) -> Rows:
    """Write a config at `path`, and return the rows of a summary.

    It is a short one to start from, the `full` list of keys, an `example`, or that of the scan
    in `scanner_file`, which may also be a folder.
    """
    if sum([example is not None, scanner_file is not None, full]) > 1:
        raise InputError("give only one of --example, --from and --full")
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file, such as {path / 'scan.yaml'}")
    rows: Rows = []
    if scanner_file is not None:
        rows = _import_scan(scanner_file, path, overwrite)
    elif example is not None:
        OutputFile(path, "init", overwrite).write_text(example_text(example))
    else:
        OutputFile(path, "init", overwrite).write_text(full_template() if full else SHORT_TEMPLATE)
    return [*rows, ("config", str(path))]


def _import_scan(source: Path, config: Path, overwrite: bool) -> Rows:
    """Write the config of a scan, from its scanner's file if it has one."""
    file = find_scanner_file(source) if source.is_dir() else source
    if file is None:
        return _import_folder(source, config, overwrite)
    return _import_scanner(file, config, overwrite)


def _import_folder(folder: Path, config: Path, overwrite: bool) -> Rows:
    """Write the config of a plain folder of images, with placeholders for what is unknown."""
    found = read_folder(folder)
    frames = f"{found.count} frames"
    if found.shape:
        frames += f" of {_format_shape(found.shape)} pixels"
    output = Entry("output.path", config.with_name(f"{config.stem}-tomogram.h5"))
    entries = _make_paths_relative([*found.entries, output], config.parent)
    text = _FOLDER_INTRODUCTION.format(frames=frames, placeholder=PLACEHOLDER, config=config.name)
    text += format_entries(entries, compact=True)

    paths = [entry.value for entry in found.entries if isinstance(entry.value, Path)]
    inputs = {file: "--from" for path in paths for file in find_files(path)}
    OutputFile(config, "init", overwrite, inputs).write_text(text)
    unknown = re.findall(rf"(\w+): {PLACEHOLDER}", text)
    return [("frames", f"{frames} at {found.frames}"), ("to fill in", ", ".join(unknown))]


def _import_scanner(file: Path, config: Path, overwrite: bool) -> Rows:
    """Write the config that a scanner's file gives, and any file of views that it needs."""
    imported = read_scanner(file)
    frames = [list_files(each) for each in imported.frames]
    inputs = {path: "--from" for part in ([file], *frames) for path in part}
    output = OutputFile(config, "init", overwrite, inputs)
    output.check()

    views = f"{imported.views} of {_format_shape(imported.shape)} pixels"
    if len(frames) > 1:
        views += f", on each of {len(frames)} circles"
    rows = [("scanner", imported.maker), ("views", views)]
    for pattern, part in zip(imported.frames, frames, strict=True):
        if pattern != file:
            _check_frames(imported, file, pattern, len(part))
            rows.append(("frames", f"{len(part) or 'none yet'} at {pattern}"))

    listing = _views_file(imported, config)
    text = _INTRODUCTION.format(maker=imported.maker, file=file.name, config=config.name)
    text += format_entries(_make_paths_relative(_all_entries(imported, config), config.parent))
    try:
        config_from_dict(parse_yaml(text, config.name)[0], config.parent)
    except InputError as error:
        raise InputError(f"{file} states what no scan can have: {error}") from error

    if listing:
        key, path = listing
        with OutputFile(path, "init", overwrite, inputs).write() as new:
            if imported.vectors is not None:
                write_vectors(new, imported.vectors)
            elif imported.angles is not None:
                write_stage_table(new, imported.angles, np.zeros(imported.views))
        rows.append((key.removeprefix("geometry."), str(path)))
    output.write_text(text)
    for caution in imported.cautions:
        log.warning("%s: %s", file.name, caution)
    return rows


def _all_entries(imported: ImportedConfig, config: Path) -> list[Entry]:
    """The maker's own keys, with those that every imported scan has."""
    entries = [Entry("version", 1)]
    if len(imported.frames) > 1:
        entries.append(Entry("projections.parts", imported.frames, "One for each circle."))
    else:
        entries.append(Entry("projections.path", imported.frames[0]))
        if not imported.frames[0].is_file():
            closing = "Leaves out any closing frame."
            entries.append(Entry("projections.views", {"stop": imported.views}, closing))
    entries.append(Entry("projections.values", "counts"))
    if listing := _views_file(imported, config):
        entries.append(Entry(*listing))
    return [
        *entries,
        *imported.entries,
        Entry("geometry.detector.shape", list(imported.shape)),
        Entry("output.path", config.with_name(f"{config.stem}-tomogram.h5")),
    ]


def _views_file(imported: ImportedConfig, config: Path) -> tuple[str, Path] | None:
    """The key and path of the file of views, if the scan is no even circle."""
    if imported.vectors is not None:
        return "geometry.vectors", config.with_name(f"{config.stem}-vectors.txt")
    if imported.angles is not None:
        return "geometry.table", config.with_name(f"{config.stem}-angles.csv")
    return None


def _check_frames(imported: ImportedConfig, file: Path, pattern: Path, count: int) -> None:
    """Refuse frames that were binned or cropped since, as every length would be wrong."""
    if (frame := read_first_frame(pattern)) is None:
        return
    if frame.shape != imported.shape:
        raise InputError(
            f"{pattern} has {_format_shape(frame.shape)} pixels, "
            f"but {file.name} states {_format_shape(imported.shape)}"
        )
    if not imported.views <= count <= imported.views + 1:
        log.warning("%s states %d views, but there are %d frames", file, imported.views, count)


def _make_paths_relative(entries: list[Entry], folder: Path) -> list[Entry]:
    def convert(value: object) -> object:
        if isinstance(value, list):
            return [convert(item) for item in value]
        return _relative_path(folder, value) if isinstance(value, Path) else value

    return [replace(entry, value=convert(entry.value)) for entry in entries]


def _relative_path(folder: Path, path: Path) -> str:
    """A path relative to `folder`, so that both can move, unless they share only the root."""
    folder, path = folder.resolve(), path.parent.resolve() / path.name
    if path.parts[:2] != folder.parts[:2]:
        return path.as_posix()
    return Path(os.path.relpath(path, folder)).as_posix()


def _format_shape(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))
