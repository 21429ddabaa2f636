import math
from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from gbc_cli.config.keys import all_keys
from gbc_cli.config.loading import (
    config_from_dict,
    dump_config,
    edit_config,
    load_config,
    resolve_config,
)
from gbc_cli.errors import InputError

CLEAN = """\
projections:
  path: frames
  values: line_integrals
geometry:
  source_to_axis: 1.75 cm
  detector:
    pixel_size: [0.3, 500 µm]
    roll: 2°
    offset: {horizontal: 3 px}
  table: stage.csv
corrections:
  min_transmission: 1e-6
  drift: true
"""


@pytest.fixture
def load(tmp_path):
    def load(content, *overrides):
        path = tmp_path / "scan.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(path, overrides)

    return load


def test_values_arrive_in_millimetres_and_radians(load, tmp_path):
    config = load(CLEAN)
    assert config.geometry.source_to_axis == 17.5
    assert config.geometry.detector.pixel_size == (0.3, 0.5)
    assert config.geometry.detector.roll == pytest.approx(math.pi / 90)
    assert config.geometry.detector.offset.horizontal.millimetres(0.139) == pytest.approx(0.417)
    assert config.geometry.table.path == tmp_path / "stage.csv"
    assert config.corrections.min_transmission == 1e-6


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": CLEAN.encode("cp1252"),
    "code page pasted into UTF-8": CLEAN.encode().replace("°".encode(), b"\xb0"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "tab indents": CLEAN.replace("  ", "\t"),
    "tab after colon": CLEAN.replace(": ", ":\t").replace("true", "true\t# on"),
    "no-break spaces": CLEAN.replace("  ", "\xa0\xa0"),
    "empty sections": CLEAN + "volume:\nreconstruction:\n  window:\n  dc:\n",
    "document marks": f"---\n{CLEAN}---\n",
    "words": CLEAN.replace("true", "Yes").replace("line_integrals", "Line integrals"),
    "merge": CLEAN.replace("drift: true", "<<: {drift: true, min_transmission: 0.5}"),
}


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_config(load, name):
    assert load(SAVED[name]) == load(CLEAN)


@pytest.mark.parametrize("name", ["007", "2024", "1.50", "1e3", "2024-01-02", "12:30", "no"])
def test_a_folder_named_like_a_number_keeps_its_name(load, name):
    config = load(f"projections: {{path: {name}}}")
    assert config.projections.path.name == name
    assert load(dump_config(config)) == config


def test_a_name_may_start_with_a_tilde(load, tmp_path):
    config = load("projections: {path: ~core_*.tif, flats: ~/flats}", "output.path=~core.h5")
    assert config.projections.path == tmp_path / "~core_*.tif"
    assert config.projections.flats == Path.home() / "flats"
    assert config.output.path == Path.cwd() / "~core.h5"
    with pytest.raises(InputError, match="no home folder ~core"):
        load("projections: {path: ~core/frames}")
    (tmp_path / "~core").mkdir()
    assert load("projections: {path: ~core/frames}").projections.path == tmp_path / "~core/frames"


def test_a_config_may_be_given_as_a_path_or_a_dict(load, tmp_path, monkeypatch):
    config = load(CLEAN)
    monkeypatch.chdir(tmp_path)
    for form in (config, "scan.yaml", tmp_path / "scan.yaml", yaml.safe_load(CLEAN)):
        assert resolve_config(form) == config
    with pytest.raises(InputError, match="did you mean volume"):
        resolve_config({"volum": {}})
    with pytest.raises(TypeError, match="not list"):
        resolve_config([])


@pytest.mark.parametrize("section", ["", "geometry.", "geometry.detector.", "volume."])
@pytest.mark.parametrize(
    "name", ["centre_of_rotation", "CenterOfRotation", "rotation-axis", "COR", "center_shift"]
)
def test_the_centre_of_rotation_leads_to_the_detectors_offset(load, section, name):
    with pytest.raises(InputError, match=r"did you mean geometry\.detector\.offset\.horizontal"):
        load(CLEAN, f"{section}{name}=31.5")


def expanding(levels):
    rows = [f"k{n}: &k{n} [{', '.join([f'*k{n - 1}'] * 9)}]" for n in range(1, levels)]
    return "\n".join(["k0: &k0 [1]", *rows])


