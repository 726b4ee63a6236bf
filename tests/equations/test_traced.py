"""Equations whose Python functions are replaced by their traces."""

from fractions import Fraction
from itertools import islice

import numpy as np
import pytest
import qutip
from scipy import sparse

import qcm
from qcm.coefficients import symbols
from qcm.equations.traced_operators import traced_terms
from tests.helpers import UP, X, Y, Z, turned, untraceable

QX, QY, QZ = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
WIDE = sparse.eye_array(60, k=1, format="csr")
OLD_X, OLD_Z = sparse.csr_matrix(X), sparse.csr_matrix(Z)  # Their * is a matrix product.
TIMES = np.linspace(0.05, 3, 12)


def added_in_place(t):
    h = Z.copy()
    h += np.cos(t) * X
    h -= t * Z
    return h


OPERATORS = {
    "sum": (lambda t: 0.7 * Z + np.cos(3 * t) * X, 2),
    "entries": (lambda t: np.array([[1, np.cos(t)], [np.cos(t), -1]]), 2),
    "lists": (lambda t: [[t / 2, np.exp(1j * t)], [np.exp(-1j * t), -t / 2]], 3),
    "number added": (lambda t: Z + np.sin(t), 2),
    "products": (lambda t: (Z + t * X) @ (t * Y).conj().T * Z / 2, 1),
    "kron": (lambda t: np.kron(Z, np.cos(t) * X) + np.diag(np.arange(4) * t), 2),
    "in place": (added_in_place, 2),
    "branches": (lambda t: Z + (2 if t < 1 else t) * X if t < 2 else Y, 4),
    "zero": (lambda t: 0 * t * X, 1),
    "sparse": (lambda t: WIDE * np.cos(t) + np.cos(t) * WIDE.T - WIDE @ WIDE, 2),
    "sparse matrix": (lambda t: (t * OLD_X) * OLD_Z, 1),
    "qobj": (lambda t: QZ + QX * np.cos(t) - 1 + (np.exp(1j * t) * QY * QX).dag(), 3),
    "built inside": (lambda t: qutip.sigmaz() + np.exp(-((t - 1) ** 2)) * qutip.sigmax(), 2),
}


def dense(value):
    if isinstance(value, qutip.Qobj):
        return value.full()
    return value.toarray() if sparse.issparse(value) else np.array(value)


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_become_terms(name):
    function, count = OPERATORS[name]
    terms = traced_terms(function, 0, 3)
    assert len(terms) == count
    for t in TIMES:
        total = sum(coefficient(t) * matrix.toarray() for matrix, coefficient in terms)
        assert total == pytest.approx(dense(function(t)), abs=1e-14)


def test_a_number_is_one_term():
    ((operator, coefficient),) = traced_terms(lambda t: 2 * t, 0, 1)
    assert operator * coefficient(3.0) == 6


def test_an_array_with_two_names_is_not_traced():
    def plain_array(t):
        a = b = Z.copy()
        a += (t % 1 < 1e-6) * X
        return b

    def traced_array(t):
        a = b = t * Z
        a += (t % 1 < 1e-6) * X
        return b

    assert traced_terms(plain_array, 0, 3) is traced_terms(traced_array, 0, 3) is None


def models(function):
    yield qcm.Hamiltonian(terms=[Z, (X, function)])
    yield qcm.Hamiltonian(terms=[Z, (X, 1 + qcm.Cosine() * function)])
    yield qcm.Hamiltonian(terms=[lambda t: Z + function(t) * X])
    yield qcm.Lindblad(hamiltonian=[Z], jumps=[(X, function)])
    yield qcm.Lindblad(hamiltonian=[lambda t: Z + function(t) * X], jumps=[X])
    yield qcm.Schrodinger1D(
        x_min=-3, x_max=3, points=8, accuracy="spectral", potential=lambda x, t: x * function(t)
    )


