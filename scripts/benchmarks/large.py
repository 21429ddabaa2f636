"""Measure reconstruction at real sizes. One sub-command for each figure.

    python scripts/benchmarks/large.py memory --folder /scratch/gbc

`--scale 0.25` shrinks every length, for a quick trial. Scans are simulated into the folder, and
removed afterwards.
"""

import argparse
import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from harness import errors, gbc, paper_geometry, write_config
from rank_model import busiest_rank

ROCK_CORE = Path(__file__).parents[2] / "configs" / "rock-core.yaml"
MEBIBYTE, GIBIBYTE = 1024**2, 1024**3
RECONSTRUCT = "reconstruct --overwrite"


def tall_core(scale: float) -> dict[str, Any]:
    """The rock scanner with 512 voxels across, and a core 1100 long."""
    across, along = round(512 * scale), round(1100 * scale)
    voxel, pixels = 1305 * 0.0111 / across, round(1456 * across / 1305)
    rods = [
        {"centre": [0, 0, 0], "semi_axes": [15, 5.2, 5], "value": 0.1},
        {"centre": [2, -1, 1.5], "semi_axes": [9, 1, 2], "angle": 30, "value": 0.05},
    ]
    return {
        "projections": {"path": "scan.h5", "values": "line_integrals"},
        "geometry": {
            "source_to_axis": 17.5,
            "source_to_detector": 450.5,
            "detector": {"pixel_size": 1456 * 0.278 / pixels, "shape": [pixels, pixels]},
            "trajectory": {"kind": "helix", "views": round(2400 * scale), "height": 51},
        },
        "simulation": {"phantom": {"ellipsoids": rods}},
        "volume": {"shape": [along, across, across], "voxel_size": voxel},
        "output": {"path": "tomogram.h5"},
        "compute": {"device": "cpu"},
    }


def simulated(folder: Path, config: dict[str, Any]) -> Path:
    path = write_config(folder, config)
    gbc("simulate --overwrite", path)
    return path


def compile_kernels(folder: Path) -> None:
    gbc(RECONSTRUCT, simulated(folder / "warm-up", tall_core(0.25)))


def row(text: str, label: str) -> str:
    """One line of what a command printed."""
    return re.findall(rf"^{label}  +(.*)", text, re.MULTILINE)[0]


def estimated_memory(config: Path, *settings: str) -> float:
    printed = gbc("reconstruct --dry-run", config, *settings).stdout
    number, unit = row(printed, "memory").split(",")[0].split()
    return float(number) * {"MiB": MEBIBYTE, "GiB": GIBIBYTE}[unit]


def report_difference(config: Path, other: str) -> None:
    """Between the config's own tomogram and another."""
    reference = f"evaluation.reference={config.parent / 'tomogram.h5'}"
    found = errors(config, f"output.path={config.parent / other}", reference)
    peak = found["rmse"] * 10 ** (found["psnr"] / 20)
    mean, most = (100 * found[name] / peak for name in ("err_1", "err_inf"))
    print(f"difference from one piece: mean {mean:.2g} %, at most {most:.2g} % of the peak")


def memory(arguments: argparse.Namespace, folder: Path) -> None:
    """1100 × 512 × 512 under a limit, against no limit and against the dry run."""
    config = simulated(folder, tall_core(arguments.scale))
    limit = f"compute.memory={arguments.memory or '1 GiB'}"
    estimate = estimated_memory(config, limit)
    whole = gbc(RECONSTRUCT, config)
    split = gbc(RECONSTRUCT, config, limit, f"output.path={folder / 'split.h5'}")
    for name, run in (("no limit", whole), (limit, split)):
        print(f"{name}: {run.seconds:.1f} s, peak {run.peak_bytes / MEBIBYTE:.0f} MiB,", end=" ")
        print("slabs:", row(run.stdout, "slabs"))
    print(
        f"dry run: {estimate / MEBIBYTE:.0f} MiB; peak / dry run: {split.peak_bytes / estimate:.2f}"
    )
    print(f"time, limited / unlimited: {split.seconds / whole.seconds:.2f}")
    report_difference(config, "split.h5")


def views(arguments: argparse.Namespace, folder: Path) -> None:
    """Ten times the views, in the paper's geometry at 256."""
    size, runs = round(256 * arguments.scale), []
    for count in (1500, 15000):
        config = simulated(folder, paper_geometry(size, count))
        runs.append(run := gbc(RECONSTRUCT, config, "compute.device=cpu"))
        print(f"{count} views: {run.seconds:.1f} s, peak {run.peak_bytes / MEBIBYTE:.0f} MiB")
    few, many = runs
    print(f"ratios: time {many.seconds / few.seconds:.2f},", end=" ")
    print(f"memory {many.peak_bytes / few.peak_bytes:.3f}")


