"""Timing a call, and keeping a process to one core."""

import os
import sys
import time
from collections.abc import Callable
from typing import Any

from qcm.linalg.threads import LIMITS


def fastest(prepare: Callable[[], Callable[[], Any]], seconds: float = 1.0) -> tuple[float, Any]:
    """The least time of `prepare()()`, repeated for about `seconds`, and its result."""
    best, deadline = float("inf"), time.perf_counter() + seconds
    while best == float("inf") or time.perf_counter() < deadline:
        call = prepare()
        started = time.perf_counter()
        result = call()
        best = min(best, time.perf_counter() - started)
    return best, result


def use_one_core() -> None:
    """For this process and those that it starts."""
    os.environ.update(dict.fromkeys(LIMITS, "1"))
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])


def run_on_one_core(main: Callable[..., Any]) -> None:
    """With the command line's arguments. BLAS is already loaded, and must be told."""
    from threadpoolctl import threadpool_limits

    use_one_core()
    with threadpool_limits(1):
        main(*sys.argv[1:])
