"""Views of a scanner with a rotation and lift stage, and of its crooked detector."""

from dataclasses import dataclass, replace

import numpy as np

from gbc_cli.geometry.views import Views


@dataclass(frozen=True)
class Scanner:
    """A source and a straight detector on opposite sides of the axis. Lengths are in mm."""

    source_to_axis: float
    source_to_detector: float
    pitch: tuple[float, float]  # between rows, between columns
    shape: tuple[int, int]

    def on_cylinder(self, angles: np.ndarray, heights: np.ndarray) -> Views:
        """Sources at (R sin a, −R cos a, h), with an upright detector across the axis."""
        views = self.on_sphere(angles, np.zeros_like(angles))
        lift = np.outer(heights, [0.0, 0.0, 1.0])
        return replace(views, source=views.source + lift, centre=views.centre + lift)

    def on_sphere(self, angles: np.ndarray, elevations: np.ndarray) -> Views:
        """Sources on a sphere about the origin, with the detector across its centre."""
        sin, cos, level = np.sin(angles), np.cos(angles), np.cos(elevations)
        outward = np.stack([sin * level, -cos * level, np.sin(elevations)], axis=1)
        across = np.stack([cos, sin, np.zeros_like(sin)], axis=1)
        return Views(
            source=self.source_to_axis * outward,
            centre=(self.source_to_axis - self.source_to_detector) * outward,
            u=self.pitch[1] * across,
            v=self.pitch[0] * np.cross(across, outward),
            shape=self.shape,
        )


@dataclass(frozen=True)
class Misalignment:
    """A shift of the detector and then turns about its centre, the same in every view.

    Directions are the image's own: right is along the columns, and up is towards row 0.
    """

    horizontal: float = 0.0
    vertical: float = 0.0
    roll: float = 0.0  # lifts the right side
    pitch: float = 0.0  # moves the top away from the source
    yaw: float = 0.0  # moves the right side away from the source

    def applied_to(self, views: Views) -> Views:
        if self == Misalignment():
            return views
        right = _unit(views.u)
        away = _unit(np.cross(views.u, views.v))
        up = np.cross(right, away)
        away *= np.sign(np.sum(away * (views.centre - views.source), axis=1, keepdims=True))
        basis = np.stack([right, up, away], axis=2)
        turn = _turn(0, 2, self.yaw) @ _turn(1, 2, self.pitch) @ _turn(0, 1, self.roll)
        rotation = basis @ turn @ basis.transpose(0, 2, 1)
        return replace(
            views,
            centre=views.centre + self.horizontal * right + self.vertical * up,
            u=np.matvec(rotation, views.u),
            v=np.matvec(rotation, views.v),
        )


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _turn(axis: int, towards: int, angle: float) -> np.ndarray:
    matrix = np.eye(3)
    matrix[axis, axis] = matrix[towards, towards] = np.cos(angle)
    matrix[towards, axis], matrix[axis, towards] = np.sin(angle), -np.sin(angle)
    return matrix
