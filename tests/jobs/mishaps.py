"""Thin slabs, frequent checkpoints and failures at chosen points of a reconstruction.

As a program it runs `gbc` with them, given as NAME=VALUE before `--`:

    python -m tests.jobs.mishaps slices=30 at=batch:5 signal=SIGKILL -- reconstruct CONFIG
"""

import errno
import itertools
import os
import signal
import sys

import pytest

from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.cli.app import main
from gbc_cli.io.outputs import OutputFile
from gbc_cli.jobs import checkpoints, engine, writer
from gbc_cli.jobs.memory import Budget
from gbc_cli.jobs.store import CheckpointStore
from gbc_cli.methods.gbc import method as gbc
from gbc_cli.parallel.launchers import launcher
from gbc_cli.system import machine

POINTS = {
    "batch": (CpuBackend, "prepare"),
    "deconvolution": (gbc, "normalise"),
    "sync": (os, "fsync"),
    "writing": (writer, "_make_trace"),
    "publishing": (OutputFile, "publish"),
    "tidying": (CheckpointStore, "keep_only"),
}


def thin_slabs(patch, most, releasing=False):
    """As a memory limit would, whatever this process happens to hold."""
    patch.setattr(Budget, "_fits", lambda self, slices, batch, with_global: slices <= most)
    if not releasing:  # collecting the garbage of a whole test run takes longer than a slab
        patch.setattr(machine, "release_freed_memory", lambda: None)


def save_always(patch):
    patch.setattr(checkpoints, "SECONDS_BETWEEN_SAVES", (0, 0))
    patch.setattr(checkpoints, "_WORK_FOR_EACH_SAVE", 0)


def strike(patch, point, number, mishap):
    """Call `mishap` just before that point is reached for that time."""
    owner, name = POINTS[point]
    if point == "batch":  # of the reconstruction itself
        patch.setattr("gbc_cli.commands.method.check_geometry", lambda *_: None)
    original, calls = getattr(owner, name), itertools.count(1)

    def struck(*arguments, **keywords):
        if next(calls) == number:
            mishap()
        return original(*arguments, **keywords)

    patch.setattr(owner, name, struck)


def interrupt():
    raise KeyboardInterrupt


def full_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def watch_reads(patch):
    """A list that receives the view and the rows of each read, once the long work has begun."""
    reads, run = [], engine.Worker.run

    def begin(self, slab_writer):
        frames = self.source.frames
        read = frames.read

        def watched(index, rows, out):
            reads.append((index, rows))
            read(index, rows, out)

        patch.setattr(frames, "read", watched)
        return run(self, slab_writer)

    patch.setattr(engine.Worker, "run", begin)
    return reads


if __name__ == "__main__":
    divider, patch = sys.argv.index("--"), pytest.MonkeyPatch()
    wanted = dict(word.split("=") for word in sys.argv[1:divider])
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    if "slices" in wanted:
        thin_slabs(patch, int(wanted["slices"]))
    if "at" in wanted:
        save_always(patch)
        if launcher()[0] == int(wanted.get("rank", 0)):
            point, number = wanted["at"].split(":")
            name = wanted.get("signal")
            send = lambda: os.kill(os.getpid(), signal.Signals[name])  # noqa: E731
            strike(patch, point, int(number), send if name else full_disk)
    main(sys.argv[divider + 1 :])
