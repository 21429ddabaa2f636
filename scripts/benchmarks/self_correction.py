"""Automatic beam hardening, quality without a reference, and what they and `align` cost.

    python scripts/benchmarks/self_correction.py hardening
    python scripts/benchmarks/self_correction.py quality
    python scripts/benchmarks/self_correction.py cost

The first two use exact chords of rods and balls with photon noise, in the paper's rock scanner.
"""

import argparse
import logging
import tempfile
import time
from pathlib import Path

import grains
import numpy as np
from cores import Stored, measured, rod, scan_views, shape_error, two_energies
from harness import gbc, paper_geometry, simulated_once

import gbc_cli
from gbc_cli.commands import method
from gbc_cli.geometry.views import Views

AUTO = {"beam_hardening": "auto"}


def grains_in(views: Views) -> np.ndarray:
    return grains.packed(5.4, 11, (0.3, 0.75), 6000).projected(views.as_rows(), views.shape)


def hardening(folder: Path) -> None:
    views, volume = scan_views("helix", 1100, (125, 125)), {"shape": [64, 96, 96]}
    volume["voxel_size"], balls, cement = 0.125, grains_in(views), rod(views, 5.6, 11)
    objects = {"Grains": 1.5 * balls, "Grains in cement": 0.7 * balls + 0.1 * cement}
    objects["A uniform rod"] = 0.15 * cement
    print("| Object | Fitted | Uncorrected | Corrected | Gain | With the noise | One energy |")
    print("|---" * 7 + "|")
    for name, integrals in objects.items():
        truth = Stored(folder, views, integrals).tomogram(volume=volume)
        inside = truth > truth.max() / 4
        scan = Stored(folder, views, measured(two_energies(integrals), 10_000))
        config = scan.config(volume=volume, corrections=AUTO)
        fitted = gbc_cli.reconstruct(config, overwrite=True).as_json()["beam_hardening"]
        errors = []
        for frames in (two_energies(integrals), scan.integrals):
            scan = Stored(folder, views, frames)
            for corrections in ({}, {"beam_hardening": fitted}):
                found = scan.tomogram(volume=volume, corrections=corrections)
                errors.append(shape_error(found[inside], truth[inside]))
        scan = Stored(folder, views, measured(integrals, 10_000))
        plain, auto = (scan.tomogram(volume=volume, corrections=each) for each in ({}, AUTO))
        change = np.abs(auto - plain).mean() / np.abs(plain).mean()
        cells = "{0:.3f} | {1:.4f} | {4:.0f} | {2:.3f} to {3:.3f}"
        cells = cells.format(*errors, errors[0] / errors[1])
        print(f"| {name} | {fitted} | {cells} | {change:.1%} |", flush=True)


def quality(folder: Path) -> None:
    views, volume = scan_views("helix", 2400, (84, 84)), {"shape": [64] * 3, "voxel_size": 0.1875}
    random, inside = np.random.default_rng(0), np.hypot(*np.indices((64, 64)) - 31.5) < 32
    print("| Photons | Shaking | True noise | Found | Ratio | Resolution |\n" + "|---" * 6 + "|")
    for photons, shake in ((300, 0), (3000, 0), (300, 0.7), (300, 1.5)):
        shifts = shake * volume["voxel_size"] * random.normal(size=(len(views), 3))
        integrals = grains_in(Views.from_rows(grains.moved(views.as_rows(), shifts), views.shape))
        exact = Stored(folder, views, integrals).tomogram(volume=volume)
        scan = Stored(folder, views, measured(integrals, photons))
        noise = (scan.tomogram(volume=volume) - exact)[:, inside].std()
        found = gbc_cli.evaluate(scan.config(volume=volume), no_reference=True)
        cells = f"{noise:.5f} | {found.noise:.5f} | {found.noise / noise:.2f}"
        print(f"| {photons} | {shake} voxels | {cells} | {found.resolution:.2f} mm |", flush=True)


def cost(folder: Path) -> None:
    """Each against a plain command, in the paper's geometry at 256 with 3000 views."""
    scan, voxel = paper_geometry(256, 3000), 146.1 / 256
    scan["projections"]["values"], scan["simulation"] = "counts", {"photons": 10_000}
    config = simulated_once(folder / "still", scan)
    scan["simulation"]["faults"] = {"shake": 0.7 * voxel, "spot_wander": 2 * voxel}
    moving = simulated_once(folder / "moving", scan)
    runs = {
        "a reconstruction": ("reconstruct --overwrite", config),
        "with automatic hardening": ("reconstruct --overwrite", config, f"corrections={AUTO}"),
        "evaluate --no-reference": ("evaluate --no-reference", config),
        "align, of a still scan": ("align", config),
        "align, of a moving one": ("align", moving),
    }
    plain = min(gbc(*runs["a reconstruction"]).seconds for _ in range(2))
    for name, run in runs.items():
        taken = gbc(*run).seconds
        print(f"{name}: {taken:.1f} s, or {taken / plain:.2f} reconstructions", flush=True)

    check, seconds = method.check_geometry, []

    def timed(*arguments: object) -> None:
        started = time.perf_counter()
        check(*arguments)
        seconds.append(time.perf_counter() - started)

    method.check_geometry = timed
    for _ in range(2):  # the first also loads kernels, which the reconstruction would do
        gbc_cli.reconstruct(gbc_cli.load_config(config), overwrite=True)
    print(f"the check of the geometry takes {seconds[-1]:.3f} s, or {seconds[-1] / plain:.1%}")


def main() -> None:
    tasks = {task.__name__: task for task in (hardening, quality, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    task = tasks[parser.parse_args().task]
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        task(Path(folder))


if __name__ == "__main__":
    main()
