"""Detection of a launch by mpiexec or srun, from the environment and without loading MPI."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

# mpiexec may itself run under SLURM, which is therefore last. SLURM_NTASKS would not do: it is also
# set in a batch script, where nothing has been launched.
_RANK_AND_SIZE = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_RANK_ONLY = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID")
_SET_BY_MPIEXEC = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_SIZE", "PALS_RANKID")
_SHELLS = {"sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "fish"}


def launcher() -> tuple[int, int | None]:
    """This process's rank and the number of ranks, which is None if the launcher does not say."""
    if not by_mpiexec() and _inherited_from_srun():
        return 0, 1
    for rank, size in _RANK_AND_SIZE:
        if os.environ.get(rank, "").isdecimal() and os.environ.get(size, "").isdecimal():
            return int(os.environ[rank]), int(os.environ[size])
    for rank in _RANK_ONLY:
        if os.environ.get(rank, "").isdecimal():
            return int(os.environ[rank]), None
    return 0, 1


def by_mpiexec() -> bool:
    """Whether an MPI library's own launcher started this process, as opposed to srun."""
    return any(name in os.environ for name in _SET_BY_MPIEXEC)


def _inherited_from_srun() -> bool:
    """Whether srun's variables describe a step of which this process is not a rank.

    `srun -n 8 --pty bash` gives one shell the variables of eight tasks, and sbatch copies them into
    any job that is submitted from there. Only the task, the process that SLURM itself started,
    tells those cases from `srun -n 8 gbc`.
    """
    if "SLURM_STEP_NUM_TASKS" not in os.environ or os.environ.get("SLURM_PROCID") != "0":
        return False
    with_pty = "SLURM_PTY_PORT" in os.environ
    try:
        task = psutil.Process(int(os.environ["SLURM_TASK_PID"]))
        return _is_batch_script(task) or (with_pty and _is_prompt(task))
    except (psutil.Error, KeyError, ValueError):
        return with_pty


def _is_batch_script(task: psutil.Process) -> bool:
    """Whether a task is the script of a batch job, or a program that the script has exec'd."""
    with suppress(psutil.Error):
        # The daemon that starts a task is titled "slurmstepd: [JOB.STEP]".
        title = " ".join(psutil.Process(task.ppid()).cmdline())
        if title.startswith("slurmstepd: ["):
            return ".batch" in title
    # Some clusters hide root's processes, but SLURM's copy of every script has the same name.
    return any(Path(word).name == "slurm_script" for word in task.cmdline())


def _is_prompt(task: psutil.Process) -> bool:
    """Whether a task waits for the user's commands, as opposed to running gbc on every rank."""
    command = task.cmdline()
    names = [Path(word).name.lstrip("-") for word in command]  # a login shell is "-bash"
    if not command or task.pid == os.getpid() or {"gbc", "gbc_cli"} & set(names):
        return False
    if names[0] in _SHELLS:
        # A shell that was given a script or a command is no prompt.
        return all(word.startswith("-") for word in command[1:])
    return task.terminal() is not None  # such as tmux or ipython
