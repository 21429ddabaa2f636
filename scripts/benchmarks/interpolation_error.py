"""What a GPU's texture unit would cost in accuracy, against interpolating in float32.

    python scripts/benchmarks/interpolation_error.py

Needs no GPU: the reference back end is run with its positions rounded as the hardware's are.
"""

import argparse
import logging
import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
from harness import paper_geometry

import gbc_cli
from gbc_cli.backends.reference.sampling import bilinear
from gbc_cli.config.loading import config_from_dict

STEPS_A_PIXEL = {"float32": 2**23, "8-bit weights": 2**8, "nearest pixel": 1}


def rounded(steps: int, image: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    return bilinear(image, np.rint(row * steps) / steps, np.rint(column * steps) / steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=32)
    parser.add_argument("--views", type=int, default=400)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)  # that the paper's box reaches past the support

    print("| Interpolation | err_1 | Largest change, over the peak |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        mapping = paper_geometry(arguments.size, arguments.views)
        config = config_from_dict(mapping | {"compute": {"device": "reference"}}, Path(folder))
        gbc_cli.simulate(config)
        tomograms = []
        for name, steps in STEPS_A_PIXEL.items():
            with patch("gbc_cli.backends.reference.backend.bilinear", partial(rounded, steps)):
                gbc_cli.reconstruct(config, overwrite=True)
            with h5py.File(config.output.path) as file:
                tomograms.append(file["entry/data/data"][...])
            change = np.abs(tomograms[-1] - tomograms[0]).max() / tomograms[0].max()
            err_1 = gbc_cli.evaluate(config, overwrite=True).metrics["err_1"]
            print(f"| {name} | {err_1:.6f} | {change:.1e} |")


if __name__ == "__main__":
    main()
