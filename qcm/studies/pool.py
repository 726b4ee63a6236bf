"""Running a job on many indices: on this machine's cores, on any executor, or on Dask."""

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
from functools import lru_cache, partial
from typing import Any

from qcm.linalg import threads

# (index, deadline) → its outcome, or None if `time.monotonic` passed the deadline first.
Job = Callable[[int, float], Any]
Outcomes = Generator[tuple[int, Any], None, None]  # An exception stands for a lost worker.

_PATIENCE = 0.7  # seconds of work here, before processes are worth starting
_BATCH = 0.1  # seconds of work that make a message worth sending
_IDLE = 60  # seconds after which a spare process ends
_pool_used = -float("inf")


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
        return partial(_elsewhere, _packed(job), executor=executor)
    except (TypeError, pickle.PicklingError) as error:
        raise ValueError(f"the model cannot be sent to another process: {error}") from error


def _packed(job: Job) -> bytes:
    import cloudpickle  # It takes lambdas too, whatever the executor's own pickler does.

    return cloudpickle.dumps(job)


_unpacked = lru_cache(1)(pickle.loads)


def _work(job: Job | bytes, indices: list[int]) -> tuple[list[Any], float]:
    """What a worker runs: the outcomes, and the seconds that they took."""
    function, started = _unpacked(job) if isinstance(job, bytes) else job, time.monotonic()
    with threads.granting(1):
        return [function(index, float("inf")) for index in indices], time.monotonic() - started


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


def _locally(job: Job, indices: list[int]) -> Outcomes:
    """Small sweeps end here before processes could have started."""
    left, workers, packed = deque(indices), threads.available_threads(), b""
    if workers > 1 and len(indices) > 1:
        try:
            packed = _packed(job)
        except (TypeError, pickle.PicklingError):  # It holds a lock, say: threads can share that.
            with ThreadPoolExecutor(workers) as executor:
                yield from _on_threads(job, indices, executor)
            return
    is_warm = time.monotonic() < _pool_used + _IDLE
    deadline = time.monotonic() + _PATIENCE * (not is_warm) if packed else float("inf")
    while left and time.monotonic() < deadline:
        if (outcome := job(left[0], deadline)) is not None:
            yield left.popleft(), outcome
    lost = []
    for index, outcome in _on_processes(packed, left, workers):
        if isinstance(outcome, BrokenExecutor):
            lost.append(index)
        else:
            yield index, outcome
    for index in lost:  # One crash takes all that were running. Alone, only its cause fails again.
        yield from _on_processes(packed, deque([index]), workers)


def _on_processes(packed: bytes, left: deque[int], workers: int) -> Outcomes:
    global _pool_used
    from loky import get_reusable_executor  # Its workers do not run the user's script again.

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
                size = max(1, min(2 * size, int(_BATCH * len(batch) / seconds)))
                _pool_used = time.monotonic()
                yield from zip(batch, outcomes, strict=True)
    finally:
        if running:
            pool.shutdown(wait=False, kill_workers=True)
