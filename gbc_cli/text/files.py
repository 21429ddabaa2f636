"""Text files, however an editor or a spreadsheet has saved them."""

import codecs
import logging
import re
from pathlib import Path

from gbc_cli.errors import InputError
from gbc_cli.text.units import format_bytes

log = logging.getLogger(__name__)

# The mark of UTF-32 starts with that of UTF-16, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, most_bytes: int, encoding: str | None = None) -> str:
    """Read a file's text, with no byte-order mark and with every line ending in a line feed."""
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > most_bytes:
        raise InputError(f"{path} is larger than the limit of {format_bytes(most_bytes)}")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive; save it as plain text or CSV")

    encoding = encoding or _detect_wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8", "strict" if encoding else "surrogateescape")
    except LookupError as error:
        raise InputError(f"{path}: there is no text encoding called {encoding!r}") from error
    except ValueError as error:
        raise InputError(f"{path} is not {encoding} text") from error
    # Some loggers pad the end of a file, and DOS closed it with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    # Bytes that are not UTF-8 come from a Windows code page, perhaps pasted into a UTF-8 file.
    # The code pages agree on the signs that units need, but not on letters.
    if strays := {ord(stray) for stray in re.findall("[\udc80-\udcff]", text)}:
        meanings = {code: bytes([code & 0xFF]).decode("cp1252", "replace") for code in strays}
        text = text.translate(meanings)
        if set(meanings.values()) - set("µ°\xa0"):
            log.warning("%s is not UTF-8, and was read as Windows-1252", path)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _detect_wide_encoding(data: bytes) -> str | None:
    """Name the encoding if it is UTF-16 or UTF-32."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
