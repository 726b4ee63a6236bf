"""What `tol` costs on long runs, and how well `auto` chooses.

python -m benchmarks.price [part of a name]
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import qcm
from benchmarks import cases, grids, open_systems
from benchmarks.timing import TARGET, duration, fastest, ratio, run_on_one_core, table

_BANDED, _SPLIT = ("pade20_6", "pade6_4", "cf6"), ("split6", "split4")
_HOPELESS = 3  # times the time of `auto`, after which a method is given up


class Run(NamedTuple):
    call: Callable[..., qcm.Result]  # which takes the options of the steps
    span: float
    answer: np.ndarray
    methods: tuple[str, ...]

    def error(self, result: qcm.Result) -> float:
        difference = result.final_state - self.answer
        is_open = self.methods == ("auto",)
        return float(np.linalg.norm(difference, "fro" if is_open else 2))


def closed(name: str) -> Run:
    case = cases.CASES[name]()
    given = case.model(), case.state, case.times
    call = partial(qcm.propagate, *given, store="final", observables=case.observables)
    methods = _SPLIT if name in ("ising-14", "transmon") else _BANDED
    return Run(call, float(np.ptp(case.times)), cases.exact(name), methods)


def _against_itself(model: Any, state: Any, end: float, methods: tuple[str, ...]) -> Run:
    call = partial(qcm.propagate, model, state, [0, end])
    return Run(call, end, call(tol=TARGET / 1000).final_state, methods)


def spectral(name: str, points: int) -> Run:
    case = grids.CASES[name]
    return _against_itself(case.model(points), case.state(points), case.end, _SPLIT)


def well() -> Run:
    model, state = cases.well()
    return _against_itself(model, state, 12, _SPLIT)


def lossy(name: str) -> Run:
    """The explicit method that `auto` takes for these has no name of its own."""
    case = open_systems.CASES[name]()
    return _against_itself(case.model(), case.ket, case.end, ("auto",))


RUNS: dict[str, Callable[[], Run]] = {
    **{name: partial(closed, name) for name in cases.CASES},
    "morse-true": partial(spectral, "morse-true", 56),
    "henon-heiles": partial(spectral, "henon-heiles", 48),
    "well-2d": well,
    **{name: partial(lossy, name) for name in open_systems.CASES},
}


def fewest_steps(run: Run, method: str, limit: float) -> float | None:
    """Return the longest `dt` that reaches the target, if a run takes under `limit` seconds."""
    steps = 8
    while True:
        try:
            result = run.call(method=method, dt=run.span / steps)
        except ValueError:  # An explicit method has overflowed.
            steps = int(1.2 * steps) + 1
            continue
        if (error := run.error(result)) <= TARGET:
            return run.span / steps
        if result.stats["seconds"] > limit and steps > 8:
            return None
        # Near its limit of stability, the error of an explicit method falls off a cliff.
        most = 1.2 if method == "auto" else 2
        steps = int(steps * np.clip((error / TARGET) ** (1 / 12), 1.04, most)) + 1


def row(run: Run) -> list[str]:
    result = run.call(tol=TARGET)
    limit = _HOPELESS * run.call(tol=TARGET).stats["seconds"]
    steps = {method: fewest_steps(run, method, limit) for method in run.methods}
    options = {("tol", "auto"): {"tol": TARGET}}
    for method, dt in steps.items():
        if dt:
            options["tol", method] = {"tol": TARGET, "method": method}
            options["dt", method] = {"dt": dt, "method": method}
    times = dict.fromkeys(options, np.inf)
    for _ in range(3):  # They take turns, since the speed of a machine drifts.
        for key, chosen in options.items():
            times[key] = min(times[key], fastest(partial(partial, run.call, **chosen), 0.1)[0])
    ours, cells = times.pop(("tol", "auto")), []
    for kind in "dt", "tol":
        found = [(seconds, method) for (k, method), seconds in times.items() if k == kind]
        cells += [ratio(ours / min(found)[0]), f"`{min(found)[1]}`"] if found else ["", ""]
    return [duration(ours), f"{run.error(result) / TARGET:.1g}", *cells]


def main(wanted: str = "") -> None:
    with warnings.catch_warnings(action="ignore"):  # Fixed steps that are too long draw warnings.
        rows = [[name, *row(build())] for name, build in RUNS.items() if wanted in name]
    header = [
        "case",
        "time",
        "error/tol",
        "over the best `dt`",
        "of",
        "over the best named",
        "that is",
    ]
    print(table(header, rows))


if __name__ == "__main__":
    run_on_one_core(main)
