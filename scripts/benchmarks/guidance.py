"""Whether align, reconstruct and evaluate tell the truth about the geometry of measured scans.

    python -m scripts.benchmarks.guidance FOLDER_OF_MEASURED_SCANS [NAME ...]

Each scan is aligned and reconstructed, which must give no warning about its geometry. Then one
fault at a time goes into the aligned config: align must correct it, reconstruct must warn of it,
and evaluate must call the geometry wrong. The exit status is 1 if any of that fails.
"""

import argparse
import logging
import tempfile
from pathlib import Path

import gbc_cli
from gbc_cli.commands.align import align_file

NAMES = ("bones", "cylinder", "denture", "molar")
# The molar has no config, and comes from the scanner of the bones.
MOLAR = ["projections.open_beam=240", "geometry.trajectory.angle_step=0.6 deg"]
OFFSET, STEP = "geometry.detector.offset.horizontal", "geometry.trajectory.angle_step"
DIRECTION = "geometry.reverse_rotation"


def open_measured(folder: Path, name: str) -> tuple[Path, list[str]]:
    """The config of a measured scan, and the overrides that it needs."""
    if name == "molar":
        frames = f"projections.path={folder / name / 'projections'}"
        return folder / "bones" / "scan.yaml", [frames, *MOLAR]
    return folder / name / "scan.yaml", []


def geometry_warnings(warnings: list[str]) -> list[str]:
    """Those of the warnings that send the user to align."""
    return [text for text in warnings if "gbc align" in text]


def check_scan(folder: Path, name: str, work: Path) -> bool:
    """Print a line for the aligned scan and for each fault. Return whether all is well."""
    config, overrides = open_measured(folder, name)
    overrides += [f"output.path={work / 'tomogram.h5'}", "output.preview=false"]
    aligned = work / f"{name}.yaml"
    found = align_file(config, overrides, aligned)
    assert found.angle_step
    offset, step = found.detector["offset.horizontal"].value, found.angle_step.value
    is_reversed = found.senses["reverse_rotation"].value
    print(f"{name}: align changes {found.changes}")
    faults = {
        "none": [],
        "direction reversed": [f"{DIRECTION}={not is_reversed}"],
        "step +5 %": [f"{STEP}={1.05 * step} deg"],
        "step -5 %": [f"{STEP}={0.95 * step} deg"],
        "centre +3 px": [f"{OFFSET}={offset + 3} px"],
        "centre -3 px": [f"{OFFSET}={offset - 3} px"],
    }
    passed = True
    for fault, settings in faults.items():
        faulty = gbc_cli.load_config(aligned, settings)
        again = gbc_cli.align(faulty)
        assert again.angle_step
        offset_error = again.detector["offset.horizontal"].value - offset
        step_error = again.angle_step.value / step - 1
        allowed = 2 * again.angle_step.uncertainty / step  # what align itself claims
        is_corrected = abs(offset_error) < 0.5 and abs(step_error) < min(allowed, 0.02)
        is_corrected &= again.senses["reverse_rotation"].value == is_reversed
        warns = bool(geometry_warnings(gbc_cli.reconstruct(faulty, overwrite=True).warnings))
        report = gbc_cli.evaluate(faulty, overwrite=True).metrics
        is_right = is_corrected and warns == (report["resolution"] is None) == bool(settings)
        passed &= is_right
        print(
            f"  {fault:19} {'ok' if is_right else 'FAILS':5}  align ends {offset_error:+.2f} px, "
            f"{step_error:+.2%} off; reconstruct {'warns' if warns else 'is silent'}; evaluate: "
            f"{' and '.join(report['geometry_faults']) or 'no fault'}",
            flush=True,
        )
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=NAMES)
    arguments = parser.parse_args()
    logging.getLogger().addHandler(logging.NullHandler())  # the warnings are counted, not shown
    with tempfile.TemporaryDirectory() as work:
        passed = [check_scan(arguments.folder, name, Path(work)) for name in arguments.names]
    raise SystemExit(not all(passed))


if __name__ == "__main__":
    main()
