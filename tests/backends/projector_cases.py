"""Awkward geometries for the projector, and the checks that every back end must pass on them."""

from dataclasses import replace

import numpy as np
from hypothesis import strategies as st

from gbc_cli.backends.projector import Projector
from gbc_cli.backends.rays import Rays
from gbc_cli.backends.reference.backend import ReferenceBackend
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.scanner import Misalignment, Scanner


def rolled_rays():
    views = Scanner(30.0, 70.0, (0.9, 1.1), (31, 44)).on_cylinder(np.arange(7.0), np.arange(7) - 3)
    grid = Grid.centred((21, 50, 34), 0.4, (0.3, -0.5, 0.2))
    return Rays.of_views(Misalignment(0.4, -0.3, roll=0.05).applied_to(views), grid)


@st.composite
def awkward_rays(draw):
    """Sources from inside the box to far away, at ties between axes and in planes of voxels."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    shape = draw(st.sampled_from([(1, 9, 7), (5, 1, 1), (15, 47, 9), (70, 11, 25), (33, 16, 16)]))
    pixels = draw(st.sampled_from([(1, 13), (19, 1), (16, 9), (75, 11)]))
    distance = draw(st.sampled_from([1.0, 7.0, 30.0, 1e5]))
    slices_a_row = draw(st.sampled_from([0.1, 0.3, 0.6, 1.0, 2.7]))
    scanner = Scanner(distance, 2 * distance, (slices_a_row, 1.5), pixels)
    angles = np.append(rng.uniform(0, 7, 2), [0, np.pi / 4])
    kind = draw(st.sampled_from(["upright", "askew", "rolled", "sideways", "oblique"]))
    if kind == "oblique":
        views = scanner.on_sphere(angles, rng.uniform(-1.5, 1.5, 4))
    else:
        views = scanner.on_cylinder(angles, np.append(rng.uniform(-1, 1, 2), [0, 0]))
    if kind in ("askew", "rolled"):
        most = 0.05 if kind == "askew" else 0.5
        views = Misalignment(*rng.uniform(-most, most, 5)).applied_to(views)
    if kind == "upright":  # with a shifted and yawed detector
        shift = rng.uniform(-1, 1, 3) * draw(st.sampled_from([0, 0.3]))
        views = replace(views, centre=views.centre + shift, u=views.u + shift * [1, 1, 0])
    views = views.flipped(rows=draw(st.booleans()), columns=draw(st.booleans()))
    spacing = draw(st.sampled_from([0.5, (0.5, 0.3, 0.4)]))
    views = views.transposed() if kind == "sideways" else views
    return Rays.of_views(views, Grid.centred(shape, spacing))


def white_noise(rays):
    """A volume and images."""
    rng = np.random.default_rng(0)
    shapes = rays.grid.shape, (len(rays.views), *rays.views.shape)
    return [rng.standard_normal(shape, np.float32) for shape in shapes]


def both_ways(backend, rays, x, y):
    """A x and Aᵀ y, on the host."""
    projector = Projector(backend, rays)
    volume, images = projector.allocate_volume(), projector.allocate_images()
    volume[...], images[...] = backend.upload(x), 7
    projector.forward(volume, images)
    forward = backend.download(images).copy()
    volume[...], images[...] = 0, backend.upload(y)
    projector.add_transpose(images, volume)
    np.testing.assert_array_equal(backend.download(images), y)
    return forward, backend.download(volume)


def dot_products(x, y, forward, transposed):
    """⟨A x, y⟩ and ⟨x, Aᵀ y⟩."""
    return np.vdot(forward.astype(float), y), np.vdot(x, transposed.astype(float))


def assert_transposes_a_rolled_detector(backend):
    rays = rolled_rays()
    x, y = white_noise(rays)
    left, right = dot_products(x, y, *both_ways(backend, rays, x, y))
    np.testing.assert_allclose(left, right, rtol=1e-4)


def assert_is_the_reference_pair(backend, rays):
    x, y = white_noise(rays)
    found = both_ways(backend, rays, x, y)
    for result, expected in zip(found, both_ways(ReferenceBackend(), rays, x, y), strict=True):
        np.testing.assert_allclose(result, expected, atol=1e-4 * np.abs(expected).max() + 1e-6)
    # A product of white noise may be near zero by chance, so the scale is its expected size.
    left, right = dot_products(x, y, *found)
    assert abs(left - right) <= 1e-4 * np.linalg.norm(found[0]) + 1e-6
