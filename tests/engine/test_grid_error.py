"""The estimate lies within a factor 3 below and 30 above the distance to the continuum."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest

import qcm
from tests.continuum import bound, coherent, free
from tests.helpers import UP, X, distance

DRIVEN = {"potential": "x**2/2", "drives": [("x", "0.2*cos(2*t)")]}
CASES = {  # half the length, fields, solution, span
    "driven": (10, DRIVEN, coherent, 2 * np.pi),
    "ground": (10, {"potential": "x**2/2"}, partial(coherent, start=0, force=0), 20),
    "free": (25, {}, free, 4),
    "bound": (25, {"potential": "-sech(x)**2"}, bound, 20),
}


def ratio(model, solution, times, **options):
    exact = np.array([solution(t) for t in times])
    result = qcm.propagate(model, exact[0], times, **(options or {"tol": 1e-9}))
    return result.grid_error / distance(result.states, exact)


@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
@pytest.mark.parametrize(("accuracy", "density"), [(2, 12), (4, 6), (8, 3), ("spectral", 1.65)])
@pytest.mark.parametrize("case", CASES)
def test_closed_forms(case, accuracy, density, boundary):
    half, fields, solution, span = CASES[case]
    grid = {"x_min": -half, "x_max": half, "points": round(2 * half * density)}
    model = qcm.Schrodinger1D(**grid, **fields, accuracy=accuracy, boundary=boundary)
    assert 1 / 3 < ratio(model, partial(solution, model.x), np.linspace(0, span, 41)) < 30


@pytest.mark.parametrize("times", [[0, 2 * np.pi], [2 * np.pi, 2 * np.pi, 0.1, 0]])
@pytest.mark.parametrize(("accuracy", "points"), [(8, 64), ("spectral", 36)])
def test_a_packet_that_is_fast_only_between_the_outputs(accuracy, points, times):
    model = qcm.Schrodinger1D(x_min=-10, x_max=10, points=points, accuracy=accuracy, **DRIVEN)
    assert 1 / 3 < ratio(model, partial(coherent, model.x), times, tol=1e-6) < 30


@pytest.mark.parametrize(("accuracy", "points"), [(4, 64), ("spectral", 33)])
def test_a_plane(accuracy, points):
    axes = {"x": (-10, 10, points), "y": (-8, 8, points)}
    fields = {**DRIVEN, "potential": "(x**2 + y**2)/2"}
    model = qcm.SchrodingerND(axes=axes, accuracy=accuracy, **fields)
    x, y = model.coordinates.values()

    def solution(t):
        return np.kron(coherent(x, t), coherent(y, t, 1, 0))

    assert 1 / 3 < ratio(model, solution, np.linspace(0, 2, 11), tol=1e-5) < 30


@pytest.mark.parametrize("accuracy", [2, 8])
def test_a_wall_between_two_points(accuracy):
    grid = {"x_min": -30, "x_max": 2, "points": 801, "accuracy": accuracy}
    model = qcm.Schrodinger1D(**grid, potential="where(x > 0.02, inf, 0)")
    x = model.x - 0.02

    def mirrored(t):
        return (free(x, t, -8) - free(-x, t, -8)) * (x < 0)

    assert 1 / 3 < ratio(model, mirrored, np.linspace(0, 7, 41), tol=1e-5) < 30


def test_where_it_shows(tmp_path):
    model = qcm.Schrodinger1D(x_min=-10, x_max=10, points=50, **DRIVEN)
    result = qcm.propagate(model, model.gaussian(2, 1), [0, 1])
    result.save(tmp_path / "run.h5")
    assert f"grid error {result.grid_error:.1e}" in repr(qcm.load(tmp_path / "run.h5"))
    assert qcm.propagate([X], UP, [0, 1]).grid_error is None
    assert qcm.load(Path(__file__).parents[1] / "data/format-1/run.h5").grid_error is None


def test_it_is_relative_to_the_first_state():
    model = qcm.Schrodinger1D(x_min=-10, x_max=10, points=200, **DRIVEN)
    state, times = model.gaussian(2, 1), np.linspace(0, 1, 30)
    one, two = (qcm.propagate(model, s, times) for s in (state, np.outer(state, [3, 4j])))
    assert two.grid_error == pytest.approx(one.grid_error, rel=0.02)


@pytest.mark.parametrize("end", [5e-324, -5e-324])
def test_a_span_too_short_to_share_among_the_samples(end):
    model = qcm.Schrodinger1D(x_min=-6, x_max=6, points=40)
    result = qcm.propagate(model, start := model.gaussian(0, 0.7), [0, end])
    assert result.final_state == pytest.approx(start, abs=1e-14) and result.grid_error < 1e-100
