import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from gbc_cli.parallel import launchers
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


SCRIPT = "/bin/bash /var/spool/slurmd/job00004/slurm_script"


def pretend_task(monkeypatch, daemon, command, terminal=None):
    """Show a task and its daemon as SLURM 22.05 starts them. A daemon of None is hidden."""
    processes = {
        227: SimpleNamespace(cmdline=lambda: daemon.split()),
        231: SimpleNamespace(
            pid=231, ppid=lambda: 227, cmdline=command.split, terminal=lambda: terminal
        ),
    }

    def find(pid):
        if pid == 227 and daemon is None:
            raise psutil.NoSuchProcess(pid)
        return processes[pid]

    monkeypatch.setenv("SLURM_TASK_PID", "231")
    monkeypatch.setattr(launchers.psutil, "Process", find)


@pytest.mark.parametrize("from_a_prompt", [True, False])
@pytest.mark.parametrize(
    ("daemon", "command", "size"),
    [
        ("slurmstepd: [4.batch]", SCRIPT, 1),
        ("slurmstepd: [4.batch]", f"{SCRIPT} /opt/bin/gbc", 1),
        ("slurmstepd: [4.batch]", "python /opt/bin/gbc reconstruct scan.yaml", 1),  # by exec
        (None, SCRIPT, 1),
        ("slurmstepd: [4.0]", "python /opt/bin/gbc reconstruct scan.yaml", 8),
        ("slurmstepd: [4.0]", "/usr/bin/time python calls_the_library.py", 8),
        ("slurmstepd: [4.0]", SCRIPT, 8),  # by srun "$0"
    ],
)
def test_a_job_submitted_from_a_step_has_ranks_only_under_its_own_srun(
    srun_pty, from_a_prompt, daemon, command, size
):
    srun_pty.setenv("PMI_RANK", "0")
    srun_pty.setenv("PMI_SIZE", "8")
    if not from_a_prompt:
        srun_pty.delenv("SLURM_PTY_PORT")
    pretend_task(srun_pty, daemon, command)
    assert launcher() == (0, size)


def test_any_launcher_counts_in_a_batch_script_that_inherited_nothing(srun_pty):
    srun_pty.delenv("SLURM_STEP_NUM_TASKS")
    srun_pty.setenv("PMIX_RANK", "2")
    pretend_task(srun_pty, "slurmstepd: [4.batch]", SCRIPT)
    assert launcher() == (2, None)


def test_a_prompt_need_not_be_a_shell(srun_pty):
    pretend_task(srun_pty, "slurmstepd: [3.0]", "tmux new", terminal="/dev/pts/1")
    assert launcher() == (0, 1)
