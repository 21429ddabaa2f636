"""What the iterative method leaves unexplained in each view, for scans that only it takes."""

import numpy as np

from gbc_cli.analysis.previews import PreviewReconstructor
from gbc_cli.backends.projector import Projector
from gbc_cli.backends.rays import Rays
from gbc_cli.geometry.grid import Grid
from gbc_cli.methods.iterative.method import Iterative


def build_coarse(previews: PreviewReconstructor, across: int, views: np.ndarray) -> Iterative:
    """Build the method for the field of view, with at most that many voxels across it."""
    field = previews.field_of_view
    voxel = max(2 * field.radius / across, previews.whole.grid.spacing[0])
    grid = Grid.centred(np.ceil(field.extent / voxel), voxel, field.centre)
    method = previews.build_method(grid, views)
    assert isinstance(method, Iterative)
    return method


def measure_residuals(
    previews: PreviewReconstructor, method: Iterative, views: np.ndarray
) -> np.ndarray:
    """Measure the r.m.s. line integral that a method's result leaves in each of those views."""
    # The rays pass beyond the method's own volume, so all that they cross is reconstructed.
    backend, domain = previews.backend, method.domains.for_slab(range(method.grid.shape[0]))
    projector = Projector(backend, Rays.of_views(method.views, domain.grid))
    volume = projector.allocate_volume()
    wider = previews.build_method(domain.grid, method.sampling.usable)
    volume[...] = backend.upload(previews.reconstruct(wider))

    residuals = np.zeros(len(method.views))
    for batch in previews.read_unfiltered(method, "comparing the views", views):
        modelled = projector.allocate_images(len(batch.numbers))
        projector.subset(batch.numbers).forward(volume, modelled)
        differences = backend.download(modelled) - backend.download(batch.images)
        for view, image in zip(batch.numbers, differences, strict=True):
            used = image[slice(*domain.rows[view])]
            residuals[view] = np.sqrt(np.square(used).mean()) if used.size else 0
    return residuals[views]
