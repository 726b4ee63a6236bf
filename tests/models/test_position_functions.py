"""A function of position means what it gives for numbers, and is not called point by point."""

import math
import warnings

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import qcm

AXIS = np.linspace(-4, 4, 24)
POINTS = [(x, y) for x in AXIS.tolist() for y in AXIS.tolist()]
SPLINE = CubicSpline(AXIS, np.cos(AXIS))


def plane(potential, points=24):
    return qcm.SchrodingerND(
        axes=dict.fromkeys("xy", (-4, 4, points)), potential=potential, accuracy=2
    )


def values_of(potential, t=0):
    return (plane(potential).matrix(t) - plane(0).matrix(t)).diagonal()


def counted(function):
    def potential(x, y, t):
        potential.calls += 1
        return function(x, y, t)

    potential.calls = 0
    return potential


def shifted_in_place(x, y):
    before = x
    x -= 1
    return x * before + y


def sinc_by_hand(x, y):
    try:
        return np.cos(y) + (x - AXIS.item(3)) / (x - AXIS.item(3))
    except ZeroDivisionError:
        return np.cos(y) + 1


# Each spot lies away from the corners and from the extremes of the slope.
SPOTS = {
    "norm": lambda x, y: np.exp(-50 * np.linalg.norm([x - 1, y - 1]) ** 2),
    "test of a norm": lambda x, y: 1 if np.linalg.norm(np.array([x, y]) - 1) < 0.5 else 0,
    "all": lambda x, y: 1.0 * np.all((x > 0.7) & (x < 1.3) & (y > 0.7) & (y < 1.3)),
    "all of a list": lambda x, y: 1.0 * np.all([abs(x - 1) < 0.3, abs(y - 1) < 0.3]),
    "method": lambda x, y: 1.0 * (np.hypot(x - 1, y - 1) < 0.5).all(),
    "max": lambda x, y: max(0, 0.5 - max(abs(x - 1), abs(y - 1))),
    "np.max": lambda x, y: np.maximum(0, 0.5 - np.max([abs(x - 1), abs(y - 1)])),
    "mean": lambda x, y: np.exp(-50 * np.mean([(x - 1) ** 2, (y - 1) ** 2])),
    "sum of truths": lambda x, y: 1.0 * ((abs(x - 1) < 0.3) + (abs(y - 1) < 0.3) > 1),
    "after a spline": lambda x, y: SPLINE(x) * np.exp(-50 * np.linalg.norm([x - 1, y - 1]) ** 2),
    "math": lambda x, y: math.exp(-math.hypot(x - 1, y - 1)),
    "in place": shifted_in_place,
    "handler": sinc_by_hand,
}


@pytest.mark.parametrize("spot", SPOTS.values(), ids=SPOTS)
def test_a_spot_on_a_slope(spot):
    def still(x, y):
        return 3 * x + y + spot(x, y)

    def growing(x, y, t):
        return 3 * x + y + (1 + t) * spot(x, y)

    assert values_of(still) == pytest.approx([still(*p) for p in POINTS], abs=1e-12)
    assert values_of(growing, 2) == pytest.approx([growing(*p, 2) for p in POINTS], abs=1e-12)


def test_a_pulse_in_space_and_time():
    function = plane(lambda x, y, t: x + 9 * np.exp(-9 * np.linalg.norm([x, y, t - 1]) ** 2), 10)
    written = plane("x + 9*exp(-9*(x**2 + y**2 + (t - 1)**2))", 10)
    ours, expected = (
        qcm.propagate(model, written.gaussian(0, 1), [0, 4], tol=1e-6).final_state
        for model in (function, written)
    )
    assert np.linalg.norm(ours - expected) < 2e-6


def test_what_shows_only_later_gives_a_warning():
    model = plane(lambda x, y, t: SPLINE(x) + t * np.exp(-np.linalg.norm([x, y])))
    (term,) = model._system.varying
    term.at(0.0, model.dim)
    with pytest.warns(UserWarning, match="other values for arrays than for numbers"):
        values = term.at(1.0, model.dim)
    assert values == pytest.approx([model.potential(*p, 1) for p in POINTS])


def test_functions_for_arrays_alone():
    def masked(x, y):
        values = np.zeros(len(x))
        values[x > 0] = y[x > 0]
        return values

    assert values_of(masked) == pytest.approx([y * (x > 0) for x, y in POINTS], abs=1e-12)
    assert values_of(lambda x, y: x - x.min()) == pytest.approx([x + 4 for x, _ in POINTS])


def test_a_function_that_holds_an_array_of_the_grid_is_hardly_tried_on_numbers():
    disorder, calls = np.random.default_rng(0).normal(size=len(POINTS)), []
    values = values_of(lambda x, y: calls.append(1) or disorder + x)
    assert values == pytest.approx(disorder + AXIS.repeat(len(AXIS))) and len(calls) < 5


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y, t: (x * x + y * y) / 2 if t < 0.5 else 0,
        lambda x, y, t: 0 if t < 0.5 else x * y,
        lambda x, y, t: math.cos(t),
        lambda x, y, t: t if x > 0 and y > 0 else max(x, y),
        lambda x, y, t: SPLINE(x) if t < 0.5 else 0,
    ],
    ids=range(5),
)
def test_the_calls_do_not_grow_with_the_grid(function):
    calls = []
    for points in 10, 100:
        model = plane(potential := counted(function), points)
        (term,) = model._system.varying
        term.at(0.0, model.dim)
        potential.calls = 0
        term.entries(np.linspace(0, 1, 20), model.dim)
        calls.append(potential.calls)
    assert calls[0] == calls[1] < 20 * 15


def test_a_trap_that_is_switched_off():
    """The ground state then spreads freely: ⟨x²⟩ = (1 + t²)/2."""
    model = qcm.Schrodinger1D(
        x_min=-9,
        x_max=9,
        points=64,
        accuracy="spectral",
        potential=lambda x, t: x * x / 2 if t < 0.5 else 0,
    )
    final = qcm.propagate(model, model.gaussian(0, 0.5**0.5), [0, 1], tol=1e-6).final_state
    assert model.x**2 @ np.abs(final) ** 2 == pytest.approx(0.625, abs=1e-5)


def test_the_warning_filters_are_left_alone():
    filters, seen = warnings.filters, []

    def potential(x, y, t):
        seen.append(warnings.filters is filters)
        return SPLINE(x) * t

    model = plane(potential)
    model._system.varying[0].entries(np.linspace(0, 1, 9), model.dim)
    assert seen and all(seen)
