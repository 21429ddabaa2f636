"""Every fault at once, from raw counts, mended by alignment and the corrections. Prints Markdown.

    python scripts/benchmarks/all_faults.py docs/images/all-faults.png

The core is of grains in cement, wider than the cone and longer than the scan.
"""

import argparse
import tempfile
from pathlib import Path

import cores
import grains
import h5py
import motion
import numpy as np
import tifffile
from harness import gbc, write_config
from matplotlib.figure import Figure

from gbc_cli.geometry.views import Views

DIAMETER, CEMENT, CONTRAST = 15.0, 0.06, 0.5  # mm, 1/mm, and a share of the grains' value
PHOTONS, DARK = 20_000, 100
MENDED = ["corrections.beam_hardening=auto", f"corrections.sample_diameter={DIAMETER}"]
MENDED += ["corrections.rings=true"]
REFINED = "reconstruction.refine={passes: 2, total_variation: 1}"


def true_vectors(stage: np.ndarray, pixel: float, voxel: float) -> np.ndarray:
    """Those of motion.py's "all", with a drifting sample and a detector rolled by 0.8°."""
    vectors = motion.true_vectors("all", stage, pixel, voxel)
    drift = voxel * grains.wandering(np.random.default_rng(3), len(stage))
    vectors = grains.moved(vectors, drift)
    steps = (vectors[:, 6:9] + 1j * vectors[:, 9:]) * np.exp(1j * np.radians(0.8))
    return np.c_[vectors[:, :6], steps.real, steps.imag]


def scanned(folder: Path, size: int, core: grains.Core, *, faulty: bool) -> Path:
    stage, pixels = motion.helix(size), round(125 * size / 96)
    pixel, voxel, shape = 400 / pixels, motion.WIDTH / size, (pixels, pixels)
    scanner = motion.TO_AXIS, motion.TO_DETECTOR, pixel
    vectors = grains.cone_vectors(*stage.T, *scanner)
    vectors = true_vectors(stage, pixel, voxel) if faulty else vectors
    integrals = CONTRAST * core.projected(vectors, shape)
    integrals += CEMENT * cores.rod(Views.from_rows(vectors, shape), DIAMETER / 2, 100)

    random = np.random.default_rng(2)
    beam = PHOTONS * random.normal(1, 0.05, shape)
    since_the_flats = random.normal(1, 0.004 * faulty, shape)
    beam.flat[random.choice(beam.size, 10 * faulty)] = 0
    light = (
        beam * since_the_flats * np.exp(-(cores.two_energies(integrals) if faulty else integrals))
    )
    settings = {
        "projections": {"path": "frames.tif", "flats": "flats.tif", "darks": "darks.tif"},
        "geometry": {
            "source_to_axis": motion.TO_AXIS,
            "source_to_detector": motion.TO_DETECTOR,
            "detector": {"pixel_size": pixel},
            "table": {"path": "stage.csv", "angle_unit": "rad"},
        },
        "volume": {"shape": [size * 5 // 6] * 3, "voxel_size": voxel, "centre": [0, 0, 0]},
        "output": {"path": "tomogram.h5"},
    }
    config = write_config(folder, settings)
    np.savetxt(folder / "stage.csv", stage, delimiter=",", header="angle,height", comments="")
    stacks = {"frames": light, "flats": np.tile(beam, (40, 1, 1)), "darks": np.zeros((40, *shape))}
    for name, mean in stacks.items():
        tifffile.imwrite(folder / f"{name}.tif", random.poisson(mean + DARK).astype("u2"))
    return config


def reconstructed(config: Path, *settings: str) -> np.ndarray:
    gbc("reconstruct --overwrite", config, *settings)
    with h5py.File(config.with_name("tomogram.h5")) as file:
        return np.asarray(file["entry/data/data"])


def tomograms(folder: Path, size: int, core: grains.Core) -> dict[str, np.ndarray]:
    config = scanned(folder / "faulty", size, core, faulty=True)
    aligned = config.with_name("aligned.yaml")
    found = {"As logged": reconstructed(config)}
    print(gbc(f"align --overwrite --write {aligned}", config).stdout)
    return found | {
        "Aligned": reconstructed(aligned),
        "And corrected": reconstructed(aligned, *MENDED),
        "And refined": reconstructed(aligned, *MENDED, REFINED),
        "Without the faults": reconstructed(
            scanned(folder / "sound", size, core, faulty=False), MENDED[1]
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path)
    parser.add_argument("--size", type=int, default=96, help="voxels in 12 mm")
    parser.add_argument("--keep", type=Path, help="a folder for the scans")
    options = parser.parse_args()

    size, core = options.size, grains.packed(DIAMETER / 2 - 0.2, 44, (0.4, 0.9), 8000)
    with tempfile.TemporaryDirectory() as scratch:
        found = tomograms(options.keep or Path(scratch), size, core)
    truth = CEMENT + CONTRAST * core.voxelised(found["Aligned"].shape, motion.WIDTH / size)
    inside = np.hypot(*np.indices(truth.shape[1:]) - (len(truth) - 1) / 2) < len(truth) / 2

    figure = Figure(figsize=(13, 3.2), layout="constrained")
    print("| Step | Level | err_1 at the right level, 10⁻³/mm |\n|---|---|---|")
    for panel, (name, volume) in zip(figure.subplots(1, len(found)), found.items(), strict=True):
        level = volume[:, inside].mean() / truth[:, inside].mean()
        error = 1000 * np.abs(volume / level - truth)[:, inside].mean()
        print(f"| {name} | {level:.3f} | {error:.2f} |")
        image = np.where(inside, volume[len(volume) // 2] / level, np.nan)
        panel.imshow(image, cmap="gray", vmin=0.03, vmax=0.14, origin="lower")
        panel.set_title(f"{name}\nerr_1 {error:.1f} × 10⁻³/mm")
        panel.set_axis_off()
    figure.savefig(options.picture, dpi=100)


if __name__ == "__main__":
    main()
