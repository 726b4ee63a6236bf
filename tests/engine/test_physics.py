"""Closed forms, and the quadratic groups."""

import numpy as np
import pytest

import qcm
from tests.helpers import UP, X, Y, Z, distance, excited, integrate

BOTH = pytest.mark.parametrize("steps", [{"dt": 0.01}, {"tol": 1e-9}], ids=["dt", "tol"])


@BOTH
def test_rabi(steps):
    times, rate = np.linspace(0, 10, 21), np.hypot(1.5, 1)
    model = [2 * Z, (X / 2, "1.5*cos(3*t)"), (Y / 2, "1.5*sin(3*t)")]
    expected = (1.5 / rate * np.sin(rate * times / 2)) ** 2
    assert excited(qcm.propagate(model, UP, times, **steps)) == pytest.approx(expected, abs=2e-9)


@BOTH
def test_sech_pulse(steps):
    result = qcm.propagate([0.4 * Z / 2, (X / 2, qcm.Sech(1.3))], UP, [-30, 30], **steps)
    expected = (np.sin(np.pi * 1.3 / 2) / np.cosh(np.pi * 0.4 / 2)) ** 2
    assert excited(result)[-1] == pytest.approx(expected, abs=2e-9)


@BOTH
def test_driven_oscillator(steps):
    grid = {"x_min": -10, "x_max": 10, "points": 400, "accuracy": 8}
    model = qcm.Schrodinger1D(**grid, potential="x**2/2", drives=[("x", "0.3*cos(2*t)")])
    times = np.linspace(0, 6, 13)
    result = qcm.propagate(
        model, model.eigenstate(0), times, observables={"x": model.position}, **steps
    )
    # The drive is on at t = 0, so the ground state starts at x = −0.3.
    expected = 0.1 * np.cos(2 * times) - 0.4 * np.cos(times)
    assert result.expect["x"] == pytest.approx(expected, abs=1e-9)


@BOTH
def test_free_packet(steps):
    grid = {"x_min": -25, "x_max": 25, "points": 800, "accuracy": 8, "boundary": "periodic"}
    model, times = qcm.Schrodinger1D(**grid, mass=2, hbar=1.5), np.linspace(0, 4, 5)
    observables = {"x": model.position, "x2": model.position @ model.position, "p": model.momentum}
    expect = qcm.propagate(
        model, model.gaussian(-2, 0.8, 1), times, observables=observables, **steps
    ).expect
    assert expect["p"] == pytest.approx(1, abs=1e-8)
    assert expect["x"] == pytest.approx(-2 + times / 2, abs=1e-7)
    spread = 0.8**2 + (1.5 * times / (2 * 2 * 0.8)) ** 2
    assert expect["x2"] - expect["x"] ** 2 == pytest.approx(spread, abs=1e-6)


def test_a_trap_that_moves_without_separating():
    model = qcm.Schrodinger1D(x_min=-9, x_max=9, points=200, accuracy=8, potential="(x - t/2)**2/2")
    times = np.linspace(0, 3, 4)
    result = qcm.propagate(
        model, model.eigenstate(0), times, tol=1e-7, observables={"x": model.position}
    )
    assert result.expect["x"] == pytest.approx((times - np.sin(times)) / 2, abs=1e-6)


FORMS = {
    "orthogonal": np.eye(4),
    "symplectic": np.kron([[0, 1], [-1, 0]], np.eye(2)),
    "lorentz": np.diag([1.0, -1, -1, -1]),
}


@pytest.mark.parametrize("group", FORMS)
@pytest.mark.parametrize(
    "options",
    [
        {"tol": 1e-10},
        *({"dt": 0.01, "method": m} for m in ("cay13_6", "pade15_6", "mag6", "cf6", "rkgl6")),
    ],
)
def test_groups(group, options):
    form, sign = FORMS[group], 1 if group == "symplectic" else -1
    a, b = (
        np.linalg.solve(form, m + sign * m.T) / 2
        for m in np.random.default_rng(1).normal(size=(2, 4, 4))
    )
    model, times = qcm.LinearSystem(terms=[a, (b, "cos(2*t)")], form=form), np.linspace(0, 3, 7)
    result = qcm.propagate(model, np.eye(4), times, **options)
    assert result.states.dtype == float
    sizes = np.linalg.norm(result.states, 2, axis=(1, 2))
    defects = np.linalg.norm(result.states.mT @ form @ result.states - form, 2, axis=(1, 2))
    assert (defects / sizes**2).max() < 1e-12
    assert (np.abs(result.drift - defects) / sizes**2).max() < 1e-14
    exact = integrate(lambda t: a + np.cos(2 * t) * b, np.eye(4), times)
    assert distance(result.states, exact) < 1e-10 * (1 if "tol" in options else sizes.max())


def test_tol_holds_where_errors_grow():
    """A Mathieu resonance multiplies early errors by hundreds."""
    a, b, times = np.array([[0, 1], [-1, 0]]), np.array([[0, 0], [1, 0]]), np.linspace(0, 40, 5)
    model = qcm.LinearSystem(terms=[a, (b, "0.8*cos(2*t)")], form=a)
    exact = integrate(lambda t: a + 0.8 * np.cos(2 * t) * b, UP, times)
    assert np.linalg.norm(exact[-1]) > 1000
    for method in ("auto", "cay3_4"):
        result = qcm.propagate(model, UP, times, tol=1e-5, method=method, drift_limit=1e-5)
        assert distance(result.states, exact) <= result.error_estimate <= 1e-5


def test_a_singular_map_names_the_time_and_the_remedy():
    model = qcm.LinearSystem(terms=[(X, qcm.Piecewise([0, 3, 9], [1, 2]))], form=Z)
    with pytest.raises(ValueError, match=r"from t = 3 is singular.*smaller dt"):
        qcm.propagate(model, UP, [0, 5], method="cay1_2", dt=1)


def test_a_zero_on_the_diagonal_needs_pivoting():
    a = np.array([[2.0, 1], [3, -2]])
    u = qcm.propagator(
        qcm.LinearSystem(terms=[a], form=[[0, 1], [-1, 0]]), (0, 1), method="cay1_2", dt=1
    )
    assert u == pytest.approx(np.linalg.solve(np.eye(2) - a / 2, np.eye(2) + a / 2), abs=1e-14)


def test_without_a_form_there_is_no_drift_warning():
    result = qcm.propagate(qcm.LinearSystem(terms=[([[-1.0]], "t")]), [1j], [0, 2])
    assert result.final_state == pytest.approx([1j * np.exp(-2)], abs=1e-8)


@pytest.mark.parametrize("steps", [{"dt": 0.01}, {"tol": 1e-3}])
def test_overflow_is_an_error(steps):
    with pytest.raises(ValueError, match="overflows"):
        qcm.propagate(qcm.LinearSystem(terms=[[[10.0]]]), [1], [0, 100], **steps)
