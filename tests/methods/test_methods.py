"""Fixed steps: each method is what it claims to be."""

import csv
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import qcm
from benchmarks import cases, reference
from qcm.schemes import tables
from tests.helpers import FOR_ANY_MODEL, UP, X, Z, distance, integrate, random_hermitian

with open(Path(__file__).parents[1] / "data" / "rosen_zener_errors.csv") as file:
    ERRORS = list(csv.DictReader(file))

A, B, C = (random_hermitian(4, seed) for seed in range(3))
DRIVEN = qcm.Hamiltonian(terms=[A, (B, "cos(3*t)"), (C, "exp(t)/2")])


@cache
def driven_exactly():
    return integrate(
        lambda t: -1j * (A + np.cos(3 * t) * B + np.exp(t) / 2 * C), np.eye(4), [0, 1]
    )[1]


def measured_order(steps, **options):
    runs = (qcm.propagator(DRIVEN, (0, 1), dt=1 / n, **options) for n in (steps, 2 * steps))
    return np.log2(np.divide(*(np.linalg.norm(u - driven_exactly(), 2) for u in runs)))


@cache
def rosen_zener_exactly(v0, omega):
    """Each level of the coupling R is a qubit of its own."""
    levels, basis = np.linalg.eigh(np.eye(50, k=1) + np.eye(50, k=-1))
    detuning = sparse.kron(Z, sparse.eye_array(50), "csr")
    mixing = sparse.kron(X, sparse.diags_array(levels), "csr")
    terms = [
        (detuning, lambda t: v0 * np.cos(omega * t) / np.cosh(t)),
        (mixing, lambda t: -v0 * np.sin(omega * t) / np.cosh(t)),
    ]
    qubits = reference.solve(terms, np.eye(2).repeat(50, axis=0), np.array([-4, 4]), 0.04 / v0)[1]
    return np.einsum("ik,akb,jk->aibj", basis, qubits.reshape(2, 50, 2), basis).reshape(100, 100)


@pytest.mark.parametrize("row", ERRORS, ids=lambda row: "-".join([*row.values()][:3]))
def test_errors_match_an_independent_dense_implementation(row):
    v0, omega = float(row["v0"]), float(row["omega"])
    for steps in (100, 200, 400, 800):
        u = qcm.propagator(
            qcm.RosenZener(v0=v0, omega=omega), (-4, 4), method=row["method"], dt=8 / steps
        )
        error = np.linalg.norm(u - rosen_zener_exactly(v0, omega), 2)
        assert error == pytest.approx(float(row[f"steps_{steps}"]), rel=0.01)


@pytest.mark.parametrize("method", FOR_ANY_MODEL)
def test_the_two_level_form_equals_the_two_chains(method):
    model, state = qcm.RosenZener(k=9), cases.random_state(18)
    chains = model.model_copy(update={"coupling": np.eye(9, k=1) + np.eye(9, k=-1)})
    a, b = (qcm.propagate(m, state, [-1, 0, 1], method=method, dt=0.05) for m in (model, chains))
    assert distance(a.states, b.states) < 1e-12


@pytest.mark.parametrize("method", FOR_ANY_MODEL)
def test_order(method):
    order = int(method[-1])
    steps = 256 if method == "cay7_4" else 12 if order == 6 else 32
    assert measured_order(steps, method=method) == pytest.approx(order, abs=0.2)


RADAU = qcm.Quadrature(
    nodes=[0.08858795951270394, 0.4094668644407347, 0.7876594617608471, 1],
    weights=[0.2204622111767684, 0.3881934688431719, 0.3288443199800597, 1 / 16],
)


@pytest.mark.parametrize("method", ["cay13_6", "mag6", "rkgl6"])
@pytest.mark.parametrize(
    "rule",
    [qcm.Quadrature.lobatto(4), qcm.Quadrature.newton_cotes(5), qcm.Quadrature.gauss(5), RADAU],
)
def test_order_six_with_other_rules(method, rule):
    assert measured_order(12, method=method, quadrature=rule) == pytest.approx(6, abs=0.2)


def test_the_rule_is_the_one_that_samples():
    seen = set()
    model = [(X, lambda t: seen.add(round(float(t), 9)) or 1.0)]
    qcm.propagate(
        model, UP, [0, 1], method="cay3_4", dt=1, quadrature=qcm.Quadrature.newton_cotes(5)
    )
    assert {0.25, 0.75} <= seen


