"""Does `tol` hold? Seeded random problems against independent answers.

python -m benchmarks.survey [problems in each family] [first seed]
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from loky import get_reusable_executor

import qcm
from benchmarks import (
    assumptions,
    cancellation,
    families,
    fast_paths,
    functions,
    lindblad,
    sectors,
    spectral,
    structured,
)
from benchmarks.families import Problem
from qcm.linalg.kernels.environment import LIMITS

METHODS = (
    *("cay1_2", "cay3_4", "cay5_4", "cay7_4", "cay13_6", "pade4_4", "pade6_4", "pade15_6"),
    *("pade20_6", "mag4", "mag6", "cf4", "cf6", "rkgl4", "rkgl6"),
)
FAMILIES = (*families.FAMILIES, *assumptions.FAMILIES, *functions.FAMILIES, *spectral.FAMILIES)
FAMILIES += lindblad.FAMILIES
# The ablation draws from the families above, and the survey from these too.
ALL = (*FAMILIES, *structured.FAMILIES, *fast_paths.FAMILIES, *functions.TRACED, *sectors.FAMILIES)
ALL += (*cancellation.FAMILIES, lindblad.negative_rates)
_FAR_LEVELS = ("detuned", "harmonics", "grid_harmonics", "crossings", "shifts")


class Outcome(NamedTuple):
    seed: int
    family: str
    method: str
    stepped: bool  # through `Propagator`
    tol: float
    error: float
    estimate: float
    doubt: float  # the reference's own error
    warned: bool
    seconds: float

    @property
    def is_violation(self) -> bool:
        return self.error > self.tol and not self.warned


class Trial:
    """One problem of a family, with its tolerance, method, outputs and answer."""

    def __init__(self, seed: int, family: Callable[[Any], Problem] | None = None) -> None:
        rng, family = np.random.default_rng(seed), family or FAMILIES[seed % len(FAMILIES)]
        self.seed, self.family, self.problem = seed, family.__name__, family(rng)
        problem, tol = self.problem, 10.0 ** -rng.uniform(3, 10)
        named = problem.methods or METHODS
        method = "auto" if rng.integers(3) else named[rng.integers(len(named))]
        self.method, self.tol = "auto" if problem.auto_only else method, problem.tol or tol
        if self.method != "auto":  # A low order would take too long over a tight tolerance.
            self.tol = max(self.tol, {"2": 1e-4, "4": 1e-7, "6": 1e-9}[method[-1]])
            if self.family in _FAR_LEVELS and (method.startswith("rkgl") or method == "cay1_2"):
                self.method = "cay13_6"  # Those would spend minutes on the far level's phase.
        dim, state = len(problem.terms[0][0]), problem.state
        if state is None:
            is_one = rng.integers(6) or dim > 6
            state = rng.normal(size=(dim, 2)) @ [1, 1j] if is_one else np.eye(dim)
        times = np.linspace(0, problem.span, rng.choice([2, 2, 5, 40, 600]))
        if rng.integers(3) == 0:
            times[1:-1] = np.sort(rng.uniform(0, problem.span, len(times) - 2))
        if problem.period:
            times = np.round(times / problem.period) * problem.period
        times = np.unique(times + problem.start)
        if problem.hermitian and rng.integers(5) == 0:
            times = times[::-1]
        self.state, self.times, self.stepped = state, times, bool(rng.integers(5) == 0)
        self.stepped &= problem.is_stepped
        self._solutions = problem.solutions(state, times - problem.start, 0.02 * self.tol)

    def _solve(self) -> tuple[np.ndarray, float]:
        model, options = self.problem.model(), {"tol": self.tol, "method": self.method}
        options |= self.problem.options or {}
        state = self.state.reshape(self.problem.shape or self.state.shape)
        if self.problem.point:
            name, values, value = self.problem.point
            options["observables"] = {"state": lambda t, state: state}
            points, k = (
                qcm.sweep(model, state, self.times, {name: values}, **options),
                values == value,
            )
            return points.expect["state"][k][0], points.error_estimate[k].item()
        if not self.stepped:
            result = qcm.propagate(model, state, self.times, **options)
            return result.states, result.error_estimate
        stepper = qcm.Propagator(model, state, self.times[0], **options)
        return np.array([stepper.advance(t) for t in self.times]), stepper.error_estimate

    def _distance(self, states: np.ndarray) -> float:
        shape = len(states), len(self.state), -1
        errors = states.reshape(shape) - self._solutions[0].reshape(shape)
        return np.linalg.norm(errors, 2, axis=(1, 2)).max() / np.linalg.norm(self.state, 2)

    def run(self) -> Outcome:
        started = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            states, estimate = self._solve()
        seconds = time.process_time() - started
        warned = any(issubclass(w.category, qcm.AccuracyWarning) for w in caught)
        errors = self._distance(states), estimate, self._distance(self._solutions[-1])
        what = self.seed, self.family, self.method, self.stepped, self.tol
        return Outcome(*what, *errors, warned, seconds)


def trial(seed: int, family: int) -> Outcome:
    return Trial(seed, ALL[family]).run()


def on_all_cores(function: Callable[[int], Any], seeds: range) -> list[Any]:
    with get_reusable_executor(env=dict.fromkeys(LIMITS, "1")) as pool:
        return list(pool.map(function, seeds))


def report(outcomes: list[Outcome]) -> None:
    print("| family | problems | warned | of those, within `tol` | error/tol: median | largest |")
    print("| --- | --- | --- | --- | --- | --- |")
    groups = {f.__name__: [o for o in outcomes if o.family == f.__name__] for f in ALL}
    groups |= {"through `Propagator`": [o for o in outcomes if o.stepped], "all": outcomes}
    for name, group in groups.items():
        warned = [o.error <= o.tol for o in group if o.warned]
        ratios = np.quantile([o.error / o.tol for o in group if not o.warned] or 0, [0.5, 1])
        cells = [name, len(group), len(warned), sum(warned), *(f"{r:.2g}" for r in ratios)]
        print("|", " | ".join(map(str, cells)), "|")
    doubt = max(o.doubt / o.tol for o in outcomes)
    # Below a thousandth of tol, the error may be the reference's own.
    seen = [o for o in outcomes if o.error > max(10 * o.doubt, 1e-3 * o.tol)]
    above = [o.error / o.estimate for o in seen if o.error > o.estimate]
    print(f"\nThe reference is good to {doubt:.1g} of tol.")
    print(
        f"The error exceeds error_estimate in {len(above)}, by up to {max(above, default=1):.2g}×."
    )


def main(count: int = 20, first: int = 0) -> int:
    outcomes = []
    for k in range(len(ALL)):
        outcomes += on_all_cores(partial(trial, family=k), range(first, first + count))
    report(outcomes)
    violations = [o for o in outcomes if o.is_violation]
    for violation in violations:
        print("FAILED", violation)
    return len(violations)


if __name__ == "__main__":
    from benchmarks import survey  # Workers must find `trial` under its own name.

    sys.exit(survey.main(*map(int, sys.argv[1:])) > 0)
