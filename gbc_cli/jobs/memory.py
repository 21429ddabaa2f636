"""How much memory each stage of a reconstruction takes, and so how thick its slabs may be."""

import math
from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gbc_cli.backends.base import Array, Backend
from gbc_cli.backends.sizes import image_bytes
from gbc_cli.errors import InputError
from gbc_cli.methods.base import Method
from gbc_cli.system.machine import sufficient
from gbc_cli.text.units import MEBIBYTE, format_bytes

SLICES_A_COPY = 16  # between a back end's volume and a file
THINNEST_SLAB = 8

_BATCH = 64  # views; more is hardly faster
# What each batch costs, in views: a sweep through the volume, and each thread's wait at its end.
_SWEEP, _WAIT = 1.5, 0.15
# Bytes of geometry a view: kept throughout, derived for each slab, and while a method is posed.
KEPT_A_VIEW, _DERIVED_A_VIEW, POSING_A_VIEW = 600, 600, 2200
_LEEWAY = 32 * MEBIBYTE


def host_slices(backend: Backend, volume: Array) -> Iterator[np.ndarray]:
    for start in range(0, len(volume), SLICES_A_COPY):
        yield backend.download(volume[start : start + SLICES_A_COPY])


@dataclass(frozen=True)
class Footprint:
    """Of one worker. A stage's need is a pair: bytes on the host, and bytes on the back end."""

    method: Method
    frame_shape: tuple[int, int]
    pixel_bytes: int  # of a frame as it is read
    threads: int
    writer: int  # what writing the output takes
    fitting: int  # and fitting anything to the frames
    corrections: tuple[int, int]  # frames of float32: the most while they are found, and then
    on_device: bool
    readers: int  # threads that read frames

    def stages(self, slices: int, batch: int, *, first: bool) -> np.ndarray:
        """For a slab. The `first` is begun while the shared sums are made."""
        needs = self.method.needs(slices, self.threads)
        piece, shared = needs.piece * (slices > 0), needs.shared
        plane = max(math.prod(box.shape[1:]) for box in self.method.boxes)
        copy = 2 * 4 * SLICES_A_COPY * plane
        reading, images = self._stream(batch, needs.a_view)

        held = np.array([0, shared] if first else [shared, 0])
        stages = [held + np.array([reading + copy, piece + images])]
        if first:
            stages.append(np.array([2 * shared, piece + shared]))
        if slices:
            stages.append(np.array([shared + needs.advancing_host, needs.advancing]))
            stages.append(np.array([shared + copy + self.writer, piece]))
        return np.array(stages)

    @property
    def preparing(self) -> int:
        """Before the first pass: finding the corrections, and posing the method."""
        calibrating = self.corrections[0] * 4 * math.prod(self.frame_shape)
        return calibrating + self.fitting + POSING_A_VIEW * len(self.method.sampling.views)

    def _stream(self, batch: int, a_view: int) -> tuple[int, int]:
        sampling, pixels = self.method.sampling, math.prod(self.frame_shape)
        batch = min(batch, len(sampling.views))
        frames, image = 2 * batch * self.pixel_bytes * pixels, image_bytes(sampling.detector)
        # The flat field, frames being decoded, and for each thread two images and the weights.
        fixed = pixels * (4 * self.corrections[1] + 2 * self.pixel_bytes * min(self.readers, batch))
        scratch = min(self.threads, batch) * (2 * max(4 * pixels, image) + image)
        host = frames + fixed + _DERIVED_A_VIEW * len(sampling.views)
        flats = 4 * pixels * max(self.corrections[1] - 3, 0)  # a back end has room for three
        return host, batch * (image + a_view) + scratch + image + flats * self.on_device


