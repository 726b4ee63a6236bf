"""With default options the answer is right, or there is a word about it."""

import math

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm

import qcm
from benchmarks import cases, families, reference, survey
from tests.helpers import (
    FOR_ANY_MODEL,
    UP,
    X,
    Z,
    distance,
    excited,
    integrate,
    random_hermitian,
    untraceable,
)

CLOSE = {"abs": 2e-8}  # a population, from a state that is within 1e-8


# Among the later seeds, a far level once hid from the estimate in each of its ways.
@pytest.mark.parametrize("seed", [0, 1, *range(3, 36), 92, 278, 416, 578, 1658])
def test_random_problems(seed):
    outcome = survey.Trial(seed, families.FAMILIES[seed % 6]).run()
    assert outcome.doubt < 0.1 * outcome.tol
    assert outcome.error <= outcome.tol
    assert not outcome.warned


@pytest.mark.parametrize("method", FOR_ANY_MODEL)
def test_tol_with_every_method(method):
    a, b, times = random_hermitian(5, 0), random_hermitian(5, 1), np.linspace(0, 4, 9)
    state = 3 * cases.random_state(5)
    result = qcm.propagate([a, (b, "2*sin(3*t)")], state, times, method=method, tol=1e-6)
    exact = integrate(lambda t: -1j * (a + 2 * np.sin(3 * t) * b), state, times)
    assert distance(result.states, exact) / 3 <= result.error_estimate <= 1e-6


@pytest.mark.parametrize("outputs", [2, 50, 51])
@pytest.mark.parametrize("form", ["function", "text", "class"])
def test_a_narrow_pulse(outputs, form):
    height = math.pi / (0.02 * math.sqrt(2 * math.pi))
    pulse = {
        "function": lambda t: height * math.exp(-0.5 * ((float(t) - 73) / 0.02) ** 2),
        "text": f"{height}*exp(-0.5*((t - 73)/0.02)**2)",
        "class": qcm.Gaussian(height, 73, 0.02),
    }[form]
    result = qcm.propagate([(X / 2, pulse)], UP, np.linspace(0, 100, outputs))
    assert np.linalg.norm(result.final_state - [0, -1j]) < 1e-8


@pytest.mark.parametrize(
    ("pulse", "options"),
    [
        (qcm.Gaussian(1e7 / math.sqrt(2 * math.pi), 0.61803, 1e-7), {}),
        (qcm.Sech(1e7 / math.pi, 0.61803, 1e-7), {}),
        (untraceable(lambda t: 1e5 * (abs(t - 0.61803) < 5e-6)), {"breakpoints": [0.61803]}),
        (untraceable(lambda t: 1e5 * (abs(t - 0.61803) < 5e-6)), {"max_step": 5e-6}),
    ],
)
def test_pulses_too_narrow_for_the_scan(pulse, options):
    result = qcm.propagate([(X, pulse)], UP, [0, 1], **options)
    assert excited(result)[-1] == pytest.approx(np.sin(1) ** 2, **CLOSE)


@pytest.mark.parametrize(
    "term",
    [
        (X, qcm.Piecewise([3, 3.05], [20])),
        (X, lambda t: 20 if 3 <= t < 3.05 else 0),
        (X, "20*(3 <= t < 3.05)"),
        lambda t: 20 * X * (3 <= t < 3.05),
        (X, untraceable(lambda t: 20 if 3 <= t < 3.05 else 0)),
        untraceable(lambda t: 20 * X * (3 <= t < 3.05)),
    ],
)
@pytest.mark.parametrize("times", [[0, 10], [10, 0]])
def test_a_box(term, times):
    result = qcm.propagate([term], UP, times)
    assert excited(result)[-1] == pytest.approx(np.sin(1) ** 2, **CLOSE)
    assert result.stats["steps"] < 100


def test_held_samples():
    samples = qcm.Sampled(np.arange(6), [0, 0, 1, 1, 0, 0], "hold")
    assert excited(qcm.propagate([(X, samples)], UP, [0, 2, 5])) == pytest.approx(
        [0, 0, np.sin(2) ** 2], **CLOSE
    )


@pytest.mark.parametrize("options", [{}, {"quadrature": qcm.Quadrature.lobatto(4)}])
def test_nothing_is_evaluated_past_the_end(options):
    seen = []
    result = qcm.propagate(
        [(X, lambda t: math.sqrt(1 - t) + (seen.append(t) or 0))], UP, [0, 1], **options
    )
    assert excited(result)[-1] == pytest.approx(np.sin(2 / 3) ** 2, **CLOSE)
    assert 0 <= min(seen) <= max(seen) <= 1


@pytest.mark.parametrize("method", ["auto", "pade20_6", "pade15_6", "cay13_6"])
def test_a_huge_frequency(method):
    result = qcm.propagate([5e4 * X], UP, [0, 1], method=method)
    assert np.linalg.norm(result.final_state - [np.cos(5e4), -1j * np.sin(5e4)]) < 1e-8


