"""Running a job on many indices: on this machine's cores, on any executor, or on Dask."""

import math
import multiprocessing
import os
import pickle
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Future,
    ThreadPoolExecutor,
    as_completed,
    wait,
)
from contextlib import closing
from functools import partial
from typing import Any, Protocol

from qcm.alerts import warn
from qcm.linalg.kernels import threads
from qcm.studies.shipping import pack, unpack


class Job(Protocol):
    holds_functions: bool  # If so, what comes from another process is checked in this one.

    def __call__(self, index: int, deadline: float) -> Any:
        """The outcome, or None if `time.monotonic` passed the deadline first."""

    def attested(self, index: int) -> tuple[Any, Any]:
        """The outcome, and evidence of what was solved."""

    def answered_by(self, index: int, evidence: Any, outcome: Any, /) -> bool | None:
        """Whether this process would have solved the same; None if it cannot tell."""

    def parameters(self, index: int) -> dict[str, Any]: ...


Outcomes = Generator[tuple[int, Any], None, None]  # An exception stands for a lost worker.

_PATIENCE = 0.7  # seconds of work here, before processes are worth starting
_BATCH = 0.1  # seconds of work that make a message worth sending
_IDLE = 60  # seconds after which a spare process ends
_pool_used = -math.inf
_pool_owner: int | None = None  # the process that started the pool

_DIFFERENT = (
    "had another model, state or observable. Some function depends on what is not sent with it, "
    "such as a variable of an installed package or a file, or is random: pass such values as "
    "arguments, and seed random numbers from the parameters"
)


def dispatcher(job: Job, executor: Any) -> Callable[[list[int]], Outcomes]:
    """A function from indices to each with its outcome, as they come."""
    if executor is None:
        return partial(_locally, job)
    if not callable(getattr(executor, "submit", None)):
        raise ValueError(
            "executor: expected a concurrent.futures executor or a Dask Client, "
            f"got {executor!r:.80}"
        )
    if isinstance(executor, ThreadPoolExecutor):
        return partial(_on_threads, job, executor=executor)
    try:
        packed = pack(job, job.holds_functions)
    except pickle.PicklingError as error:
        raise ValueError(f"the model cannot be sent to another process: {error}") from error
    return lambda indices: _checked(job, _elsewhere(packed, indices, executor))


def _work(job: Job | bytes, indices: list[int]) -> tuple[list[Any], float]:
    """What a worker runs: a report on each index, and the seconds that they took."""
    if isinstance(job, bytes):
        try:
            compute = unpack(job).attested
        except Exception as error:
            return [f"could not load it ({type(error).__name__}: {error})"] * len(indices), 0.0
    else:
        compute = partial(job, deadline=math.inf)
    started = time.perf_counter()
    with threads.granting(1):
        return [compute(index) for index in indices], time.perf_counter() - started


def _checked(job: Job, reports: Outcomes) -> Outcomes:
    """The outcomes in other processes' reports. What is not this process's own is done again."""
    redone: dict[int, str] = {}
    unchecked = []
    with closing(reports):
        for index, report in reports:
            outcome = report
            if isinstance(report, str):
                redone[index] = report
            elif isinstance(report, tuple):
                outcome, evidence = report
                verdict = job.answered_by(index, evidence, outcome) if job.holds_functions else True
                if verdict is None:
                    unchecked.append(index)
                elif not verdict:
                    redone[index] = _DIFFERENT
            yield index, job(index, math.inf) if index in redone else outcome
    if redone:
        warn(
            f"{len(redone)} of the points had to be computed in this process, one at a time. For "
            f"the first, at {job.parameters(min(redone))}, the worker {redone[min(redone)]}",
            UserWarning,
        )
    if unchecked:
        warn(
            f"{len(unchecked)} of the points from workers cannot be checked, the first at "
            f"{job.parameters(min(unchecked))}: here a function fails, or an observable is random",
            UserWarning,
        )


