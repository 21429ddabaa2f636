"""The order of an OME-TIFF's planes, which its TiffData elements may put in any page and file."""

from typing import NamedTuple
from xml.etree import ElementTree

from gbc_cli.config.geometry import MOST_VIEWS


class Plane(NamedTuple):
    """Where a plane is stored. `file` is None for the file that holds the description."""

    file: str | None
    page: int


def list_planes(description: str, pages: int) -> list[Plane | None]:
    """List each image's planes in its DimensionOrder, with None for one that is stored nowhere.

    `pages` is the number of pages in the file. The list is empty if the XML says nothing of them.
    """
    try:
        root = ElementTree.fromstring(description)
    except ElementTree.ParseError:
        return []
    planes: list[Plane | None] = []
    for pixels in root.iterfind(".//{*}Pixels[{*}TiffData]"):
        order = pixels.get("DimensionOrder", "XYZCT")[2:]
        sizes = {axis: int(pixels.get(f"Size{axis}", 1)) for axis in order}
        channel = pixels.find("{*}Channel[@SamplesPerPixel]")
        if channel is not None:  # the samples of a pixel share a page
            sizes["C"] = max(sizes["C"] // int(channel.attrib["SamplesPerPixel"]), 1)
        image: list[Plane | None] = [None] * min(sizes["Z"] * sizes["C"] * sizes["T"], MOST_VIEWS)
        for data in pixels.iterfind("{*}TiffData"):
            first = 0
            for axis in reversed(order):
                first = first * sizes[axis] + int(data.get(f"First{axis}", 0))
            usual_count = 1 if "IFD" in data.attrib else pages
            count = int(data.get("PlaneCount", data.get("NumPlanes", usual_count)))
            uuid = data.find("{*}UUID")
            file = None if uuid is None or uuid.text == root.get("UUID") else uuid.get("FileName")
            for step in range(min(count, len(image) - first)):
                image[first + step] = Plane(file, int(data.get("IFD", 0)) + step)
        planes += image
    return planes
