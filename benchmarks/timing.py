"""Timing calls on one core, and printing the times."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

from qcm.linalg.kernels.environment import LIMITS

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
    solver: Solver, error_of: Callable[[Any], float], tol: float, record: float = math.inf
) -> tuple[float, float, float]:
    """From `tol` down, the first tolerance whose error is within the target; its time and error.

    It gives up once a run is slower than `record`, since a tighter one would be slower still.
    """
    while True:
        call = solver(tol)
        seconds, result = fastest(lambda: call, 0.1)  # noqa: B023
        if (error := error_of(result)) <= TARGET:
            again = fastest(lambda: call, 1)[0] if seconds < 2 * record else seconds  # noqa: B023
            return tol, min(seconds, again), error
        if seconds > record or tol < 1e-14:
            return tol, math.inf, error
        tol *= min(max(TARGET / error, 1e-2), 0.5)


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def ratio(value: float) -> str:
    return f"{value:.{int(value < 20)}f}×" if value < math.inf else "not reached"


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def print_race(races: dict[str, Callable[[], Iterable[tuple[str, str, float, float]]]]) -> None:
    """Each race gives (solver, settings, seconds, error), qcm first. A solver's best is shown."""
    rows = []
    for name, race in races.items():
        entries: dict[str, list[tuple[float, str, float]]] = {}
        for solver, settings, seconds, error in race():
            entries.setdefault(solver, []).append((seconds, settings, error))
        for solver, (seconds, settings, error) in zip(
            entries, map(min, entries.values()), strict=True
        ):
            over = ratio(seconds / min(entries["qcm"])[0])
            rows.append([name, solver, settings, f"{error:.0e}", duration(seconds), over])
    print(table(["case", "solver", "settings", "error", "time", "over qcm's"], rows))