FAULTS = {
    "line 2: unknown key volume.voxel; did you mean volume.voxel_size": "volume:\n voxel: 1",
    "did you mean geometry.detector.pixel_size": "geometry: {pixel_size: 1}",
    "the keys here are shape, voxel_size": "volume: {qqq: 1}",
    "line 3: volume.shape was already given on line 2": "volume:\n shape: 1\n shape: 2",
    r"line 4: volume.shape\[1\]: must be less than": "volume:\n shape:\n - 1\n - 9999999\n - 1",
    "volume.shape: too few values": "volume: {shape: [1, 2]}",
    "volume.voxel_size: expected a value such as": "volume: {voxel_size: 3 deg}",
    "corrections.zingers: takes a value": "corrections: {zingers: true}",
    "open_beam: must be a finite": "projections: {open_beam: nan}",
    "views.step: must not be 0": "projections: {views: {step: 0}}",
    "geometry.table.path is missing": "geometry: {table: {moves: sample}}",
    "line 3: indented with both tabs and spaces": "volume:\n  shape: 1\n\tcentre: 2",
    "starts with . in quotes": "projections:\n  path: *.tif",
    "Windows path in single quotes": 'projections:\n  path: "C:\\scans"',
    "version 2, .* upgrade": "version: 2\nfuture: 1",
    "second document": "volume:\n---\noutput:",
    "tag !include": "volume: !include other.yaml",
    "is not a config": "- 1",
    "is empty": "# nothing",
    "not a text file": b"\x89HDF\r\n\x1a\n\0\0\0\x08",
    "limit of 100000 values": expanding(10),
    "line 1: nested deeper than the limit of 16": "[" * 5000,
    "limit of 16 levels": "a: &a [*a]",
    "limit of 256 KiB": "#" * 300_000,
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(load, message):
    with pytest.raises(InputError, match=message):
        load(FAULTS[message])


def test_overrides_start_at_the_working_directory(load, tmp_path, monkeypatch):
    (work := tmp_path / "work").mkdir()
    monkeypatch.chdir(work)
    config = load(
        CLEAN,
        "projections.flats=*.tif",
        "output={path: out.h5}",
        "geometry.table.moves=sample",
        "volume.shape=[3, 4, 5]",
        "geometry.source_to_axis=null",
    )
    assert (config.projections.flats, config.output.path) == (work / "*.tif", work / "out.h5")
    assert config.projections.path == tmp_path / "frames"
    assert config.geometry.table.path == tmp_path / "stage.csv"
    assert (config.geometry.table.moves, config.volume.shape) == ("sample", (3, 4, 5))
    assert config.geometry.source_to_axis is None
    assert load(CLEAN, "geometry.table=log.csv").geometry.table.path == work / "log.csv"


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("volume.shape", "--set takes dotted.key=value"),
        ("corrections.drift=perhaps", "^--set: corrections.drift: expected true or false"),
        ("volum.shape=3", "^--set: unknown key volum; did you mean volume"),
        ("corrections.drift.on=1", "cannot set corrections.drift.on"),
    ],
)
def test_a_bad_override_is_not_blamed_on_the_file(load, override, message):
    with pytest.raises(InputError, match=message):
        load(CLEAN, override)


def test_a_dump_is_plain_yaml_that_loads_back_anywhere(load):
    config = load(CLEAN, "compute.memory=1.5 GiB")
    assert load(dump_config(config)) == config
    assert config_from_dict(yaml.safe_load(dump_config(config)), Path("elsewhere")) == config


def test_a_written_config_has_only_the_users_keys_and_finds_the_same_files(load, tmp_path):
    before = load(CLEAN)
    target = tmp_path / "aligned" / "new.yaml"
    changes = {"geometry.detector.offset.vertical": "-1.5 px"}
    text = edit_config(tmp_path / "scan.yaml", ["projections.binning=2"], changes, target.parent)
    target.parent.mkdir()
    target.write_text(text, encoding="utf-8")
    written = yaml.safe_load(target.read_text(encoding="utf-8"))
    assert list(written) == ["projections", "geometry", "corrections"]
    assert written["projections"] == {"path": "../frames", "values": "line_integrals", "binning": 2}
    assert written["geometry"]["detector"]["offset"] == {
        "horizontal": "3 px",
        "vertical": "-1.5 px",
    }
    assert load_config(target).geometry.table.path.resolve() == before.geometry.table.path.resolve()


PIECES = [*"\n\t:-[]{},&*!|>'\"#%?\\\0~", "  ", "&a ", "*a", "<<", "1e999", "null", "\\U99999999"]
VALUES = ["", "0", "-1", "1e400", "true", "~nobody/x", "[]", "[1, 2]", "{}", "{a: 1}", "2 px", "''"]


@settings(max_examples=200)
@given(
    edits=st.lists(st.tuples(st.integers(0, len(CLEAN)), st.sampled_from(PIECES)), max_size=3),
    key=st.sampled_from([key for key, _ in all_keys()]),
    value=st.sampled_from(VALUES),
)
def test_fuzzing_gives_a_config_or_a_clear_error(tmp_path_factory, edits, key, value):
    text, path = CLEAN, tmp_path_factory.getbasetemp() / "fuzzed.yaml"
    for position, piece in edits:
        text = text[:position] + piece + text[position:]
    path.write_text(text, encoding="utf-8")
    try:
        config = load_config(path, [f"{key}={value}"])
    except InputError as error:
        assert any(name in str(error) for name in (path.name, "--set", key))
    else:
        path.write_text(dump_config(config), encoding="utf-8")
        assert load_config(path) == config
