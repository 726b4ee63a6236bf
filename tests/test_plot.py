import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image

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


@pytest.mark.parametrize("potential", [0, lambda x, y, z: 0 * x])
def test_a_projected_density(ax, potential, tmp_path):
    axes = {"x": (-6, 6, 13), "y": (-6, 6, 9), "z": (-6, 6, 25)}
    model = qcm.SchrodingerND(axes=axes, potential=potential)
    qcm.propagate(model, model.gaussian((1, 0, -2), 1), [0, 0.1], archive=tmp_path / "run.h5")
    qcm.load(tmp_path / "run.h5").plot(ax=ax, time=0.01, plane=("z", "x"), log=True)
    assert (*drawn(ax)[:2], ax.get_title()) == ("z", "x", "t = 0")
    x, _, z = model.coordinates.values()
    expected = np.exp(-((x[:, None] - 1) ** 2 + (z + 2) ** 2) / 2) / (2 * np.pi)
    assert ax.images[0].get_array().data == pytest.approx(expected, abs=1e-5)
    assert ax.images[0].norm(1e-5 * expected.max()) == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("names", ["x", "xy"])
def test_an_animation(names, tmp_path):
    model = qcm.SchrodingerND(axes=dict.fromkeys(names, (-5, 5, 16)))
    animation = qcm.propagate(model, model.gaussian(0, 1, 1), [0, 0.5, 1]).animate(log=True)
    animation.save(tmp_path / "new" / "packet.gif")
    with Image.open(tmp_path / "new" / "packet.gif") as gif:
        assert gif.n_frames == 3
    assert animation._repr_html_().count("data:image/png") == 3
    pyplot.close("all")


def test_views_that_cannot_be(ax):
    model = qcm.SchrodingerND(axes=dict.fromkeys("xy", (-5, 5, 8)))
    result = qcm.propagate(model, model.gaussian(0, 1), TIMES, store="final")
    assert result.plot("density", ax).get_title() == "t = 2"
    for call, message in [
        (lambda: result.plot(time=1, ax=ax), 'store="final"'),
        (lambda: result.plot("drift", log=True), '"density" alone'),
        (lambda: result.plot(plane=("x", "z")), "two of the axes"),
        (qcm.propagate([X], UP, TIMES).animate, "needs a model with a grid"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
