"""Timing a call, and keeping a process to one core."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

from qcm.linalg.threads import LIMITS

TARGET = 1e-6
Solver = Callable[[float], Callable[[], Any]]  # from a tolerance to a prepared run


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


def loosest(
    solver: Solver,
    error_of: Callable[[Any], float],
    tols: Iterable[float],
    record: float = math.inf,
) -> tuple[float, float, float]:
    """The first tolerance whose error is within the target, its time, and that error.

    It gives up once a run is slower than `record`, since a tighter one would be slower still.
    """
    for tol in tols:
        call = solver(tol)
        if (error := error_of(call())) <= TARGET:
            return tol, fastest(lambda: call, 1)[0], error  # noqa: B023
        if fastest(lambda: call, 0.1)[0] > record:  # noqa: B023
            break
    return tol, math.inf, error


def print_race(races: dict[str, Callable[[], Iterable[tuple[str, str, float, float]]]]) -> None:
    """Each race gives (solver, settings, seconds, error), qcm first. A solver's best is shown."""
    print("| case | solver | settings | error | time | over qcm's |\n" + "| --- " * 6 + "|")
    for name, race in races.items():
        best: dict[str, tuple[float, str, float]] = {}
        for solver, settings, seconds, error in race():
            best[solver] = min(
                best.get(solver, (seconds, settings, error)), (seconds, settings, error)
            )
        for solver, (seconds, settings, error) in best.items():
            cells = name, solver, settings, f"{error:.0e}", f"{seconds * 1e3:.4g} ms"
            print("|", " | ".join(cells), f"| {seconds / best['qcm'][0]:.3g} |", flush=True)
