"""Independent tasks, run here, on local processes, or on the caller's executor."""

import itertools
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any, Self

import cloudpickle
from loky import ProcessPoolExecutor
from tqdm import tqdm

from .parallel import single_blas_thread, worker_count

WORTH_PROCESSES = 10.0  # seconds of work; starting them takes a few
BYTES_IN_FLIGHT = 5e8  # each task carries the cube


class Runner:
    """Runs tasks on `executor`; without one, here until the work is worth `nproc` processes."""

    def __init__(self, executor: Executor | None, nproc: int | None, task_bytes: int) -> None:
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                f"executor is a {type(executor).__name__}; it must be a concurrent.futures."
                "Executor, such as a Dask client's get_executor()"
            )
        self._executor, self._own = executor, executor is None
        self._nproc = worker_count(nproc)
        self._window = max(2 * self._nproc, int(BYTES_IN_FLIGHT / task_bytes))
        self._seconds_here = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._own and isinstance(self._executor, ProcessPoolExecutor):
            self._executor.shutdown(kill_workers=True)

    def map(self, task: Callable[[Any], Any], items: Sequence, bar: tqdm) -> list:
        """Return ``[task(item) for item in items]``, advancing and then closing `bar`."""
        outcomes: list = [None] * len(items)
        with bar:
            for index, outcome in self.completed(task, items):
                outcomes[index] = outcome
                bar.update()
        return outcomes

    def completed(self, task: Callable[[Any], Any], items: Sequence) -> Iterator[tuple[int, Any]]:
        """Yield ``(index, task(items[index]))`` as each one finishes."""
        remaining = iter(enumerate(items))
        while self._executor is None and (entry := next(remaining, None)):
            started = time.perf_counter()
            outcome = _on_one_thread(task, entry[1])
            seconds = time.perf_counter() - started
            yield entry[0], outcome
            self._seconds_here += seconds
            left = len(items) - entry[0] - 1
            if left > 1 and self._seconds_here + left * seconds > WORTH_PROCESSES:
                self._start_processes(task)
        if self._executor is not None:
            yield from self._on_executor(self._executor, task, remaining)

    def _start_processes(self, task: Callable) -> None:
        if self._nproc == 1:
            return
        try:
            cloudpickle.dumps(task)
        except (pickle.PicklingError, TypeError):  # a detector that cannot travel runs here
            self._nproc = 1
        else:
            self._executor = ProcessPoolExecutor(self._nproc)

    def _on_executor(
        self, executor: Executor, task: Callable, remaining: Iterator[tuple[int, Any]]
    ) -> Iterator[tuple[int, Any]]:
        running: dict[Future, int] = {}
        try:
            while True:
                for index, item in itertools.islice(remaining, self._window - len(running)):
                    running[executor.submit(_on_one_thread, task, item)] = index
                if not running:
                    return
                done = wait(running, return_when=FIRST_COMPLETED).done
                # Successes first, so that one failure loses none of them.
                for future in sorted(done, key=lambda future: future.exception() is not None):
                    yield running.pop(future), future.result()
        finally:
            if not self._own:  # our own processes are about to be killed
                for future in running:
                    future.cancel()


def _on_one_thread(task: Callable, item: Any) -> Any:
    with single_blas_thread():
        return task(item)
