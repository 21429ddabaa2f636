"""Telling whose a scanner's file is."""

import re
from contextlib import suppress
from pathlib import Path

from gbc_cli.errors import InputError
from gbc_cli.io.scanners.bruker import read_bruker
from gbc_cli.io.scanners.files import Ini
from gbc_cli.io.scanners.ge import read_ge
from gbc_cli.io.scanners.imported import ImportedConfig, unsupported
from gbc_cli.io.scanners.nikon import read_nikon
from gbc_cli.io.scanners.rx import XML_NAME, read_rx
from gbc_cli.io.scanners.zeiss import read_zeiss

_KNOWN = (
    "a Nikon .xtekct, a Bruker .log, a GE .pca, a Zeiss .txrm, "
    f"or RX Solutions' {XML_NAME} or geom.csv"
)
_HELIX = "a helical Nikon scan"
# What follows a scan's name in those of its parts, its reconstruction and its drift references.
_COMPANION = re.compile(r"(?i)|~\d+_?|_rec(on)?|_?ASO_|_drift")
_REFUSED = {
    ".xtekhelixct": _HELIX,
    ".oog": "Bruker's reference views for drift",
    ".txm": "a Zeiss tomogram",
    ".xrm": "a single Zeiss image",
    ".in": "an ANU or HeliScan scan",
}


def find_scanner_file(folder: Path) -> Path | None:
    """Find the scanner's own file in a folder. Of several, the others must go with that one."""
    files = sorted(filter(_is_scanner_file, folder.iterdir()), key=lambda file: len(file.stem))
    if not all(_COMPANION.fullmatch(file.stem.removeprefix(files[0].stem)) for file in files):
        names = ", ".join(file.name for file in files[:6])
        raise InputError(f"{folder} holds the files of several scans ({names}); give --from one")
    return files[0] if files else None


def _is_scanner_file(path: Path) -> bool:
    if path.suffix.lower() == ".log":
        with suppress(InputError):
            return "Acquisition" in Ini(path)
    is_known = path.suffix.lower() in (".xtekct", ".xtekhelixct", ".pca", ".txrm")
    return (is_known or path.name.lower() == XML_NAME) and not path.name.startswith(".")


def read_scanner(path: Path) -> ImportedConfig:
    """Tell a file's maker, and turn the file into config keys."""
    suffix = path.suffix.lower()
    if suffix in _REFUSED:
        raise unsupported(path, _REFUSED[suffix], f"It reads {_KNOWN}")
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if suffix == ".txrm":
        return read_zeiss(path)
    if suffix in (".xml", ".csv"):
        return read_rx(path)
    if suffix in (".pcj", ".pcp", ".pcr"):
        raise InputError(f"{path} goes with a GE scan; give --from {path.with_suffix('.pca')}")
    try:
        ini = Ini(path)
    except InputError as error:
        raise InputError(f"{error}; --from takes a folder of images, or {_KNOWN}") from error
    if "XTekHelixCT" in ini:
        raise unsupported(path, _HELIX)
    if "XTekCT" in ini or suffix == ".xtekct":
        return read_nikon(ini)
    if "Acquisition" in ini:
        return read_bruker(ini)
    if ("Geometry" in ini and "CT" in ini) or suffix == ".pca":
        return read_ge(ini)
    raise InputError(f"{path} has none of the sections of {_KNOWN}")
