"""Do gradients follow `tol`? The survey's problems, against the independent solver's tangents.

python -m benchmarks.derivatives [count] [first seed]

One parameter scales a term of H. Another is the amplitude of a new drive, and is zero. An error is
measured against the largest size that its derivative could have, 2‖O‖·∫‖∂H/∂θ‖dt.
"""

import sys
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import qcm
from benchmarks import families, survey
from benchmarks.families import Problem, Terms

_FEW_LEVELS = 12


class Outcome(NamedTuple):
    seed: int
    family: str
    error: float  # over tol and that size
    warned: bool


def tangent(problem: Problem, change: Terms, state: np.ndarray, tol: float) -> np.ndarray:
    """The final state, and its derivative along a change of H."""
    terms = [(np.kron(np.eye(2), matrix), f) for matrix, f in problem.terms]
    terms += [(np.kron([[0, 0], [1, 0]], matrix), f) for matrix, f in change]
    both, times = np.append(state, 0 * state), np.array([0, problem.span])
    return replace(problem, terms=terms).solutions(both, times, 0.02 * tol)[0][-1].reshape(2, -1)


def trial(seed: int) -> Outcome:
    rng = np.random.default_rng(seed)
    family = families.FAMILIES[seed % len(families.FAMILIES)]
    problem, tol = family(rng), 10.0 ** -rng.uniform(4, 9)
    dim = len(problem.terms[0][0])
    state = rng.normal(size=(dim, 2)) @ [1, 1j] if problem.state is None else problem.state
    state = state / np.linalg.norm(state)
    drive, observed = (m + m.conj().T for m in rng.normal(size=(2, dim, dim, 2)) @ [1, 1j])
    if dim > _FEW_LEVELS:  # A smooth profile, as on a grid: the reference is slow on a full matrix.
        drive = np.diag(np.sin(np.linspace(0, 3, dim) + rng.uniform(0, 6)))
    omega, (matrix, f) = rng.uniform(0, problem.rate + 1 / problem.span), problem.terms[-1]

    still = qcm.Parameter("zero", 0) * qcm.Cosine(omega=omega)
    terms = families.scanned(problem.terms)
    terms[-1:] = [(matrix, qcm.Parameter("scale", 1) * terms[-1][1]), (drive, still)]
    model = qcm.Hamiltonian(terms=terms, hermitian=problem.hermitian)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _, slopes = qcm.gradient(
            model, state, (0, problem.span), qcm.Expectation(observed), tol=tol
        )

    errors, t = [], np.linspace(0, problem.span, 100_001)
    for name, (m, g) in {
        "scale": (matrix, f),
        "zero": (drive, lambda t: np.cos(omega * t)),
    }.items():
        area = np.linalg.norm(m, 2) * np.abs(g(t)).mean() * problem.span
        x, dx = tangent(problem, [(m / area, g)], state, tol)
        error = abs(slopes[name] / area - 2 * np.vdot(observed @ x, dx).real)
        errors.append(error / (2 * np.linalg.norm(observed, 2)))
    warned = any(issubclass(w.category, qcm.AccuracyWarning) for w in caught)
    return Outcome(seed, family.__name__, max(errors) / tol, warned)


def main(count: int = 300, first: int = 0) -> int:
    outcomes = survey.on_all_cores(trial, range(first, first + count))
    quiet = [outcome for outcome in outcomes if not outcome.warned]
    median, largest = np.quantile([outcome.error for outcome in quiet], [0.5, 1])
    print(
        f"{count - len(quiet)} of {count} warn; error/tol: median {median:.2g}, most {largest:.2g}"
    )
    for outcome in (violations := [outcome for outcome in quiet if outcome.error > 1]):
        print("FAILED", outcome)
    return len(violations)


if __name__ == "__main__":
    from benchmarks import derivatives  # Workers must find `trial` under its own name.

    sys.exit(derivatives.main(*map(int, sys.argv[1:])) > 0)
