"""Long runs get credit for errors that cancel or decay, and none for those that only seem to."""

import math

import numpy as np
import pytest

import qcm
from benchmarks import ablation, cancellation, cases, survey
from benchmarks.witnesses import Witness
from qcm.linalg.products.families import family_of
from qcm.methods.evidence import Snapshot
from tests.helpers import UP, X, Z, integrate


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", cancellation.FAMILIES, ids=lambda family: family.__name__)
def test_random_problems(family, seed):
    outcome = survey.Trial(seed, family).run()
    assert outcome.error <= outcome.tol
    assert not outcome.warned


def test_terms_of_two_orders_that_cancel_in_the_difference():
    decay, centre = 138.65822504610384, 1.7089069618986352
    exponent = complex(-decay, 203.85072309476163)

    def pulse(t):
        return decay * math.exp(-decay * abs(t - centre)) * math.cos(exponent.imag * (t - centre))

    area = -2 * decay * (1 / exponent).real
    exact = [math.cos(area), -1j * math.sin(area)]
    witness = Witness([(X, pulse)], UP, [0, 20], exact, 1e-8)
    assert witness.run().error < 0.5e-8


def test_a_false_phase_that_both_runs_gain_alike():
    trial = survey.Trial(181, cancellation.opposed_shifts)
    guarded, _ = ablation._run(trial, [], math.inf)
    unguarded, _ = ablation._run(trial, ablation.GUARDS["the floor from the quadrature"], math.inf)
    assert guarded.error < 0.5 * guarded.estimate
    assert unguarded.error > 0.8 * unguarded.estimate


def test_the_explicit_method_near_its_limit_of_stability():
    """Trusted to its order 8, it would miss by a quarter here."""
    excited = np.diag([0, 1.0])
    model = qcm.Lindblad(
        hamiltonian=[5 * excited, (X, qcm.Cosine(0.1, 5))],
        jumps=[excited],
        rates=[qcm.Cosine(3.4, 0.5)],
    )
    start = np.full((2, 2), 0.5)

    def generator(t):
        h, one = 5 * excited + 0.1 * math.cos(5 * t) * X, np.eye(2)
        dephasing = np.diag([0, 1, 1, 0]) * 1.7 * math.cos(0.5 * t)
        return -1j * (np.kron(h, one) - np.kron(one, h)) - dephasing

    exact = integrate(generator, start.ravel(), [0, 31.4])[-1].reshape(2, 2)
    found = qcm.propagate(model, start, [0, 31.4], tol=1e-5).final_state
    assert np.linalg.norm(found - exact) < 1e-5


def _lattice():
    case = cases.lattice(3000)
    return case.model(), case.state, case.times


def _well():
    return *cases.well(), [0, 12]


def _sweep():
    return [0.4 * X, (Z / 2, "t")], UP, [-200, 200]


@pytest.mark.parametrize(
    ("rule", "problem"),
    [
        ("comparing whole trajectories", _lattice),
        ("the closer bound on a resonant part", _well),
        ("foreseeing a larger H", _sweep),
    ],
)
def test_each_economy_spares_a_tenth_of_the_maps(rule, problem, monkeypatch):
    tuned = qcm.propagate(*problem(), tol=1e-6)
    for name, value in ablation.ECONOMIES[rule]:
        monkeypatch.setattr(f"qcm.{name}", value)
    untuned = qcm.propagate(*problem(), tol=1e-6)
    assert np.linalg.norm(tuned.final_state - untuned.final_state) < 1e-6
    assert tuned.stats["maps"] < 0.9 * untuned.stats["maps"]


def test_the_bound_on_a_resonant_part_holds_and_is_close():
    rng, levels = np.random.default_rng(0), np.linspace(-1.5, 1.5, 61)
    operators = qcm.Hamiltonian(terms=[np.diag(levels)])._system.operators
    snapshot = Snapshot(family_of(operators, 1, None), np.ones(1))
    for _ in range(200):
        x = np.exp(-(((abs(levels) - rng.uniform(0, 1.2)) / rng.uniform(0.02, 0.4)) ** 2))
        beyond = np.linalg.norm(x[abs(levels) >= 1]) / np.linalg.norm(x)
        assert snapshot.weight_of(x[None] + 0j, 0.0, 1.0, enough=0.0) >= beyond * (1 - 1e-9)
    halfway = np.exp(-(((abs(levels) - 0.5) / 0.1) ** 2))[None] + 0j
    assert snapshot.weight_of(halfway, 0.0, 1.0) > 0.25
    assert snapshot.weight_of(halfway, 0.0, 1.0, enough=0.0) < 0.01
