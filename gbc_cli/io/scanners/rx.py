"""RX Solutions: `unireconstruction.xml`, and `geom.csv` with four points for each view."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from gbc_cli.errors import InputError
from gbc_cli.io.scanners.files import (
    Settings,
    find_beside,
    parse_numbers,
    read_scanner_text,
    split_cells,
)
from gbc_cli.io.scanners.imported import ImportedConfig, frame_glob, read_first_frame, unsupported

XML_NAME, CSV_NAMES = "unireconstruction.xml", ("geom.csv", "geometry.csv")
_FRAME = re.compile(r"(?i)\b(proj)[\\/]+([^\\/]*?)(\d+)(\.tiff?)\b\"?")
# RX turns about y: (x, y, z) there is (x, −z, y) here.
_TO_OUR_AXES = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])


def read_rx(path: Path) -> ImportedConfig:
    """Turn a scan's two files into config keys. `path` may be either of them."""
    is_xml = path.suffix.lower() == ".xml"
    xml = _Xml(path if is_xml else _require_beside(path, XML_NAME))
    table = _require_beside(path, *CSV_NAMES) if is_xml else path
    frames, points = _read_points(table)
    source, centre, top, right = (points @ _TO_OUR_AXES.T).transpose(1, 0, 2)
    if (lift := np.ptp(source[:, 2])) > 1e-3 * np.hypot(*source[0, :2]):
        raise unsupported(table, f"a helical or stacked scan, which lifts by {lift:.4g} mm")
    if (stated := xml["profile"].count("images", len(points))) != len(points):
        raise InputError(f"{table} has {len(points)} views, but {xml.path.name} states {stated}")

    up, across = 2 * (top - centre), 2 * (right - centre)
    rows, columns = _find_shape(xml, frames, np.linalg.norm([up, across], axis=2).mean(axis=1))
    imported = ImportedConfig("RX Solutions", [frames], (rows, columns), len(points))
    imported.vectors = np.hstack([source, centre, across / columns, -up / rows])
    flats, darks = (find_beside(table, f"{kind}XRays.tif") for kind in ("Flats", "Darks"))
    if flats.is_file():
        imported.set("projections.flats", flats, "Remove if the frames are already corrected.")
        if darks.is_file():
            imported.set("projections.darks", darks)
    else:
        imported.set_open_beam(None)
    for key, ours in (("offsetX", "horizontal"), ("offsetY", "vertical")):
        if value := xml["correction"].number(key, 0):
            imported.leave_to_align(f"offset.{ours}", f"a correction of {key}={value:g} px")
    return imported


class _Xml:
    """The XML file, indexed by the names of the elements under `conebeam`."""

    def __init__(self, path: Path) -> None:
        self.path, text = path, read_scanner_text(path)
        # What precedes the root may name an encoding that the file no longer has.
        if not (start := re.search(r"(?i)<unireconstruction\b", text)):
            raise InputError(f"{path} is not RX Solutions' XML: it has no <unireconstruction>")
        try:
            blank = "\n" * text.count("\n", 0, start.start())
            self._root = ElementTree.fromstring(blank + text[start.start() :])
        except ElementTree.ParseError as error:
            raise InputError(f"{path} is not well-formed XML: {error}") from error
        for element in self._root.iter():
            element.tag = element.tag.lower()

    def __getitem__(self, name: str) -> Settings:
        element = self._root.find(f"conebeam/{name.lower()}")
        stated = {} if element is None else element.attrib
        return Settings(self.path, name, {key.lower(): [text] for key, text in stated.items()})


def _require_beside(path: Path, *names: str) -> Path:
    for name in names:
        if (found := find_beside(path, name)).is_file():
            return found
    raise InputError(f"an RX Solutions scan needs {' or '.join(names)} beside {path}")


def _read_points(path: Path) -> tuple[Path, np.ndarray]:
    """Read a glob for the frames, and their (views, 4, 3) source, centre, top and right points."""
    rows, name = {}, None
    for number, line in enumerate(read_scanner_text(path).split("\n"), 1):
        if found := _FRAME.search(line):
            name, cells = found, split_cells("name" + line[found.end() :])[1:]
            if int(found[3]) in rows or len(cells) > 12:
                problem = "more than 12 numbers" if len(cells) > 12 else "a repeated frame"
                raise InputError(f"{path}, line {number}: {problem}; check the separators")
            rows[int(found[3])] = parse_numbers(path, number, cells, 12)
    if name is None:
        raise InputError(f"{path} has no row for a frame in Proj, as RX Solutions' table does")
    folder, prefix, digits, suffix = name.groups()
    frames = frame_glob(path.parent / folder, prefix, len(digits), len(rows), suffix)
    return frames, np.reshape([rows[key] for key in sorted(rows)], (-1, 4, 3))


def _find_shape(xml: _Xml, frames: Path, panel: np.ndarray) -> tuple[int, int]:
    """Find the rows and columns, which neither file states, from a frame or the panel's size."""
    if (frame := read_first_frame(frames)) is not None:
        return frame.shape[0], frame.shape[1]
    voxel, geometry = xml["volume_acquisition/voxelSize"], xml["acquisitioninfo/geometry"]
    if voxel.text("X", ""):
        pixels = panel / voxel.length("X") * geometry.length("sod") / geometry.length("sdd")
        if pixels.min() >= 1 and np.allclose(pixels, pixels.round(), 0, 0.2):
            return round(pixels[0]), round(pixels[1])
    raise InputError(
        f"the size of the frames does not follow from {xml.path}; put them in {frames.parent}"
    )
