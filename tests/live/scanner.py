"""A scanner that acts only while gbc pauses, on a clock of its own, so that no test is timed."""

import re

import h5py
import numpy as np
import pytest
import tifffile

import gbc_cli
from gbc_cli.live import follower, watcher
from scripts.benchmarks.following import encode_tiff, read_tomogram
from tests.scans import Experiment

GEOMETRY = {
    "source_to_axis": 100,
    "source_to_detector": 243,
    "detector": {"pixel_size": 9, "shape": [36, 40]},
}
LOW_DISCREPANCY = {"kind": "low_discrepancy", "views": 300, "height": 330}
CIRCLE = {"kind": "circle", "views": 120}
STACKED = {"kind": "circle", "views": 80, "heights": [-15, 15]}
HELIX = {"kind": "helix", "views": 240, "angle_step": 4.5, "height_step": 0.8}
PREVIEWS = {"output.preview": True}


def head_start(caplog):
    """The share of the views whose backprojection during the scan went into the tomogram."""
    found = re.search(r"(\d+) of (\d+) views were backprojected during", caplog.text)
    return int(found[1]) / int(found[2]) if found else 0


def pause(seconds):
    yield from range(seconds)


class Clock:
    """A stand-in for `time`. Each pause lasts a second, in which the scanner takes one step."""

    def __init__(self, steps):
        self.steps, self.now = iter(steps), 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += 1
        next(self.steps, None)


class Scanner(Experiment):
    """A simulated scan, whose frames are written again into the folder `frames`."""

    def __init__(self, folder, trajectory=LOW_DISCREPANCY, values="counts", changes=None):
        super().__init__(
            folder,
            {
                "projections": {"path": "frames", "values": values},
                "geometry": GEOMETRY | {"trajectory": trajectory},
                "volume": {"shape": [22, 26, 24], "voxel_size": 3.7},
                "simulation": {"flat_frames": 2},
                "output": {"path": "tomogram.h5", "preview": False},
                "compute": {"threads": 1},
                "follow": {"timeout": 30, "settle": 5},
            },
        )
        self.simulate({"projections.path": "simulated.h5", **(changes or {})})
        with h5py.File(folder / "simulated.h5") as file:
            detector = file["entry/instrument/detector"]
            stack, keys = detector["data"][...], detector["image_key"][...]
        self.frames, self.flats, self.darks = (stack[keys == key] for key in range(3))
        if values == "counts":
            for name in ("flats", "darks"):
                tifffile.imwrite(folder / f"{name}.tif", getattr(self, name))
                self.mapping["projections"][name] = f"{name}.tif"
        self.output, self.preview = folder / "tomogram.h5", folder / "tomogram.h5.preview.png"

    def path(self, number):
        (self.folder / "frames").mkdir(exist_ok=True)
        return self.folder / "frames" / f"view_{number + 1:04d}.tif"

    def write(self, number, image=None):
        self.path(number).write_bytes(encode_tiff(self.frames[number] if image is None else image))

    def scan(self, numbers=None, each=40):
        """Write frames, and pause after every so many, when the next is half written."""
        for place, number in enumerate(range(len(self.frames)) if numbers is None else numbers):
            if place % each == each - 1:
                data = encode_tiff(self.frames[number])
                self.path(number).write_bytes(data[: len(data) // 2])
                yield
            self.write(number)

    def follow(self, steps, changes=None, **flags):
        with pytest.MonkeyPatch.context() as patch:
            clock = Clock(steps)
            for module in (watcher, follower):
                patch.setattr(module, "time", clock)
            result = gbc_cli.reconstruct(self.config(changes), follow=True, **flags)
        assert next(clock.steps, "over") == "over", "gbc did not wait for the scanner"
        return result

    def assert_plain(self, changes=None, tolerance=2e-5):
        """Hold the tomogram to that of a plain run of the files, as a share of its peak."""
        result = gbc_cli.reconstruct(self.config({**(changes or {}), "output.path": "plain.h5"}))
        plain = read_tomogram(result.path)
        np.testing.assert_allclose(read_tomogram(self.output), plain, 0, tolerance * plain.max())
        assert not [*self.folder.glob("*.follow"), *self.folder.glob("*.resume")]
        return result
