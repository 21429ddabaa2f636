"""Voronoi cells of points on a cylinder or a sphere."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Cells:
    areas: np.ndarray  # one for each point; points that coincide share a cell equally
    count: int  # of distinct points
    gap: float  # the diameter of the largest empty disc
    gap_centre: np.ndarray
    elongation: float  # the median of a cell's length over its width


def band_cells(points: np.ndarray, period: float, height: float) -> Cells:
    """On a band that is periodic in the first coordinate and spans ±height/2 in the second."""
    from scipy.spatial import Voronoi

    points = np.stack([(points[:, 0] + period / 2) % period - period / 2, points[:, 1]], axis=1)
    sites, site_of = _distinct(points, 1e-6 * period, period)
    # Cells end at the rims because of mirror images, and wrap because of shifted copies. Only
    # those within `margin` matter, which is known once the largest gap is.
    margin = 3 * math.sqrt(period * height / len(sites))
    while True:
        mirrored = np.vstack([sites, *([0, rim] + sites * [1, -1] for rim in (height, -height))])
        tiled = np.vstack([mirrored + np.array([shift, 0]) for shift in (0, period, -period)])
        tiled = tiled[np.all(np.abs(tiled) <= np.array([period, height]) / 2 + margin, axis=1)]
        far = 4 * (period + height) * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        diagram = Voronoi(np.vstack([tiled, far]))

        ends = np.tile(diagram.ridge_vertices, (2, 1))
        pairs = np.vstack([diagram.ridge_points, diagram.ridge_points[:, ::-1]])
        ours = pairs[:, 0] < len(sites)
        (site, neighbour), corners = pairs[ours].T, diagram.vertices[ends[ours]]
        spokes = corners - sites[site, None]
        reach = np.linalg.norm(spokes, axis=2)
        if 2 * reach.max() <= margin or margin > period + height:
            break
        margin *= 4

    twice_areas = spokes[:, 0, 0] * spokes[:, 1, 1] - spokes[:, 0, 1] * spokes[:, 1, 0]
    distances = np.linalg.norm(diagram.points[neighbour] - sites[site], axis=1)
    # A disc centred on a rim is half outside the band, and only its radius is a gap.
    outside = np.maximum(0, np.abs(corners[..., 1]) + reach - height / 2)
    gaps = 2 * reach - outside
    widest = np.unravel_index(gaps.argmax(), gaps.shape)
    return Cells(
        areas=_shared(np.bincount(site, np.abs(twice_areas) / 2, len(sites)), site_of),
        count=len(sites),
        gap=float(gaps[widest]),
        gap_centre=corners[widest],
        elongation=_elongation(site, reach.max(axis=1), distances),
    )


def sphere_cells(directions: np.ndarray) -> Cells:
    """On the unit sphere."""
    from scipy.spatial import SphericalVoronoi

    sites, site_of = _distinct(directions, 1e-5)
    diagram = SphericalVoronoi(sites)
    site = np.repeat(np.arange(len(sites)), [len(region) for region in diagram.regions])
    corners = diagram.vertices[np.concatenate(diagram.regions)]
    reach = np.arccos(np.clip(np.vecdot(corners, sites[site]), -1, 1))
    return Cells(
        areas=_shared(diagram.calculate_areas(), site_of),
        count=len(sites),
        gap=float(2 * reach.max()),
        gap_centre=corners[reach.argmax()],
        elongation=1.0,
    )


def _distinct(
    points: np.ndarray, tolerance: float, period: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The points less near repeats, and for each point which of those stands for it."""
    from scipy.spatial import KDTree

    if period is not None:
        points = points - np.outer(points[:, 0] > period / 2 - tolerance, [period, 0])
    points, exact = np.unique(points, axis=0, return_inverse=True)
    first = np.arange(len(points))
    earlier, later = KDTree(points).query_pairs(tolerance, output_type="ndarray").T
    np.minimum.at(first, later, earlier)
    while np.any(first[first] != first):
        first = first[first]
    kept, site_of = np.unique(first, return_inverse=True)
    return points[kept], site_of[exact]


def _shared(areas: np.ndarray, site_of: np.ndarray) -> np.ndarray:
    return (areas / np.bincount(site_of))[site_of]


def _elongation(site: np.ndarray, reach: np.ndarray, distances: np.ndarray) -> float:
    length, width = np.zeros(site.max() + 1), np.full(site.max() + 1, np.inf)
    np.maximum.at(length, site, 2 * reach)
    np.minimum.at(width, site, distances)
    return float(np.median(length / width))
