"""Does each safeguard of step control earn its place? The survey, with one left out at a time.

python -m benchmarks.ablation [count] [first seed]
"""

import math
import sys
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks import survey
from qcm.coefficients.edges import Edges
from qcm.methods.unresolved import Excitation
from qcm.stepping import planner

_LONGEST = 3e7  # nanoseconds of work in a problem that is used
_PATIENCE = 10  # times the work of the full model, after which a run is given up

# What is left out → (a name under qcm, the value that turns it off).
GUARDS: dict[str, list[tuple[str, Any]]] = {
    "the safety factor": [
        (f"methods.{module}.SAFETY", 1.0)
        for module in ("evidence", "unresolved", "exponential", "explicit")
    ],
    "the weight for step resonance": [
        ("methods.evidence.Setting.resonance_weight", lambda *_, **__: 0.0)
    ],
    "the same for exact exponentials": [("methods.exponential._RESONANCE", math.inf)],
    "the margin for coincidence": [
        (f"methods.{module}.COINCIDENCE", 1.0) for module in ("exponential", "splitting")
    ],
    "the limit against aliasing": [
        (f"methods.exponential.{name}", math.inf) for name in ("_ALIASING", "_ALIASING_PLANNED")
    ],
    "the factor for crossings": [("methods.evidence.Setting.crossing_factor", lambda _: 1.0)],
    "order reduction": [("methods.unresolved._REDUCED_ORDER", 6)],
    "all of the unresolved part": [("methods.unresolved.has_levels_above", lambda *_: False)],
    "what the drive feeds": [
        ("methods.unresolved.Filters.excitation", lambda *_: Excitation(0.0, 0.0))
    ],
    "the check on the gap": [("methods.unresolved._GAP", math.inf)],
    "what damping destroys": [("methods.unresolved.survivors", lambda *_: np.zeros_like)],
    "the limit on a splitting's passage": [("methods.splitting._PASSAGE", math.inf)],
    "checking each output under loss": [("stepping.planner._DECAYS", math.inf)],
    "the floor from the quadrature": [("stepping.attempt.Attempt._quadrature", lambda *_: 0.0)],
    "the clock": [("stepping.attempt.Attempt._variation", lambda *_: 0.0)],
    "bandwidths": [("stepping.sections._PANELS_PER_RADIAN", 0)],
    "the edges of expressions": [
        ("stepping.sections.find_edges", lambda *_: Edges(*np.zeros((3, 0))))
    ],
    "carrying the error": [("stepping.adaptive.HARMLESS_GROWTH", math.inf)],
    "gain in unresolved levels": [("stepping.attempt.Attempt.growth_of_fastest_mode", 0.0)],
}
ECONOMIES: dict[str, list[tuple[str, Any]]] = {
    "moving far levels on their own": [("stepping.adaptive.may_have_far_levels", lambda _: False)],
    "repeating a run under gain": [("stepping.adaptive._TRIES", 1)],
    "borrowing from later windows": [("stepping.budget._BORROWING", 1.0)],
    "the reserve": [("stepping.budget._RESERVE", 0.0)],
    "sharing by panels": [("stepping.mesh._BY_PANELS", 0.0)],
    "comparing whole trajectories": [("stepping.comparison._MOST_SHARES", 0)],
    "the closer bound on a resonant part": [("methods.evidence._DEGREES", 0)],
    "foreseeing a larger H": [("stepping.controller._MOST_FORESIGHT", 1.0)],
    "trying a close rival": [("stepping.selector._UNTRIED", 1.0)],
    "cautious growth": [("stepping.controller._CAUTION", 1)],
    "a turn for damping": [("stepping.controller._STIFF_GROWTH", 1.0)],
    "further turns for it": [("stepping.controller._PATIENCE", math.inf)],
    "planning an unstable window again": [("stepping.march._UNSTABLE", math.inf)],
    "short trial windows": [("stepping.planner._TRIAL_WINDOW", planner._USUAL_WINDOW)],
}
VARIANTS = {"nothing": [], **GUARDS, **ECONOMIES}


class _Meter:
    """Adds up the cost of a run's windows as the planner reckons it, which no machine disturbs."""

    def __init__(self, limit: float) -> None:
        self.work, self._limit = float(planner.OVERHEAD), limit

    def count(self, plan: planner.Plan) -> None:
        self.work += planner.OVERHEAD + plan.cost * len(plan.window.steps.sizes)
        if self.work > self._limit:
            raise TimeoutError


def _run(trial: survey.Trial, changes: list[tuple[str, Any]], limit: float) -> tuple[Any, float]:
    """The outcome, or None if the run would not end; and its work."""
    meter, update = _Meter(limit), planner.Planner.update
    with ExitStack() as stack:
        counted = lambda self, plan, *verdict: meter.count(plan) or update(self, plan, *verdict)  # noqa: E731
        for target, value in [*changes, ("stepping.planner.Planner.update", counted)]:
            stack.enter_context(patch(f"qcm.{target}", value))
        try:
            return trial.run(), meter.work
        except (TimeoutError, ValueError):
            return None, limit


def variants(seed: int) -> dict[str, tuple[Any, float]]:
    """Empty for a problem that is too long to solve so many times."""
    trial = survey.Trial(seed)
    if trial.family == "inseparable":  # Its time goes into the scan, which the meter cannot see.
        return {}
    outcome, work = _run(trial, [], _LONGEST)
    if outcome is None:
        return {}
    return {name: _run(trial, changes, _PATIENCE * work) for name, changes in VARIANTS.items()}


def report(results: list[dict[str, tuple[Any, float]]]) -> None:
    print(f"{len(results)} problems\n")
    print("| left out | silent violations | largest error/tol | warnings | work: mean | worst |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name in VARIANTS:
        outcomes = [result[name][0] for result in results if result[name][0]]
        ratios = np.array([result[name][1] / result["nothing"][1] for result in results])
        cells = (
            name,
            sum(o.is_violation for o in outcomes),
            f"{max(o.error / o.tol for o in outcomes if not o.warned):.2g}",
            sum(o.warned for o in outcomes),
            f"{np.exp(np.log(ratios).mean()):.3f}",
            f"{ratios.max():.2g}",
        )
        print("|", " | ".join(map(str, cells)), "|")


def main(count: int = 1000, first: int = 0) -> None:
    report(
        [result for result in survey.on_all_cores(variants, range(first, first + count)) if result]
    )


if __name__ == "__main__":
    from benchmarks import ablation  # Workers must find `variants` under its own name.

    ablation.main(*map(int, sys.argv[1:]))
