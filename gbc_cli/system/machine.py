"""The cores and memory that the machine, its cgroups and a SLURM job allow this process."""

import ctypes
import gc
import math
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import psutil

from gbc_cli.errors import InputError
from gbc_cli.text.units import MEBIBYTE, format_bytes

# The bytes taken by compiling every CPU kernel, as a first run does, and by the allocator's waste.
COMPILER_MEMORY = 128 * MEBIBYTE

# The bytes taken by Python and the libraries, with a little to spare.
PROGRAM_MEMORY = 180 * MEBIBYTE

_ROUNDING_STEP = 16 * MEBIBYTE
_USABLE_FRACTION = 0.9  # of the free memory, since other programs may want some too
_PROC = Path("/proc/self")


def affinity() -> set[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def allowed_cores(neighbours: Sequence[set[int]] = ()) -> int:
    """The number of cores that the affinity mask, the cgroups and SLURM allow this process.

    `neighbours` holds the affinity of each other rank on this machine, which takes its share.
    """
    own = affinity()
    ranks = 1 + len(neighbours)
    ranks_on_own_cores = 1 + sum(1 for other in neighbours if own & other)
    limits = [len(own) // ranks_on_own_cores]
    limits += [quota // ranks for quota in _cpu_quotas()]
    task_cores = _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE") // ranks
    if task_cores:
        limits.append(task_cores)
    return max(1, min(limits))


def granted_cores() -> int:
    """The number of cores that this machine's ranks could share if the launcher bound none."""
    limits = [os.cpu_count() or 1, *_cpu_quotas(), _slurm("CPUS_ON_NODE")]
    for group in _cgroups("cpuset"):
        for name in ("cpuset.cpus.effective", "cpuset.effective_cpus"):
            limits.append(_count_cores(_text(group / name)))
    return min(limit for limit in limits if limit > 0)


def allowed_memory() -> int:
    """The bytes to which this process may grow, counting what it already holds.

    Processes that share a machine or a job each get the whole figure, and must divide it.
    """
    own = resident_memory()
    limits = [psutil.virtual_memory().available + own]
    for group in _cgroups("memory"):
        used_by_others = max(0, _unreclaimable_memory(group) - own)
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += [limit - used_by_others for limit in _numbers(group / name)]
    job_cores = _slurm("CPUS_ON_NODE") or _slurm("CPUS_PER_TASK") or 1
    job_mebibytes = _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * job_cores
    if job_mebibytes:
        limits.append(job_mebibytes * MEBIBYTE)
    return max(0, min(limits))


def memory_limit(configured: int | None, processes: int = 1) -> int:
    """The memory limit in bytes: compute.memory if it is set, or else one process's share."""
    return configured or int(_USABLE_FRACTION * allowed_memory() / processes)


def require_memory(needed: float, limit: float, task: str, alternative: str = "") -> None:
    """Raise the InputError of `memory_shortfall` if more bytes are needed than the limit allows."""
    if needed > limit:
        raise memory_shortfall(needed, limit, task, alternative)


def memory_shortfall(needed: float, limit: float, task: str, alternative: str = "") -> InputError:
    """The error for a task that needs more bytes than the limit, naming a setting that would do.

    `task` reads as "align this scan", and `alternative` as "ask for a smaller volume".
    """
    remedy = f"compute.memory: {sufficient(needed)} would do"
    if alternative:
        remedy += f", or {alternative}"
    return InputError(f"{format_bytes(limit)} of memory is too little to {task}; {remedy}")


def sufficient(needed: float) -> str:
    """A value of compute.memory that covers `needed` bytes, with room for runs to differ."""
    mebibytes = _round_up(needed + _ROUNDING_STEP / 2) // MEBIBYTE
    return f"{mebibytes} MiB" if mebibytes < 10_000 else f"{math.ceil(mebibytes / 1024)} GiB"


def resident_memory() -> int:
    """The bytes that this process has resident now."""
    return int(psutil.Process().memory_info().rss)


def program_memory(data: int = 0) -> int:
    """The resident bytes, rounded up so coarsely that every run of a job cuts the same slabs.

    `data` is the most bytes of data that the program is expected to hold by now.
    """
    expected = PROGRAM_MEMORY + data
    if resident_memory() > expected and data > _ROUNDING_STEP:
        release_freed_memory()
    return expected + _round_up(max(resident_memory() - expected, 0))


def release_freed_memory() -> None:
    """Return to the system the memory that is no longer used but still counts as resident.

    Compiling a kernel leaves reference cycles that hold its callers' arrays, and glibc keeps freed
    blocks for reuse.
    """
    gc.collect()
    if sys.platform == "linux":
        libc = ctypes.CDLL(None)
        if hasattr(libc, "malloc_trim"):
            libc.malloc_trim(0)


def peak_memory() -> int:
    """The most bytes that this process has had resident so far."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    # Linux's getrusage starts from the peak of the process that launched this one.
    if kibibytes := _counters(_PROC / "status").get("VmHWM:"):
        return kibibytes * 1024
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def _round_up(size: float) -> int:
    """A size in bytes, rounded up to a whole number of steps."""
    return _ROUNDING_STEP * math.ceil(size / _ROUNDING_STEP)


def _count_cores(listing: str) -> int:
    """Count the cores in a list such as "0-3,8"."""
    spans = re.findall(r"(\d+)(?:-(\d+))?", listing)
    return sum(int(last or first) - int(first) + 1 for first, last in spans)


def _cpu_quotas() -> Iterator[int]:
    """The number of cores allowed by each cgroup that has a quota."""
    for group in _cgroups("cpu"):
        match _numbers(group / "cpu.max", group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"):
            case [quota, period]:
                yield math.ceil(quota / period)


def _slurm(name: str) -> int:
    """The number in SLURM_<name>, or 0 if it is unset. SLURM too writes 0 for no limit."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of its parents, in version 1 or 2."""
    memberships = [line.split(":", 2) for line in _text(_PROC / "cgroup").splitlines()]
    for line in _text(_PROC / "mountinfo").splitlines():
        fields = line.split()
        root, mount, kind, options = Path(fields[3]), Path(fields[4]), fields[-3], fields[-1]
        if kind == "cgroup2":
            hierarchy = ""  # version 2 has one, with no name
        elif kind == "cgroup" and controller in options.split(","):
            hierarchy = controller
        else:
            continue
        for _, controllers, name in memberships:
            if hierarchy in controllers.split(","):
                # A container may be shown its own group as the mount's root.
                inner = Path(name).relative_to(root) if Path(name).is_relative_to(root) else Path()
                yield from (mount / part for part in (inner, *inner.parents))


def _unreclaimable_memory(group: Path) -> int:
    """The bytes of a cgroup that the kernel cannot drop: processes' data, and files in tmpfs.

    The usage that the cgroup itself reports also counts the file cache, which can be dropped.
    """
    stat = _counters(group / "memory.stat")
    if "anon" in stat:  # version 2
        return stat["anon"] + stat.get("shmem", 0)
    # Old kernels report no shmem, but it is the part of the cache that no file on disk backs.
    on_disk = stat.get("total_active_file", 0) + stat.get("total_inactive_file", 0)
    shmem = stat.get("total_shmem", max(stat.get("total_cache", 0) - on_disk, 0))
    return stat.get("total_rss", 0) + shmem


def _counters(path: Path) -> dict[str, int]:
    """The counters in a kernel's file whose lines each start with a name and a number."""
    lines = re.findall(r"^(\S+)[ \t]+(\d+)\b", _text(path), re.MULTILINE)
    return {name: int(value) for name, value in lines}


def _numbers(*paths: Path) -> list[int]:
    """The numbers in some files, without "max" and -1, which mean no limit."""
    return [int(word) for path in paths for word in _text(path).split() if word.isdecimal()]


def _text(path: Path) -> str:
    """The text of a file, which is empty if the file cannot be read."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
