"""Time RTK, for the other benchmarks to compare with. Prints JSON.

It needs only `itk-rtk` (1.8 GB), so it can live in an environment of its own:

    python scripts/benchmarks/rtk_baseline.py backproject PROBLEM.npz --threads 2
    python scripts/benchmarks/rtk_baseline.py fdk PROBLEM.npz
    python scripts/benchmarks/rtk_baseline.py conjugate-gradient FOLDER --voxel 2.25
    python scripts/benchmarks/rtk_baseline.py conjugate-gradient PROBLEM.npz
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import itk
import numpy as np
from itk import RTK as rtk


def centred_image(values: np.ndarray, spacing: list[float]) -> Any:
    image = itk.image_from_array(np.ascontiguousarray(values, np.float32))
    image.SetSpacing(spacing)
    image.SetOrigin([-(n - 1) / 2 * s for n, s in zip(values.shape[::-1], spacing, strict=True)])
    return image


def scanner(problem: Any) -> Any:
    geometry = rtk.ThreeDCircularProjectionGeometry.New()
    distances = float(problem["source_to_axis"]), float(problem["source_to_detector"])
    for angle, height in zip(problem["angles"].tolist(), problem["heights"].tolist(), strict=True):
        geometry.AddProjection(*distances, np.degrees(angle), 0.0, height, 0.0, 0.0, 0.0, height)
    return geometry


def fdk(arguments: argparse.Namespace) -> dict[str, Any]:
    """Seconds for the FDK filter on frames in memory. Its volume is saved as PROBLEM.npy."""
    problem = np.load(arguments.path)
    pixel, voxel, (nz, ny, nx) = float(problem["pixel"]), float(problem["voxel"]), problem["shape"]
    method = rtk.FDKConeBeamReconstructionFilter[itk.Image[itk.F, 3]].New()
    method.SetInput(0, centred_image(np.zeros((ny, nz, nx)), [voxel] * 3))
    method.SetInput(1, centred_image(problem["frames"][:, ::-1], [pixel, pixel, 1.0]))
    method.SetGeometry(scanner(problem))
    started = time.perf_counter()
    method.Update()
    seconds = time.perf_counter() - started
    # RTK turns about y: its (x, y, z) is our (x, z, −y).
    volume = itk.array_from_image(method.GetOutput())[::-1].transpose(1, 0, 2)
    np.save(arguments.path.with_suffix(".npy"), volume)
    return {"seconds": seconds}


def backproject(arguments: argparse.Namespace) -> dict[str, Any]:
    """Seconds a view for each of RTK's two voxel-driven backprojectors."""
    problem = np.load(arguments.path)
    pixel, voxel, frames = float(problem["pixel"]), float(problem["voxel"]), problem["frames"]
    image = itk.Image[itk.F, 3]

    seconds = {}
    for name in ("BackProjectionImageFilter", "FDKBackProjectionImageFilter"):
        projector = getattr(rtk, name)[image, image].New()
        projector.SetInput(0, centred_image(np.zeros([int(problem["size"])] * 3), [voxel] * 3))
        projector.SetInput(1, centred_image(frames, [pixel, pixel, 1.0]))
        projector.SetGeometry(scanner(problem))
        started = time.perf_counter()
        projector.Update()
        seconds[name] = (time.perf_counter() - started) / len(frames)
        assert itk.array_view_from_image(projector.GetOutput()).any()
    return seconds


def open_scan(arguments: argparse.Namespace) -> tuple[Any, Any, np.ndarray, float]:
    """The geometry, projections, truth and voxel size, from a problem or from RTK's own files."""
    if arguments.path.suffix == ".npz":
        problem = np.load(arguments.path)
        pixel = float(problem["pixel"])
        projections = centred_image(problem["frames"][:, ::-1], [pixel, pixel, 1.0])
        return scanner(problem), projections, problem["truth"], float(problem["voxel"])
    reader = rtk.ThreeDCircularProjectionGeometryXMLFileReader.New()
    reader.SetFilename(str(arguments.path / "geometry.xml"))
    reader.GenerateOutputInformation()
    projections = itk.imread(str(arguments.path / "projections.mha"), itk.F)
    truth = itk.array_from_image(itk.imread(str(arguments.path / arguments.truth)))
    return reader.GetOutputObject(), projections, truth, arguments.voxel


def conjugate_gradient(arguments: argparse.Namespace) -> dict[str, Any]:
    """err_1 and time after each iteration."""
    geometry, projections, truth, voxel = open_scan(arguments)
    ones = itk.image_from_array(np.ones_like(itk.array_view_from_image(projections)))
    ones.CopyInformation(projections)
    # RTK turns about y: its (x, y, z) is our (x, z, −y).
    truth = truth.transpose(1, 0, 2)[::-1]

    solver = rtk.ConjugateGradientConeBeamReconstructionFilter[itk.Image[itk.F, 3]].New()
    solver.SetInput(0, centred_image(np.zeros_like(truth), [voxel] * 3))
    solver.SetInput(1, projections)
    solver.SetInput(2, ones)
    solver.SetGeometry(geometry)
    solver.SetNumberOfIterations(arguments.iterations)
    solver.SetDisableDisplacedDetectorFilter(True)
    solver.SetBackProjectionFilter(arguments.backprojector)
    rows: list[dict[str, float]] = []

    def record() -> None:
        seconds = time.perf_counter() - started
        volume = itk.array_view_from_image(solver.GetOutput(), update=False)
        error = float(np.abs(volume - truth).mean())
        clipped = float(np.abs(volume.clip(0) - truth).mean())
        rows.append({"seconds": seconds, "err_1": error, "err_1_clipped": clipped})

    solver.AddObserver(itk.IterationEvent(), record)
    started = time.perf_counter()
    solver.Update()
    assert len(rows) == arguments.iterations
    return {"conjugate_gradient": rows}


def main() -> None:
    tasks = {"backproject": backproject, "fdk": fdk, "conjugate-gradient": conjugate_gradient}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("path", type=Path)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--truth", default="truth.tif")
    parser.add_argument("--voxel", type=float, default=2.25)
    parser.add_argument("--iterations", type=int, default=20)
    parser.add_argument("--backprojector", type=int, default=0, help="0 voxel-driven, 1 Joseph")
    arguments = parser.parse_args()
    itk.MultiThreaderBase.SetGlobalMaximumNumberOfThreads(arguments.threads)
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(arguments.threads)
    print(json.dumps(tasks[arguments.task](arguments)))


if __name__ == "__main__":
    main()
