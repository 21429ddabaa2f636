"""Time `gbc reconstruct --follow` behind a scanner that writes each frame in two halves.

    python -m scripts.benchmarks.following FOLDER [--size 192] [--views 2250] [--pace 4]

The scan lasts `pace` times as long as a plain run of the same frames.
"""

import argparse
import io
import json
import shutil
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path

import h5py
import numpy as np
import tifffile

from scripts.benchmarks.harness import gbc, paper_geometry, simulated_once, write_config


def encode_tiff(image: np.ndarray) -> bytes:
    stream = io.BytesIO()
    tifffile.imwrite(stream, image)
    return stream.getvalue()


def write_in_halves(folder: Path, frames: Iterable[np.ndarray], interval: float) -> Iterable[int]:
    """Write a TIFF file every `interval` seconds, and yield its number when it is half written."""
    started = time.perf_counter()
    for number, frame in enumerate(frames):
        data = encode_tiff(frame)
        with (folder / f"view_{number:05d}.tif").open("wb", buffering=0) as file:
            time.sleep(max(started + number * interval - time.perf_counter(), 0))
            file.write(data[: len(data) // 2])
            yield number
            time.sleep(max(started + (number + 0.5) * interval - time.perf_counter(), 0))
            file.write(data[len(data) // 2 :])


def read_tomogram(path: Path) -> np.ndarray:
    with h5py.File(path) as file:
        volume: np.ndarray = file["entry/data/data"][...]
    return volume


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--size", type=int, default=192)
    parser.add_argument("--views", type=int, default=2250)
    parser.add_argument("--pace", type=float, default=4)
    options = parser.parse_args()
    settings = paper_geometry(options.size, options.views)
    simulated = simulated_once(options.folder / "simulated", settings).with_name("scan.h5")
    settings["projections"]["path"] = "frames"
    config, frames = write_config(options.folder, settings), options.folder / "frames"
    plain_path, followed_path = options.folder / "plain.h5", options.folder / "tomogram.h5"
    preview = Path(f"{followed_path}.preview.png")

    def clear() -> None:
        shutil.rmtree(frames, ignore_errors=True)
        frames.mkdir()
        preview.unlink(missing_ok=True)

    def run_plain() -> float:
        return gbc("reconstruct --overwrite", config, f"output.path={plain_path}").seconds

    with h5py.File(simulated) as file:
        stack = file["entry/instrument/detector/data"]
        clear()
        list(write_in_halves(frames, stack, 0))
        before = min(run_plain(), run_plain())  # the first may compile kernels
        clear()
        command = [sys.executable, "-m", "gbc_cli", "reconstruct", "--follow", "--overwrite"]
        previews = set()
        with subprocess.Popen([*command, "--json", config], stdout=subprocess.PIPE) as child:
            for _ in write_in_halves(frames, stack, options.pace * before / options.views):
                if preview.exists():
                    previews.add(preview.stat().st_mtime_ns)
            last_frame = time.perf_counter()
            result = json.loads(child.communicate()[0])
        lag = time.perf_counter() - last_frame
    if child.returncode:
        sys.exit("failed")
    plain, followed = min(before, run_plain()), read_tomogram(followed_path)
    reference = read_tomogram(plain_path)
    difference = np.abs(followed - reference).mean() / reference.max()
    print(f"previews during the scan   {len(previews)}")
    print(f"after the last frame       {lag:.2f} s, which is {lag / plain:.2f} of {plain:.2f} s")
    print(f"mean difference            {100 * difference:.2g} % of the peak")
    print(f"peak memory                {result['peak_memory'] / 2**20:.0f} MiB")
    print(f"warnings                   {len(result['warnings'])}")


if __name__ == "__main__":
    main()
