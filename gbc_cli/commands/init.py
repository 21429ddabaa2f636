"""`gbc init`: a config to start from, or that of a scan from its scanner's own file."""

import logging
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from gbc_cli.config.loading import config_from_dict
from gbc_cli.config.syntax import parse_yaml
from gbc_cli.config.template import Entry, commented, example_text, template
from gbc_cli.errors import InputError
from gbc_cli.io.keeping import keeping_output, set_aside
from gbc_cli.io.scanners.imported import ImportedConfig, first_frame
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
    if example is not None and scanner_file:
        raise InputError("give only one of --example and --from")
    text = template() if example is None else example_text(example)
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file, such as {path / 'scan.yaml'}")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; pass --overwrite to replace it")
    rows: Rows = []
    if scanner_file:
        text, rows = _from_scanner(scanner_file, path, overwrite)
    if path.is_file() and path.suffix.lower() not in (".yaml", ".yml"):
        set_aside(path, "init")
    write_text(path, text)
    return [*rows, ("config", str(path))]


def _from_scanner(file: Path, config: Path, overwrite: bool) -> tuple[str, Rows]:
    """The config's text, once any file of views is written beside it."""
    draft = read_scanner(file)
    rows = [
        ("scanner", draft.maker),
        ("views", "{} of {} × {} pixels".format(draft.views, *draft.shape)),
        ("frames", f"{_count_frames(draft, file) or 'none yet'} at {draft.frames}"),
    ]
    listing = _listing(draft, config)
    entries = [
        Entry("version", 1),
        Entry("projections.path", draft.frames),
        Entry("projections.values", "counts"),
        Entry("projections.views", {"stop": draft.views}, "Leaves out any closing frame."),
        *([Entry(*listing)] if listing else []),
        *draft.entries,
        Entry("geometry.detector.shape", list(draft.shape)),
        Entry("output.path", config.with_name(f"{config.stem}-tomogram.h5")),
    ]
    entries = [
        replace(entry, value=_seen_from(config.parent, entry.value))
        if isinstance(entry.value, Path)
        else entry
        for entry in entries
    ]
    about = {"maker": draft.maker, "file": file.name, "config": config.name}
    text = _INTRODUCTION.format(**about) + commented(entries)
    try:
        config_from_dict(parse_yaml(text, config.name)[0], config.parent)
    except InputError as error:
        raise InputError(f"{file} states what no scan can have: {error}") from error

    if listing:
        with keeping_output(listing[1], overwrite, "init") as new:
            if draft.vectors is not None:
                write_vectors(new, draft.vectors)
            elif draft.angles is not None:
                write_stage_table(new, draft.angles, np.zeros(draft.views))
        rows.append((listing[0].removeprefix("geometry."), str(listing[1])))
    for caution in draft.cautions:
        log.warning("%s: %s", file.name, caution)
    return text, rows


def _listing(draft: ImportedConfig, config: Path) -> tuple[str, Path] | None:
    if draft.vectors is not None:
        return "geometry.vectors", config.with_name(f"{config.stem}-vectors.txt")
    if draft.angles is not None:
        return "geometry.table", config.with_name(f"{config.stem}-angles.csv")
    return None


def _count_frames(draft: ImportedConfig, file: Path) -> int:
    """Frames that were binned or cropped since would make every length wrong."""
    if (frame := first_frame(draft.frames)) is None:
        return 0
    if frame.shape != draft.shape:
        raise InputError(
            "{} has {} × {} pixels, but {} states {} × {}".format(
                draft.frames, *frame.shape, file.name, *draft.shape
            )
        )
    count = len(list(draft.frames.parent.glob(draft.frames.name)))
    if not draft.views <= count <= draft.views + 1:
        log.warning("%s states %d views, but there are %d frames", file, draft.views, count)
    return count


def _seen_from(folder: Path, path: Path) -> str:
    """Relative, so that both can be moved together, unless they share only the root."""
    folder, path = folder.resolve(), path.parent.resolve() / path.name
    if path.parts[:2] != folder.parts[:2]:
        return path.as_posix()
    return Path(os.path.relpath(path, folder)).as_posix()
