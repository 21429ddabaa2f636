import os
import subprocess
import sys

import psutil
import pytest

from gbc_cli.parallel.launchers import launcher

pytestmark = pytest.mark.skipif(os.name != "posix", reason="starts a POSIX shell")


@pytest.fixture
def srun_pty(monkeypatch):
    """The first of eight tasks under srun --pty."""
    for name, value in {"PROCID": 0, "STEP_NUM_TASKS": 8, "PTY_PORT": 40000}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    return monkeypatch


@pytest.mark.parametrize(
    ("task", "size"),
    [
        (["sh"], 1),
        (["sh", "-c", "read line; true"], 8),
        ([sys.executable, "-c", "input()", "/opt/bin/gbc"], 8),  # a wrapper, such as time
    ],
)
def test_only_a_prompt_is_alone(srun_pty, task, size):
    with subprocess.Popen(task, stdin=subprocess.PIPE) as process:
        srun_pty.setenv("SLURM_TASK_PID", str(process.pid))
        while not (found := psutil.Process(process.pid).cmdline()) or found[1:] != task[1:]:
            assert process.poll() is None
        assert launcher() == (0, size)
        process.communicate(b"\n")


def test_gbc_as_the_task_itself_is_one_of_eight(srun_pty):
    srun_pty.setenv("SLURM_TASK_PID", str(os.getpid()))
    assert launcher() == (0, 8)


def test_the_other_tasks_are_never_at_a_prompt(srun_pty):
    srun_pty.setenv("SLURM_PROCID", "3")
    assert launcher() == (3, 8)


def test_mpiexec_at_the_prompt_counts_but_inherited_variables_do_not(srun_pty):
    srun_pty.setenv("PMI_RANK", "0")
    srun_pty.setenv("PMI_SIZE", "4")
    assert launcher() == (0, 1)
    srun_pty.setenv("MPI_LOCALNRANKS", "4")
    assert launcher() == (0, 4)