@pytest.mark.parametrize("method", ["auto", "pade20_6"])
def test_a_huge_frequency_that_starts_late(method):
    result = qcm.propagate(
        [(X, qcm.Piecewise([0.9, 0.9001], [1e9]))], UP, [0, 1], tol=1e-3, method=method
    )
    angle = 1e9 * (0.9001 - 0.9)
    assert np.linalg.norm(result.final_state - [np.cos(angle), -1j * np.sin(angle)]) < 1e-3


@pytest.mark.parametrize("method", ["auto", "cay13_6", "rkgl6", "cf6"])
@pytest.mark.parametrize("h", [X, random_hermitian(12, 0, width=1)], ids=["pair", "chain"])
def test_an_energy_offset_is_free(h, method):
    state = np.eye(len(h))[0]
    plain, lifted = (
        qcm.propagate([h + e * np.eye(len(h))], state, [0, 1], method=method) for e in (0, 1e6)
    )
    assert np.linalg.norm(lifted.final_state - np.exp(-1e6j) * expm(-1j * h)[:, 0]) < 1e-8
    assert lifted.stats["steps"] <= plain.stats["steps"]


def test_landau_zener():
    result = qcm.propagate([(Z / 2, "t"), 0.4 * X], UP, [-200, 200])
    assert 1 - excited(result)[-1] == pytest.approx(0.362087, abs=5e-7)


def test_a_decaying_level():
    result = qcm.propagate(qcm.Hamiltonian(terms=[[[-0.25j]]], hermitian=False), [1], [0, 4])
    assert abs(result.final_state[0]) ** 2 == pytest.approx(np.exp(-2), **CLOSE)
    assert result.drift[-1] == pytest.approx(1 - np.exp(-2), **CLOSE)
    with pytest.raises(ValueError, match="hermitian=False"):
        qcm.propagate([[[-0.25j]]], [1], [0, 4])


@pytest.mark.parametrize("rate", [1e3, 1e6, 1e9, 1e12])
@pytest.mark.parametrize("driven", [False, True])
def test_stiff_loss(rate, driven):
    """A commuting drive keeps the closed form, but takes the path for varying H."""
    terms = [X + np.diag([0, -1j * rate])] + [(np.eye(2), "cos(t)")] * driven
    result = qcm.propagate(qcm.Hamiltonian(terms=terms, hermitian=False), [0.6, 0.8], [0, 1])
    slow = 2 / (rate + np.sqrt(rate**2 - 4))
    mode = np.array([1, -1j * slow])
    expected = mode * (mode @ [0.6, 0.8]) / (mode @ mode) * np.exp(-slow - 1j * np.sin(1) * driven)
    assert np.linalg.norm(result.final_state - expected) < 1e-8
    assert result.stats["steps"] < 50_000


def test_loss_run_backwards_is_gain():
    h = X + np.diag([0, -3j])
    model = qcm.Hamiltonian(terms=[(h, "1 + t")], hermitian=False)
    result = qcm.propagate(model, UP, [1.5, 0], tol=1e-7)
    assert np.linalg.norm(result.final_state - expm(2.625j * h) @ UP) < 1e-7


def test_a_state_is_not_normalised():
    assert np.linalg.norm(qcm.propagate([Z], [3, 4], [0, 7]).final_state) == pytest.approx(
        5, abs=1e-12
    )


def test_there_and_back():
    there = qcm.propagate([Z, (X, "t")], UP, [0, 3]).final_state
    assert np.linalg.norm(qcm.propagate([Z, (X, "t")], there, [3, 0]).final_state - UP) < 2e-8


@pytest.mark.parametrize("steps", [{}, {"dt": 0.01}])
@pytest.mark.parametrize("times", [[0, 0, 0.3, 0.1 + 0.2, 1], [0, 0.1 + 0.2, 0.3, 1, 1], [1, 1]])
def test_repeated_times(times, steps):
    angles = np.subtract(times, times[0])
    expected = np.column_stack([np.cos(angles), -1j * np.sin(angles)])
    assert distance(qcm.propagate([X], UP, times, **steps).states, expected) < 1e-8


@pytest.mark.parametrize(
    "term",
    [
        X * 1e-23 / 1.054571817e-34,
        (X * 1e-23, 1 / 1.054571817e-34),
        (X * 1e-23, lambda t: 1 / 1.054571817e-34),
        (X / 1.054571817e-34, "2e-12*t"),
    ],
)
def test_si_units(term):
    assert excited(qcm.propagate([term], UP, [0, 1e-11]))[-1] == pytest.approx(0.659990, abs=5e-7)


@pytest.mark.parametrize("steps", [{}, {"dt": 0.01}])
def test_nan_midway(steps):
    with pytest.raises(ValueError, match=r"term 1 is nan at t = 0\.5"):
        qcm.propagate([Z, (X, lambda t: np.nan if t > 0.5 else 1.0)], UP, [0, 1], **steps)


