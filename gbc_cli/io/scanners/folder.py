"""A plain folder of images, with no file from the scanner: what can be told from it."""

import glob
import os
import re
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gbc_cli.config.fields import PLACEHOLDER
from gbc_cli.config.template import Entry
from gbc_cli.errors import InputError
from gbc_cli.io.frames import read_frame
from gbc_cli.io.projections.formats import open_raw_dataset
from gbc_cli.io.projections.series import choose_series, find_files, find_named

# Beside frames of an earlier kind, a few images of a later kind are previews.
_KINDS = ((".tif", ".tiff"), (".raw",), (".png",))
_ROLES = ("flats", "flats_after", "darks")
_FRAME_FOLDERS = re.compile(r"(?i)proj\w*|raw|frames|images|views|tomo")


@dataclass(frozen=True)
class ImageFolder:
    """The frames in a folder, and the config keys for them. Those unknown hold a placeholder."""

    frames: Path  # a file, a glob or a folder
    count: int
    shape: tuple[int, int] | None  # unknown for headerless frames
    entries: list[Entry]


def read_folder(folder: Path) -> ImageFolder:
    """Find the frames, flats and darks in a folder, or in folders that are named for them."""
    home = _find_frame_folder(folder)
    images = _list_images(home)
    by_role = _sort_by_role(images)
    references = {role: _name_files(files) for role, files in by_role.items() if files}
    references = _find_reference_folders(home, folder) | references
    series = choose_series(home, sorted(set(images).difference(*by_role.values())))
    frames = _name_files(series)

    entries = [Entry("projections.path", frames)]
    entries += [Entry(f"projections.{role}", path) for role, path in references.items()]
    if series[0].suffix.lower() == ".raw":
        layout = {"shape": PLACEHOLDER, "dtype": "uint16", "header_bytes": 0}
        entries.append(Entry("projections.raw", layout, "shape is [rows, columns]"))
        if "flats" not in references:
            entries.append(Entry("projections.open_beam", PLACEHOLDER, "the counts of air"))
        return ImageFolder(frames, len(series), None, entries + _geometry_entries(len(series)))

    with closing(open_raw_dataset(frames).frames) as stack:
        count, rows, columns = stack.shape
        image = read_frame(stack, count // 2)
    if "flats" not in references:
        entries += _value_entries(image)
    return ImageFolder(frames, count, (rows, columns), entries + _geometry_entries(count))


def _geometry_entries(count: int) -> list[Entry]:
    circle = {"kind": "circle", "angle_step": PLACEHOLDER}
    # Scans have a round number of steps, so one frame more usually closes the turn.
    steps = count - 1 if count % 10 == 1 and count > 1 else count
    return [
        Entry("geometry.source_to_axis", PLACEHOLDER, "such as 100 mm"),
        Entry("geometry.source_to_detector", PLACEHOLDER, "such as 400 mm"),
        Entry("geometry.detector", {"pixel_size": PLACEHOLDER}, "at the detector, as binned"),
        Entry("geometry.trajectory", circle, f"{360 / steps:.8g} deg for one full turn"),
    ]


def _value_entries(image: np.ndarray) -> list[Entry]:
    """The keys that say what a frame without flats holds, going by its values."""
    low, high = np.nanquantile(image.astype(float), [0.01, 0.99])
    if image.dtype.kind == "f" and high < 20:
        rim = np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])
        is_light = np.nanmean(rim) > np.nanmean(image) and low > -0.05 and high < 1.5
        values = "transmission" if is_light else "line_integrals"
        return [Entry("projections.values", values, "going by one frame")]
    level = round(high) if high >= 1 else PLACEHOLDER
    return [
        Entry("projections.open_beam", level, "air in one frame; flats are better"),
        Entry("corrections", {"drift": True}, "remove this if the sample covers both sides"),
    ]


def _list_images(folder: Path) -> list[Path]:
    """The folder's images of the one kind that its frames are of."""
    files = [file for file in folder.iterdir() if file.is_file() and file.name[0] != "."]
    kinds = [[file for file in files if file.suffix.lower() in kind] for kind in _KINDS]
    series = [kind for kind in kinds if len(kind) > 2] or [kind for kind in kinds if kind]
    return sorted(series[0]) if series else []


def _find_frame_folder(folder: Path) -> Path:
    """Find the folder that holds the frames: this one, or else just one within it."""
    inner = [each for each in sorted(folder.iterdir()) if each.is_dir() and _list_images(each)]
    names = [each.name for each in inner]
    inner = [each for each in inner if not any(each.name in find_named(r, names) for r in _ROLES)]
    inner = [each for each in inner if _FRAME_FOLDERS.fullmatch(each.name)] or inner
    own = _list_images(folder)
    if own and not (inner and len(own) < 10 < len(_list_images(inner[0]))):
        return folder
    if not inner:
        raise InputError(f"{folder} holds no TIFF, PNG or .raw images, and no file of a scanner")
    if len(inner) > 1:
        listed = ", ".join(each.name for each in inner[:6])
        raise InputError(f"{folder} holds several folders of images ({listed}); give --from one")
    return inner[0]


def _find_reference_folders(home: Path, given: Path) -> dict[str, Path]:
    """Find flats and darks in or beside the frames' folder, unless that may be another scan's."""
    home = home.absolute()
    places = [home]
    if home != given.absolute() or _FRAME_FOLDERS.fullmatch(home.name):
        places.append(home.parent)
    found: dict[str, Path] = {}
    for place in places:
        entries = [each for each in place.iterdir() if each.is_dir() and each != home]
        folders = {each.name: each for each in entries}
        loose = [] if place == home else _list_images(place)
        for role in _ROLES:
            if len(names := find_named(role, folders)) == 1 and _list_images(folders[names[0]]):
                found.setdefault(role, folders[names[0]])
            elif names := find_named(role, [file.name for file in loose]):
                found.setdefault(role, _name_files([place / name for name in names]))
    return found


def _sort_by_role(images: list[Path]) -> dict[str, list[Path]]:
    """Pick out the flats and darks by name, unless the sample's own name would match."""
    by_name = {file.name: file for file in images}
    roles = {role: [by_name[name] for name in find_named(role, by_name)] for role in _ROLES}
    if not set(images).difference(*roles.values()):
        return {}
    return roles


def _name_files(files: list[Path]) -> Path:
    """Name these files and no others: by a glob, or failing that by their folder."""
    if len(files) == 1:
        return files[0]
    stem = os.path.commonprefix([file.name for file in files])  # noqa: RUF071, these are names
    stem = stem.rstrip("0123456789")
    for middle in ("[0-9]*", "*"):
        pattern = files[0].parent / f"{glob.escape(stem)}{middle}{files[0].suffix}"
        if any(pattern.parent.glob(pattern.name)) and set(find_files(pattern)) == set(files):
            return pattern
    return files[0].parent
