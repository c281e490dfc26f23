"""The cores and memory that this process may use, and the refusal of what cannot fit."""

import math
import os
import sys
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import psutil

MOST_BYTES = 2e9
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def allowed_cores() -> int:
    """The cores left by CPU affinity (taskset, SLURM) and by a container's quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for quota in _control_groups("cpu", "max", "cfs_quota_us", "cfs_period_us"):
        if len(quota) == 2:
            cores.append(math.ceil(quota[0] / quota[1]))
    return min(cores)


def allowed_memory() -> int:
    """The machine's memory in bytes, or the limit of the container, job or shell if less."""
    limits = list(chain(*_control_groups("memory", "max", "limit_in_bytes")))
    if sys.platform != "win32":
        import resource

        # `ulimit -v` and `-d` count what Python and its libraries have already reserved.
        for kind, counted in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(max(0, limit - getattr(psutil.Process().memory_info(), counted, 0)))
    return min([psutil.virtual_memory().total, *limits])


def check_fits(size: float, what: str, limit: float | None = None, mend: str = "") -> None:
    """By default a thing may take half of the memory, which leaves room to work with it."""
    limit = allowed_memory() / 2 if limit is None else limit
    if size > limit:
        raise ValueError(
            f"{what} is too large: it needs about {in_units(size)} of memory, "
            f"and the limit here is {in_units(limit)}{mend and f'; {mend}'}"
        )


def check_memory(size: float, what: str, mend: str) -> None:
    """The same for one run or matrix, whose limit is alike on every machine."""
    check_fits(size, what, MOST_BYTES, mend)


def in_units(size: float) -> str:
    """A number of bytes for people to read."""
    units = ["bytes", "kB", "MB", "GB", "TB", "PB"]
    power = min(int(math.log10(max(size, 1)) // 3), len(units) - 1)
    return f"{size / 1000**power:,.1f} {units[power]}"


def _control_groups(controller: str, *settings: str) -> Iterator[list[int]]:
    """Some settings of this process's Linux control group, and of each above it.

    Versions 1 and 2 have different settings. "max" and "-1" mean no limit, and are left out.
    """
    for line in _read(_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            for group in (own := Path(name.lstrip("/")), *own.parents):
                files = [_CGROUPS / controllers / group / f"{controller}.{x}" for x in settings]
                yield [int(word) for word in " ".join(map(_read, files)).split() if word.isdigit()]


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
