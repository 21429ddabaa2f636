"""Upper bounds on the memory that any back end takes for its arrays."""

from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.ideal import IdealDetector


def volume_bytes(grid: Grid) -> int:
    """The most bytes that a volume on this grid takes."""
    nz, ny, nx = grid.shape
    return 4 * (nz + 16) * ny * nx  # a back end may align each column


def image_bytes(detector: IdealDetector) -> int:
    """The most bytes that one image of this detector takes."""
    rows, columns = detector.shape
    return 4 * (rows + 96) * (columns + 4)  # a back end may surround an image with zeros