@pytest.mark.parametrize("k", range(6))
def test_an_equation_is_kept_until_its_function_changes(k):
    args = {"w": 2.0}
    system = list(models(lambda t: np.sin(args["w"] * t)))[k]._system
    first = system.traced(0, 1)
    assert not first.traits.opaque and not first.varying
    assert system.traced(1, 2) is first is first.traced(0, 1)
    args["w"] = 3.0
    second, fresh = system.traced(2, 3), list(models(lambda t: np.sin(3 * t)))[k]._system
    assert second.operators is first.operators
    assert second.weights(TIMES) == pytest.approx(fresh.traced(0, 1).weights(TIMES))
    assert second.bandwidth(TIMES).min() >= 3
    args["w"] = np.float32(3)
    assert system.traced(0, 1) is system


def test_what_cannot_be_traced_stays():
    for model in models(untraceable(np.sin)):
        assert model._system.traced(0, 1) is model._system


def test_a_trace_that_disagrees_with_its_function_is_dropped(monkeypatch):
    monkeypatch.setitem(symbols._OPERATIONS, np.sin, np.cos)
    for model in models(np.sin):
        assert model._system.traced(0, 1) is model._system


def test_a_function_is_checked_within_the_span_only():
    ramp = qcm.Sampled([5, 6], [0, 1], "linear")  # It raises at any other time.
    for model in islice(models(lambda t: ramp(t)), 2):
        assert not model._system.traced(6, 5).traits.opaque


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: 2.0**23 if 0.625 < t <= 0.625 + 2.0**-23 else 0,
        lambda t: 1e6 / np.sqrt(np.pi) * np.exp(-(((t - 0.61803) / 1e-6) ** 2)),
        lambda t: 5e5 / np.cosh((t - 0.61803) * 1e6) ** 2,
    ],
)
def test_no_pulse_is_too_narrow(pulse):
    for term in (X, pulse), lambda t: pulse(t) * X:
        result = qcm.propagate(qcm.Hamiltonian(terms=[term], dims=(2,)), UP, [0, 1])
        assert np.linalg.norm(result.final_state - turned(1)) < 1e-8


def test_a_stepper_follows_a_closure_in_and_out_of_tracing():
    height, angle = 0.0, 0.0
    stepper = qcm.Propagator([(X, lambda t: height * t)], UP)
    for end, height in enumerate([0.0, 1.0, 2.0, Fraction(1, 2), 3.0], 1):
        angle += height * (end - 0.5)
        assert np.linalg.norm(stepper.advance(end) - turned(angle)) < 1e-8


GRID = {"x_min": -4, "x_max": 4, "points": 60}
POTENTIALS = {
    "lattice": ("x**2/8 + cos(x - t/2)", 3),
    "function": (lambda x, t: x**2 / 8 + np.cos(x - t / 2), 3),
    "shaken": ("(x - sin(t))**2/2", 3),
    "pulse": ("exp(-x**2 - (t - 1)**2)/(2 + t) - sin(2*(t + x))", 3),
    "branches": (lambda x, t: x * x if t < 1 else t * x if x > 0 else 0, 2),
    "walls": ("where(abs(x) > 3, inf, x*cos(t))", 1),
}


@pytest.mark.parametrize(("potential", "count"), POTENTIALS.values(), ids=POTENTIALS)
def test_a_potential_becomes_drives(potential, count):
    model = qcm.Schrodinger1D(potential=potential, **GRID)
    terms = model._system.traced(0, 3).term_lists[0]
    assert len(terms) == 1 + count
    for t in TIMES:
        total = sum(term.coefficient(t) * term.matrix.toarray() for term in terms)
        assert total == pytest.approx(model.matrix(t).toarray(), abs=1e-12)


@pytest.mark.parametrize(
    "potential", ["exp(-(x - t)**2)", "x > t", "where(t < 9, where(x > 3, inf, 0), 0)", "1j*x*t"]
)
def test_a_potential_that_is_no_sum_of_real_drives_stays(potential):
    system = qcm.Schrodinger1D(potential=potential, **GRID)._system
    assert system.traced(0, 3) is system
