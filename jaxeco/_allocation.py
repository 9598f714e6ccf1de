"""The share of a machine that a container or a batch job was given."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIP = Path("/proc/self/cgroup")
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


@functools.cache
def allowed_cores() -> float:
    """The least CPU quota, in cores. It is infinite where there is none."""
    limits = [_slurm("CPUS_PER_TASK"), _slurm("CPUS_ON_NODE")]
    for folder in _control_groups("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):
                quota, period = " ".join((folder / file).read_text() for file in files).split()
                limits.append(_limit(quota) / int(period))
    return min(limits)


def allowed_bytes() -> float:
    """The least limit on memory. It is infinite where there is none."""
    megabytes = min(_slurm("MEM_PER_NODE"), _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"))
    limits = [megabytes * 2**20]
    for folder in _control_groups("memory"):
        for file in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError):
                limits.append(_limit((folder / file).read_text()))
    return min(limits)


def _slurm(name: str) -> float:
    """Not every cluster holds its jobs to what they asked for by a control group."""
    return _limit(os.environ.get(f"SLURM_{name}", ""))


def _limit(text: str) -> float:
    """No limit is written as "max", -1 or 0."""
    return int(text) if text.strip().isdecimal() and int(text) else math.inf


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's Linux control group, and of those that contain it."""
    try:
        lines = _MEMBERSHIP.read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers:
            mounts = {""}
        elif controller in controllers.split(","):
            # Version 1 mounts a hierarchy under all its controllers' names, or under each.
            mounts = {controllers, controller}
        else:
            continue
        group = PurePosixPath(name.lstrip("/"))
        for mount in mounts:
            yield from (_CONTROL_GROUPS / mount / folder for folder in (group, *group.parents))
