"""Refusal of jobs that cannot fit in memory."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import psutil

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
VERSION_1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "memory.stat"
VERSION_2 = "memory.max", "memory.current", "memory.stat"


def available_bytes() -> int:
    """Return the machine's free memory, or less if a container or a batch job sets a limit."""
    held = psutil.Process().memory_info()
    own = held.rss - getattr(held, "shared", 0)  # mapped files can be let go
    left = [limit - max(used, own) for limit, used in _cgroups()]
    left += [limit - own for limit in _slurm_limits()]
    if hasattr(psutil, "RLIMIT_AS"):  # ulimit -v, which counts all that is mapped
        limit = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        left += [limit - held.vms] * (limit != psutil.RLIM_INFINITY)
    return max(min([psutil.virtual_memory().available, *left]), 0)


def require(needed: float, job: str, remedies: str) -> None:
    available = available_bytes()
    if needed > available:
        raise MemoryError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB "
            f"is available. To shrink it: {remedies}."
        )


def _cgroups() -> Iterator[tuple[int, int]]:
    """Yield the limit and the use of this process's group and of those above, in either version."""
    groups = [("", "/"), ("memory", "/")]
    groups += [
        (parts[1], parts[2])
        for line in _text(OWN_CGROUPS).splitlines()
        if len(parts := line.split(":", 2)) == 3
    ]
    for controllers, name in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        root, names = (CGROUPS / "memory", VERSION_1) if controllers else (CGROUPS, VERSION_2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            texts = (_text(root / folder / each).strip() for each in names)
            if (limit := next(texts)).isdigit():
                used, statistics = texts
                # Cached files are given up when memory runs short.
                cached = dict(
                    re.findall(r"^(?:total_)?((?:in)?active_file) (\d+)", statistics, re.M)
                )
                yield int(limit), int(used or 0) - sum(map(int, cached.values()))


def _slurm_limits() -> Iterator[int]:
    def number(name: str) -> int:
        return int(text) if (text := os.environ.get(name, "")).isdigit() else 0

    cpus = number("SLURM_CPUS_ON_NODE") or number("SLURM_CPUS_PER_TASK") or 1
    # In megabytes, and 0 stands for the whole node.
    yield from (
        limit << 20
        for limit in (number("SLURM_MEM_PER_NODE"), number("SLURM_MEM_PER_CPU") * cpus)
        if limit
    )


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
