"""What `gbc align` recovers of a hidden misalignment, and what it costs.

    python scripts/benchmarks/align.py VOLUME.tif [--size 256] [--views 3000] [--photons 10000]

The volume is scanned in the paper's geometry, with photon noise and a crooked detector.
"""

import argparse
import json
import tempfile
from pathlib import Path

import tifffile
from harness import RADIUS, errors, gbc, paper_geometry, write_config

# The horizontal offset in pixels, and the roll in degrees.
HIDDEN = [(8.0, 2.0), (-8.0, 2.0), (2.6, -0.7), (0.0, 0.0)]
LINE_INTEGRAL = 2.0  # through the middle of the volume, roughly


def pose(section: str, offset: float, roll: float) -> list[str]:
    return [f"{section}.offset.horizontal={offset} px", f"{section}.roll={roll} deg"]


def reconstructed(config: Path, *settings: str) -> tuple[float, float]:
    """err_1, and the seconds taken."""
    seconds = gbc("reconstruct --overwrite", config, *settings).seconds
    return errors(config, *settings)["err_1"], seconds


def measure(config: Path, offset: float, roll: float) -> list[str]:
    aligned = config.with_name("aligned.yaml")
    gbc("simulate --overwrite", config, *pose("simulation.misalignment", offset, roll))
    before, _ = reconstructed(config)
    true, seconds = reconstructed(config, *pose("geometry.detector", offset, roll))
    run = gbc(f"align --json --overwrite --write {aligned}", config)
    found = json.loads(run.stdout)
    after, _ = reconstructed(aligned)
    return [
        f"{offset:g} px, {roll:g}°",
        f"{found['horizontal']['value']:.3f} px, {found['roll']['value']:.3f}°",
        f"{before / true:.2f}",
        f"{after / true:.3f}",
        f"{run.seconds / seconds:.1f} ({run.seconds:.0f} s / {seconds:.0f} s)",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("volume", type=Path, help="a TIFF stack")
    parser.add_argument("--size", type=int, default=256, help="voxels a side")
    parser.add_argument("--views", type=int, help="by default 12 for each voxel of --size")
    parser.add_argument("--photons", type=float, default=10_000)
    parser.add_argument("--cases", type=int, default=len(HIDDEN), help="run only the first few")
    options = parser.parse_args()

    settings = paper_geometry(options.size, options.views or 12 * options.size)
    settings["projections"]["values"] = "counts"
    scale = LINE_INTEGRAL / RADIUS / float(tifffile.imread(options.volume).mean())
    phantom = {"path": str(options.volume.resolve()), "scale": scale}
    settings["simulation"] = {"phantom": phantom, "photons": options.photons}

    print("| Hidden | Found | err_1 before / true | err_1 after / true | align / reconstruct |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        config = write_config(Path(folder), settings)
        for offset, roll in HIDDEN[: options.cases]:
            print("|", " | ".join(measure(config, offset, roll)), "|", flush=True)


if __name__ == "__main__":
    main()
