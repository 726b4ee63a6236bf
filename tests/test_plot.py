import numpy as np
import pytest
from matplotlib.figure import Figure

import qcm
from tests.helpers import UP, X, Y, Z

TIMES = np.linspace(0, 2, 21)


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax):
    return ax.get_xlabel(), ax.get_ylabel(), [line.get_label() for line in ax.lines]


def test_observables(ax):
    result = qcm.propagate([X], UP, TIMES, observables={"z": Z, "a": X + 1j * Y})
    assert result.plot(ax=ax) is ax
    assert drawn(ax) == ("time", "expectation value", ["z", "Re a", "Im a"])
    assert ax.lines[0].get_ydata() == pytest.approx(np.cos(2 * TIMES), abs=1e-7)


def test_populations(ax):
    assert drawn(qcm.propagate([X], UP, TIMES).plot(ax=ax)) == ("time", "population", ["0", "1"])
    assert ax.lines[1].get_ydata() == pytest.approx(np.sin(TIMES) ** 2, abs=1e-7)


def test_a_density_integrates_to_one(ax):
    model = qcm.Schrodinger1D(x_min=-5, x_max=5, points=101)
    assert drawn(qcm.propagate(model, model.gaussian(0, 1), TIMES).plot(ax=ax))[:2] == ("time", "x")
    assert ax.collections[0].get_array().data.sum(axis=0) * 0.1 == pytest.approx(1)


@pytest.mark.parametrize("potential", ["x**2", lambda x: x**2])
def test_the_populations_of_a_grid_are_those_of_points(ax, potential, tmp_path):
    model = qcm.Schrodinger1D(x_min=-1, x_max=1, points=3, potential=potential)
    qcm.propagate(model, [0, 1, 0], TIMES, archive=tmp_path / "run.h5")
    qcm.load(tmp_path / "run.h5").plot("populations", ax)
    assert drawn(ax)[1:] == ("probability at a point", ["x = -1", "x = 0", "x = 1"])
    assert ax.get_legend().get_title().get_text() == "grid point"


def test_without_states(ax):
    result = qcm.propagate([X], UP, TIMES, store="final")
    assert drawn(result.plot(ax=ax))[1] == "drift"
    with pytest.raises(ValueError, match='store="final"'):
        result.plot("populations", ax)


def test_a_line_for_one_axis(ax):
    qcm.sweep(lambda a: [a * X], UP, [0, 1], {"a": TIMES}, observables={"z": Z}).plot(ax=ax)
    assert drawn(ax)[:2] == ("a", "final z")
    assert ax.lines[0].get_ydata() == pytest.approx(np.cos(2 * TIMES), abs=1e-7)


def test_a_map_for_two(ax):
    over = {"a": [1, 2, 3], "b": [0.1, 0.2]}
    assert drawn(qcm.sweep(lambda a, b: [a * b * X], UP, [0, 1], over).plot(1, ax))[:2] == (
        "a",
        "b",
    )
    expected = np.sin(np.outer(over["b"], over["a"])) ** 2
    assert ax.collections[0].get_array().data == pytest.approx(expected, abs=1e-7)
