"""What `gbc align` recovers of a scan that moved, on a core of grains with photon noise.

    python scripts/benchmarks/motion.py [--size 96] [--cases still shaken ...] [--keep FOLDER]

The scanner is that of the paper's rock scan: a cone of 48°, and a helix that fills the cylinder.
"""

import argparse
import json
import tempfile
from pathlib import Path

import grains
import h5py
import numpy as np
import tifffile
from harness import gbc, write_config

TO_AXIS, TO_DETECTOR, WIDTH, HEIGHT = 17.5, 450.5, 12.0, 32.0
PHOTONS = 10_000
CASES = {
    "still": "Nothing",
    "shaken": "The sample shakes by 0.7 voxels",
    "spot": "The spot wanders by 2 voxels",
    "drift": "The sample drifts by 2 voxels, along the beam too",
    "creep": "The sample creeps steadily on its stage, by 4 voxels along each axis",
    "distance": "The source is 5 % farther from the axis than is stated",
    "all": "Shaking, wandering, a source 3 % nearer, an offset of 4 px",
}


def true_vectors(case: str, stage: np.ndarray, pixel: float, voxel: float) -> np.ndarray:
    random, count = np.random.default_rng(1), len(stage)
    to_axis = TO_AXIS * {"distance": 1.05, "all": 0.97}.get(case, 1)
    vectors = grains.cone_vectors(*stage.T, to_axis, TO_DETECTOR, pixel)
    if case in ("shaken", "all"):
        vectors = grains.moved(vectors, 0.7 * voxel * random.normal(size=(count, 3)))
    if case in ("spot", "all"):
        wander = 2 * voxel * grains.wandering(random, count) * [1, 1, 0]
        vectors = grains.moved(vectors, wander, spot=True)
    if case == "drift":
        vectors = grains.moved(vectors, 2 * voxel * grains.wandering(random, count))
    if case == "creep":
        vectors[:, :6] += np.linspace(-2, 2, count)[:, None] * voxel
    if case == "all":
        vectors[:, 3:6] += 4 * vectors[:, 6:9]
    return vectors


def helix(size: int) -> np.ndarray:
    """The angles and heights of a scan for that many voxels a side."""
    count = round(1100 * size / 96)
    a_turn = np.floor(np.sqrt(np.sqrt(3) * np.pi * TO_AXIS * count / HEIGHT)) + 0.618
    return np.outer(np.arange(count) - (count - 1) / 2, [2 * np.pi / a_turn, HEIGHT / count])


def scanned(folder: Path, case: str, size: int, core: grains.Core) -> Path:
    """The config as logged. true.geom, beside it, has the geometry as it was."""
    stage, pixels = helix(size), round(125 * size / 96)
    pixel = 400 / pixels
    settings = {
        "projections": {"path": "frames.tif", "open_beam": PHOTONS},
        "geometry": {
            "source_to_axis": TO_AXIS,
            "source_to_detector": TO_DETECTOR,
            "detector": {"pixel_size": pixel},
            "table": {"path": "stage.csv", "angle_unit": "rad"},
        },
        "volume": {"shape": [size] * 3, "voxel_size": WIDTH / size, "centre": [0, 0, 0]},
        "output": {"path": "tomogram.h5"},
    }
    config = write_config(folder, settings)
    if not (folder / "frames.tif").exists():
        vectors = true_vectors(case, stage, pixel, WIDTH / size)
        np.savetxt(folder / "stage.csv", stage, delimiter=",", header="angle,height", comments="")
        np.savetxt(folder / "true.geom", vectors)
        beam = PHOTONS * np.exp(-core.projected(vectors, (pixels, pixels)))
        tifffile.imwrite(folder / "frames.tif", np.random.default_rng(2).poisson(beam).astype("u2"))
    return config


def measure(config: Path, truth: np.ndarray) -> list[str]:
    seconds = []

    def err_1(config: Path, *settings: str) -> tuple[float, bool]:
        run = gbc("reconstruct --overwrite --json", config, "output.preview=false", *settings)
        seconds.append(run.seconds)
        warned = any("gbc align" in each for each in json.loads(run.stdout)["warnings"])
        with h5py.File(config.with_name("tomogram.h5")) as file:
            return 1000 * float(np.abs(file["entry/data/data"][...] - truth).mean()), warned

    aligned = config.with_name("aligned.yaml")
    aligning = gbc(f"align --json --overwrite --write {aligned}", config)
    found = json.loads(aligning.stdout)
    (before, warned), (after, again) = err_1(config), err_1(aligned)
    true, _ = err_1(config, f"geometry={{vectors: {config.with_name('true.geom')}}}")
    changes = ", ".join(key.removeprefix("geometry.") for key in found["changes"])
    warns = "always" if again else "until aligned" if warned else "no"
    return [
        warns,
        changes or "none",
        *(f"{e:.2f}" for e in (before, after, true)),
        f"{after / true:.3f}",
        f"{aligning.seconds / seconds[0]:.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=96, help="voxels a side")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--keep", type=Path, help="a folder for the scans, to use them again")
    options = parser.parse_args()

    core = grains.packed(5.6, 11, (0.3, 0.75), 6000)
    truth = core.voxelised((options.size,) * 3, WIDTH / options.size)
    print("| What happens | Warns | Changes | As logged | Aligned | True | Ratio | Time |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for case in options.cases:
            config = scanned((options.keep or Path(scratch)) / case, case, options.size, core)
            print("|", " | ".join([CASES[case], *measure(config, truth)]), "|", flush=True)


if __name__ == "__main__":
    main()
