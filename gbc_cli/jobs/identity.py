"""What decides a tomogram, so that the work of two different jobs is never mixed."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from gbc_cli.calibration.survey import sample_rows
from gbc_cli.config.corrections import Corrections
from gbc_cli.config.fields import Section
from gbc_cli.config.output import Output
from gbc_cli.config.projections import Projections
from gbc_cli.config.reconstruction import Reconstruction
from gbc_cli.errors import InputError
from gbc_cli.io.atomic import real_path
from gbc_cli.io.tomograms import open_tomogram, tomogram_path
from gbc_cli.jobs.journal import Entry, Identity, Journal
from gbc_cli.methods.base import Method
from gbc_cli.scan.base import Scan

_FILES, _VOLUME = "the input files", "the volume"
# Raise this when a correction to the method makes the sums that it saved before wrong.
_REVISION = "1"


def identify(
    scan: Scan,
    method: Method,
    projections: Projections,
    corrections: Corrections,
    reconstruction: Reconstruction,
) -> Identity:
    """No path counts, so a job may be moved; nor does `compute`, which leaves the result alone."""
    paths = {"path", "flats", "flats_after", "darks"}
    return {
        "gbc's method": _REVISION,
        _FILES: _file_states(scan),
        "the frames": _digest(sample_rows(scan.frames, False).tobytes()),
        "the projections section": _chosen(projections, paths),
        "the geometry": _digest(_rounded(scan.views.as_rows())),
        "the corrections section": _chosen(corrections),
        "the reconstruction section": _chosen(reconstruction),
        _VOLUME: boxes_of(method),
    }


def boxes_of(method: Method) -> str:
    return _digest(_rounded(np.array([(box.shape, box.lower, box.upper) for box in method.boxes])))


def lies_on(entry: Entry, boxes: str) -> bool:
    """Frames that prove unusable may shorten the support, and so move the boxes of a job."""
    return (entry.boxes or entry.identity[_VOLUME]) == boxes


def stored_as(output: Output) -> str:
    return _chosen(output, {"path", "preview"})


def work_to_keep(journal: Journal, output: Output, *, resume: bool, overwrite: bool) -> list[Entry]:
    """An earlier run's work is never discarded unless the user says so."""
    if overwrite and not resume:
        return []
    entries, job = journal.entries(), journal.identity
    changed = [name for name in job if any(job[name] != e.identity.get(name) for e in entries)]
    if any(entry.placed and stored_as(output) not in entry.draft for entry in entries):
        changed.append("the output section")
    if changed:
        raise InputError(
            f"{journal.folder} holds the work of an interrupted run, but {' and '.join(changed)} "
            "changed since; undo that and pass --resume, or pass --overwrite alone to start afresh"
        )
    if entries and not resume:
        raise InputError(
            f"{journal.folder} holds the work of an interrupted run; "
            "pass --resume to continue it, or --overwrite to start afresh"
        )
    return entries


def refuse_changed_input(scan: Scan, identity: Identity) -> None:
    if _file_states(scan) != identity[_FILES]:
        raise InputError("the input files changed during the run; start afresh with --overwrite")


def stamp(output: Output, identity: Identity) -> str:
    """A comment for the config that a tomogram records, by which --resume knows its own."""
    return f"# job {_digest(*identity.values(), stored_as(output))}\n"


def is_finished(output: Output, identity: Identity) -> bool:
    try:
        with open_tomogram(tomogram_path(output)) as tomogram:
            return bool(tomogram.grid) and tomogram.config_text.endswith(stamp(output, identity))
    except InputError:
        return False


def refuse_input_as_output(output: Path, inputs: Iterable[Path | None]) -> None:
    if not output.exists():
        return
    target = real_path(output)
    for file in inputs:
        if file and real_path(file).is_relative_to(target):
            raise InputError(f"output.path would replace {file}, which is an input; change it")


def _file_states(scan: Scan) -> str:
    """Hashing every frame would take about as long as reconstructing them."""
    states = ((file.name, file.stat()) for file in scan.files)
    return _digest(repr([(name, state.st_size, state.st_mtime_ns) for name, state in states]))


def _chosen(section: Section, exclude: set[str] | None = None) -> str:
    """Without the defaults, so that a key which a later release adds leaves a job the same."""
    return _digest(section.model_dump_json(exclude=exclude, exclude_defaults=True))


def _rounded(lengths: np.ndarray) -> bytes:
    """The last bits may differ from one machine to the next."""
    return (np.round(lengths * np.pi, 6) + 0.0).tobytes()  # π keeps round numbers off the ties


def _digest(*parts: str | bytes) -> str:
    data = (os.fsencode(part) if isinstance(part, str) else part for part in parts)
    return hashlib.sha256(b"\0".join(data)).hexdigest()[:16]
