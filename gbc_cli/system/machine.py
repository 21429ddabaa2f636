"""The cores and memory that this process may use: the least that anything above it allows."""

import ctypes
import gc
import math
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import psutil

from gbc_cli.text.units import MEBIBYTE

# Compiling every CPU kernel, which a first run does, and what the allocator wastes.
COMPILER_MEMORY = 128 * MEBIBYTE

# Python and the libraries, with a little to spare.
PROGRAM_MEMORY = 180 * MEBIBYTE

_STEP = 16 * MEBIBYTE
_USABLE = 0.9  # of the memory that is found to be free, which other programs may want as well
_PROC = Path("/proc/self")


def affinity() -> set[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def allowed_cores(neighbours: Sequence[set[int]] = ()) -> int:
    """By the affinity mask, any cgroup's quota and the SLURM job.

    `neighbours` holds the affinity of each other process with which those are shared.
    """
    own, sharing = affinity(), 1 + len(neighbours)
    limits = [len(own) // (1 + sum(bool(own & other) for other in neighbours))]
    limits += [quota // sharing for quota in _quotas()]
    if cores := _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE") // sharing:
        limits.append(cores)
    return max(1, min(limits))


def granted_cores() -> int:
    """What the processes on this machine could use between them, if none were bound to a core."""
    limits = [os.cpu_count() or 1, *_quotas(), _slurm("CPUS_ON_NODE")]
    for group in _cgroups("cpuset"):
        listing = _text(group / "cpuset.cpus.effective") or _text(group / "cpuset.effective_cpus")
        spans = re.findall(r"(\d+)(?:-(\d+))?", listing)
        limits.append(sum(int(last or first) - int(first) + 1 for first, last in spans))
    return min(filter(None, limits))


def allowed_memory() -> int:
    """The bytes to which this process may grow, counting what it already holds.

    Processes that share a machine or a job each get the whole figure, and must divide it.
    """
    own = resident_memory()
    limits = [psutil.virtual_memory().available + own]
    for group in _cgroups("memory"):
        files = ("memory.max", "memory.high", "memory.limit_in_bytes")
        others = max(0, _unreclaimable(group) - own)
        limits += [limit - others for limit in _numbers(*(group / name for name in files))]
    job_cores = _slurm("CPUS_ON_NODE") or _slurm("CPUS_PER_TASK") or 1
    if mebibytes := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * job_cores:
        limits.append(mebibytes * MEBIBYTE)
    return max(0, min(limits))


def memory_limit(configured: int | None, processes: int = 1) -> int:
    """compute.memory, or else this process's part of what it shares with the others."""
    return configured or int(_USABLE * allowed_memory() / processes)


def sufficient(needed: int) -> str:
    """A setting for compute.memory, with room for what differs from run to run."""
    mebibytes = 16 * math.ceil(needed / MEBIBYTE / 16 + 0.5)
    return f"{mebibytes} MiB" if mebibytes < 10_000 else f"{math.ceil(mebibytes / 1024)} GiB"


def resident_memory() -> int:
    return int(psutil.Process().memory_info().rss)


def program_memory(data: int = 0) -> int:
    """What is resident, in steps so coarse that runs of one job agree, and cut the same slabs.

    `data` is the most that the program is expected to hold by now.
    """
    if resident_memory() > (expected := PROGRAM_MEMORY + data) and data > _STEP:
        release_freed_memory()
    return expected + _STEP * max(math.ceil((resident_memory() - expected) / _STEP), 0)


def release_freed_memory() -> None:
    """Give back what is no longer used, but would still count as resident.

    Compiling a kernel leaves reference cycles that hold its callers' arrays, and glibc keeps freed
    blocks for reuse.
    """
    gc.collect()
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


def peak_memory() -> int:
    """The most that has been resident so far."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    # Linux's getrusage starts from the peak of the process that launched this one.
    if kibibytes := _field(_PROC / "status", "VmHWM:"):
        return kibibytes * 1024
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def _quotas() -> Iterator[int]:
    for group in _cgroups("cpu"):
        match _numbers(group / "cpu.max", group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"):
            case [quota, period]:
                yield math.ceil(quota / period)


def _slurm(name: str) -> int:
    """0 if unset, which is also how SLURM says 'all of it'."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of its parents, in version 1 or 2."""
    memberships = [line.split(":", 2) for line in _text(_PROC / "cgroup").splitlines()]
    for line in _text(_PROC / "mountinfo").splitlines():
        fields = line.split()
        root, mount, kind, options = Path(fields[3]), Path(fields[4]), fields[-3], fields[-1]
        if kind != "cgroup2" and not (kind == "cgroup" and controller in options.split(",")):
            continue
        for _, controllers, name in memberships:
            if ("" if kind == "cgroup2" else controller) in controllers.split(","):
                # A container may be shown its own group as the mount's root.
                inner = Path(name).relative_to(root) if Path(name).is_relative_to(root) else Path()
                yield from (mount / part for part in (inner, *inner.parents))


def _unreclaimable(group: Path) -> int:
    """The usage that a cgroup reports would count the file cache too."""
    return _field(group / "memory.stat", "anon") or _field(group / "memory.stat", "total_rss")


def _field(path: Path, name: str) -> int:
    rows = (line.split() for line in _text(path).splitlines())
    return next((int(row[1]) for row in rows if row[:1] == [name]), 0)


def _numbers(*paths: Path) -> list[int]:
    """Leaves out 'max' and -1, which mean no limit."""
    return [int(word) for path in paths for word in _text(path).split() if word.isdecimal()]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