def ranks(arguments: argparse.Namespace, folder: Path) -> tuple[Path, float, float]:
    """Two single-thread ranks against one process with a single thread."""
    config = simulated(folder, tall_core(arguments.scale))
    one = gbc(RECONSTRUCT, config, "compute.threads=1").seconds
    command = [*shlex.split(arguments.mpiexec), "-n", "2", sys.executable, "-m", "gbc_cli"]
    command += ["reconstruct", "-q", str(config), "--set", "compute.threads=1"]
    started = time.perf_counter()
    subprocess.run(
        [*command, "--set", f"output.path={folder / 'ranks.h5'}"],
        check=True,
        stdout=subprocess.PIPE,
    )
    two = time.perf_counter() - started
    print(f"one process {one:.1f} s, two ranks {two:.1f} s: {one / two:.2f} times faster")
    report_difference(config, "ranks.h5")
    return config, one, two


def paper(arguments: argparse.Namespace, folder: Path) -> None:
    """819³ from 1000 views of 1921², every command under the limit. Takes 18 GiB of disk."""
    settings = paper_geometry(round(819 * arguments.scale), 1000)
    settings["compute"] = {"device": "cpu", "memory": arguments.memory or "6 GiB"}
    config = write_config(folder, settings)
    print(f"dry run: {estimated_memory(config) / GIBIBYTE:.2f} GiB")
    for command in ("simulate", "reconstruct", "evaluate"):
        run = gbc(command, config)
        print(f"{command}: {run.seconds:.0f} s, peak {run.peak_bytes / GIBIBYTE:.2f} GiB")
        if command == "reconstruct":
            print("slabs:", row(run.stdout, "slabs"))
    print("err_1:", row(run.stdout, "err_1"))


def rock(arguments: argparse.Namespace, folder: Path) -> None:
    """The dry run of the paper's rock scan, and its time on 1 to 64 nodes by a model."""
    node = ["compute.device=cpu", f"compute.threads={arguments.cores}"]
    node.append(f"compute.memory={arguments.memory or '64 GiB'}")
    print(gbc("reconstruct --dry-run", ROCK_CORE, *node).stdout)

    small, one, two = ranks(arguments, folder)
    start_up = gbc("reconstruct --dry-run --overwrite", small).seconds
    alone, shared = (busiest_rank(small, [], count).updates for count in (1, 2))
    rate = alone / (one - start_up)
    print(f"measured: {rate:.3g} voxel updates a second on one core, after {start_up:.1f} s")
    print(
        f"the model gives two ranks {one / (start_up + shared / rate):.2f} times the speed,",
        end=" ",
    )
    print(f"against the measured {one / two:.2f}\n")

    bandwidth, totals = arguments.bandwidth * 1e9, []
    print(
        "| Nodes | Computing | Reading | Exchanging | Writing | Total | Speed-up | With start-up |"
    )
    print("|---" * 8 + "|")
    for nodes in (1, 2, 4, 8, 16, 32, 64):
        load = busiest_rank(ROCK_CORE, node, nodes)
        computing = load.updates / (arguments.cores * rate)
        reading, exchanging, writing = (size / bandwidth for size in load.transfers)
        totals.append(max(computing, reading) + exchanging + writing)
        times = (f"{t:.1f} s" for t in (computing, reading, exchanging, writing, totals[-1]))
        gains = (f"{(totals[0] + more) / (totals[-1] + more):.1f}" for more in (0, start_up))
        print("|", " | ".join([str(nodes), *times, *gains]), "|")


def main() -> None:
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("--folder", type=Path, help="where the scans go")
    shared.add_argument("--scale", type=float, default=1.0)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    for benchmark in (memory, views, ranks, paper, rock):
        command = commands.add_parser(benchmark.__name__, help=benchmark.__doc__, parents=[shared])
        command.set_defaults(benchmark=benchmark)
        if benchmark in (memory, paper, rock):
            command.add_argument("--memory", help="in place of the usual compute.memory")
        if benchmark in (ranks, rock):
            command.add_argument("--mpiexec", default="mpiexec", help="with its options")
    commands.choices["rock"].add_argument("--cores", type=int, default=32, help="of a node")
    commands.choices["rock"].add_argument("--bandwidth", type=float, default=2, help="GB/s a node")

    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder = Path(name).resolve()
        compile_kernels(folder)
        arguments.benchmark(arguments, folder)


if __name__ == "__main__":
    main()
