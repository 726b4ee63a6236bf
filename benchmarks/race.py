"""qcm against its peers: the time until the final state is within 1e-6.

python -m benchmarks.race [--search] [case ...]

A peer's best settings depend on its version far more than on the machine, so the search for them
starts from those of `cases.SETTINGS`. With --search it starts afresh, which takes over an hour.
"""

import argparse
import math
import multiprocessing
import os
import queue
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.cases import CASES, SETTINGS, exact
from benchmarks.solvers import SOLVERS, Variant
from benchmarks.timing import TARGET, duration, fastest, ratio, table, use_one_core

_RUNGS = 4  # tolerances in a decade
_TIGHTEST = 15 * _RUNGS
_LONGEST = 150.0  # seconds without a word, after which a solver is given up
_HOPELESS = 3, 2.0, 15.0  # times QuTiP's time, but between these seconds: another's run is stopped
_LONG = 3.0  # seconds: a known setting that passes in a longer run is not varied
_RUNNING = "running"


class Entry(NamedTuple):
    variant: str
    tol: float
    seconds: float
    error: float


def best_of(entries: list[Entry]) -> Entry | None:
    return min((e for e in entries if e.error <= TARGET), key=lambda e: e.seconds, default=None)


class Heat:
    """One solver on one case. Every run goes to `announce`."""

    def __init__(self, name: str, announce: Callable[[Any], Any]) -> None:
        self.case, self._exact, self._announce = CASES[name](), exact(name), announce

    def run(self, label: str, variant: Variant, tol: float, seconds: float = 0.1) -> Entry:
        try:
            call = variant(tol, self.case.times)
            self._announce(_RUNNING)
            best, state = fastest(lambda: call, seconds)
            error = np.linalg.norm(state.reshape(self._exact.shape) - self._exact, 2)
        except Exception:  # Each peer has its own way to fail at a loose tolerance.
            best, error = math.inf, math.inf
        self._announce(entry := Entry(label, tol, best, float(np.nan_to_num(error, nan=2))))
        if entry.error <= TARGET and best < 0.5 and seconds < 1:
            self._announce(entry := entry._replace(seconds=fastest(lambda: call, 0.5)[0]))
        return entry

    def finalists(self, variants: dict[str, Variant]) -> dict[str, Variant]:
        """Of each method the best layout; of those the best few, by a short trial run."""
        times = self.case.times
        times = times[: len(times) // 4] if len(times) > 2 else times @ [[1, 0.985], [0, 0.015]]
        trials = {}
        for label, variant in variants.items():
            trials[label] = fastest(partial(variant, 1e-9, times), 0.05)[0]
            self._announce(None)
        best: dict[str, str] = {}
        for label in sorted(trials, key=trials.__getitem__):
            best.setdefault(label.split(",")[0], label)
        least = min(trials.values())
        # A trial of milliseconds is mostly set-up, and says little; then all may run.
        margin = math.inf if least < 0.01 else 1.4 if least < 0.1 else 1.1
        chosen = [label for label in best.values() if trials[label] < margin * least]
        return {label: variants[label] for label in (variants if least < 1e-3 else chosen)}

    def search(self, label: str, variant: Variant, start: float, record: float) -> list[Entry]:
        """For the loosest tolerance that meets the target, unless it cannot beat `record`."""
        rung, low, high = round(-_RUNGS * math.log10(start)), 2 * _RUNGS, _TIGHTEST + 1
        entries: list[Entry] = []
        while low + 1 < high:
            entry, passed = self.run(label, variant, 10 ** (-rung / _RUNGS)), best_of(entries)
            entries.append(entry)
            if entry.error > TARGET:
                if entry.seconds > 0.98 * min(record, passed.seconds if passed else math.inf):
                    break
                low = rung
            else:
                # Where stability limits the step, a looser tolerance gains nothing.
                is_stuck = (
                    passed and high - rung >= _RUNGS and entry.seconds > 0.98 * passed.seconds
                )
                if is_stuck or entry.error > 0.6 * TARGET or entry.seconds > _LONG:
                    break
                high = rung
            rung += math.ceil(_RUNGS * np.log10(np.clip(entry.error / TARGET, 1e-2, 1e3)))
            rung = min(max(rung, low + 1), high - 1)
        return entries


def _compete(solver: str, name: str, afresh: bool, results: Any) -> None:
    warnings.simplefilter("ignore")  # A run that fails shows in its error.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Compilers talk.
    heat, entries = Heat(name, results.put), list[Entry]()
    try:
        variants = SOLVERS[solver](heat.case)
    except ImportError:
        results.put("not installed")
        return
    known, start = SETTINGS[name].get(solver, (None, TARGET / 30))
    if afresh or solver == "QuTiP":
        variants = ({known: variants[known]} if known in variants else {}) | heat.finalists(
            variants
        )
    elif known in variants:
        variants = {known: variants[known]}
    for label, variant in variants.items():
        best = best_of(entries)
        entries += heat.search(label, variant, start, best.seconds if best else math.inf)
    results.put("not reached")


def peer(solver: str, name: str, afresh: bool, limit: float) -> Entry | str:
    """Its best run, from a process of its own; or why there is none."""
    context = multiprocessing.get_context("spawn")
    results, entries = context.Queue(), list[Entry]()
    process = context.Process(target=_compete, args=(solver, name, afresh, results))
    process.start()
    deadline = time.monotonic() + _LONGEST
    try:
        while time.monotonic() < deadline:
            is_alive = process.is_alive()
            try:
                message = results.get(timeout=0.5)
            except queue.Empty:
                if is_alive:
                    continue
                message = "crashed"
            deadline = time.monotonic() + (limit if message == _RUNNING else _LONGEST)
            if isinstance(message, Entry):
                entries.append(message)
            elif message not in (None, _RUNNING):
                return best_of(entries) or message
        return best_of(entries) or f"over {limit:.2g} s"
    finally:
        process.kill()


def match(name: str, theirs: Entry | str) -> tuple[Entry, Entry | str]:
    """Both sides of the main ratio in turns: a machine's speed drifts by the minute."""
    heat = Heat(name, lambda _: None)
    ours, variants = SOLVERS["qcm"](heat.case)["auto"], SOLVERS["QuTiP"](heat.case)
    mine, others = [], [theirs] if isinstance(theirs, Entry) else []
    for _ in range(4):  # Each gets a new model, so that qcm's analysis of H is timed.
        seconds, state = fastest(partial(ours, TARGET, heat.case.times), 0.5)
        mine.append(Entry("auto", TARGET, seconds, np.linalg.norm(state - exact(name), 2)))
        if others and others[0].seconds < 1.5:
            others.append(heat.run(others[0].variant, variants[others[0].variant], others[0].tol))
    return min(mine, key=lambda entry: entry.seconds), best_of(others) or theirs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--search", action="store_true", help="try all of each peer's settings")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    use_one_core()
    ratios, settings = [], []
    for name in arguments.cases or CASES:
        with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
            exact(name)
            ours, theirs = match(name, peer("QuTiP", name, arguments.search, _LONGEST))
        limit = np.clip(_HOPELESS[0] * getattr(theirs, "seconds", math.inf), *_HOPELESS[1:])
        peers = [theirs, *(peer(s, name, arguments.search, limit) for s in ("QuSpin", "dynamiqs"))]
        cells = [p if isinstance(p, str) else ratio(p.seconds / ours.seconds) for p in peers]
        ratios.append([name, duration(ours.seconds), *cells])
        cells = [
            "" if isinstance(p, str) else f"{p.variant}, {p.tol:.0e}: {p.error:.0e}" for p in peers
        ]
        settings.append([name, f"{ours.error:.0e}", *cells])
    print(table(["case", "qcm", "QuTiP", "QuSpin", "dynamiqs"], ratios), end="\n\n")
    print(table(["case", "qcm's error", "QuTiP", "QuSpin", "dynamiqs"], settings))


if __name__ == "__main__":
    main()