@pytest.mark.parametrize(
    "pole", ["1/(t - 0.3)", "1/(t - 0.3)**2", "tan(t*pi/0.6)", "1/abs(t - 0.3)"]
)
def test_a_singular_coefficient_names_the_time(pole):
    with pytest.raises(ValueError, match=r"term 1 is .* t = 0\.(3|29999)"):
        qcm.propagate([Z, (X, pole)], UP, [0, 1])


def test_a_hopeless_run_stops():
    with pytest.raises(ValueError, match=r"at t = .*never end"):
        qcm.propagate([1e20 * Z, (X, "1e20*t")], UP, [0, 1])


def test_absorber():
    model = qcm.Schrodinger1D(
        x_min=-30, x_max=30, points=1201, absorber=qcm.Absorber(width=10, strength=8)
    )
    state = np.exp(-(model.x**2) / 16 + 4j * model.x)
    result = qcm.propagate(model, state / np.linalg.norm(state), [0, 15])
    assert np.linalg.norm(result.final_state) ** 2 < 1e-7
    assert result.drift[-1] == pytest.approx(1, abs=1e-7)


def test_a_tolerance_out_of_reach_says_what_was_reached():
    with pytest.warns(qcm.AccuracyWarning, match=r"tol = 1e-17 .* about \d") as caught:
        result = qcm.propagate([(X, "cos(t)")], UP, [0, 50], tol=1e-17)
    angle = np.sin(50)
    assert (
        np.linalg.norm(result.final_state - [np.cos(angle), -1j * np.sin(angle)])
        < result.error_estimate
        < 1e-11
    )
    assert caught[0].filename == __file__


def test_a_weak_rough_part_is_paid_for_once():
    model = qcm.Schrodinger1D(
        x_min=-8, x_max=8, points=400, potential="x**2/2", drives=[("x", "cos(2*t)")]
    )
    smooth = model.gaussian(1, 0.7)
    rough = smooth + 1e-6 * cases.random_state(400)
    a, b = (
        qcm.propagate(model, state, [0, 20], tol=1e-4, method="pade20_6")
        for state in (smooth, rough)
    )
    assert b.stats["steps"] < 2 * a.stats["steps"]
    terms = [(model.matrix(np.pi / 4), lambda t: 1), (model.position, lambda t: np.cos(2 * t))]
    assert distance(b.states, reference.solve(terms, rough, b.times, 1e-3)) < 1e-4


def test_the_stepper_keeps_tol_without_knowing_the_end():
    a, b = random_hermitian(3, 0), random_hermitian(3, 1)
    times = np.concatenate([[0, 1e-9], np.linspace(0.1, 30, 150)])
    stepper = qcm.Propagator([a, (b, untraceable(np.sin))], np.eye(3)[0], 0, tol=1e-7)
    states = [stepper.advance(t) for t in times]
    exact = integrate(lambda t: -1j * (a + np.sin(t) * b), np.eye(3)[0], times)
    assert distance(states, exact) <= stepper.error_estimate <= 1e-7
    assert stepper.t == 30
    assert np.array_equal(stepper.state, states[-1])


def chosen(model, state, times, **options):
    stats = qcm.propagate(model, state, times, tol=1e-6, **options).stats
    return stats["method"], stats["solver"]


def test_what_auto_chooses():
    morse, spins = cases.morse(512), cases.ising(10)
    assert chosen(morse.model(), morse.state, morse.times) == ("pade20_6", "tridiagonal")
    assert chosen(morse.model(), morse.state, np.linspace(0, 100, 1001))[0] in ("pade6_4", "cay1_2")
    assert chosen(spins.model(), spins.state, spins.times)[1] == "spin rotations"
    chain = cases.lattice()
    assert chosen(chain.model(), chain.state, chain.times)[1] == "Chebyshev"
    still = qcm.Schrodinger1D(x_min=-9, x_max=9, points=2000, accuracy=4, potential="x**2/2")
    assert chosen(still, still.gaussian(2, 0.7), [0, 20]) == ("pade8_16", "banded")


@pytest.mark.parametrize("dim", [6, 60])
def test_a_function_whose_pattern_changes(dim):
    def h(t):
        far = max(t - 0.5, 0) ** 2 * sparse.eye_array(dim, k=dim - 2)
        half = sparse.eye_array(dim, k=1) + far
        return half + half.T

    state, times = cases.random_state(dim), [0, 0.5, 1.5]
    result = qcm.propagate([untraceable(h)], state, times, method="pade15_6", dt=0.05)
    near, far = h(0).toarray(), (h(1.5) - h(0)).toarray()
    exact = integrate(lambda t: -1j * (near + max(t - 0.5, 0) ** 2 * far), state, times)
    assert distance(result.states, exact) < 1e-9
