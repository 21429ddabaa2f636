"""The most bytes that any back end takes for its arrays."""

from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealDetector


def volume_bytes(grid: Grid) -> int:
    nz, ny, nx = grid.shape
    return 4 * (nz + 16) * ny * nx  # a back end may align each column


def image_bytes(detector: IdealDetector) -> int:
    rows, columns = detector.shape
    return 4 * (rows + 96) * (columns + 4)  # and surround an image with zeros
