"""Whether mpiexec or srun started this process as one of several, and how."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

# mpiexec may itself run under SLURM, which is therefore last. SLURM_NTASKS would not do: it is also
# set in a batch script, where nothing has been launched.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_SET_BY_MPIEXEC = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_SIZE", "PALS_RANKID")
_SHELLS = {"sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "fish"}


def launcher() -> tuple[int, int | None]:
    """This process's rank, and how many were started, if the launcher says."""
    if not by_mpiexec() and _at_sruns_prompt():
        return 0, 1
    for rank, size in _LAUNCHERS:
        if os.environ.get(rank, "").isdecimal() and os.environ.get(size, "").isdecimal():
            return int(os.environ[rank]), int(os.environ[size])
    for rank in ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID"):
        if os.environ.get(rank, "").isdecimal():
            return int(os.environ[rank]), None
    return 0, 1


def by_mpiexec() -> bool:
    return any(name in os.environ for name in _SET_BY_MPIEXEC)


def _at_sruns_prompt() -> bool:
    """`srun -n 8 --pty bash` gives one shell the variables of eight tasks.

    `srun -n 8 --pty gbc` does run all eight. What srun itself started tells the two apart.
    """
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_PROCID") != "0":
        return False
    with suppress(psutil.Error, KeyError, ValueError):
        task = psutil.Process(int(os.environ["SLURM_TASK_PID"]))
        names = [Path(word).name.lstrip("-") for word in task.cmdline()]
        if task.pid == os.getpid() or {"gbc", "gbc_cli"} & set(names):
            return False
        # A shell that was given a script or a command is no prompt.
        return names[0] not in _SHELLS or all(word.startswith("-") for word in task.cmdline()[1:])
    return True
