"""Threads over rings, with one BLAS thread each, and progress bars."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from multiprocessing.pool import ThreadPool
from typing import TypeVar

import numpy as np
from loky import cpu_count
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from . import checks

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def worker_count(nproc: int | None) -> int:
    """Return `nproc`, or else the cores that the affinity, the container and SLURM all allow."""
    if nproc is not None:
        return checks.integer("nproc", nproc, 1)
    given = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    return min(cpu_count(), int(given) or 1) if given.isdigit() else cpu_count()


def may_start_processes() -> bool:
    """Say no in the daemonic workers of a ``multiprocessing.Pool`` or of Dask."""
    return not multiprocessing.current_process().daemon


class _Bar(tqdm):
    """With tqdm's default lock, a process that is killed leaves a semaphore behind."""

    _lock = threading.RLock()


def progress(label: str, total: int | None, verbose: bool, unit: str = "ring") -> tqdm:
    return _Bar(desc=label, total=total, unit=unit, disable=not verbose, leave=False)


class _SingleBlasThread:
    """Limit BLAS to one thread while any caller is inside; the limit is process-wide."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limits = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            self._users += 1
            self._limits.enter_context(_thread_pools(len(sys.modules)).limit(limits=1))
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limits.close()


@lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> ThreadpoolController:
    """Scan for BLAS libraries, which is slow, and again only after new imports."""
    return ThreadpoolController()


single_blas_thread = _SingleBlasThread()


def thread_map(
    function: Callable[[Item], Outcome],
    items: Sequence[Item],
    nproc: int,
    label: str = "",
    verbose: bool = False,
) -> list[Outcome]:
    """Return ``[function(item) for item in items]``, computed on `nproc` threads."""
    outcomes = []
    np.empty(
        31 << 20, np.uint8
    )  # once it has freed this, glibc reuses memory and does not unmap it
    with single_blas_thread(), progress(label, len(items), verbose) as bar, ExitStack() as stack:
        # Last first: outer rings are the largest, and would leave threads idle at the end.
        work: Iterator[Outcome] = map(function, items[::-1])
        if nproc > 1 and len(items) > 1:
            # Unlike an executor's, these threads are not waited for after Ctrl-C.
            work = stack.enter_context(ThreadPool(nproc)).imap(function, items[::-1])
        for outcome in work:
            outcomes.append(outcome)
            bar.update()
    return outcomes[::-1]
