"""A measured circular scan as its config states it, aligned, and with its rings removed.

    python scripts/benchmarks/measured.py SCAN.yaml PICTURE.png [--compare OTHER.tif]

OTHER.tif is the same volume from other software.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from harness import gbc
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter


def compare(ours: np.ndarray, theirs: np.ndarray) -> None:
    """Within the inscribed cylinder, after a blur of one voxel."""
    side = ours.shape[-1]
    inside = np.hypot(*np.indices((side, side)) - (side - 1) / 2) < side / 2
    a, b = (gaussian_filter(each.astype(float), 1)[:, inside].ravel() for each in (ours, theirs))
    print(
        f"correlation {np.corrcoef(a, b)[0, 1]:.4f}, ratio of the means {a.mean() / b.mean():.4f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("picture", type=Path)
    parser.add_argument("--compare", type=Path)
    parser.add_argument("--slice", type=int, help="by default the middle one")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        aligned, tomogram = Path(folder, "aligned.yaml"), Path(folder, "tomogram.tif")
        output = f"output.path={tomogram}"
        print(gbc(f"align --write {aligned}", options.config, output).stdout)
        steps = {
            "As its author states it": (options.config,),
            "After gbc align": (aligned,),
            "With corrections.rings": (aligned, "corrections.rings=true"),
        }
        volumes = {}
        for name, (config, *settings) in steps.items():
            gbc("reconstruct --overwrite", config, output, *settings)
            volumes[name] = tifffile.imread(tomogram)
            if options.compare:
                print(name, end=": ")
                compare(volumes[name], tifffile.imread(options.compare))

    figure, last = Figure(figsize=(10.5, 3.8), layout="constrained"), volumes[name]
    middle = len(last) // 2 if options.slice is None else options.slice
    low, high = np.quantile(last[middle], [0.01, 0.995])
    for panel, (name, volume) in zip(figure.subplots(1, 3), volumes.items(), strict=True):
        panel.imshow(volume[middle], cmap="gray", vmin=low, vmax=high, origin="lower")
        panel.set_title(name)
        panel.set_axis_off()
    figure.savefig(options.picture, dpi=100)


if __name__ == "__main__":
    main()
