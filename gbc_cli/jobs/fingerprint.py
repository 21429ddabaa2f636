"""Digests of what decides a tomogram, so that the work of two different jobs is never mixed."""

import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gbc_cli.calibration.survey import sample_rows
from gbc_cli.config.corrections import Corrections
from gbc_cli.config.fields import Section
from gbc_cli.config.output import Output
from gbc_cli.config.projections import Projections
from gbc_cli.config.reconstruction import Reconstruction
from gbc_cli.errors import InputError
from gbc_cli.geometry.views import Views
from gbc_cli.io.frames import read_frame
from gbc_cli.jobs.store import CheckpointRecord, JobFingerprint
from gbc_cli.methods.base import Method
from gbc_cli.scan.base import Measurements

_FILES, _VOLUME = "the input files", "the volume"
_REFERENCES = "the choice of flats and darks"
# Raise this when a correction to the method makes the sums that it saved before wrong.
_REVISION = "1"
# A file, or a numbered series, up to this size is compared by content. Hashing every frame of a
# real scan would take as long as the job, so larger ones are compared by size and time.
_MOST_BYTES_HASHED = 8 * 2**20


def fingerprint_settings(
    views: Views,
    method: Method,
    projections: Projections,
    corrections: Corrections,
    reconstruction: Reconstruction,
) -> JobFingerprint:
    """The part of a job's fingerprint that is known before there is any frame.

    No path counts, so a job may be moved; nor does `compute`, which leaves the result alone.
    """
    paths = {"path", "parts", "flats", "flats_after", "darks"}
    return {
        "the projections section": _digest_section(projections, paths),
        "the geometry": _digest(_round_lengths(views.as_rows())),
        "the corrections section": _digest_section(corrections),
        "the reconstruction section": _digest_section(reconstruction),
        _VOLUME: digest_grids(method),
    }


def complete_fingerprint(settings: JobFingerprint, scan: Measurements) -> JobFingerprint:
    """Add the part that the frames decide. The order of the entries is part of `make_stamp`."""
    return {
        "gbc's method": _REVISION,
        **_digest_inputs(scan.files),
        "the frames": _digest(sample_rows(scan.frames, False).tobytes()),
        _REFERENCES: _digest_references(scan),
        **settings,
    }


def match_saved_form(
    fingerprint: JobFingerprint, saved: Sequence[CheckpointRecord], scan: Measurements
) -> JobFingerprint:
    """The same job, without whatever the release that saved this work did not record."""
    if any(is_in_older_form(record.fingerprint) for record in saved):
        return in_older_form(fingerprint, scan)
    if any(_REFERENCES not in record.fingerprint for record in saved):
        return {name: digest for name, digest in fingerprint.items() if name != _REFERENCES}
    return fingerprint


def in_older_form(fingerprint: JobFingerprint, scan: Measurements) -> JobFingerprint:
    """The same job as earlier releases knew it, with one digest of its files' sizes and times."""
    older = {}
    for name, digest in fingerprint.items():
        if not name.startswith(_FILES):
            older[name] = digest
        elif _FILES not in older:
            older[_FILES] = _digest_states(scan.files)
    older.pop(_REFERENCES, None)
    return older


def is_in_older_form(fingerprint: JobFingerprint) -> bool:
    return _FILES in fingerprint


def list_changes(then: JobFingerprint, now: JobFingerprint, scan: Measurements) -> list[str]:
    """The names of what differs between two jobs. Of a series, its newest file is named too."""
    changes, series = [], _group_files(scan.files)
    for name in now | then:
        if then.get(name) != now.get(name):
            files = series.get(name, [])
            newest = max(files, key=os.path.getmtime) if len(files) > 1 else None
            changes.append(f"{name[:-1]}, most lately {newest.name})" if newest else name)
    return changes


def digest_grids(method: Method) -> str:
    boxes = [(grid.shape, grid.lower, grid.upper) for grid in method.accumulator_grids]
    parts = [_round_lengths(np.array(boxes))]
    if method.sampling.views.overlap:
        parts.append(b"half-fan")  # older sums of the same scan hold only its overlap
    return _digest(*parts)


def digest_output(output: Output) -> str:
    """A digest of how the tomogram is stored."""
    return _digest_section(output, {"path", "preview"})


def was_begun_by(record: CheckpointRecord, method: Method) -> bool:
    """Whether a record's job was set up with this method's grids."""
    return record.fingerprint.get(_VOLUME) == digest_grids(method)


def is_on_grids(record: CheckpointRecord, grids: str) -> bool:
    """Whether a record has these grids. Unusable frames may shorten a scan, and so move them."""
    return (record.grids or record.fingerprint[_VOLUME]) == grids


def refuse_changed_input(scan: Measurements, fingerprint: JobFingerprint) -> None:
    """Refuse to publish a tomogram whose input files are no longer those that it began with."""
    now = fingerprint | _digest_inputs(scan.files)
    if is_in_older_form(fingerprint):
        now = in_older_form(now, scan)
    if changes := list_changes(fingerprint, now, scan):
        raise InputError(
            f"{' and '.join(changes)} changed during the run; start afresh with --overwrite"
        )


def make_stamp(output: Output, fingerprint: JobFingerprint) -> str:
    """A comment for the config that a tomogram records, by which --resume knows its own."""
    return f"# job {_digest(*fingerprint.values(), digest_output(output))}\n"


def _group_files(files: Sequence[Path]) -> dict[str, list[Path]]:
    """Each input file or numbered series, under its name in a fingerprint."""
    series: dict[str, list[Path]] = {}
    for file in files:
        series.setdefault(re.sub(r"\d+", "*", file.stem) + file.suffix, []).append(file)
    return {
        f"{_FILES} ({pattern if len(group) > 1 else group[0].name})": group
        for pattern, group in series.items()
    }


def _digest_inputs(files: Sequence[Path]) -> JobFingerprint:
    digests = {}
    for name, group in _group_files(files).items():
        if sum(file.stat().st_size for file in group) <= _MOST_BYTES_HASHED:
            digests[name] = _digest(*(_digest(file.name, file.read_bytes()) for file in group))
        else:
            digests[name] = _digest_states(group)
    return digests


def _digest_references(scan: Measurements) -> str:
    """A digest of the first flat and dark of each kind, which shows if two files swap roles."""
    stacks = scan.flats, scan.flats_after, scan.darks
    return _digest(*(_digest(read_frame(each, 0).tobytes()) if each else "" for each in stacks))


def _digest_states(files: Sequence[Path]) -> str:
    """A digest of the files' names, sizes and times."""
    states = ((file.name, file.stat()) for file in files)
    return _digest(repr([(name, state.st_size, state.st_mtime_ns) for name, state in states]))


def _digest_section(section: Section, exclude: set[str] | None = None) -> str:
    """A digest without the defaults, so that a key which a later release adds changes nothing."""
    return _digest(section.model_dump_json(exclude=exclude, exclude_defaults=True))


def _round_lengths(lengths: np.ndarray) -> bytes:
    """Drop the last bits, which may differ from one machine to the next."""
    return (np.round(lengths * np.pi, 6) + 0.0).tobytes()  # π keeps round numbers off the ties


def _digest(*parts: str | bytes) -> str:
    data = (os.fsencode(part) if isinstance(part, str) else part for part in parts)
    return hashlib.sha256(b"\0".join(data)).hexdigest()[:16]
