"""Handing tasks to an executor or to qcm's own processes, and collecting the results.

A task is `work(job, indices)`. It returns a result for each index, and the seconds that they took.
The functions here yield each index with its result as it comes, or with an exception if the task
did not return, as when its worker has died.
"""

import multiprocessing
import os
import queue
import time
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    wait,
)
from contextlib import closing, suppress
from typing import Any, NamedTuple

from qcm.arrays import Array
from qcm.linalg.kernels.environment import LIMITS

Indices = Sequence[int] | Array
Outcomes = Generator[tuple[int, Any], None, None]
Work = Callable[[Any, list[int]], tuple[list[Any], float]]

_MOST_SUBMITTED = 4096  # tasks at a time: enough for a large cluster, and each takes memory here
_FEW_LOST = 16  # tasks, which are repeated one by one; more are first split into halves
_TASK_SECONDS = 0.1  # of work, beside which the cost of sending a task to a process is small
_IDLE_SECONDS = 60  # after which a process without work ends
_POLL_SECONDS = 1.0  # between looks at an executor from which nothing comes


def despite_crashes(run: Callable[[Indices], Outcomes], indices: Indices) -> Outcomes:
    """Yield what `run` does, but repeat the tasks that were lost.

    A worker that dies takes several tasks with it. They are repeated in smaller groups, until the
    one that kills its worker runs alone. Only that one is reported as lost.
    """
    lost = []
    with closing(run(indices)) as outcomes:
        for index, outcome in outcomes:
            if isinstance(outcome, BaseException):
                lost.append(index)
            else:
                yield index, outcome
    if len(lost) > _FEW_LOST:
        half = len(lost) // 2
        yield from despite_crashes(run, lost[:half])
        yield from despite_crashes(run, lost[half:])
    else:
        for index in lost:
            yield from run([index])


def on_executor(executor: Executor, work: Work, job: object, indices: Indices) -> Outcomes:
    """Run a task for each index on a `concurrent.futures` executor."""
    return collected(lambda index: executor.submit(work, job, [index]), indices, BrokenExecutor)


def collected(
    submit: Callable[[int], Future[Any]],
    indices: Iterable[int],
    refusal: type[Exception],
    fetch: Callable[[Future[Any]], Any] = lambda future: future.result(),
    why_hopeless: Callable[[], Exception | None] = lambda: None,
) -> Outcomes:
    """Submit a task for each index, a limited number at a time, and yield the results.

    `submit` raises `refusal` if the executor can take no more. `why_hopeless` is asked while no
    result comes, and returns the reason if none will.
    """
    waiting = map(int, indices)
    running: dict[Future[Any], int] = {}
    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    try:
        while True:
            while len(running) < _MOST_SUBMITTED and (index := next(waiting, None)) is not None:
                try:
                    running[future := submit(index)] = index
                    future.add_done_callback(finished.put)
                except refusal as error:
                    yield index, error
            if not running:
                return
            try:
                ready = [finished.get(timeout=_POLL_SECONDS)]
            except queue.Empty:
                # The futures of a Dask client that has closed may never call back.
                ready = [future for future in running if future.done()]
                if not ready and (reason := why_hopeless()):
                    while running:
                        future, index = running.popitem()
                        with suppress(refusal):
                            future.cancel()
                        yield index, reason
            for future in filter(running.__contains__, ready):
                try:
                    result = fetch(future)[0][0]
                except Exception as error:
                    result = error
                yield running.pop(future), result
    finally:
        for future in running:
            with suppress(refusal):
                future.cancel()


class _IdlePool(NamedTuple):
    executor: Executor
    workers: int
    since: float


# A sweep takes the pool out of this list while it runs, so that no two threads share processes,
# and one that kills its workers harms no other. Appending and popping are atomic.
_idle_pools: list[_IdlePool] = []
_pool_owner: int | None = None  # the process that first started workers


def may_start_processes() -> bool:
    """A worker of a `multiprocessing.Pool` may not, and a fork inherits a pool that is dead."""
    return not multiprocessing.current_process().daemon and _pool_owner in (None, os.getpid())


def has_idle_processes() -> bool:
    """Whether the processes of an earlier sweep are still there, and so cost nothing to start."""
    return any(time.monotonic() < pool.since + _IDLE_SECONDS for pool in _idle_pools.copy())


def _take_pool(workers: int) -> Any:
    global _pool_owner
    # Unlike those of `multiprocessing`, loky's workers do not run the user's script again. Its
    # reusable executor is not used, because it belongs to the whole process.
    from loky import ProcessPoolExecutor

    _pool_owner = os.getpid()
    with suppress(IndexError):
        while (idle := _idle_pools.pop()).workers != workers:
            idle.executor.shutdown(wait=False)
        return idle.executor
    return ProcessPoolExecutor(workers, timeout=_IDLE_SECONDS, env=dict.fromkeys(LIMITS, "1"))


def on_processes(workers: int, work: Work, job: bytes, indices: Indices) -> Outcomes:
    """Run tasks on qcm's own processes. Indices that take little time share a task."""
    pool, size, submitted = _take_pool(workers), 1, 0
    running: dict[Future[Any], list[int]] = {}
    try:
        while submitted < len(indices) or running:
            while submitted < len(indices) and len(running) < 2 * workers:
                fair_share = (len(indices) - submitted) // workers + 1
                task = list(map(int, indices[submitted : submitted + min(size, fair_share)]))
                try:
                    running[pool.submit(work, job, task)] = task
                    submitted += len(task)
                except BrokenExecutor:
                    pool.shutdown(wait=False)
                    pool = _take_pool(workers)
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                task = running.pop(future)
                if error := future.exception():
                    yield from ((index, error) for index in task)
                    continue
                results, seconds = future.result()
                size = max(1, min(2 * size, int(_TASK_SECONDS * len(task) / max(seconds, 1e-9))))
                yield from zip(task, results, strict=True)
    finally:
        if running:
            pool.shutdown(wait=False, kill_workers=True)
        elif multiprocessing.parent_process():
            pool.shutdown()  # A child would wait for its idle workers before it could end.
        else:
            _idle_pools.append(_IdlePool(pool, workers, time.monotonic()))
