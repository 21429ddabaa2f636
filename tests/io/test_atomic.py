import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

from gbc_cli.errors import GbcError, InputError
from gbc_cli.io import atomic
from gbc_cli.io.outputs import OutputFile


def writing_to(path, overwrite):
    return OutputFile(path, "plan", overwrite).write()


def check(path, overwrite, needs=0):
    OutputFile(path, "plan", overwrite).check(needs)


def create(path, text, folder):
    if folder:
        path.mkdir()
    (path / "part" if folder else path).write_text(text)


def publish(path, text, folder, overwrite=False):
    with writing_to(path, overwrite) as partial:
        create(partial, text, folder)


def content(path):
    return (path / "part" if path.is_dir() else path).read_text().partition("\n")[0]


def names(folder):
    return sorted(entry.name for entry in folder.iterdir())


@pytest.fixture(params=[False, True], ids=["file", "folder"])
def folder(request):
    return request.param


def test_output_appears_only_at_the_end(tmp_path, folder):
    target = tmp_path / "new" / "out"
    check(target, False)
    assert names(tmp_path) == []
    with writing_to(target, False) as partial:
        create(partial, "a", folder)
        assert not target.exists()
    assert (content(target), names(target.parent)) == ("a", ["out"])


@pytest.mark.parametrize("can_exchange", [True, False])
@pytest.mark.parametrize("was_folder", [True, False])
def test_replacing_takes_overwrite(tmp_path, monkeypatch, folder, was_folder, can_exchange):
    if not can_exchange:
        monkeypatch.setattr(atomic, "_exchange", lambda *paths: False)
    publish(tmp_path / "out", "old", was_folder)
    with pytest.raises(InputError, match="--overwrite"):
        publish(tmp_path / "out", "new", folder)
    publish(tmp_path / "out", "new", folder, overwrite=True)
    assert (content(tmp_path / "out"), names(tmp_path)) == ("new", ["out"])


def test_older_output_survives_a_full_disk(tmp_path, folder):
    publish(tmp_path / "out", "old", folder)
    with (
        pytest.raises(GbcError, match="disk is full"),
        writing_to(tmp_path / "out", True) as partial,
    ):
        create(partial, "new", folder)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    assert (content(tmp_path / "out"), names(tmp_path)) == ("old", ["out"])


def test_the_first_of_two_runs_to_finish_keeps_the_name(tmp_path, folder):
    with (
        pytest.raises(InputError, match="already exists"),
        writing_to(tmp_path / "out", False) as slow,
    ):
        create(slow, "slow", folder)
        publish(tmp_path / "out", "fast", folder)
        assert content(slow) == "slow"
    assert (content(tmp_path / "out"), names(tmp_path)) == ("fast", ["out"])


KILLED_RUN = """
import os, sys
from pathlib import Path
from gbc_cli.io import atomic, outputs

target, moment = Path(sys.argv[1]), sys.argv[2]
rename = Path.rename
atomic._exchange = lambda *paths: False
Path.rename = lambda old, new: (rename(old, new), os._exit(9))
with outputs.OutputFile(target, "plan", True).write() as partial:
    partial.mkdir()
    (partial / "part").write_text("new")
    if moment == "writing":
        os._exit(9)
"""


@pytest.mark.parametrize("moment", ["writing", "between renames"])
def test_the_next_run_clears_up_after_a_killed_one(tmp_path, moment):
    publish(tmp_path / "out", "old", True)
    run = subprocess.run([sys.executable, "-c", KILLED_RUN, tmp_path / "out", moment])
    assert run.returncode == 9
    assert names(tmp_path) != ["out"]
    check(tmp_path / "out", True)
    assert (content(tmp_path / "out"), names(tmp_path)) == ("old", ["out"])


@pytest.mark.parametrize("name", ["notes.txt", "part"])
def test_a_folder_with_the_users_work_is_never_replaced(tmp_path, name):
    publish(tmp_path / "out", "old", True)
    (tmp_path / "out" / name).write_text("my own work")
    with pytest.raises(InputError, match=f"holds {name}"):
        publish(tmp_path / "out", "new", True, overwrite=True)
    assert (tmp_path / "out" / name).read_text() == "my own work"


def test_an_empty_folder_may_be_filled(tmp_path):
    (tmp_path / "out").mkdir()
    publish(tmp_path / "out", "new", True)
    assert content(tmp_path / "out") == "new"


def test_a_link_is_written_through(tmp_path, folder):
    publish(tmp_path / "real", "old", folder)
    (tmp_path / "link").symlink_to(Path("real"))
    publish(tmp_path / "link", "new", folder, overwrite=True)
    assert content(tmp_path / "real") == "new"


def test_impossible_outputs_are_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="not a folder"):
        check(tmp_path / "file" / "out", False)
    with pytest.raises(InputError, match="needs 1024 PiB"):
        check(tmp_path / "out", False, needs=2**60)
