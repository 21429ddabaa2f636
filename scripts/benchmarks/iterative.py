"""The figures of the iterative method.

python -m scripts.benchmarks.iterative phantoms PICTURE.png
python -m scripts.benchmarks.iterative measured FOLDER PICTURE.png
python -m scripts.benchmarks.iterative speed --rtk PYTHON

FOLDER holds the measured scans molar and htc2022. PYTHON is an interpreter that has `itk-rtk`.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage

import gbc_cli
from gbc_cli.backends.cpu.backend import CpuBackend
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.scanner import Scanner
from gbc_cli.geometry.views import Views
from gbc_cli.phantoms.ellipsoids import Ellipsoids
from scripts.benchmarks.harness import gbc, write_config
from scripts.benchmarks.stacked import GRID, OBJECTS, PIXEL, R

HEAD = OBJECTS["Shepp-Logan"]
FIELD_RADIUS = R * np.sin(np.arctan(44 * PIXEL / (2.5 * R)))
BEADS = np.array([[12, 5, 3], [-9, 14, -4], [-15, -8, 6], [4, -16, -7], [0, 2, 0]])  # x, y, z


def iterate(phantom: Ellipsoids, views: Views, **refine: float) -> np.ndarray:
    return gbc_cli.reconstruct_arrays(
        CpuBackend(2).project_ellipsoids(phantom.as_rows(), views, 2),
        views.as_rows(),
        shape=GRID.shape,
        voxel_size=GRID.spacing[0],
        centre=(0, 0, 0),
        reconstruction={"method": "iterative", "refine": refine},
    )


def draw(pictures: dict[str, np.ndarray], path: Path) -> None:
    figure = Figure(figsize=(3.2 * len(pictures), 3.5), layout="constrained")
    for panel, (name, picture) in zip(
        figure.subplots(1, len(pictures)), pictures.items(), strict=True
    ):
        panel.imshow(picture, cmap="gray", vmin=0, vmax=np.quantile(picture, 0.998), origin="lower")
        panel.set_title(name)
        panel.set_axis_off()
    figure.savefig(path, dpi=100)


def phantoms(arguments: argparse.Namespace, folder: Path) -> None:
    """Shepp-Logan from few views and from a limited angle, and beads by laminography."""
    inside, truth = np.hypot(*GRID.mesh()[1:])[0] <= FIELD_RADIUS, HEAD.voxelised(GRID)
    scanner, pictures = Scanner(R, 2.5 * R, (PIXEL, PIXEL), (124, 88)), {}
    for count, arc in ((30, 360), (60, 120)):
        name = f"{count} views over {arc}°"
        views = scanner.on_cylinder(np.radians(np.arange(count) * arc / count), np.zeros(count))
        for strength, passes in ((0, 20), (0, 80), (1, 20), (1, 80)):
            found = iterate(HEAD, views, passes=passes, total_variation=strength)
            error = np.abs(found - truth)[:, inside].mean()
            print(f"{name}, total variation {strength}, {passes} passes: err_1 {error:.4f}")
        pictures[name] = found[32]

    scanner, count = Scanner(R, 2.5 * R, (PIXEL, PIXEL), (88, 88)), len(BEADS)
    views = scanner.on_sphere(np.radians(np.arange(0, 360, 6)), np.radians(np.full(60, 35)))
    beads = Ellipsoids(BEADS, np.full((count, 3), 2.5), np.zeros(count), np.ones(count))
    found = iterate(beads, views, passes=20, total_variation=1)
    labels, seen = ndimage.label(found > 0.5)
    places = np.array(ndimage.center_of_mass(found, labels, range(1, seen + 1)))
    places = (GRID.origin + places * GRID.spacing)[:, ::-1]
    off = np.linalg.norm(places - BEADS[:, None], axis=2).min(axis=1).max() / GRID.spacing[0]
    print(f"laminography at 35°: {seen} of {count} beads, at most {off:.2f} voxels out of place")
    pictures["laminography, along y"] = found.max(axis=1)
    draw(pictures, arguments.picture)


def reconstructed(config: Path, *settings: str) -> np.ndarray:
    output = config.with_name("tomogram.tif")
    run = gbc("reconstruct --overwrite", config, f"output.path={output}", *settings)
    print(f"{' '.join(settings) or 'as configured'}: {run.seconds:.1f} s")
    return tifffile.imread(output)


def molar(data: Path, folder: Path) -> dict[str, np.ndarray]:
    config = {
        "projections": {"path": str(data / "projections"), "open_beam": 240},
        "geometry": {
            "source_to_axis": 100,
            "source_to_detector": 364,
            "detector": {"pixel_size": 0.75},
            "trajectory": {"kind": "circle", "angle_step": "0.6 deg"},
        },
        "output": {"path": "tomogram.tif"},
    }
    aligned = folder / "aligned.yaml"
    gbc(f"align --write {aligned}", write_config(folder, config))
    whole = reconstructed(aligned)
    few, method = "projections.views={step: 8}", "reconstruction.method=iterative"
    volumes = {
        "FDK, 50 views": reconstructed(aligned, few),
        "iterative": reconstructed(aligned, few, method),
        "with total variation": reconstructed(aligned, few, method, denoising(1)),
    }
    for name, volume in volumes.items():
        change = volume - whole
        print(
            f"{name}: from the whole scan's FDK by {np.abs(change).mean():.5f} on average,", end=" "
        )
        print(f"r.m.s. {np.sqrt(np.mean(change**2)):.5f}; level {volume.sum() / whole.sum():.3f}")
    return {
        name: each[len(each) // 2] for name, each in {"FDK, 400 views": whole, **volumes}.items()
    }


def denoising(strength: float) -> str:
    return f"reconstruction.refine.total_variation={strength}"


def otsu_threshold(values: np.ndarray) -> float:
    counts, edges = np.histogram(values, 256)
    below, sums = counts.cumsum()[:-1], (counts * edges[:-1]).cumsum()
    spread = (sums[-1] * below / values.size - sums[:-1]) ** 2 / (below * (values.size - below))
    return float(edges[spread.argmax() + 1])


def helsinki(data: Path, folder: Path) -> dict[str, np.ndarray]:
    """The segmentation's pose is not stated, so the best of its eight is taken."""
    segmented = np.asarray(Image.open(data / "segmented.png").convert("L")) > 127
    poses = [np.rot90(each, turns) for each in (segmented, segmented.T) for turns in range(4)]
    config, pictures = folder / "htc.yaml", {}
    config.write_text((data / "scan.yaml").read_text())
    common = f"projections.path={data / 'sinogram.tif'}", "reconstruction.method=iterative"
    for strength in (0, 1):
        found = reconstructed(config, *common, denoising(strength)).reshape(segmented.shape)
        solid = (found > otsu_threshold(found)).ravel()
        scores = [np.corrcoef(solid, pose.ravel())[0, 1] for pose in poses]
        print(f"htc2022, total variation {strength}: Matthews correlation {max(scores):.3f}")
        pictures[f"60°, total variation {strength}"] = found
    return {**pictures, "segmented": poses[int(np.argmax(scores))] * 1.0}


