"""No command writes over a file that its config reads, whichever way the config names it."""

import h5py
import numpy as np
import pytest
import tifffile
import yaml
from PIL import Image, PngImagePlugin

from gbc_cli.cli.app import main
from gbc_cli.config.output import Output
from gbc_cli.geometry.grid import Grid
from gbc_cli.geometry.support import Support
from tests.tomograms import write_tomogram

VIEWS = 24
FRAME = np.full((10, 16), 200, np.uint8)
CONFIG = {
    "projections": {"path": "png/p*.png", "flats": "flat.tif", "values": "counts"},
    "geometry": {
        "source_to_axis": 60,
        "source_to_detector": 180,
        "detector": {"pixel_size": 3, "shape": list(FRAME.shape)},
        "table": {"path": "stage.csv"},
    },
    "evaluation": {"reference": "truth.tif"},
    "output": {"path": "t.h5"},
}
LINKED = "projections.path=master.h5 projections.dataset=/frames"


@pytest.fixture
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "png").mkdir()
    software = PngImagePlugin.PngInfo()
    software.add_text("Software", "Matplotlib")  # as in our own figures
    for view in range(VIEWS):
        Image.fromarray(FRAME).save(f"png/p{view}.png", pnginfo=software)
    tifffile.imwrite("flat.tif", FRAME + 20)
    angles = "".join(f"{15 * view}\n" for view in range(VIEWS))
    (tmp_path / "stage.csv").write_text(f"angle\n{angles}")
    with h5py.File("part.h5", "w") as part, h5py.File("master.h5", "w") as master:
        part["frames"] = np.stack([FRAME] * VIEWS)
        master["frames"] = h5py.ExternalLink("part.h5", "frames")
    volume = np.ones((2, 5, 6), np.float32)
    tifffile.imwrite("truth.tif", volume)
    output = Output(path=tmp_path / "t.h5", preview=False)
    write_tomogram(output, volume, Grid.centred(volume.shape, 1), Support((0, 0, 0), 9, 9))
    (tmp_path / "link.png").symlink_to("png/p3.png")
    (tmp_path / "scan.yaml").write_text(yaml.safe_dump(CONFIG))
    return tmp_path


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def run(command, settings):
    overrides = [word for setting in settings.split() for word in ("--set", setting)]
    with pytest.raises(SystemExit) as stopped:
        main([*command.split(), "scan.yaml", "--overwrite", *overrides])
    return stopped.value.code


@pytest.mark.parametrize(
    ("command", "settings"),
    [
        ("evaluate", "evaluation.figure=png/p3.png"),
        ("evaluate", "evaluation.figure=png/p3.png projections.path=png"),
        ("evaluate", "evaluation.figure=link.png"),
        ("evaluate", "evaluation.figure=png/../png/p3.png"),
        ("evaluate", "evaluation.report=stage.csv"),
        ("evaluate", "evaluation.report=t.h5"),
        ("evaluate", "evaluation.report=scan.yaml"),
        ("evaluate", f"evaluation.report=part.h5 {LINKED}"),
        ("plan", "plan.figure=png/p3.png"),
        ("plan", "plan.table=flat.tif"),
        ("align --write stage.csv", ""),
        ("align --write png/p3.png", ""),
        ("reconstruct", "output.path=flat.tif"),
        ("reconstruct", "output.path=truth.tif"),
        ("reconstruct", "output.path=png"),
        ("reconstruct", f"output.path=part.h5 {LINKED}"),
        ("simulate", "projections.path=truth.tif"),
        ("simulate", "projections.path=new.h5 projections.darks=t.h5"),
    ],
)
def test_an_output_that_is_an_input_is_refused(scan, capsys, command, settings):
    before = contents(scan)
    assert run(command, settings) == 2
    error = capsys.readouterr().err
    assert "is an input" in error or "is a config" in error
    assert contents(scan) == before


def test_our_own_slices_are_kept_when_they_are_the_reference(scan, capsys):
    assert run("reconstruct", "output.path=slices") == 0
    assert run("reconstruct", "output.path=slices evaluation.reference=slices/*.tif") == 2
    assert "is an input" in capsys.readouterr().err


def test_a_preview_gives_way_to_an_input_of_its_name(scan, capsys):
    Image.fromarray(FRAME + 20).save(flat := scan / "t.h5.preview.png")
    before = flat.read_bytes()
    assert run("reconstruct", f"projections.flats={flat.name}") == 0
    assert "no preview" in capsys.readouterr().err and flat.read_bytes() == before


def test_a_tomogram_among_the_frames_can_be_written_again(scan):
    for _ in range(2):
        assert run("reconstruct", "projections.path=png output.path=png/t.h5") == 0
    assert len(list((scan / "png").iterdir())) == VIEWS + 2
