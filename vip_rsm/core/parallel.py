"""Threads over rings, with one BLAS thread each, and progress bars."""

import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import lru_cache
from itertools import islice
from multiprocessing.pool import ThreadPool
from typing import TypeVar
from weakref import WeakSet

import numpy as np
from loky import cpu_count
from numba.core import event
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from . import checks

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_pool: ContextVar[ThreadPool | None] = ContextVar("pool", default=None)
_threads = ContextVar("threads", default=1)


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


class _Compilation(event.Listener):
    """Has the open bars say that numba is at work, and leave that time out of their forecasts."""

    def __init__(self) -> None:
        self.bars: WeakSet[_Bar] = WeakSet()
        self._starts: list[float] = []  # numba compiles in one thread at a time, but nests

    def on_start(self, _: event.Event) -> None:
        self._starts.append(time.time())
        for bar in self._shown:
            bar.display(f"{bar.desc}: compiling, once")

    def on_end(self, _: event.Event) -> None:
        spent = time.time() - self._starts.pop()
        for bar in [] if self._starts else self._shown:
            bar.start_t, bar.last_print_t = bar.start_t + spent, bar.last_print_t + spent
            bar.refresh()

    @property
    def _shown(self) -> list[_Bar]:
        return [bar for bar in self.bars if not bar.disable]


event.register("numba:compile", _compilation := _Compilation())


def progress(label: str, total: int | None, verbose: bool, unit: str = "ring") -> tqdm:
    bar = _Bar(desc=label, total=total, unit=unit, disable=not verbose, leave=False)
    if verbose:
        _compilation.bars.add(bar)
    return bar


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
    _keep_freed_memory()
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


@contextmanager
def sharing(nproc: int) -> Iterator[None]:
    """Let `shared` use so many threads."""
    _keep_freed_memory()
    with single_blas_thread(), ExitStack() as stack:
        token = _pool.set(stack.enter_context(ThreadPool(nproc)) if nproc > 1 else None)
        stack.callback(_pool.reset, token)
        stack.callback(_threads.reset, _threads.set(nproc))
        yield


def shared(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Return ``[function(item) for item in items]``, on the threads of `sharing`, if any.

    Those threads share nothing further, and must gather any warnings. The first error is raised.
    """
    pool, items = _pool.get(), list(items)
    return (
        list(map(function, items))
        if pool is None or len(items) < 2
        else list(pool.imap(function, items))
    )


def streamed(function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
    """Yield what `shared` returns, but hold no more items and outcomes than threads."""
    items = iter(items)
    while outcomes := shared(function, islice(items, _threads.get())):
        while outcomes:
            yield outcomes.pop(0)


def slices(count: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


def _keep_freed_memory() -> None:
    """Once it has freed a block this large, glibc reuses smaller ones and does not unmap them."""
    np.empty(31 << 20, np.uint8)
