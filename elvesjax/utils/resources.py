"""The cores and the memory that this process may use, within a container's or a batch job's limits.

Dask reads only the top control group's limit on memory, but Slurm and systemd set theirs below it.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

_MEMBERSHIP, _CONTROL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# Slurm, PBS, Grid Engine and LSF state a job's cores here, even where they do not enforce them.
_GRANTED_CORES = ("SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC")


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, in both versions of Linux's layout."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            top, own = _CONTROL_GROUPS / (controllers and controller), Path(path.lstrip("/"))
            yield from (top / each for each in (own, *own.parents))


def _numbers(*files: Path) -> list[int]:
    """The whole numbers in these files. Empty if one is missing or says `max`."""
    try:
        return [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []


def _variable(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


@cache
def all_cores() -> int:
    """The least of the process's affinity, its groups' quotas and a batch system's grant."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    limits += map(_variable, _GRANTED_CORES)
    for group in _control_groups("cpu"):
        older = group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"
        if quota := _numbers(group / "cpu.max") or _numbers(*older):
            limits.append(math.ceil(quota[0] / quota[1]))
    return min((limit for limit in limits if limit and limit > 0), default=1)


def _held_by(group: Path) -> int:
    """The bytes that a group's processes hold, without cached files, which Linux gives back."""
    with suppress(OSError, ValueError, KeyError):
        usage = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        return int(usage.get("anon") or usage["total_rss"])
    return psutil.Process().memory_info().rss


def free_memory() -> int:
    """The bytes that can still be taken, on the machine and within every limit."""
    free = [psutil.virtual_memory().available]
    for group in _control_groups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            free += [limit - _held_by(group) for limit in _numbers(group / name)]
    per_core = _variable("SLURM_MEM_PER_CPU") * _variable("SLURM_CPUS_ON_NODE")
    if megabytes := _variable("SLURM_MEM_PER_NODE") or per_core:
        free.append(megabytes * 2**20 - psutil.Process().memory_info().rss)
    return max(min(free), 0)