def test_nodes_on_a_jump_take_the_side_of_their_step():
    model, rule = [(X, qcm.Piecewise([0.5, 1], [2]))], qcm.Quadrature.lobatto(4)
    result = qcm.propagate(model, UP, [0, 2], method="cf6", dt=1, quadrature=rule)
    assert abs(result.final_state[1]) == pytest.approx(np.sin(1), abs=1e-14)


def test_too_low_a_rule_is_refused():
    with pytest.raises(ValueError, match="has order 4, but method cay13_6 needs order 6"):
        measured_order(4, method="cay13_6", quadrature=qcm.Quadrature.lobatto(3))


def test_a_users_scheme_is_applied_as_written():
    """Row 0 acts last, and there is no energy shift."""
    scheme = qcm.Scheme(weights=[[0.7, 0.1], [0.3, -0.2]], name="mine")
    alphas = -1j * (Z + 5 * np.eye(2) + X / 2), -1j * X
    halves = [sum(w * a for w, a in zip(row, alphas, strict=True)) / 2 for row in scheme.weights]
    last, first = (np.linalg.solve(np.eye(2) - h, np.eye(2) + h) for h in halves)
    result = qcm.propagate([Z + 5 * np.eye(2), (X, "t")], np.eye(2), [0, 1], method=scheme, dt=1)
    assert np.abs(result.final_state - last @ first).max() < 1e-14
    assert (result.stats["method"], result.stats["maps"]) == ("mine", 2)


@pytest.mark.parametrize("method", ["cay13_6", "cf6", "mag4", "mag6", "rkgl6"])
def test_functions_and_many_terms_give_the_same_steps(method):
    pieces = [A, *[(B / 3, "cos(3*t)")] * 3, (C, "exp(t)/2")]
    function = [A, lambda t: np.cos(3 * t) * B + np.exp(t) / 2 * C]
    first, *others = (
        qcm.propagator(m, (0, 1), method=method, dt=0.2) for m in (DRIVEN, pieces, function)
    )
    assert distance([first] * 2, others) < 1e-13


@pytest.mark.parametrize("method", ["mag6", "cf6", "rkgl6"])
def test_comparison_methods_stay_sparse(method):
    case = cases.lattice(100_000)  # A dense matrix would take 160 GB.
    run = {"model": case.model(), "state": case.state, "times": [0, 0.004], "dt": 0.002}
    ours, theirs = qcm.propagate(**run, method="pade20_6"), qcm.propagate(**run, method=method)
    assert distance(ours.states, theirs.states) < 1e-10


def chain(dim, driven=True):
    hops = sparse.eye_array(dim, k=1) + sparse.eye_array(dim, k=-1)
    return [hops, (sparse.diags_array(np.cos(np.arange(dim))), "sin(t)" if driven else 0.3)]


@pytest.mark.parametrize("method", FOR_ANY_MODEL)
def test_forward_and_back(method):
    state = cases.random_state(21)
    stepper = qcm.Propagator(chain(21), state, 1.0, method=method, dt=0.7)
    assert np.linalg.norm(stepper.advance(1.7) - state) > 0.1
    assert np.linalg.norm(stepper.advance(1.0) - state) < 1e-14


@pytest.mark.parametrize("method", ["cay1_2", "cay13_6", "pade20_6"])
@pytest.mark.parametrize("driven", [True, False])
@pytest.mark.parametrize("dt", [1e-4, 0.05, 3])
@pytest.mark.parametrize("dim", [2, 3, 50])
def test_drift_after_a_million_maps(method, driven, dt, dim):
    steps = 1 + 10**6 // tables.scheme(method).maps
    state = cases.random_state(dim)
    result = qcm.propagate(chain(dim, driven), state, [0, steps * dt], method=method, dt=dt)
    assert result.stats["maps"] >= 10**6
    assert abs(np.linalg.norm(result.final_state) ** 2 - 1) < 1e-10


@pytest.mark.parametrize(
    ("times", "options", "steps"),
    [
        ([-4, 4], {"dt": 8 / 400}, 400),
        ([0, 1], {"dt": 0.3}, 4),
        (np.linspace(1000, 1001, 11), {"dt": 0.1}, 10),
        ([1, 0.5, 0], {"dt": 1, "breakpoints": [0.1, 0.5, 7]}, 3),
        ([0, 1], {"dt": 1, "max_step": 0.25}, 4),
        ([2, 2], {"dt": 1}, 0),
    ],
)
def test_the_fewest_equal_steps(times, options, steps):
    stats = qcm.propagate([X], UP, times, **options).stats
    assert (stats["steps"], stats["maps"]) == (steps, 13 * steps)
