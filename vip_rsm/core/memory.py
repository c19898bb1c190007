"""Refusal of jobs that cannot fit in memory."""

import os
from collections.abc import Iterator
from pathlib import Path

import psutil

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def available_bytes() -> int:
    """Return the machine's free memory, or less if a container or a batch job sets a limit."""
    held = psutil.Process().memory_info()
    own = held.rss - getattr(held, "shared", 0)  # mapped files can be let go
    limits = [max(limit - own, 0) for limit in (*_cgroup_limits(), *_slurm_limits())]
    return min([psutil.virtual_memory().available, *limits])


def require(needed: float, job: str, remedies: str) -> None:
    available = available_bytes()
    if needed > available:
        raise MemoryError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB "
            f"is available. To shrink it: {remedies}."
        )


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's group and of all above it, in either version."""
    groups = [("", "/"), ("memory", "/")]
    groups += [
        (parts[1], parts[2])
        for line in _text(OWN_CGROUPS).splitlines()
        if len(parts := line.split(":", 2)) == 3
    ]
    for controllers, name in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        root, file = (
            (CGROUPS / "memory", "memory.limit_in_bytes")
            if controllers
            else (CGROUPS, "memory.max")
        )
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if (text := _text(root / folder / file).strip()).isdigit():
                yield int(text)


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