def _gathered(submit: Callable[[list[int]], Future[Any]], indices: list[int]) -> Outcomes:
    futures: dict[Future[Any], int] = {}
    try:
        for index in indices:
            try:
                futures[submit([index])] = index
            except BrokenExecutor as error:
                yield index, error
        for future in as_completed(futures):
            try:
                outcome = future.result()[0][0]
            except Exception as error:
                outcome = error
            yield futures.pop(future), outcome
    finally:
        for future in futures:
            future.cancel()


def _on_threads(job: Job, indices: list[int], executor: ThreadPoolExecutor) -> Outcomes:
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        yield from _gathered(lambda batch: executor.submit(_work, job, batch), indices)


def _elsewhere(packed: bytes, indices: list[int], executor: Any) -> Outcomes:
    if not hasattr(executor, "get_executor"):
        return _gathered(lambda batch: executor.submit(_work, packed, batch), indices)
    # As a task, not as scattered data, the job is sent once and survives the loss of any worker.
    shared, tasks = executor.submit(bytes, packed, pure=False), executor.get_executor(pure=False)
    return _gathered(lambda batch: tasks.submit(_work, shared, batch), indices)


def _may_start_processes() -> bool:
    """A worker of a `multiprocessing.Pool` may not, and a fork inherits a pool that is dead."""
    return not multiprocessing.current_process().daemon and _pool_owner in (None, os.getpid())


def _locally(job: Job, indices: list[int]) -> Outcomes:
    """Small sweeps end here before processes could have started."""
    left, workers, deadline = deque(indices), threads.available_threads(), math.inf
    if workers > 1 and len(indices) > 1 and _may_start_processes():
        is_warm = time.monotonic() < _pool_used + _IDLE
        deadline = time.monotonic() + _PATIENCE * (not is_warm)
    while left and time.monotonic() < deadline:
        if (outcome := job(left[0], deadline)) is not None:
            yield left.popleft(), outcome
    if not left:
        return
    try:
        packed = pack(job, job.holds_functions)
    except pickle.PicklingError:  # It holds a lock, say: threads can share that.
        with ThreadPoolExecutor(workers) as executor:
            yield from _on_threads(job, list(left), executor)
    else:
        yield from _checked(job, _despite_crashes(packed, left, workers))


def _despite_crashes(packed: bytes, left: deque[int], workers: int) -> Outcomes:
    lost = []
    for index, outcome in _on_processes(packed, left, workers):
        if isinstance(outcome, BrokenExecutor):
            lost.append(index)
        else:
            yield index, outcome
    for index in lost:  # One crash takes all that were running. Alone, only its cause fails again.
        yield from _on_processes(packed, deque([index]), workers)


def _on_processes(packed: bytes, left: deque[int], workers: int) -> Outcomes:
    global _pool_used, _pool_owner
    from loky import get_reusable_executor  # Its workers do not run the user's script again.

    _pool_owner, pool = os.getpid(), None
    running: dict[Future[Any], list[int]] = {}
    size, one_thread = 1, dict.fromkeys(threads.LIMITS, "1")
    try:
        while left or running:
            while left and len(running) < 2 * workers:
                pool = get_reusable_executor(workers, timeout=_IDLE, env=one_thread)
                batch = [
                    left.popleft() for _ in range(min(size, len(left) // workers + 1, len(left)))
                ]
                try:
                    running[pool.submit(_work, packed, batch)] = batch
                except BrokenExecutor:
                    left.extend(batch)
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                batch = running.pop(future)
                if error := future.exception():
                    yield from ((index, error) for index in batch)
                    continue
                outcomes, seconds = future.result()
                size = max(1, min(2 * size, int(_BATCH * len(batch) / max(seconds, 1e-9))))
                _pool_used = time.monotonic()
                yield from zip(batch, outcomes, strict=True)
    finally:
        if pool and running:
            pool.shutdown(wait=False, kill_workers=True)
        elif pool and multiprocessing.parent_process():
            pool.shutdown()  # A child would wait for its idle workers before it could end.
