"""The places where frames arrive: a series of files that fills, or a stack that grows."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from gbc_cli.config.projections import Projections
from gbc_cli.errors import InputError
from gbc_cli.io.frames import Frames
from gbc_cli.io.projections.dataset import RawDataset
from gbc_cli.io.projections.formats import list_series, open_raw_dataset, open_series_file
from gbc_cli.io.projections.hdf5.files import is_being_written
from gbc_cli.io.projections.series import find_files

FileState = tuple[int, int]  # a file's size, and when it was last written, in nanoseconds


class StartAgain(Exception):
    """What was assumed of the scan has proved wrong. The message says how."""


def read_states(paths: Iterable[Path | None]) -> dict[Path, FileState]:
    """The state of each file that there is at some paths, which may be folders or globs."""
    states: dict[Path, FileState] = {}
    for path in filter(None, paths):
        with suppress(InputError, OSError):
            states |= {file: _read_state(file) for file in find_files(path)}
    return states


class Feed(ABC):
    """The frames that are on disk so far, each under its number in the complete scan."""

    def __init__(self, settings: Projections) -> None:
        self.settings = settings
        self._paths = [path for path in settings.parts or [settings.path] if path]
        self.present = np.zeros(0, int)  # the numbers, rising; such a frame may be half written

    @abstractmethod
    def poll(self, expected: int) -> list[int]:
        """Look at the disk again, and list the frames that are new or have been written to.

        Raises InputError if nothing can be made of the files at the moment.
        """

    @abstractmethod
    def locate(self, number: int) -> tuple[Frames, int]:
        """The stack that holds a frame, and its place there. Raises InputError if there is none."""

    @abstractmethod
    def was_written_after(self, number: int, other: int) -> bool:
        """Whether one frame is known to have been written no earlier than another."""

    @abstractmethod
    def find_interval(self) -> float:
        """The usual time from one frame to the next, in seconds, or 0 if that is unknown."""

    @property
    @abstractmethod
    def opening(self) -> Projections:
        """The settings that open the first frames, with the metadata of their file."""

    def is_held_open(self) -> bool:
        """Whether the scanner is known to have the file open for writing."""
        return False

    def close(self) -> None:  # noqa: B027 (a series holds no file open)
        """Release any open file. Reading may go on afterwards."""


def open_feed(settings: Projections) -> Feed:
    """Choose the feed for the files that there are. Raises InputError until one can be read."""
    if settings.path and not settings.path.is_file():
        first = _list_projections(settings.path, settings)[0]
        if open_series_file(first, settings).shape[0] == 1:
            return FillingSeries(settings)
    return GrowingStack(settings)


class FillingSeries(Feed):
    """Files of one frame each, in a folder or matching a glob, or in several such parts."""

    def __init__(self, settings: Projections) -> None:
        super().__init__(settings)
        self._files: dict[int, Path] = {}
        self._states: dict[int, FileState] = {}
        self._opened: dict[int, Frames] = {}
        self._listing: object = None

    def poll(self, expected: int) -> list[int]:
        # Putting thousands of files in order takes much longer than listing them.
        listing = expected, [_list_folder(path) for path in self._paths]
        is_same = listing == self._listing and all(listing[1])
        files = self._files if is_same else self._number_files(expected)
        displaced = {file for number, file in self._files.items() if files.get(number) != file}
        if displaced and not displaced.isdisjoint(files.values()):
            raise StartAgain("a late frame has changed the order of the others")
        states = {}
        for number, file in files.items():
            with suppress(OSError):
                states[number] = _read_state(file)
        changed = [
            number
            for number, state in states.items()
            if (files[number], state) != (self._files.get(number), self._states.get(number))
        ]
        for number in changed:
            self._opened.pop(number, None)
        self._files, self._states, self.present = files, states, np.array(list(states), int)
        self._listing = listing
        return changed

    def locate(self, number: int) -> tuple[Frames, int]:
        if number not in self._files:
            raise InputError(f"frame {number} has not been written")
        if number not in self._opened:
            frames = open_series_file(self._files[number], self.settings)
            if frames.shape[0] > 1:
                # The first file chose the kind of feed, perhaps when it had only one page.
                kind = StartAgain if number == min(self._files) else InputError
                raise kind(f"{self._files[number]} holds several frames")
            self._opened[number] = frames
        return self._opened[number], 0

    def was_written_after(self, number: int, other: int) -> bool:
        return self._states[number][1] >= self._states[other][1]

    def find_interval(self) -> float:
        times = np.sort([written for _, written in self._states.values()])
        return float(np.median(np.diff(times))) / 1e9 if len(times) > 1 else 0.0

    @property
    def opening(self) -> Projections:
        return self.settings.model_copy(update={"path": self._files[min(self._files)], "parts": ()})

    def _number_files(self, expected: int) -> dict[int, Path]:
        numbered: dict[int, Path] = {}
        for path in self._paths:
            try:
                files = _list_projections(path, self.settings)
            except InputError:
                if numbered:
                    break  # a later part has yet to begin
                raise
            first = max(numbered, default=-1) + 1
            places = first + _place_by_name(files, expected - first)
            numbered |= dict(zip(places.tolist(), files, strict=True))
        return numbered


class GrowingStack(Feed):
    """Files of many frames, such as an HDF5 file, which are opened anew whenever they change."""

    def __init__(self, settings: Projections) -> None:
        super().__init__(settings)
        self._states: dict[Path, FileState] = {}
        self._parts: list[RawDataset] = []
        self._first_seen: tuple[int, int] | None = None  # a count of frames, and its time
        self._interval = 0.0

    def poll(self, expected: int) -> list[int]:
        linked = [file for part in self._parts for file in part.files]
        states = read_states(dict.fromkeys([*self._paths, *linked]))
        self.close()  # or the library would remember the file as it was
        paths = [path for path in self._paths[1:] if read_states([path])]
        self._parts = [open_raw_dataset(p, self.settings) for p in (self._paths[0], *paths)]
        self._parts = [part for part in self._parts if part.has_views]
        present, first = [np.zeros(0, int)], 0
        for part in self._parts:
            present.append(first + part.written(np.arange(part.frames.shape[0])))
            first += part.frames.shape[0]
        new = np.setdiff1d(np.concatenate(present), self.present)
        self._states, self.present = states, np.concatenate(present)
        if new.size and states:
            count, written = len(self.present), max(time for _, time in states.values())
            self._first_seen = then = self._first_seen or (count, written)
            self._interval = (written - then[1]) / max(count - then[0], 1) / 1e9
        return new.tolist()

    def locate(self, number: int) -> tuple[Frames, int]:
        place = number
        for part in self._parts:
            if place < part.frames.shape[0]:
                return part.frames, place
            place -= part.frames.shape[0]
        raise InputError(f"frame {number} has not been written")

    def was_written_after(self, number: int, other: int) -> bool:
        return not self.is_held_open()

    def find_interval(self) -> float:
        return self._interval

    @property
    def opening(self) -> Projections:
        return self.settings.model_copy(update={"parts": ()})

    def is_held_open(self) -> bool:
        self.close()
        return any(map(is_being_written, self._states))

    def close(self) -> None:
        for part in self._parts:
            for frames in (part.frames, *part.frame_masks):
                frames.close()


def _read_state(file: Path) -> FileState:
    state = file.stat()
    return state.st_size, state.st_mtime_ns


def _list_folder(path: Path) -> list[str]:
    """The names in a folder, or in that of a glob. It is empty if there is no one such folder."""
    try:
        return os.listdir(path if path.is_dir() else path.parent)  # noqa: PTH208 (for speed)
    except OSError:
        return []


def _list_projections(path: Path, settings: Projections) -> list[Path]:
    """List a series in order. Flats and darks, which come first, are not taken for it."""
    references = read_states([settings.flats, settings.flats_after, settings.darks])
    files = list_series(path, settings, without=references)
    if files[0] in references:
        raise InputError(f"{path} holds only flats or darks so far")
    return files


def _place_by_name(files: list[Path], expected: int) -> np.ndarray:
    """Each file's place in its series. If the names count the frames, a late one is left room."""
    ranks = np.arange(len(files))
    numbers = [re.findall("[0-9]+", file.name) for file in files]
    varying = [run for run in zip(*numbers, strict=False) if len(set(run)) > 1]
    if len(varying) != 1 or len(varying[0][0]) > 18:
        return ranks
    counts = np.array(varying[0], np.int64) - int(varying[0][0])
    places = counts // np.gcd.reduce(counts)
    is_counter = places[-1] < expected and (np.diff(places) > 0).all()
    return places if is_counter else ranks
