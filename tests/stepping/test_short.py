"""Short calls: the single compiled window, and what is kept from one model to the next."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qcm
from benchmarks import cases
from qcm.linalg.matrices.structure import Structure
from qcm.stepping.sections import Sections
from tests.helpers import UP, X, Z, distance, integrate, random_hermitian, turned, untraceable


@given(
    st.integers(1, 6), st.integers(1, 3), st.floats(-2, 2), st.integers(3, 11), st.floats(0, 1e3)
)
def test_one_window_meets_tol(dim, columns, end, digits, offset):
    a, b = random_hermitian(dim, 0) / dim, random_hermitian(dim, 1) / dim
    state, times = np.eye(dim, columns) + 0.5j, np.linspace(0, end if abs(end) > 1e-9 else 1, 3)
    terms = [a + offset * np.eye(dim), (b, "t*cos(3*t)")]
    result = qcm.propagate(terms, state, times, tol=10.0**-digits)
    exact = integrate(lambda t: -1j * (a + t * np.cos(3 * t) * b), state, times)
    exact *= np.exp(-1j * offset * times)[:, None, None]
    assert distance(result.states, exact) < 10.0**-digits * np.linalg.norm(state, 2)
    assert digits > 6 or result.stats["solver"] == "dense Taylor"


def test_a_coefficient_far_larger_than_was_guessed():
    result = qcm.propagate([1e-3 * Z, (1e-6 * X, "3e7*cos(t)")], UP, [0, 1])
    exact = integrate(lambda t: -1j * (1e-3 * Z + 30 * np.cos(t) * X), UP, [0, 1])
    assert distance(result.states, exact) < 1e-8


def test_steps_land_on_jumps_and_keep_to_max_step():
    terms = [(X, qcm.Piecewise([0.3, 0.3001, 0.8], [5e3, 1]))]
    result = qcm.propagate(terms, UP, [1, 0.5, 0], max_step=0.01)
    assert result.states[:, 0] == pytest.approx(np.cos([0, 0.3, 0.9999]), abs=1e-8)
    assert result.stats["steps"] >= 100


def test_a_comb_in_an_expression_has_a_bandwidth():
    result = qcm.propagate([(X, "cos(pi*t - 1)**2500")], UP, [0, 400], tol=1e-6)
    k = np.arange(1, 1251)
    assert result.final_state[0] == pytest.approx(np.cos(400 * np.prod(1 - 0.5 / k)), abs=1e-6)


def test_new_coefficients_reuse_the_analysis_and_change_no_bit(monkeypatch):
    case, built, build = cases.lattice(301), [], Structure.__init__
    monkeypatch.setattr(Structure, "__init__", lambda *a: built.append(1) or build(*a))

    def run(omega):
        terms = [(matrix, qcm.Cosine(1, omega, k)) for k, (matrix, _) in enumerate(case.terms)]
        return qcm.propagate(terms, case.state, [0, 3]).final_state

    first, other, again = run(1), run(2), run(1)
    assert len(built) == 1
    assert np.array_equal(first, again)
    assert np.linalg.norm(first - other) > 0.1


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("kind", ["real", "complex", "lossy"])
@pytest.mark.parametrize(("method", "solver"), [("cf6", "Chebyshev"), ("pade20_6", "dense LU")])
def test_dense_operators(method, solver, kind, columns):
    a, b = (random_hermitian(50, seed) / 5 for seed in range(2))
    a, b = (a.real, b.real) if kind == "real" else (a - 0.1j * (kind == "lossy") * a @ a, b)
    model = qcm.Hamiltonian(terms=[a, (b, "cos(2*t)")], hermitian=kind != "lossy")
    state, times = np.eye(50, columns), [0, 0.4, 1]
    result = qcm.propagate(model, state, times, method=method)
    assert (
        distance(result.states, integrate(lambda t: -1j * (a + np.cos(2 * t) * b), state, times))
        < 1e-8
    )
    assert result.stats["solver"] == solver.replace(
        "Chebyshev", "Taylor" if kind == "lossy" else solver
    )


def test_a_stepper_scans_only_where_an_opaque_function_is_rough(monkeypatch):
    scans, explore = [], Sections._explore
    monkeypatch.setattr(Sections, "_explore", lambda *a: scans.append(a[2]) or explore(*a))

    def drive(t):
        return np.cos(3 * t) + (t > 4.03) + 50 * np.exp(-(((t - 5.04) / 3e-3) ** 2))

    stepper = qcm.Propagator([(X, untraceable(drive))], UP)
    for t in np.linspace(0.1, 6, 60):
        state = stepper.advance(t)
    assert np.linalg.norm(state - turned(np.sin(18) / 3 + 1.97 + 0.15 * np.pi**0.5)) < 1e-8
    assert [t for t in scans if t > 1] == pytest.approx([4.1, 5.1])


@pytest.mark.parametrize("gain", ["10*sin(5*t)", untraceable(lambda t: 10 * np.sin(5 * t))])
def test_a_stepper_sees_that_loss_takes_back_what_gain_did_to_its_error(gain):
    model = qcm.Hamiltonian(terms=[X, (1j * np.eye(2), gain)], hermitian=False)
    stepper = qcm.Propagator(model, UP, tol=1e-4)
    for t in np.linspace(0, 2 * np.pi, 41):
        state = stepper.advance(t)
    assert np.linalg.norm(state - turned(t)) < stepper.error_estimate < 1e-4
