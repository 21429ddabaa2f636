"""A tomogram that is projected again, to compare it with the scan."""

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.backends.projector import Projector
from gbc_cli.backends.rays import Rays
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from gbc_cli.methods.sampling import Sampling


class Model:
    """A tomogram of the whole sample, with air around it, that predicts each view."""

    def __init__(self, tomogram: np.ndarray, grid: Grid, sample: Support, backend: Backend) -> None:
        self.grid, self.backend = grid, backend
        self._radius = sample.radius + self.grid.spacing[1]
        tomogram *= sample.distance(self.grid) <= self._radius
        self._volume = backend.allocate_bordered_volume(self.grid.shape)
        self._volume[...] = backend.upload(tomogram)
        self._predicted: Array = ()

    def subtract(self, sampling: Sampling, numbers: np.ndarray, images: Array) -> None:
        """Subtract the prediction from the weighted ideal images of those views."""
        backend, detector = self.backend, sampling.detector
        if len(self._predicted) < len(images) or self._predicted.shape[1:] != detector.shape:
            self._predicted = backend.allocate_images(len(images), detector)
        predicted = self._predicted[: len(images)]
        rays = Rays.of_ideal_views(sampling.views[numbers], detector, self.grid, self._radius)
        Projector(backend, rays).forward(self._volume, predicted)
        predicted *= backend.upload(sampling.weights)
        images -= predicted
