"""Running a job on many indices: on this machine's cores, on any executor, or on Dask."""

import math
import pickle
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from functools import partial
from typing import Any, Protocol

from qcm.alerts import warn
from qcm.linalg.kernels import threads
from qcm.studies import executors
from qcm.studies.cluster import Cluster
from qcm.studies.executors import Indices, Outcomes
from qcm.studies.shipping import pack, unpack


class Job(Protocol):
    """Independent computations, numbered by an index, such as the points of a sweep.

    A job is pickled for other processes. If it `holds_functions` of the user's, they may behave
    differently there, so each outcome comes back with evidence that this process checks.
    """

    holds_functions: bool

    def __call__(self, index: int, deadline: float) -> Any:
        """Return the outcome, or None if `time.monotonic` passes the deadline first.

        A failure that concerns only this index is an outcome too, but never an exception object.
        """

    def with_evidence(self, index: int) -> tuple[Any, Any]:
        """Return the outcome, and evidence of which problem was solved."""

    def is_same_problem(self, index: int, evidence: Any, outcome: Any, /) -> bool | None:
        """Whether this process would have solved the same problem; None if it cannot tell."""

    def parameters(self, index: int) -> dict[str, Any]:
        """The values by which a warning names this index."""


_PATIENCE = 0.7  # seconds of work in this process, after which others are worth starting

_ANOTHER_PROBLEM = (
    "had another model, state or observable. Some function depends on what is not sent with it, "
    "such as a variable of an installed package or a file, or is random: pass such values as "
    "arguments, and seed random numbers from the parameters"
)


def dispatcher(job: Job, executor: Any) -> Callable[[Indices], Outcomes]:
    """Return a function that runs the job on some indices, and yields each with its outcome.

    An exception stands for an outcome that was lost with its worker. One that the job itself
    raises is a defect, and is raised in this process.
    """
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


def _work(job: Job, indices: list[int]) -> tuple[list[Any], float]:
    """The task of a thread: the outcome at each index, and the seconds that they took."""
    return _timed(partial(job, deadline=math.inf), indices)


def _work_elsewhere(packed: bytes, indices: list[int]) -> tuple[list[Any], float]:
    """The task of another process: at each index, the outcome with evidence, or what went wrong."""
    try:
        job = unpack(packed)
    except Exception as error:
        return [f"could not load it ({type(error).__name__}: {error})"] * len(indices), 0.0

    def report(index: int) -> tuple[Any, Any] | str:
        try:
            return job.with_evidence(index)
        except Exception as error:  # The caller repeats it, and so raises it or warns of it.
            return f"failed ({type(error).__name__}: {error})"

    return _timed(report, indices)


def _timed(compute: Callable[[int], Any], indices: list[int]) -> tuple[list[Any], float]:
    started = time.perf_counter()
    with threads.granting(1):
        return [compute(index) for index in indices], time.perf_counter() - started


def _checked(job: Job, reports: Outcomes) -> Outcomes:
    """Yield the outcomes that workers report. Compute here those that fail their check."""
    redone: dict[int, str] = {}
    unchecked = []
    with closing(reports):
        for index, report in reports:
            outcome = report
            if isinstance(report, str):
                redone[index] = report
            elif isinstance(report, tuple):
                outcome, evidence = report
                verdict = (
                    job.is_same_problem(index, evidence, outcome) if job.holds_functions else True
                )
                if verdict is None:
                    unchecked.append(index)
                elif not verdict:
                    redone[index] = _ANOTHER_PROBLEM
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


def _on_threads(job: Job, indices: Indices, executor: ThreadPoolExecutor) -> Outcomes:
    outcomes = executors.on_executor(executor, _work, job, indices)
    with threads.limiting_blas(1), closing(outcomes):
        for index, outcome in outcomes:
            # A thread cannot be lost, so any other exception comes from the job.
            if isinstance(outcome, Exception) and not isinstance(
                outcome, BrokenExecutor | CancelledError
            ):
                raise outcome
            yield index, outcome


def _on_processes(packed: bytes, indices: Indices, workers: int) -> Outcomes:
    run = partial(executors.on_processes, workers, _work_elsewhere, packed)
    return executors.despite_crashes(run, indices)


def _elsewhere(packed: bytes, indices: Indices, executor: Any) -> Outcomes:
    """Yield the reports from a Dask client, or from an executor that does not use threads."""
    if hasattr(executor, "get_executor"):
        reports = executors.despite_crashes(Cluster(executor, _work_elsewhere, packed), indices)
    else:
        reports = executors.on_executor(executor, _work_elsewhere, packed, indices)
    lost = []
    with closing(reports):
        for index, report in reports:
            if isinstance(report, BrokenProcessPool) and executors.may_start_processes():
                lost.append(index)
            else:
                yield index, report
    if lost:  # Its processes were on this machine, so others here can stand in for them.
        warn("the executor has lost its processes, so qcm's own do the rest", UserWarning)
        cores = threads.available_threads()
        workers = min(cores, getattr(executor, "_max_workers", cores))
        yield from _on_processes(packed, lost, workers)


def _locally(job: Job, indices: Indices) -> Outcomes:
    """Begin in this process, and hand the rest to others only if the job takes long."""
    done, workers, deadline = 0, threads.available_threads(), math.inf
    if workers > 1 and len(indices) > 1 and executors.may_start_processes():
        deadline = time.monotonic() + (0 if executors.has_idle_processes() else _PATIENCE)
    while done < len(indices) and time.monotonic() < deadline:
        if (outcome := job(index := int(indices[done]), deadline)) is not None:
            done += 1
            yield index, outcome
    if done == len(indices):
        return
    try:
        packed = pack(job, job.holds_functions)
    except pickle.PicklingError:  # Threads can share what cannot be pickled, such as a lock.
        with ThreadPoolExecutor(workers) as executor:
            yield from _on_threads(job, indices[done:], executor)
    else:
        yield from _checked(job, _on_processes(packed, indices[done:], workers))
