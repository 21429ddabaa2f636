"""The very blocks of docs/recipes.md, run on tiny scans."""

import csv
import re
import shlex
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import tifffile
from matplotlib import pyplot as plt

import gbc_cli
from gbc_cli.cli.app import main

PAGE = Path(__file__).resolve().parents[2] / "docs" / "recipes.md"
# x, y, z, radius and attenuation. The first is the solid, and the others are inside it.
BALLS = np.array(
    [[0.4, -0.3, 0, 2.0, 0.1], [1.3, 0.3, 0.1, 0.6, 0.15], [-0.5, -1.1, -0.3, 0.45, 0.2]]
)
OFFSET = 1.5  # pixels, which the recipe's config does not state


def run_recipe(heading):
    """Run a recipe's blocks in order, and return the variables that its Python leaves."""
    text = PAGE.read_text(encoding="utf-8").partition(f"\n## {heading}")[2].partition("\n## ")[0]
    blocks, variables = re.findall(r"^```(\w+)\n(.*?)^```$", text, re.MULTILINE | re.DOTALL), {}
    assert blocks
    for language, block in blocks:
        if language == "yaml":  # whose first line names its file
            Path(block.splitlines()[0].removeprefix("# ")).write_text(block, encoding="utf-8")
        elif language == "python":
            exec(block, variables)
        else:
            for line in block.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                with pytest.raises(SystemExit) as stopped:
                    main(arguments)
                assert (program, stopped.value.code) == ("gbc", 0), line
    return variables


def write_circle(folder, scale=1.0):
    """Write the counts of the balls, enlarged by `scale`, from their exact chords."""
    folder.mkdir(parents=True)
    up, right = np.mgrid[15.5:-16:-1, -23.5:24] * 0.5
    right += 0.5 * OFFSET
    for view, angle in enumerate(np.radians(np.arange(0, 360, 4))):
        inward = np.array([-np.sin(angle), np.cos(angle), 0])
        across = np.array([np.cos(angle), np.sin(angle), 0])
        rays = 120 * inward + right[..., None] * across + up[..., None] * [0, 0, 1]
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        integrals = 0
        for *centre, radius, value in BALLS * [scale, scale, scale, scale, 1]:
            misses = np.linalg.norm(np.cross(rays, centre + 40 * inward), axis=-1)
            integrals += 2 * value * np.sqrt(np.maximum(radius**2 - misses**2, 0))
        counts = 100 + 20000 * np.exp(-integrals)
        tifffile.imwrite(folder / f"view_{view:03d}.tif", counts.round().astype(np.uint16))
    for name, level in (("flat", 20100), ("dark", 100)):
        tifffile.imwrite(folder / f"{name}.tif", np.full(up.shape, level, np.uint16))


@pytest.fixture(scope="module")
def first_recipe(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recipes")
    write_circle(folder / "tooth")
    with chdir(folder):
        run_recipe("A measured circle")
    return folder


@pytest.fixture
def after_first_recipe(first_recipe, monkeypatch):
    monkeypatch.chdir(first_recipe)


def test_a_measured_circle(after_first_recipe):
    assert tifffile.imread("slices/slice_00000.tif").dtype == np.uint16
    assert Path("slices.preview.png").exists()
    with gbc_cli.open_tomogram("slices") as tomogram:
        for x, y, z, _, added in BALLS[1:]:
            axes = zip((tomogram.z, tomogram.y, tomogram.x), (z, y, x), strict=True)
            index = tuple(int(np.abs(axis - place).argmin()) for axis, place in axes)
            assert tomogram[index] == pytest.approx(0.1 + added, rel=0.05)


def test_a_tall_core(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_recipe("A tall core")
    printed = capsys.readouterr()
    assert re.search(r"method +GBC", printed.out) and "warning" not in printed.err
    with gbc_cli.open_tomogram("core.nrrd") as tomogram:
        assert np.ptp(tomogram.z) > 23 and np.ptp(tomogram.x) > 10


def test_twenty_samples(after_first_recipe):
    scales = [0.8, 1.1]
    for number, scale in enumerate(scales):
        write_circle(Path(f"samples/{number:02d}"), scale)
    for number in range(2, 20):
        shutil.copytree(f"samples/{number % 2:02d}", f"samples/{number:02d}")
    Path("samples/07/view_040.tif").unlink()

    run_recipe("Twenty samples")
    _, *rows = csv.reader(Path("results.csv").read_text().splitlines())
    _, volume, remark = rows.pop(7)
    assert len(rows) == 19 and not volume and "view_040.tif is missing" in remark
    for name, volume, remark in rows:
        radius = BALLS[0, 3] * scales[int(name) % 2]
        assert float(volume) == pytest.approx(4 / 3 * np.pi * radius**3, rel=0.03)
        assert not remark


def test_a_notebook(after_first_recipe):
    plt.switch_backend("agg")
    variables = run_recipe("A notebook")
    plt.close()
    attenuation = BALLS[:, 4] @ (4 / 3 * np.pi * BALLS[:, 3] ** 3)
    for name in ("volume", "least_squares"):
        assert variables[name].sum() * 0.2**3 == pytest.approx(attenuation, rel=0.03)
