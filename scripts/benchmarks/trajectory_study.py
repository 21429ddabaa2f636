"""Print err_1 for uneven trajectories and for the sphere, in the paper geometry at 64."""

import tempfile
from pathlib import Path

import numpy as np
from harness import RADIUS, errors, gbc, paper_geometry, write_config

from gbc_cli.geometry.trajectories import even_angle_step, helix, low_discrepancy

SIZE, VIEWS, HEIGHT = 64, 750, 3.84 * RADIUS


def trajectories() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    angles, heights = low_discrepancy(VIEWS, RADIUS, HEIGHT)
    kept = rng.permutation(VIEWS)[: VIEWS * 4 // 5]
    around = np.linspace(0, 2 * np.pi, 1001)

    def crowded(density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        share = np.append(0, np.cumsum(density[:-1]))
        return np.interp(angles, 2 * np.pi * share / share[-1], around), heights

    more_angles, more_heights = low_discrepancy(3 * VIEWS, RADIUS, HEIGHT)
    added = (np.arange(3 * VIEWS) < VIEWS) | (more_angles < np.pi)
    return {
        "low-discrepancy": (angles, heights),
        "even helix": helix(VIEWS, even_angle_step(RADIUS, HEIGHT / VIEWS), HEIGHT / VIEWS),
        "a fifth of the views lost": (angles[kept], heights[kept]),
        "random": (rng.uniform(0, 2 * np.pi, VIEWS), rng.uniform(-0.5, 0.5, VIEWS) * HEIGHT),
        "3 times denser on one side, smoothly": crowded(1 + np.cos(around) / 2),
        "3 times denser on one half, abruptly": crowded(np.where(around < np.pi, 3, 1)),
        "views added to triple one half (1500 in all)": (more_angles[added], more_heights[added]),
    }


def err_1(config: Path, *settings: str) -> str:
    gbc("reconstruct --overwrite", config, *settings, "reconstruction.low_pad.coarse_corners=false")
    return f"{errors(config)['err_1']:.4f}"


def main(folder: Path) -> None:
    mapping = paper_geometry(SIZE, VIEWS)
    del mapping["geometry"]["trajectory"]
    config = write_config(folder, mapping)
    table = f"geometry.table.path={folder / 'stage.csv'}"
    print("| Trajectory | Equal areas | Voronoi areas |")
    for name, (angles, heights) in trajectories().items():
        rows = np.column_stack([np.degrees(angles), heights])
        np.savetxt(folder / "stage.csv", rows, delimiter=",", header="angle,height", comments="")
        gbc("simulate --overwrite", config, table)
        equal, own = (err_1(config, f"reconstruction.view_areas={a}") for a in ("equal", "voronoi"))
        print(f"| {name} | {equal} | {own} |")

    for views in (200, 800, 3200):
        mapping["geometry"]["trajectory"] = {"kind": "sphere", "views": views}
        gbc("simulate --overwrite", write_config(folder, mapping))
        print(f"sphere, {views} views: {err_1(config)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