def measured(arguments: argparse.Namespace, folder: Path) -> None:
    data = arguments.data.resolve()
    pictures = helsinki(data / "htc2022", folder) | molar(data / "molar", folder)
    draw(pictures, arguments.picture)


def speed(arguments: argparse.Namespace, folder: Path) -> None:
    """Shepp-Logan from 45 views. gbc is timed as a whole command, and RTK's solver alone."""
    size, angles = arguments.size, np.radians(np.arange(0, 360, 8))
    grid, pixel = Grid.centred([size] * 3, 0.66 * R / size), PIXEL * 64 / size
    shape = 96 * size // 64, 88 * size // 64
    views = Scanner(R, 2.5 * R, (pixel, pixel), shape).on_cylinder(angles, 0 * angles)
    frames, truth = CpuBackend(2).project_ellipsoids(HEAD.as_rows(), views, 2), HEAD.voxelised(grid)
    tifffile.imwrite(folder / "frames.tif", frames)
    np.savetxt(folder / "vectors.geom", views.as_rows())
    config: dict[str, Any] = {
        "projections": {"path": "frames.tif", "values": "line_integrals"},
        "geometry": {"vectors": "vectors.geom"},
        "volume": {"shape": [size] * 3, "voxel_size": grid.spacing[0], "centre": [0, 0, 0]},
        "reconstruction": {"method": "iterative"},
        "output": {"path": "tomogram.tif", "preview": False},
        "compute": {"device": "cpu", "threads": arguments.threads},
    }
    path = write_config(folder, config)
    for passes in arguments.passes:
        error = np.abs(reconstructed(path, f"reconstruction.refine.passes={passes}") - truth).mean()
        print(f"  err_1 {error:.4f}", flush=True)
    if not arguments.rtk:
        return

    problem = folder / "problem.npz"
    distances = {"source_to_axis": R, "source_to_detector": 2.5 * R}
    sizes = {"pixel": pixel, "voxel": grid.spacing[0]}
    np.savez(
        problem, frames=frames, truth=truth, angles=angles, heights=0 * angles, **distances, **sizes
    )
    command = [arguments.rtk, Path(__file__).with_name("rtk_baseline.py"), "conjugate-gradient"]
    command += [problem, f"--threads={arguments.threads}", f"--iterations={arguments.iterations}"]
    for number, row in enumerate(
        json.loads(subprocess.check_output(command))["conjugate_gradient"]
    ):
        print(f"RTK, {number + 1} iterations: {row['seconds']:.1f} s, err_1 {row['err_1']:.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    tasks = parser.add_subparsers(required=True)
    task = tasks.add_parser("phantoms")
    task.add_argument("picture", type=Path)
    task.set_defaults(run=phantoms)
    task = tasks.add_parser("measured")
    task.add_argument("data", type=Path)
    task.add_argument("picture", type=Path)
    task.set_defaults(run=measured)
    task = tasks.add_parser("speed")
    task.add_argument("--rtk", metavar="PYTHON")
    task.add_argument("--size", type=int, default=256)
    task.add_argument("--threads", type=int, default=2)
    task.add_argument("--passes", type=int, nargs="*", default=[1, 2, 3, 5])
    task.add_argument("--iterations", type=int, default=30, help="of RTK")
    task.set_defaults(run=speed)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        arguments.run(arguments, Path(folder))


if __name__ == "__main__":
    main()