@dataclass(frozen=True)
class Budget:
    """The memory of a process, of which each of its `workers` takes an equal part."""

    footprint: Footprint
    limit: int
    held: int  # by the program itself
    workers: int = 1
    device: int | None = None  # free on a GPU; None if the back end uses the host's memory

    @cached_property
    def batch(self) -> int:
        """The number of views at a time that is quickest. More of them leave thinner slabs."""
        most = max(_BATCH, min(self.footprint.threads, 2 * _BATCH))
        return min((most >> halvings for halvings in range(most.bit_length())), key=self._time)

    def thickest(self, *, first: bool = False) -> int:
        """The most slices that a slab may have, which for the `first` may be none."""
        return self._thickest(self.batch, first=first)

    def shares_first_pass(self, slabs: Sequence[range]) -> bool:
        """Whether there is room to begin the first slab beside the shared sums."""
        return bool(slabs) and len(slabs[0]) <= self.thickest(first=True)

    def peaks(self, slabs: Sequence[range]) -> list[tuple[int, int]]:
        """For each step of a worker: the bytes of the whole process, and those on its GPU."""
        first = len(slabs[0]) if self.shares_first_pass(slabs) else 0
        steps = [(first, True), *((slices, False) for slices in set(map(len, slabs)))]
        return [self._needs(slices, self.batch, first=first) for slices, first in steps]

    def still_fits(self, slabs: Sequence[range]) -> bool:
        """For slabs that an earlier run chose. What the program holds differs a little."""
        thickest = max(map(len, slabs), default=0)
        return replace(self, held=self.held - _LEEWAY)._fits(thickest, self.batch, first=False)

    def halved(self) -> Self:
        """With half the device memory."""
        return replace(self, device=(self.device or 0) // 2)

    def shortfall(self) -> InputError | None:
        """What to say if even the thinnest piece does not fit."""
        grid = self.footprint.method.grid
        thinnest = min(THINNEST_SLAB, grid.shape[0])
        whole = self.footprint.method.indivisible
        cases = [(grid.shape[0], True)] if whole else [(0, True), (thinnest, False)]
        host, device = np.max([self._needs(n, 1, first=first) for n, first in cases], axis=0)
        subject = "reconstruct {} × {} × {} voxels".format(*grid.shape)
        if host > self.limit:
            return InputError(
                f"{format_bytes(self.limit)} of memory is too little to {subject}; "
                f"compute.memory: {sufficient(host)} would do, or ask for a smaller volume"
            )
        if self.device is not None and device > self.device:
            return InputError(
                f"the {format_bytes(self.device)} free on the GPU is too little to {subject}, "
                f"which takes {format_bytes(device)}; set compute.device: cpu, or ask for a "
                "smaller volume"
            )
        return None

    def totals(self, stages: np.ndarray) -> tuple[int, int]:
        """The peak of the process and of each GPU, given what each stage of a worker needs."""
        on_gpu = self.device is not None
        host = stages[:, 0] if on_gpu else stages.sum(axis=1)
        most = max(self.workers * int(host.max()), self.footprint.preparing)
        return self.held + most, int(stages[:, 1].max()) * on_gpu

    def _time(self, batch: int) -> float:
        """Roughly, as a multiple of the time with no limit."""
        method = self.footprint.method
        overhead = 1 + (_SWEEP + _WAIT * self.footprint.threads) / batch
        if self._fits(method.grid.shape[0], batch, first=True):
            return overhead
        slices = self._thickest(batch, first=False)
        if method.indivisible or not (slices and self._fits(0, batch, first=True)):
            return math.inf
        # Each slab has two halos, and reading its views again costs about as much.
        return overhead * (1 + 4 * method.halo / slices)

    def _needs(self, slices: int, batch: int, *, first: bool) -> tuple[int, int]:
        return self.totals(self.footprint.stages(slices, batch, first=first))

    def _fits(self, slices: int, batch: int, *, first: bool) -> bool:
        host, device = self._needs(slices, batch, first=first)
        return host <= self.limit and device <= (self.device or 0)

    def _thickest(self, batch: int, *, first: bool) -> int:
        depth = self.footprint.method.grid.shape[0]
        if self._fits(depth, batch, first=first):
            return depth
        return bisect(range(1, depth), False, key=lambda n: not self._fits(n, batch, first=first))
