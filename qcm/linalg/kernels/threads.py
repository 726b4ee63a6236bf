"""Sharing work among threads, within the limits that the user has set."""

import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from qcm import cgroups
from qcm.arrays import Array
from qcm.linalg.kernels import environment
from qcm.linalg.kernels.lanes import LANES

A = TypeVar("A")
B = TypeVar("B")

_WORTHWHILE = 1e6  # nanoseconds of work that pay for starting threads
_LARGE = 2048  # entries of a state, from which BLAS may start its threads

_granted: ContextVar[int | None] = ContextVar("granted", default=None)


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def available_threads() -> int:
    """The cores this process may use, under its quota, the usual variables and threadpoolctl."""
    if granted := _granted.get():
        return granted
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = math.ceil(min(cores or 1, cgroups.cpu_quota()))
    blas = [library["num_threads"] for library in _blas().info()]
    if environment.written_by_dask():
        # A library that was loaded since then has Dask's limit. The user's holds for all of them.
        blas = [max(blas, default=0)]
    return min(limit for limit in (cores, *environment.thread_limits(), *blas) if limit > 0)


@contextmanager
def granting(threads: int) -> Iterator[None]:
    """Settle `available_threads`, as where other points of a sweep have the other cores."""
    token = _granted.set(threads)
    try:
        yield
    finally:
        _granted.reset(token)


def _is_main() -> bool:
    return threading.current_thread() is threading.main_thread()


def reserving_cores(x: Array, is_sparse: bool = False) -> AbstractContextManager[None]:
    """Keep BLAS to one thread while qcm's own work on x: its idle threads spin."""
    if (len(x) > 1 or is_sparse) and x.size >= _LARGE and _is_main():
        return reserved()
    return nullcontext()


@contextmanager
def reserved() -> Iterator[None]:
    """Give the cores to qcm's own threads, and keep BLAS to one."""
    with granting(available_threads()), limiting_blas(1):
        yield


def limiting_blas(threads: int) -> AbstractContextManager[object]:
    """Limit BLAS to so many threads, if this is the main thread.

    The limit holds for the whole process. If two threads set and restored it, the second could
    take the first one's limit for the user's, and leave it in force.
    """
    return _blas().limit(limits=threads) if _is_main() else nullcontext()


def lending_cores() -> AbstractContextManager[object]:
    """Give them back to BLAS, for a large factorisation."""
    granted = _granted.get()
    return limiting_blas(granted) if granted else nullcontext()


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """They last, since a new thread starts on its maker's core. A fork needs its own."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="qcm")


def side_by_side(
    first: Callable[[], A], second: Callable[[], B], nanoseconds: float
) -> tuple[A, B]:
    """Both results. The second job gets a core of its own, if it takes long enough."""
    if nanoseconds < _WORTHWHILE / 2 or (threads := available_threads()) == 1:
        return first(), second()
    with granting(threads // 2):
        other = _started(partial(copy_context().run, second))
        return first(), other()


def _started(job: Callable[[], A]) -> Callable[[], A]:
    """What gives its result. Once the main thread has ended, no pool takes a job."""
    try:
        return _helpers(os.getpid()).submit(job).result
    except RuntimeError:
        return job


def over_columns(run: Callable[[Array], Array], x: Array, nanoseconds: float) -> Array:
    """`run(x)`, in shares. No column's arithmetic depends on the share that it falls in."""
    threads = min(len(x), available_threads()) if len(x) > 1 and nanoseconds > _WORTHWHILE else 1
    if threads == 1:
        return run(x)
    share = -(-len(x) // threads)
    if share > LANES:
        share += -share % LANES
    others = [_started(partial(run, x[k : k + share])) for k in range(share, len(x), share)]
    return np.concatenate([run(x[:share]), *(other() for other in others)], axis=1)
