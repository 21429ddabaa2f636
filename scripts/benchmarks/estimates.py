"""The time that --dry-run estimates beside the real one, and a sweep's beside one slice's.

python -m scripts.benchmarks.estimates FOLDER [CONFIG_OF_A_MEASURED_CIRCLE]
"""

import json
import statistics
import sys
from pathlib import Path
from typing import Any

from scripts.benchmarks.harness import gbc, simulated_once


def counts(trajectory: dict[str, Any], pixels: int, shape: list[int]) -> dict[str, Any]:
    """A scan of counts on a detector that is slightly rolled."""
    detector = {"shape": [pixels, pixels], "pixel_size": 200 / pixels, "roll": 0.1}
    return {
        "projections": {"path": "scan.h5", "values": "counts"},
        "geometry": {
            "source_to_axis": 100,
            "source_to_detector": 250,
            "detector": detector,
            "trajectory": trajectory,
        },
        "simulation": {
            "phantom": {
                "ellipsoids": [{"centre": [0, 1, 2], "semi_axes": [22, 25, 28], "value": 0.02}]
            }
        },
        "volume": {"shape": shape, "voxel_size": 68 / shape[1]},
        "output": {"path": "tomogram.h5"},
    }


SCANS = {
    "gbc": counts({"kind": "helix", "views": 3600, "height": 170}, 400, [560, 640, 640]),
    "fdk": counts({"kind": "circle", "views": 900}, 700, [400, 600, 600]),
}


def compare_estimates(folder: Path) -> None:
    for name, mapping in SCANS.items():
        config = simulated_once(folder / name, mapping)
        estimate = json.loads(gbc("reconstruct --dry-run --json", config).stdout)["estimated_time"]
        real = gbc("reconstruct --overwrite", config).seconds
        print(f"{name}: estimated {estimate:.1f} s, took {real:.1f} s, ratio {estimate / real:.2f}")


def compare_sweep(folder: Path, config: Path) -> None:
    output, one_slice = f"output.path={folder / 'slice.h5'}", "volume.shape=[1, null, null]"
    nine_centres = "sweep --vary geometry.detector.offset.horizontal=-4:4:1px"
    ratios = [
        gbc(nine_centres, config, output).seconds
        / gbc("reconstruct --overwrite", config, output, one_slice).seconds
        for _ in range(3)
    ]
    print(f"nine centres take {statistics.median(ratios):.2f} times one slice")


if __name__ == "__main__":
    if len(sys.argv) > 2:
        compare_sweep(*map(Path, sys.argv[1:3]))
    else:
        compare_estimates(Path(sys.argv[1]))
