import errno
import json
import logging
import math
import subprocess
import sys
from types import SimpleNamespace

import pytest

import gbc_cli
from gbc_cli.cli.app import main


@pytest.fixture
def gbc(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "scan.yaml").write_text("volume: {voxel_size: 1}")

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(list(arguments))
        return (stopped.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def evaluate_with(monkeypatch):
    return lambda pipeline: monkeypatch.setattr("gbc_cli.commands.evaluate.evaluate", pipeline)


def test_version(gbc):
    assert gbc("--version") == (0, f"gbc {gbc_cli.__version__}\n", "")


def test_init_keeps_an_existing_file_unless_told(gbc, tmp_path):
    status, _, err = gbc("init", "scan.yaml")
    assert status == 2 and err.endswith("exists; pass --overwrite to replace it\n")
    assert gbc_cli.load_config("scan.yaml").volume.voxel_size == 1
    assert gbc("init", "scan.yaml", "--overwrite")[0] == 0
    assert gbc_cli.load_config("scan.yaml").output.path == tmp_path / "tomogram.h5"


def test_an_unknown_example_lists_the_known_ones(gbc):
    status, _, err = gbc("init", "--example", "huge", "new.yaml")
    assert status == 2
    assert "demo, paper, rock-core, tiny" in err


@pytest.mark.parametrize("command", ["simulate", "reconstruct", "evaluate", "plan"])
def test_a_bad_config_is_one_line_and_status_2(gbc, command):
    message = "error: --set: unknown key volume.shap; did you mean volume.shape?\n"
    assert gbc(command, "scan.yaml", "--set", "volume.shap=1") == (2, "", message)
    status, _, err = gbc(command, "absent.yaml")
    assert (status, err.count("\n")) == (2, 1)


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (gbc_cli.GbcError("no luck"), "no luck"),
        (OSError(errno.ENOSPC, "No space left", "out.h5"), "out.h5: No space left"),
        (MemoryError(), "compute.memory"),
        (KeyboardInterrupt(), "interrupted"),
    ],
)
def test_a_foreseeable_failure_has_a_traceback_only_if_verbose(
    gbc, evaluate_with, failure, message
):
    def fail(config, **_):
        raise failure

    evaluate_with(fail)
    status, out, err = gbc("evaluate", "scan.yaml")
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err
    assert "Traceback" in gbc("evaluate", "scan.yaml", "-v")[2]
    assert message in json.loads(gbc("evaluate", "scan.yaml", "--json")[1])["error"]


@pytest.mark.parametrize("command", ["plan", "align", "reconstruct", "evaluate"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.yaml"], "absent.yaml"),
        (["scan.yaml", "--set", "volume.shap=1"], "unknown key"),
        (["scan.yaml", "--overwrit"], "--overwrit"),
        ([], "CONFIG"),
    ],
)
def test_json_has_the_error_of_bad_input(gbc, command, arguments, message):
    status, out, err = gbc(command, *arguments, "--json")
    assert status == 2 and message in json.loads(out)["error"] and message in err


def test_json_has_the_warnings_that_came_before_an_error(gbc, tmp_path):
    (tmp_path / "scan.yaml").write_bytes("version: 1  # Größe".encode("cp1252"))
    printed = json.loads(gbc("reconstruct", "scan.yaml", "--json")[1])
    assert "output.path" in printed["error"] and "not UTF-8" in printed["warnings"][0]


def test_a_bug_is_not_hidden(gbc, evaluate_with, capsys):
    evaluate_with(lambda config, **_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        gbc("evaluate", "scan.yaml", "--json")
    assert "ZeroDivisionError" in json.loads(capsys.readouterr().out)["error"]


def test_results_go_to_stdout_and_logs_to_stderr(gbc, evaluate_with):
    def evaluate(config, overwrite, no_reference):
        logging.getLogger("gbc_cli.commands").info("working")
        logging.getLogger("gbc_cli.commands").warning("odd")
        rows = [("err_1", "0.5"), ("dc", "0")]
        metrics = {"noise" if no_reference else "err_1": 0.5}
        failures = ["too high"] if overwrite else []
        return SimpleNamespace(summary=lambda: rows, metrics=metrics, failures=failures)

    evaluate_with(evaluate)
    assert gbc("evaluate", "scan.yaml") == (0, "err_1  0.5\ndc     0\n", "working\nwarning: odd\n")
    status, out, err = gbc("-q", "evaluate", "scan.yaml", "--json", "--overwrite")
    assert (status, err) == (1, "warning: odd\nerror: too high\n")
    assert json.loads(out) == {"err_1": 0.5, "error": "too high"}
    assert json.loads(gbc("evaluate", "--no-reference", "scan.yaml", "--json")[1]) == {"noise": 0.5}


def test_json_is_strict_and_has_the_warnings_about_the_config(gbc, tmp_path, monkeypatch):
    result = SimpleNamespace(as_json=lambda: {"error": float("inf"), "warnings": ["odd"]})
    monkeypatch.setattr("gbc_cli.commands.plan.plan", lambda *_, **__: result)
    (tmp_path / "scan.yaml").write_bytes("version: 1  # Größe".encode("cp1252"))
    printed = json.loads(gbc("plan", "scan.yaml", "--json")[1])
    assert printed["error"] is None
    assert printed["warnings"] == ["scan.yaml is not UTF-8, and was read as Windows-1252", "odd"]


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("gbc rec", "reconstruct"),
        ("gbc reconstruct scan.yaml --dr", "--dry-run"),
        ("gbc plan scan.yaml --set volume.vo", "volume.voxel_size"),
        ("gbc init --example ro", "rock-core"),
    ],
)
def test_the_shell_completes(gbc, monkeypatch, typed, offered):
    monkeypatch.setenv("_GBC_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", typed)
    monkeypatch.setenv("COMP_CWORD", str(typed.count(" ")))
    assert gbc()[1].split() == [offered]


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "gbc_cli", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in run.stderr.splitlines()}
    assert "reconstruct" in run.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "numba", "matplotlib", "h5py", "scipy", "pydantic"}


def test_the_tiny_example_runs_from_nothing_to_its_limits(gbc):
    assert gbc("init", "--example", "tiny", "tiny.yaml")[0] == 0
    assert gbc("simulate", "tiny.yaml")[0] == 0
    expected = json.loads(gbc("reconstruct", "tiny.yaml", "--dry-run", "--json")[1])
    found = json.loads(gbc("reconstruct", "tiny.yaml", "--json")[1])
    for key in ("support_radius", "sufficient_views", "warnings"):
        assert found[key] == expected[key]
    assert found["support_radius"] == pytest.approx(100 * math.sin(math.pi / 4 - 0.05), rel=1e-4)
    assert gbc("reconstruct", "tiny.yaml")[0] == 2
    status, out, _ = gbc("evaluate", "tiny.yaml", "--json")
    assert status == 0
    assert 0 < json.loads(out)["err_1"] < 0.05
    assert gbc("evaluate", "tiny.yaml", "--overwrite", "--set", "evaluation.limits.err_1=0")[0] == 1
