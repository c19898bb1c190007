"""Refusal of jobs that cannot fit in memory."""

from pathlib import Path

import psutil


def available_bytes() -> int:
    """Return the free memory of the machine, capped by the container's limit if it has one."""
    available = psutil.virtual_memory().available
    try:
        return min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return available


def require(needed: float, job: str, remedies: str) -> None:
    available = available_bytes()
    if needed > available:
        raise MemoryError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB "
            f"is available. To shrink it: {remedies}."
        )
