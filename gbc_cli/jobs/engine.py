"""The engine: it runs any method on a worker's slabs, feeding it views and saving checkpoints."""

import logging
from collections.abc import Sequence
from contextlib import closing

import numpy as np
from numpy.typing import ArrayLike

from gbc_cli.jobs.checkpoints import CheckpointedAccumulator, Checkpointer
from gbc_cli.jobs.destination import ArrayWriter, SlabWriter
from gbc_cli.jobs.memory import download_slices
from gbc_cli.jobs.slabs import Share, share_views
from gbc_cli.methods.base import Accumulator, IterationState, Method
from gbc_cli.parallel.communicator import Communicator
from gbc_cli.scan.stream import ImageSource
from gbc_cli.system import machine

log = logging.getLogger(__name__)


def reconstruct_small(method: Method, source: ImageSource) -> np.ndarray:
    """Reconstruct a volume that is known to be small: as one slab, by this process alone."""
    volume = np.empty(method.grid.shape, np.float32)
    share = Share([range(len(volume))])
    Worker(method, source, share, Checkpointer(), Communicator()).run(ArrayWriter(volume))
    return volume


class Worker:
    """One back end's part of a reconstruction: its share of the global pass, and its slabs."""

    def __init__(
        self,
        method: Method,
        source: ImageSource,
        share: Share,
        checkpointer: Checkpointer,
        comm: Communicator,
    ) -> None:
        self.method, self.source, self.backend = method, source, source.backend
        self.share, self.checkpointer, self.comm = share, checkpointer, comm
        self.is_one_slab = share.slabs == [range(method.grid.shape[0])]
        self.awaits_global_pass = True
        self.global_result: object = None
        self.repaired: int | None = None  # pixels, in this worker's first pass

    def run(self, writer: SlabWriter) -> None:
        """Reconstruct each slab, and hand it to the writer."""
        slabs = self.share.slabs
        with self.backend.activate():
            if not self.share.joins_global_pass:
                self.run_global_pass()
            for number, slices in enumerate(slabs, 1):
                self.release_memory()
                label = "backprojecting" if self.is_one_slab else f"slab {number} of {len(slabs)}"
                task = _Task(self, slices, label)
                volume = self.method.reconstruct_slab(task)
                self._check_shape(volume.shape, slices)
                self.release_memory()
                writer.write_slab(slices, download_slices(self.backend, volume), task.state)
                del volume
                if not self.is_one_slab:
                    log.info("slices %d to %d are done", slices.start, slices.stop - 1)

    def run_global_pass(
        self, slab: CheckpointedAccumulator | None = None, slab_views: ArrayLike = ()
    ) -> None:
        """Make the method's global result. A slab may take the views that it needs on the way."""
        method, comm, sampling = self.method, self.comm, self.method.sampling
        self.awaits_global_pass = False
        if (accumulator := method.start_global(self.backend)) is None:
            return
        total = CheckpointedAccumulator(accumulator, self.backend, len(sampling.views))
        left = np.setdiff1d(sampling.usable, self.checkpointer.restore_global(total, comm))
        views = share_views(sampling, left, comm.size)[comm.rank]
        repaired = 0
        if slab:
            is_common = np.isin(views, slab_views) & ~slab.holds[views]
            repaired += self.feed("backprojecting", views[is_common], None, [total, slab])
            views = views[~is_common]
        self.repaired = repaired + self.feed("backprojecting", views, None, [total])

        sums = [self.backend.download(volume) for volume in accumulator.volumes]
        del total, accumulator
        for volume in sums:
            comm.allreduce(volume)
        if comm.rank == 0 and len(left) and not self.is_one_slab:
            self.checkpointer.save_global(sums, sampling.usable)
        self.release_memory()
        self.global_result = method.finish_global(self.backend, sums)

    def feed(
        self,
        label: str,
        views: np.ndarray,
        rows: np.ndarray | None,
        totals: Sequence[CheckpointedAccumulator],
    ) -> int:
        """Add some views to each accumulator. Returns the count of pixels that were repaired."""
        if not len(views):
            return 0
        with closing(self.source.read_batches(label, views, rows)) as batches:
            for batch in batches:
                self.comm.stop_if_failed()
                for total in totals:
                    total.add(batch)
                self.checkpointer.save_if_due(totals, self.comm.size)
                del batch  # or its images would outlive the pass
        self.release_memory()
        return int(self.source.repaired)

    def _check_shape(self, shape: tuple[int, ...], slices: range) -> None:
        expected = (len(slices), *self.method.grid.shape[1:])
        if tuple(shape) != expected:
            name = type(self.method).__name__
            raise ValueError(f"{name}.reconstruct_slab gave the shape {shape}, not {expected}")

    def release_memory(self) -> None:
        """Give freed memory back, if it is short. That takes a tenth of a second."""
        if self.share.is_tight:
            machine.release_freed_memory()


class _Task:
    """The `SlabTask` that the engine gives a method."""

    def __init__(self, worker: Worker, slices: range, label: str) -> None:
        self.worker, self.slices, self.label, self.backend = worker, slices, label, worker.backend
        self.saved = worker.checkpointer.find_slab(slices)
        self.state = self.saved.state if self.saved else IterationState()

    @property
    def global_result(self) -> object:
        return self.worker.global_result

    def accumulate(self, accumulator: Accumulator, views: np.ndarray, rows: np.ndarray) -> None:
        worker, count = self.worker, len(self.worker.method.sampling.views)
        total = CheckpointedAccumulator(accumulator, self.backend, count, self.slices, self.state)
        if self.saved:
            total.restore(self.saved)
            self.saved = None
        if self.state.passes:
            worker.release_memory()
        if worker.awaits_global_pass:
            # The global pass takes views in rising order, and a slab that wants another must wait.
            worker.run_global_pass(total, views if np.all(np.diff(views) > 0) else ())
        label = f"{self.label}, pass {self.state.passes}" if self.state.passes else self.label
        repaired = worker.feed(label, views[~total.holds[views]], rows, [total])
        if worker.repaired is None:
            worker.repaired = repaired
