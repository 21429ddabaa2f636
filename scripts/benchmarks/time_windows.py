"""Time windows against the same views reconstructed alone: their errors, level, time and memory.

python -m scripts.benchmarks.time_windows FOLDER [--size 64] [--views 2400] [--memory 500MiB]
"""

import argparse
import logging
from pathlib import Path
from typing import Any

import numpy as np

import gbc_cli
from gbc_cli.commands.phantom import open_phantom
from gbc_cli.config.loading import config_from_dict
from gbc_cli.geometry.grid import Grid
from scripts.benchmarks.harness import gbc, paper_geometry, simulated_once

KINDS = ("low_discrepancy", "sweeps", "circle")
PLACES = ([8, -20, 25], [8, 25, 10], [-10, 5, -30])  # of the bead in each third of the scan
BODY = {"centre": [2, 1, -3], "semi_axes": [55, 44, 52], "angle": 20, "value": 0.01}


def sample_with_bead(third: int | None = None) -> dict[str, Any]:
    """The phantom whose bead jumps twice or, given a third of the scan, stays as it is then."""
    bead: dict[str, Any] = {"centre": PLACES[third or 0], "semi_axes": [9, 11, 10], "value": 0.03}
    if third is None:
        bead["changes"] = [{"at": k / 3, "centre": PLACES[k]} for k in (1, 2)]
    return {"ellipsoids": [BODY, bead]}


def bead_scan(kind: str, size: int, views: int) -> dict[str, Any]:
    """The config of that phantom in the paper's geometry, on a trajectory of this kind."""
    config = paper_geometry(size, views) | {"simulation": {"phantom": sample_with_bead()}}
    config["volume"]["shape"] = [size * 7 // 8, size * 3 // 4, size * 5 // 6]
    if kind == "circle":
        config["geometry"]["trajectory"] = {
            "kind": kind,
            "views": views,
            "angle_step": 1080 / views,
        }
        config["volume"]["shape"][0] = size // 3
    return config


def plan_sweeps(folder: Path, config: dict[str, Any]) -> dict[str, Any]:
    """The config of the same scan in the order of `gbc plan`, with two sweeps to each third."""
    folder.mkdir(parents=True, exist_ok=True)
    geometry = {key: value for key, value in config["geometry"].items() if key != "trajectory"}
    planning = config | {"plan": {"sweeps": 6, "table": "stage.csv"}}
    gbc_cli.plan(config_from_dict(planning, folder), overwrite=True)
    return config | {"geometry": geometry | {"table": {"path": "stage.csv"}}}


def simulate(folder: Path, kind: str, config: dict[str, Any]) -> Path:
    """The path of the config, whose scan is simulated unless an earlier run left one."""
    return simulated_once(folder, plan_sweeps(folder, config) if kind == "sweeps" else config)


def reconstruct(config: Path, *settings: str) -> np.ndarray:
    """The tomogram of a config with these settings, made in this process."""
    result = gbc_cli.reconstruct(gbc_cli.load_config(config, settings), overwrite=True)
    with gbc_cli.open_tomogram(result.path) as tomogram:
        return np.asarray(tomogram)


def voxelise(config: dict[str, Any], phantom: dict[str, Any]) -> np.ndarray:
    """A still phantom on the config's volume."""
    grid = Grid.centred(config["volume"]["shape"], config["volume"]["voxel_size"])
    still = config_from_dict(config | {"simulation": {"phantom": phantom}}, Path.cwd())
    return open_phantom(still).voxelised(grid)


def select(start: int, count: int) -> str:
    """The setting that takes a run of views alone."""
    return f"projections.views={{start: {start}, stop: {start + count}}}"


def compare_errors(folder: Path, kind: str, size: int, views: int) -> None:
    config, third = bead_scan(kind, size, views), views // 3
    path = simulate(folder / f"{kind}-{size}-{views}", kind, config)
    series, whole = (
        reconstruct(path, f"reconstruction.time_windows.views={third}"),
        reconstruct(path),
    )
    for k, volume in enumerate(series):
        truth = voxelise(config, sample_with_bead(k))
        alone = reconstruct(path, select(k * third, third))
        own, apart, together = (np.abs(each - truth).mean() for each in (volume, alone, whole))
        print(
            f"{kind}, window {k}: err_1 {own:.3e}, which is {own / apart:.4f} of its views alone "
            f"and {own / together:.2f} of all the views"
        )


def compare_levels(folder: Path, kind: str, size: int, views: int) -> None:
    still, third = {"ellipsoids": [BODY]}, views // 3
    config = bead_scan(kind, size, views) | {"simulation": {"phantom": still}}
    path = simulate(folder / f"{kind}-still-{size}-{views}", kind, config)
    series = reconstruct(
        path, f"reconstruction.time_windows={{views: {third}, step: {third // 2}}}"
    )
    core = {"ellipsoids": [BODY | {"semi_axes": [45, 34, 42]}]}
    levels = series[:, voxelise(config, core) > 0].mean(axis=1, dtype=float)
    spread = np.ptp(levels) / levels.mean()
    print(f"{kind}: the level varies by {spread:.4%} over {len(levels)} windows")


def compare_times(folder: Path, size: int, views: int, memory: str, rounds: int) -> None:
    config = bead_scan(KINDS[0], size, views)
    path, third = simulated_once(folder / f"{KINDS[0]}-{size}-{views}", config), views // 3
    command, limit = "reconstruct --overwrite", f"compute.memory={memory}"
    windows = f"reconstruction.time_windows={{views: {third}, step: {third // 2}}}"
    for _ in range(rounds):
        series = gbc(command, path, limit, windows)
        apart = [gbc(command, path, limit, select(k * (third // 2), third)) for k in range(5)]
        total = sum(run.seconds for run in apart)
        print(
            f"five windows {series.seconds:.1f} s, five commands {total:.1f} s, ratio "
            f"{series.seconds / total:.2f}; peak {series.peak_bytes / 2**20:.0f} MiB of {memory}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the scans are kept")
    parser.add_argument("--size", type=int, default=64, help="voxels across the paper's box")
    parser.add_argument("--views", type=int, default=2400, help="in the scan: three windows' worth")
    parser.add_argument("--memory", default="500MiB", help="the limit for the timed runs")
    parser.add_argument("--rounds", type=int, default=2, help="of timing")
    parser.add_argument("--kinds", nargs="*", default=KINDS, help="on which to compare values")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    # First, since a child's peak memory starts at that of the process which forks it.
    compare_times(given.folder, given.size, given.views, given.memory, given.rounds)
    for kind in given.kinds:
        compare_errors(given.folder, kind, given.size, given.views)
        compare_levels(given.folder, kind, given.size, given.views)


if __name__ == "__main__":
    main()
