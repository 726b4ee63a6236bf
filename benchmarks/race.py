"""qcm against its peers: the time until the final state is within a given error.

python -m benchmarks.race [--quick] [--resume] [case ...]
"""

import argparse
import math
import multiprocessing
import os
import queue
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import report
from benchmarks.cases import CASES, Case, exact
from benchmarks.report import TARGETS, Entry
from benchmarks.solvers import SOLVERS, Variant
from benchmarks.timing import fastest, use_one_core

QUICK = ("morse-512", "landau-zener", "rz-50", "rz-50-outputs", "rz-5000")

_RUNGS = 4  # tolerances in a decade
_TIGHTEST = 15 * _RUNGS
_LONGEST = 150.0  # seconds: a run that takes longer is given up
_PATIENCE = 10.0  # seconds: past this, the time of Crank–Nicolson is extrapolated


class Heat:
    """One solver on one case. Every run goes to `announce`."""

    def __init__(self, name: str, announce: Callable[[Entry | None], Any]) -> None:
        self.case: Case = CASES[name][0]()
        self._exact, self._announce = exact(name), announce
        self._seen: dict[tuple[str, float], Entry] = {}

    def run(self, label: str, variant: Variant, tol: float, seconds: float = 0.1) -> Entry:
        if (label, tol) not in self._seen or seconds > 0.1:
            try:
                best, state = fastest(partial(variant, tol, self.case.times), seconds)
                error = np.linalg.norm(state.reshape(self._exact.shape) - self._exact, 2)
            except Exception:  # Each peer has its own way to fail at a loose tolerance.
                best, error = math.inf, math.inf
            self._seen[label, tol] = Entry(label, tol, best, float(np.nan_to_num(error, nan=2)))
            self._announce(self._seen[label, tol])
        return self._seen[label, tol]

    def finalists(self, variants: dict[str, Variant]) -> dict[str, Variant]:
        """Of each method the best layout; of those the best few, by a short trial run."""
        times = self.case.times
        times = times[: len(times) // 4] if len(times) > 2 else times @ [[1, 0.97], [0, 0.03]]
        trials = {}
        for label, variant in variants.items():
            trials[label] = fastest(partial(variant, 1e-9, times), 0.05)[0]
            self._announce(None)
        best: dict[str, str] = {}
        for label in sorted(trials, key=trials.__getitem__):
            best.setdefault(label.split(",")[0], label)
        least = min(trials.values())
        # A trial of milliseconds is mostly set-up, and says little; then all may run.
        margin = math.inf if least < 0.02 else 1.5 if least < 0.1 else 1.2
        chosen = [label for label in best.values() if trials[label] < margin * least]
        return {label: variants[label] for label in (variants if least < 1e-3 else chosen)}

    def search(self, label: str, variant: Variant, target: float, record: float) -> Entry | None:
        """The loosest tolerance that meets the target, unless it cannot beat `record` seconds."""
        rung, low, high = round(-_RUNGS * math.log10(target / 30)), 2 * _RUNGS, _TIGHTEST + 1
        failed = passed = None
        while low + 1 < high:
            entry = self.run(label, variant, 10 ** (-rung / _RUNGS))
            if entry.error <= target:
                # Where stability limits the step, a looser tolerance gains nothing.
                if passed and high - rung >= _RUNGS and entry.seconds > 0.98 * passed.seconds:
                    return min(entry, passed, key=lambda e: e.seconds)
                passed, high = entry, rung
            else:
                failed, low = entry, rung
            if failed and failed.seconds > 0.98 * min(
                record, passed.seconds if passed else math.inf
            ):
                break
            rung += math.ceil(_RUNGS * np.log10(np.clip(entry.error / target, 1e-2, 1e3)))
            rung = min(max(rung, low + 1), high - 1)
        return passed

    def refine(self, label: str, variant: Variant, target: float) -> bool:
        """For a loop whose time is ∝ 1/√tol and whose error is ∝ tol. False if it is too slow."""
        entry = self.run(label, variant, 1e-6)
        while entry.error > target:
            shrink = max(0.97 * target / entry.error, 1e-2)
            if entry.seconds / math.sqrt(shrink) > _PATIENCE:
                return False
            entry = self.run(label, variant, entry.tol * shrink)
        return True


def _compete(solver: str, name: str, results: Any) -> None:
    warnings.simplefilter("ignore")  # A run that fails shows in its error.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Compilers talk.
    heat = Heat(name, results.put)
    try:
        variants = SOLVERS[solver](heat.case)
    except ImportError:
        results.put("missing")
        return
    if solver.startswith("qcm"):  # It gets the target as its tol, and no search.
        for target in (*TARGETS, 1e-3, 1e-4, 1e-5, 1e-7, 1e-8):
            heat.run(*next(iter(variants.items())), target)  # This run may have had to compile.
            if target in TARGETS:
                heat.run(*next(iter(variants.items())), target, seconds=2)
    elif len(variants) == 1:
        if not all(heat.refine(*next(iter(variants.items())), target) for target in TARGETS):
            results.put("too slow")
    elif variants:
        variants = heat.finalists(variants)
        for target in TARGETS:
            best = None
            for label, variant in variants.items():
                entry = heat.search(label, variant, target, best.seconds if best else math.inf)
                best = min(filter(None, (best, entry)), key=lambda e: e.seconds, default=None)
            if best and best.seconds < 2:
                heat.run(best.variant, variants[best.variant], best.tol, seconds=2)
    results.put("done" if variants else "no band")


def entries(solver: str, name: str) -> Iterator[Entry | str]:
    """The runs, from a process of their own, and last how it ended."""
    context = multiprocessing.get_context("spawn")
    results = context.Queue()
    process = context.Process(target=_compete, args=(solver, name, results))
    process.start()
    heard = time.monotonic()
    try:
        while time.monotonic() < heard + _LONGEST:
            is_alive = process.is_alive()
            try:
                message, heard = results.get(timeout=1), time.monotonic()
            except queue.Empty:
                message = None if is_alive else "crashed"
            if message is not None:
                yield message
            if isinstance(message, str):
                return
        yield f"> {_LONGEST:g} s"
    finally:
        process.kill()


def rematch(name: str, outcomes: dict[str, report.Outcome]) -> None:
    """Both sides of the ratio again, in turns: a machine's speed drifts by the minute."""
    heat, sides = Heat(name, lambda _: None), ("qcm auto", "QuTiP")
    variants = {solver: SOLVERS[solver](heat.case) for solver in sides}
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for _, target, solver in product(range(5), TARGETS, sides):
            if (best := outcomes[solver].best(target)) and best.seconds < 2:
                variant = variants[solver][best.variant]
                outcomes[solver].runs.append(heat.run(best.variant, variant, best.tol, 0.5))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--quick", action="store_true", help="five cases; qcm and QuTiP only")
    parser.add_argument("--resume", action="store_true", help="keep the last race's finished cases")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    names = arguments.cases or (QUICK if arguments.quick else list(CASES))
    solvers = list(SOLVERS)[:3] if arguments.quick else list(SOLVERS)
    use_one_core()
    results = report.saved() if arguments.resume else {}
    for name in names:
        if list(results.get(name, ())) == solvers:
            continue
        exact(name)
        results[name] = {}
        for solver in solvers:
            *runs, ending = entries(solver, name)
            results[name][solver] = outcome = report.Outcome(runs, ending, solver.startswith("qcm"))
            print(f"{name:18}{solver:16}", *(f"{outcome.cell(t):>12}" for t in TARGETS), flush=True)
        rematch(name, results[name])
        report.save(results)
    is_whole = not (arguments.cases or arguments.quick)
    folder = Path("docs" if is_whole else "runs")
    print(report.write({name: results[name] for name in names}, folder))


if __name__ == "__main__":
    main()
