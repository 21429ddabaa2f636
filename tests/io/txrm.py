"""A writer of Zeiss .txrm files, and of the OLE container (MS-CFB, version 3) that holds them."""

import struct

import numpy as np

SECTOR, MINI_SECTOR, MINI_LIMIT = 512, 64, 4096
FREE, END, FAT_SECTOR = 0xFFFFFFFF, 0xFFFFFFFE, 0xFFFFFFFD
STORAGE, STREAM, ROOT = 1, 2, 5


def write_txrm(path, frames, angles, *, to_axis=20, to_detector=70, pitch=0.5, flat=None, more=()):
    """`frames` and `flat` have row 0 at the top, and `angles` are the sample's, in degrees.

    `more` maps other streams' names to their values, or to None to leave one out.
    """
    count, rows, columns = frames.shape
    streams = {
        "ImageInfo/NoOfImages": np.int32(count),
        "ImageInfo/ImageHeight": np.int32(rows),
        "ImageInfo/ImageWidth": np.int32(columns),
        "ImageInfo/DataType": np.int32(5 if frames.dtype == np.uint16 else 10),
        "ImageInfo/AcquisitionMode": np.int32(0),
        "ImageInfo/XrayGeometry": np.int32(1),
        "ImageInfo/PixelSize": np.float32(1000 * pitch * to_axis / to_detector),
        "ImageInfo/Angles": np.float32(angles),
        "ImageInfo/StoRADistance": np.full(count, -to_axis, "f4"),
        "ImageInfo/DtoRADistance": np.full(count, to_detector - to_axis, "f4"),
    }
    for number, frame in enumerate(frames):
        streams[f"ImageData{number // 100 + 1}/Image{number + 1}"] = frame[::-1]
    if flat is not None:
        streams["ReferenceData/Image"] = np.float32(flat[::-1])
        streams["ReferenceData/DataType"] = np.int32(10)
    streams |= dict(more)
    write_ole(path, {name: each.tobytes() for name, each in streams.items() if each is not None})
    return path


class Sectors:
    """Sectors of one size, with the table that chains them."""

    def __init__(self, size):
        self.size, self.data, self.table = size, bytearray(), []

    def add(self, data):
        first, count = len(self.table), -(-len(data) // self.size)
        self.data += data.ljust(count * self.size, b"\0")
        self.table += [*range(first + 1, first + count), END][:count]
        return first if count else END

    def packed_table(self):
        padding = [FREE] * (-len(self.table) % (SECTOR // 4))
        return np.array(self.table + padding, "<u4").tobytes()


def write_ole(path, streams):
    """The streams are named "folder/name", and may take about 6 MB in all."""
    sectors, small, folders = Sectors(SECTOR), Sectors(MINI_SECTOR), {}
    for name, data in streams.items():
        folder, _, name = name.partition("/")
        start = (small if len(data) < MINI_LIMIT else sectors).add(data)
        folders.setdefault(folder, {})[name] = (start, len(data))
    entries = [b""]

    def entry(name, kind, links, start=0, size=0):
        text = f"{name}\0".encode("utf-16-le")
        return struct.pack("<64sHBB3I36xIQ", text, len(text), kind, 1, *links, start, size)

    def tree(items):
        """Enter siblings as a binary search tree, and return the number of its root."""
        if not items:
            return FREE
        names = sorted(items, key=lambda name: (len(name), name.upper()))
        half = len(names) // 2
        left, right = (
            tree({n: items[n] for n in part}) for part in (names[:half], names[half + 1 :])
        )
        name, item = names[half], items[names[half]]
        if isinstance(item, dict):
            made = entry(name, STORAGE, (left, right, tree(item)))
        else:
            made = entry(name, STREAM, (left, right, FREE), *item)
        entries.append(made)
        return len(entries) - 1

    links = (FREE, FREE, tree(folders))
    entries[0] = entry("Root Entry", ROOT, links, sectors.add(bytes(small.data)), len(small.data))
    directory, small_table = sectors.add(b"".join(entries)), small.packed_table()
    small_start, first = sectors.add(small_table), len(sectors.table)
    count = -(-first // (SECTOR // 4 - 1))
    sectors.table += [FAT_SECTOR] * count
    header = struct.pack("<8s16x5H6x", bytes.fromhex("d0cf11e0a1b11ae1"), 0x3E, 3, 0xFFFE, 9, 6)
    small_count = len(small_table) // SECTOR
    header += struct.pack(
        "<9I", 0, count, directory, 0, MINI_LIMIT, small_start, small_count, END, 0
    )
    header += struct.pack("<109I", *range(first, first + count), *[FREE] * (109 - count))
    path.write_bytes(header + sectors.data + sectors.packed_table())
