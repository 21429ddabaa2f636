import os
from types import SimpleNamespace

import numpy as np
import pytest

from gbc_cli.errors import InputError
from gbc_cli.system import machine

MIB, GIB = 2**20, 2**30


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    """64 cores and 100 GiB free. Call it to put the process, of 1 GiB, into a cgroup."""
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(machine, "_PROC", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(machine, "resident_memory", lambda: GIB)
    free = SimpleNamespace(available=100 * GIB)
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: free)

    def join(membership, kind, files, root="/"):
        (tmp_path / "cgroup").write_text(membership)
        (tmp_path / "mountinfo").write_text(f"3 2 0:9 {root} {tmp_path}/fs rw - {kind}\n")
        for name, text in files.items():
            (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "fs" / name).write_text(f"{text}\n")

    return join


def allowed():
    return machine.allowed_cores(), machine.allowed_memory() / GIB


def test_a_bare_machine(cgroup):
    assert allowed() == (64, 101)


def test_a_parent_limits_a_version_2_cgroup(cgroup):
    files = {
        "job/step/memory.max": "max",
        "job/step/cpu.max": "max 100000",
        "job/memory.max": 8 * GIB,
        "job/memory.stat": f"anon {3 * GIB}\nfile {4 * GIB}",
        "job/cpu.max": "250000 100000",
    }
    cgroup("0::/job/step", "cgroup2 cgroup2 rw", files)
    assert allowed() == (3, 6)


@pytest.mark.parametrize(("quota", "cores"), [(-1, 64), (50000, 1), (400000, 4)])
def test_a_container_in_version_1(cgroup, quota, cores):
    files = {
        "memory.limit_in_bytes": 2 * GIB,
        "cpu.cfs_quota_us": quota,
        "cpu.cfs_period_us": 100000,
    }
    cgroup("4:cpu,memory:/docker/a", "cgroup cgroup rw,cpu,memory", files, root="/docker/a")
    assert allowed() == (cores, 2)


@pytest.mark.parametrize(
    ("job", "expected"),
    [
        ({"CPUS_PER_TASK": 4, "CPUS_ON_NODE": 8, "MEM_PER_CPU": 2048}, (4, 16)),
        ({"CPUS_ON_NODE": 8, "MEM_PER_NODE": 4096}, (8, 4)),
        ({"MEM_PER_NODE": 0}, (64, 101)),
    ],
)
def test_slurm(cgroup, monkeypatch, job, expected):
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert allowed() == expected


VERSION_1 = "4:memory:/job/step", "cgroup cgroup rw,memory", "memory.limit_in_bytes"
VERSION_2 = "0::/job/step", "cgroup2 cgroup2 rw", "memory.max"


@pytest.mark.parametrize("group", ["job", "job/step"])
@pytest.mark.parametrize(
    ("version", "gibibytes"),
    [
        (VERSION_2, {"anon": 2, "file": 5, "shmem": 3, "shmem_thp": 1}),
        (VERSION_1, {"rss": 0, "shmem": 0, "total_cache": 5, "total_rss": 2, "total_shmem": 3}),
        (
            VERSION_1,
            {"total_cache": 5, "total_rss": 2, "total_active_file": 1, "total_inactive_file": 1},
        ),
    ],
    ids=["version 2", "version 1", "version 1 without shmem"],
)
def test_files_in_tmpfs_count_as_used_and_the_file_cache_does_not(
    cgroup, group, version, gibibytes
):
    """Of 8 GiB, another process holds 1, tmpfs 3, and the cache of files on disk 2."""
    membership, kind, limit = version
    stat = "\n".join(f"{name} {size * GIB}" for name, size in gibibytes.items())
    cgroup(membership, kind, {f"{group}/{limit}": 8 * GIB, f"{group}/memory.stat": stat})
    assert machine.allowed_memory() == 4 * GIB


def test_the_cores_of_a_cpuset_are_counted(cgroup, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    cgroup("0::/job", "cgroup2 cgroup2 rw", {"job/cpuset.cpus.effective": "0-3,8,10-11"})
    assert machine.granted_cores() == 7


def test_too_little_memory_is_refused_with_a_setting_that_would_do():
    machine.require_memory(300 * MIB, 300 * MIB, "align this scan")
    with pytest.raises(InputError) as refusal:
        machine.require_memory(300 * MIB, 256 * MIB, "align this scan", "bin it")
    assert str(refusal.value) == (
        "256 MiB of memory is too little to align this scan; "
        "compute.memory: 320 MiB would do, or bin it"
    )
    with pytest.raises(InputError, match=r"compute.memory: 21 GiB would do$"):
        machine.require_memory(20 * GIB, GIB, "align this scan")


def test_memory_in_use_is_seen():
    before = machine.resident_memory()
    block = np.ones(2**27, np.uint8)
    assert machine.resident_memory() - before > 0.8 * block.nbytes
    del block
    assert machine.peak_memory() - before > 0.8 * 2**27
