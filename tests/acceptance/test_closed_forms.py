"""Each method through the public function, on scans that no code of the product helped to make.

The vectors follow docs/conventions.md, and the line integrals are those of smooth beads in closed
form.
"""

import numpy as np
import pytest

import gbc_cli

R, L, SHAPE, PITCH = 50.0, 120.0, (44, 60), (1.5, 1.3)
# x, y, z, radius, value. A bead's value falls as (1 − r²/a²)².
BEADS = np.array([[1, -1.5, 0.3, 9, 0.02], [6, 3, 1.5, 4.5, 0.03], [-3, -7, -1, 4, 0.01]])
VOLUME, VOXEL = (10, 36, 40), 0.6


def make_vectors(angles, heights):
    sin, cos, zero = np.sin(angles), np.cos(angles), np.zeros(len(angles))
    source = np.stack([R * sin, -R * cos, heights + zero], axis=1)
    centre = source + L * np.stack([-sin, cos, zero], axis=1)
    u, v = PITCH[1] * np.stack([cos, sin, zero], axis=1), np.outer(zero + 1, [0, 0, -PITCH[0]])
    return np.hstack([source, centre, u, v])


def integrate(vectors):
    source, centre, u, v = (vectors[:, None, None, n : n + 3] for n in (0, 3, 6, 9))
    row, column = (np.arange(n) - (n - 1) / 2 for n in SHAPE)
    rays = centre - source + row[:, None, None] * v + column[:, None] * u
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    total = 0
    for *middle, radius, value in BEADS:
        missed_by = np.sum((middle - source) ** 2, -1) - np.sum((middle - source) * rays, -1) ** 2
        total = total + 16 / 15 * radius * value * np.maximum(1 - missed_by / radius**2, 0) ** 2.5
    return total


def truth():
    z, y, x = np.ix_(*((np.arange(n) - (n - 1) / 2) * VOXEL for n in VOLUME))
    return sum(
        value * np.maximum(1 - ((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / radius**2, 0) ** 2
        for a, b, c, radius, value in BEADS
    )


SCANS = {
    "gbc": (np.arange(600) * np.pi * (3 - np.sqrt(5)), np.linspace(-22, 22, 600)),
    "fdk": (np.radians(np.arange(0, 360, 3.0)), 0),
    "katsevich": (np.radians(np.arange(0, 600, 3.0)), np.linspace(-15, 15, 200)),
    "iterative": (np.radians(np.arange(0, 180, 7.5)), 0),
}


@pytest.mark.parametrize("method", SCANS)
def test_the_beads_have_their_places_and_values(method):
    vectors = make_vectors(*SCANS[method])
    found = gbc_cli.reconstruct_arrays(
        integrate(vectors),
        vectors,
        shape=VOLUME,
        voxel_size=VOXEL,
        reconstruction={"method": method},
        compute={"device": "cpu"},
    )
    error = (found - truth()) / truth().max()
    assert np.abs(error).max() < 0.04 and np.abs(error).mean() < 0.004
    # FDK is exact only in the mid-plane.
    assert found[4:6].sum() == pytest.approx(truth()[4:6].sum(), rel=0.01)
