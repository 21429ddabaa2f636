"""Test the CUDA back end on a real GPU, and time it against the CPU.

    python scripts/benchmarks/gpu.py

Needs the `test-cuda` extra, and at the default size 5 GB in the temporary folder.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
from harness import errors, gbc, paper_geometry, write_config

from gbc_cli.backends.cuda.devices import NoGpu, count_gpus
from gbc_cli.backends.selfcheck import TOLERANCE

TESTS = Path(__file__).resolve().parents[2] / "tests" / "backends" / "cuda"
CASES = {"direct": [], "one pass of refinement": ["reconstruction.refine.passes=1"]}


def measure(config: Path, *settings: str) -> tuple[float, float, np.ndarray]:
    """The seconds of a whole warm command, err_1, and the tomogram."""
    seconds = min(gbc("reconstruct --overwrite", config, *settings).seconds for _ in range(2))
    with h5py.File(config.with_name("tomogram.h5")) as file:
        tomogram = file["entry/data/data"][...]
    return seconds, errors(config, *settings)["err_1"], tomogram


def compare(config: Path) -> bool:
    """Prints a table, and says whether the two devices agree."""
    print("| Case | CPU, s | GPU, s | Ratio | err_1, CPU | err_1, GPU | Difference over the peak |")
    print("|---" * 7 + "|")
    differences = []
    for case, settings in CASES.items():
        cpu_time, cpu_error, expected = measure(config, "compute.device=cpu", *settings)
        gpu_time, gpu_error, actual = measure(config, "compute.device=cuda", *settings)
        differences.append(np.abs(actual - expected).max() / expected.max())
        print(
            f"| {case} | {cpu_time:.1f} | {gpu_time:.1f} | {cpu_time / gpu_time:.1f} "
            f"| {cpu_error:.5f} | {gpu_error:.5f} | {differences[-1]:.1e} |"
        )
    return all(difference < TOLERANCE for difference in differences)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--views", type=int, default=3000)
    parser.add_argument("--skip-tests", action="store_true")
    arguments = parser.parse_args()
    try:
        count_gpus()
    except NoGpu as reason:  # the tests would pass on the stand-in
        sys.exit(f"there is no GPU to measure: {reason}")

    checks = [["gbc_cli", "doctor"]] + [["pytest", "-q", str(TESTS)]] * (not arguments.skip_tests)
    failed = [check[0] for check in checks if subprocess.call([sys.executable, "-m", *check])]
    with tempfile.TemporaryDirectory() as folder:
        config = write_config(Path(folder), paper_geometry(arguments.size, arguments.views))
        gbc("simulate", config, "compute.device=cuda")
        failed += ["the comparison with the CPU"] * (not compare(config))
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
