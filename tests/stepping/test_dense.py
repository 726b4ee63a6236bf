"""Short runs under dense Hermitian matrices, by a power series in t."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qcm
from tests.helpers import distance, integrate, random_hermitian

A, B = (random_hermitian(40, seed) / 6 for seed in range(2))
KET = np.eye(40)[0]
DRIVES = "cos(3*t)", "t**5", "3*sech(20*(t - 0.4))", "exp(-50*t**2)*sin(9*t)", "abs(t - 0.3)"


@given(
    st.sampled_from(DRIVES), st.booleans(), st.integers(1, 3), st.floats(-1, 1), st.integers(3, 10)
)
def test_it_meets_tol(text, is_real, columns, end, digits):
    a, b = (A.real, B.real) if is_real else (A, B)
    drive, state = qcm.Expression(text), np.eye(40, columns) + 0.1j
    times = np.linspace(0, end if abs(end) > 1e-6 else 1, 4)
    result = qcm.propagate([a + 50 * np.eye(40), (b, drive)], state, times, tol=10.0**-digits)
    exact = integrate(lambda t: -1j * (a + drive(t) * b), state, times)
    exact *= np.exp(-50j * times)[:, None, None]
    assert distance(result.states, exact) < 10.0**-digits * np.linalg.norm(state, 2)
    assert text != DRIVES[0] or result.stats["solver"] == "stacked Taylor"


def rotating(dim, omega=2.0):
    """Return the terms of an H that is constant in a turning frame, and the exact flow."""
    h, is_up = random_hermitian(dim, 0) / dim**0.5, np.arange(dim) % 2
    up = h * np.outer(is_up, 1 - is_up)
    terms = [h - up - up.conj().T, (up, f"exp(-{omega}j*t)"), (up.conj().T, f"exp({omega}j*t)")]
    energies, vectors = np.linalg.eigh(h - omega * np.diag(is_up))

    def exact(t):
        ket = vectors @ (np.exp(-1j * energies * t) * vectors[0].conj())
        return np.exp(-1j * omega * t * is_up) * ket

    return terms, exact


def test_the_estimate_holds_and_the_products_are_few():
    (terms, exact), times = rotating(200), np.linspace(0, 3, 50)
    result = qcm.propagate(terms, exact(0), times)
    assert result.stats["solver"] == "stacked Taylor"
    assert distance(result.states, list(map(exact, times))) < result.error_estimate < 1e-11
    assert result.stats["maps"] < 200


def test_a_stepper_goes_both_ways():
    terms, exact = rotating(40)
    stepper = qcm.Propagator(terms, exact(0))
    for t in (0.1, 0.7, 0.7, -0.2, 1e-9):
        assert np.linalg.norm(stepper.advance(t) - exact(t)) < 1e-11
    assert stepper.stats["solver"] == "stacked Taylor"


def test_steps_land_on_jumps_and_keep_to_max_step():
    terms = [(A, qcm.Piecewise([0.3, 0.3001, 0.8], [5e3, 1]))]
    result = qcm.propagate(terms, KET, [1, 0], max_step=0.4)
    exact = integrate(lambda t: -1j * A, KET, [0.9999, 0])[-1]
    assert np.linalg.norm(result.final_state - exact) < 1e-10
    assert result.stats["solver"] == "stacked Taylor"
    assert qcm.propagate([A, (B, "t")], KET, [0, 1], max_step=0.3).stats["steps"] == 4


@pytest.mark.parametrize(("stiffness", "end"), [(1e3, 0.2), (0, 40)], ids=["stiff", "long"])
def test_a_costly_run_is_left_to_the_general_driver(stiffness, end):
    terms = [A + stiffness * np.diag(np.linspace(0, 1, 40)), (B, "cos(t)")]
    assert qcm.propagate(terms, KET, [0, end], tol=1e-4).stats["solver"] != "stacked Taylor"
