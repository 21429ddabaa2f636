"""What a method may ask of the engine: its own order of views, subsets, neighbours and stages."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from gbc_cli.backends.correction import Correction
from gbc_cli.backends.reference.backend import ReferenceBackend
from gbc_cli.geometry.grid import Grid
from gbc_cli.jobs.engine import reconstruct_small
from gbc_cli.methods.base import Method
from gbc_cli.methods.sampling import Sampling
from gbc_cli.methods.stages import Batch
from gbc_cli.scan.stream import Stream
from tests.methods.fdk.beads import Stack

FRAMES = np.random.default_rng(0).random((23, 4, 7), np.float32)
MEASURED = Sampling.as_measured(FRAMES.shape)


class Recorder(Method):
    """Keeps what it is given, and returns the sum of the images as its one slice."""

    grid = Grid.centred((1, 4, 7), 1.0)

    def __init__(self, sampling, order):
        self.sampling, self.order, self.batches = sampling, order, []
        self.volumes = [np.zeros(self.grid.shape, np.float32)]

    def add(self, batch):
        self.batches.append((batch.numbers.tolist(), batch.images.copy()))
        self.volumes[0] += batch.images.sum(axis=0)

    def reconstruct_slab(self, task):
        task.accumulate(self, self.order, np.tile([0, 4], (len(FRAMES), 1)))
        return self.volumes[0]


def run(method, batch):
    stream = Stream(Stack(FRAMES), Correction(), method.sampling, ReferenceBackend(), batch)
    return reconstruct_small(method, stream)[0]


@pytest.mark.parametrize(("batch", "sizes"), [(1, [5, 5, 5, 5, 3]), (12, [10, 10, 3])])
def test_measured_pixels_come_in_the_methods_order_and_in_whole_subsets(batch, sizes):
    order = np.random.default_rng(1).permutation(len(FRAMES))
    method = Recorder(replace(MEASURED, subset_size=5), order)
    run(method, batch)
    numbers, images = zip(*method.batches, strict=True)
    assert [len(each) for each in numbers] == sizes
    np.testing.assert_allclose(np.concatenate(images), FRAMES[order], atol=1e-6)


@dataclass
class Difference:
    detector = MEASURED.detector

    def apply(self, backend, batch, out):
        own = batch.numbers[: len(batch.numbers) - batch.neighbours]
        following = [batch.numbers.tolist().index(view + 1) for view in own]
        out[: len(own)] = batch.images[following] - batch.images[: len(own)]
        return Batch(own, out[: len(own)], batch.rows[: len(own)])


@pytest.mark.parametrize("batch", [1, 4, 64])
def test_a_stage_has_each_views_neighbour_whatever_the_batch(batch):
    following = np.minimum(np.arange(len(FRAMES)) + 1, len(FRAMES) - 1)
    sampling = replace(MEASURED, filters=(Difference(),), neighbours=following)
    total = run(Recorder(sampling, np.arange(len(FRAMES) - 1)), batch)
    np.testing.assert_allclose(total, FRAMES[-1] - FRAMES[0], atol=1e-5)
