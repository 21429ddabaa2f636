"""The sums that were made while a scan ran, on disk, and the proof that a plain run may use them.

They lie in the folder OUTPUT.follow as ordinary checkpoints, with a checksum of each view's pixels.
"""

import hashlib
import logging
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from imagecodecs import deflate_crc32

from gbc_cli.backends.correction import Correction
from gbc_cli.errors import InputError
from gbc_cli.io.frames import Derived, Frames, read_frame
from gbc_cli.jobs.store import CheckpointRecord, CheckpointStore, JobFingerprint
from gbc_cli.live.feeds import StartAgain
from gbc_cli.methods.base import Method
from gbc_cli.scan.readers import ReaderPool
from gbc_cli.system.progress import progress
from gbc_cli.version import __version__

log = logging.getLogger(__name__)

UNREAD = -1  # in place of a checksum


def list_assumptions(
    settings: JobFingerprint, method: Method, correction: Correction
) -> JobFingerprint:
    """Digests of all that decides a view's part in the sums, apart from its pixels.

    `settings` is from `fingerprint_settings`. Each name is fit to stand before "changed".
    """
    field = correction.flat_field
    flats = (field.dark, field.flats, field.earlier, field.saturation) if field else ()
    return {
        "gbc's version": __version__,
        **settings,
        "the set of usable frames": _digest(method.sampling.usable),
        "the flat field": _digest(*flats, correction.pattern),
        "the views' exposure": _digest(field and field.blend),
        "the beam hardening": _digest(correction.hardening),
    }


class HeadStart(CheckpointStore):
    """The store of the sums. Its fingerprint is the list of what they assume."""

    def __init__(self, output: Path) -> None:
        super().__init__(output, {})
        self.folder = Path(f"{output}.follow")
        self._checksums = self.folder / "checksums"

    def open_checksums(self, views: int) -> np.ndarray:
        """Map the (views,) checksums into memory, so that whatever is set is saved."""
        if not self._checksums.is_file() or self._checksums.stat().st_size != 8 * views:
            np.full(views, UNREAD, "<i8").tofile(self._checksums)
        return np.memmap(self._checksums, "<i8", "r+")

    def keep_only(self, records: Sequence[CheckpointRecord]) -> None:
        super().keep_only(records)
        if not records:
            with suppress(OSError):
                self._checksums.unlink()

    def verify(
        self, assumptions: JobFingerprint, frames: Frames, pool: ReaderPool
    ) -> list[CheckpointRecord]:
        """Give the sums if they are right for the complete scan, or else log why they are not."""
        if not (records := self.list_records()):
            return []
        changes = [
            name
            for name, digest in assumptions.items()
            if any(record.fingerprint.get(name) != digest for record in records)
        ]
        views = np.unique([view for record in records for view in record.views])
        if not changes and (altered := self._find_altered(views, frames, pool)):
            changes = [f"the pixels of view {min(altered)}"]
        if changes:
            log.info(
                "this takes longer: %s changed after the views were backprojected, so they are "
                "done again from the files",
                " and ".join(changes),
            )
            self.discard()
            return []
        log.info("%d of %d views were backprojected during the scan", len(views), frames.shape[0])
        return records

    def discard(self) -> None:
        """Remove the folder, unless another run is using it."""
        if self.folder.is_dir():
            with suppress(InputError), self.lock():
                self.keep_only([])

    def has_room_for(self, size: int) -> bool:
        """Whether the disk has so many bytes to spare, beside those that are reserved."""
        return shutil.disk_usage(self.folder).free - self.reserved >= size

    def _find_altered(self, views: np.ndarray, frames: Frames, pool: ReaderPool) -> list[int]:
        """Read the views again: a file's size and time do not always show that it has changed."""
        checksums = self.open_checksums(frames.shape[0])
        altered: list[int] = []

        def compare(place: int) -> None:
            view = int(views[place])
            if not altered and _checksum(read_frame(frames, view)) != checksums[view]:
                altered.append(view)
            advance(1)

        with progress("comparing", len(views)) as advance:
            pool.spread(compare, len(views))
        return altered


class ChecksummedFrames(Derived):
    """A stack that notes the checksum of each frame that is read, and holds it to that."""

    def __init__(self, frames: Frames, checksums: np.ndarray) -> None:
        super().__init__(frames)
        self.checksums = checksums

    def read(self, index: int, rows: slice, out: np.ndarray) -> None:
        is_direct = out.shape == self.shape[1:] and out.dtype == self.dtype
        image = out if is_direct else np.empty(self.shape[1:], self.dtype)
        self._whole.read(index, slice(0, len(image)), image)
        checksum = _checksum(image)
        if self.checksums[index] not in (UNREAD, checksum):
            raise StartAgain(f"view {index} changed after it was backprojected")
        self.checksums[index] = checksum
        if not is_direct:
            out[...] = image[rows]


def _checksum(image: np.ndarray) -> int:
    return deflate_crc32(image.data.cast("B"))  # type: ignore[arg-type]  # any buffer will do


def _digest(*parts: object) -> str:
    digest = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        digest.update(np.ascontiguousarray(part).data if is_array else repr(part).encode())
    return digest.hexdigest()[:16]
