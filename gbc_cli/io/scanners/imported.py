"""The config imported from a scanner's file: commented keys, and perhaps a list of views."""

import glob
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gbc_cli.config.template import Entry
from gbc_cli.errors import InputError
from gbc_cli.io.projections.formats import open_frames

ALIGN = "gbc align finds it from the frames."
# The sign of the source's angle, by where the side of the sample nearest the source moves to.
TO_LOWER_COLUMNS, TO_HIGHER_COLUMNS = 1, -1


@dataclass
class ImportedConfig:
    """The keys that a scanner's file gives, gathered by the reader of its maker."""

    maker: str
    frames: list[Path]  # one file or glob, or a glob for each circle of a stack
    shape: tuple[int, int]
    views: int  # of each of those
    entries: list[Entry] = field(default_factory=list)
    angles: np.ndarray | None = None  # of the source, in radians, if they need a table
    vectors: np.ndarray | None = None
    cautions: list[str] = field(default_factory=list)

    def set(self, key: str, value: object, comment: str = "") -> None:
        self.entries.append(Entry(key, value, comment))

    def suggest(self, key: str, value: object, comment: str) -> None:
        """Add a key that stays commented out, because its sign is not established."""
        self.entries.append(Entry(key, value, comment, active=False))

    def leave_to_align(self, key: str, stated: str) -> None:
        """Suggest a key of the detector, and warn that what the scanner states is not applied."""
        comment = f"The scanner states {stated}, whose sign is not established. {ALIGN}"
        self.suggest(f"geometry.detector.{key}", 0, comment)
        self.cautions.append(f"{stated} is not applied, as its sign is unknown; run gbc align")

    def set_distances(self, to_axis: float, to_detector: float, pitch: tuple[float, float]) -> None:
        """Set the distances from the source, and the row and column pitch, in millimetres."""
        if to_detector < to_axis:
            raise InputError(
                f"the {self.maker} file puts the detector at {to_detector:g} mm from the source, "
                f"nearer than the axis at {to_axis:g} mm"
            )
        self.set("geometry.source_to_axis", mm(to_axis))
        self.set("geometry.source_to_detector", mm(to_detector))
        sizes = [mm(length) for length in pitch]
        self.set("geometry.detector.pixel_size", sizes[0] if sizes[0] == sizes[1] else sizes)

    def set_circle(self, start: float, step: float, comment: str) -> None:
        """Set a circle from the source's first angle and its step, in degrees."""
        if not 0 < abs(step) <= 90:
            raise InputError(f"the {self.maker} file has a step of {abs(step):g}° between views")
        self.set("geometry.trajectory.kind", "circle")
        self.set("geometry.trajectory.views", self.views)
        if start:
            self.set("geometry.trajectory.start_angle", deg(start))
        self.set("geometry.trajectory.angle_step", deg(step), comment)

    def set_open_beam(self, level: float | None, comment: str = "") -> None:
        """Set the counts of air. With no level stated, they are taken from the frames."""
        if level:
            self.set("projections.open_beam", round(level), comment)
            return
        frame = read_first_frame(self.frames[0])
        if frame is not None and (bright := float(np.nanquantile(frame, 0.99))) > 0:
            guess, origin = float(f"{bright:.4g}"), "the brightest part of the first frame"
        else:
            guess, origin = 60_000, "a placeholder"
        self.set("projections.open_beam", guess, f"The scanner states no level; this is {origin}.")
        self.set(
            "corrections.drift",
            True,
            "Takes the open beam from the air at the sides of each frame. If the sample covers "
            "both sides, remove this and set projections.open_beam to the counts of air.",
        )


def frame_glob(folder: Path, prefix: str, digits: int, count: int, suffix: str = ".tif") -> Path:
    """A glob for the frames alone: other images share their folder."""
    longer = "*" if count + 1 >= 10**digits else ""
    pattern = f"{glob.escape(prefix)}{'[0-9]' * digits}{longer}"
    spellings = (suffix, ".tiff", ".TIF", ".TIFF")
    found = (spelling for spelling in spellings if any(folder.glob(pattern + spelling)))
    return folder / (pattern + next(found, suffix))


def list_files(frames: Path) -> list[Path]:
    """List the file itself, or those that match a glob, of which there may be none yet."""
    return [frames] if frames.is_file() else sorted(frames.parent.glob(frames.name))


def read_first_frame(frames: Path) -> np.ndarray | None:
    if not (files := list_files(frames)):
        return None
    with closing(open_frames(files[0])) as stack:
        frame = np.empty(stack.shape[1:], stack.dtype)
        stack.read(0, slice(0, len(frame)), frame)
    return frame


def unsupported(path: Path, kind: str, instead: str = "") -> InputError:
    """The error for a kind of scan that cannot be imported."""
    instead = instead or "Give its views in geometry.vectors, if you know them"
    return InputError(f"{path} is of {kind}, which gbc init cannot describe. {instead}")


def mm(length: float) -> str:
    return f"{length + 0.0:.10g} mm"


def deg(degrees: float) -> str:
    return f"{degrees + 0.0:.12g} deg"


def px(pixels: float) -> str:
    return f"{round(pixels, 4) + 0.0:.10g} px"
