"""Spectral grids, grids of several axes and walls, against the continuum."""

import pickle
from functools import reduce

import numpy as np
import pytest
from scipy import special

import qcm
from qcm.linalg.transforms.spectral import Spectral
from tests.continuum import coherent, free
from tests.helpers import distance, integrate

AXES = {"x": (-5, 5, 12), "y": (-4, 4, 10)}
SLIT = "where(abs(x) < 0.5 and abs(y) > 1, inf, 0)"


def plane(**fields):
    return qcm.SchrodingerND(**{"axes": AXES, **fields})


@pytest.mark.parametrize(
    "boundary",
    [["periodic"], ["dirichlet"], ["periodic", "dirichlet"], ["periodic"] * 3],
    ids="-".join,
)
def test_driven_oscillators(boundary):
    names = "xyz"[: len(boundary)]
    model = qcm.SchrodingerND(
        axes={name: (-7, 7, 35 if k < 2 else 30) for k, name in enumerate(names)},
        potential=" + ".join(f"{name}**2/2" for name in names),
        drives=[("x", "0.2*cos(2*t)")],
        boundary=boundary,
    )
    times, paths = np.linspace(0, 1, 3), [(1, 0.2), (-0.5, 0), (0.3, 0)]
    factors = list(zip(model.coordinates.values(), paths, strict=False))
    exact = [reduce(np.kron, (coherent(x, t, *path) for x, path in factors)) for t in times]
    observables = {"x": model.position["x"], "p": model.momentum["x"]}
    result = qcm.propagate(
        model, exact[0].reshape(model.shape), times, tol=1e-7, observables=observables
    )
    assert distance(result.states, exact) < 2e-7
    a, b = 1 - 0.2 / 3, 0.2 / 3
    assert result.expect["x"] == pytest.approx(a * np.cos(times) + b * np.cos(2 * times), abs=1e-6)
    slope = -a * np.sin(times) - 2 * b * np.sin(2 * times)
    assert result.expect["p"] == pytest.approx(slope, abs=1e-6)


@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
def test_a_free_packet_with_units(boundary):
    grid = {"x_min": -25, "x_max": 25, "points": 127, "boundary": boundary}
    model = qcm.Schrodinger1D(**grid, accuracy="spectral", mass=2, hbar=3)
    observables = {"p": model.momentum, "E": model}
    result = qcm.propagate(model, model.gaussian(-5, 1, 6), [0, 2], observables=observables)
    assert np.linalg.norm(result.final_state - free(model.x, 3)) < 1e-8
    assert result.expect["p"] == pytest.approx(6)
    assert result.expect["E"] == pytest.approx(9 * (4 + 1 / 4) / 4)


def test_tunnelling_through_a_sech_barrier():
    grid = {"x_min": -90, "x_max": 90, "points": 768, "boundary": "periodic"}
    model = qcm.Schrodinger1D(**grid, accuracy="spectral", potential="2*sech(x)**2")
    final = qcm.propagate(model, model.gaussian(-25, 3, 1.8), [0, 38], tol=1e-6).final_state
    k, weights = special.roots_hermitenorm(40)
    odds = (np.sinh(np.pi * (1.8 + k / 6)) / np.cosh(np.pi / 2 * np.sqrt(15))) ** 2
    expected = np.average(odds / (1 + odds), weights=weights)
    assert np.linalg.norm(final[model.x > 0]) ** 2 == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("accuracy", [2, 4, 6, 8, "spectral"])
def test_a_plane_is_the_sum_of_its_lines(accuracy):
    shared = {"accuracy": accuracy, "hbar": 2, "absorber": qcm.Absorber(1, 3)}
    model = plane(
        **shared, mass={"y": 3, "x": 1}, boundary=("periodic", "dirichlet"), potential="x*x + y"
    )
    x = qcm.Schrodinger1D(
        x_min=-5, x_max=5, points=12, **shared, boundary="periodic", potential="x*x"
    )
    y = qcm.Schrodinger1D(x_min=-4, x_max=4, points=10, **shared, mass=3, potential="x")
    both = np.kron(x.matrix(0).toarray(), np.eye(10)) + np.kron(np.eye(12), y.matrix(0).toarray())
    assert model.matrix(0).toarray() == pytest.approx(both)
    momentum = np.kron(np.eye(12), y.momentum.toarray())
    state = model.gaussian((1, 0), 1, {"x": 0, "y": 1})
    assert state == pytest.approx(np.kron(x.gaussian(1, 1), y.gaussian(0, 1, 1)))
    assert model.momentum["y"] @ state == pytest.approx(momentum @ state)
    assert state @ model.momentum["y"] == pytest.approx(state @ momentum)
    result = qcm.propagate(model, state, [0], observables={"E": model})
    assert result.expect["E"][0] == pytest.approx(np.vdot(state, both @ state))


@pytest.mark.parametrize("accuracy", [4, "spectral"])
@pytest.mark.parametrize(
    "potential",
    [
        "sin(x - t)*y",
        lambda x, y, t: np.sin(x - t) * y,
        lambda x, y, t: float(np.sin(x - t)) * y,
    ],
)
def test_a_potential_in_time(potential, accuracy):
    shared = {"accuracy": accuracy, "absorber": qcm.Absorber(1, 1)}
    model, times = plane(potential=potential, **shared), np.linspace(0, 0.5, 3)
    x, y = np.meshgrid(*model.coordinates.values(), indexing="ij")
    still, state = plane(**shared).matrix(0).toarray(), model.gaussian(0, 1)
    exact = integrate(lambda t: -1j * (still + np.diag((np.sin(x - t) * y).ravel())), state, times)
    assert distance(qcm.propagate(model, state, times, tol=1e-6).states, exact) < 1e-6


def test_a_spectral_grid_forms_no_matrix(monkeypatch):
    monkeypatch.delattr(Spectral, "tocsr")
    axes = dict.fromkeys("xy", (-8, 8, 48))
    model = qcm.SchrodingerND(axes=axes, potential="(x**2 + y**2)/2", boundary="periodic")
    energies, vectors = model.eigenstates(5)
    assert energies == pytest.approx([1, 2, 2, 3, 3], abs=1e-11)
    assert model.eigenstate(3) == pytest.approx(vectors[:, 3], abs=1e-14)
    result = qcm.propagate(model, vectors, [0, 0.1], observables={"E": model})
    assert result.expect["E"][-1] == pytest.approx(energies)


def test_observables_on_a_large_grid():
    model = qcm.SchrodingerND(axes={"x": (-9, 9, 300), "y": (-9, 9, 256)}, boundary="periodic")
    y, momenta = model.position["y"], model.momentum
    observables = {"y": y, "iy": 1j * y, "px": momenta["x"], "py": momenta["y"]}
    state = model.gaussian((1, 2), 0.7, (3, -4))
    expect = qcm.propagate(model, state, [0], observables=observables).expect
    assert [expect[name][0] for name in ("y", "iy", "px", "py")] == pytest.approx([2, 2j, 3, -4])


def test_spectral_levels_between_high_walls():
    grid = {"x_min": -8, "x_max": 8, "points": 600, "accuracy": "spectral"}
    model = qcm.Schrodinger1D(**grid, potential="1e20*(abs(x) > 3)")
    inside = np.abs(model.x) <= 3
    expected = np.linalg.eigvalsh(model.matrix(0).toarray()[inside][:, inside])[:4]
    assert model.eigenstates(4)[0] == pytest.approx(expected, abs=1e-9)


def test_a_box_of_walls():
    axes = {"x": (-1, 2, 31), "y": (-1, 3, 41)}
    box = "where(0.05 < x < 0.95 and 0.05 < y < 1.95, 0, inf)"
    energies, vectors = qcm.SchrodingerND(axes=axes, potential=box, accuracy=2).eigenstates(3)
    expected = 100 * (2 - np.cos(np.pi / 10) - np.cos(np.pi * np.arange(1, 4) / 20))
    assert energies == pytest.approx(expected)
    assert np.count_nonzero(np.abs(vectors).sum(axis=1)) == 9 * 19


@pytest.mark.parametrize("options", [{}, {"dt": 0.1}])
@pytest.mark.parametrize(
    "potential",
    [
        "where(abs(x) < 0.01, inf, 0)",
        "where(abs(x) < 0.01, inf, x*cos(t))",
        lambda x: np.inf if abs(x) < 0.01 else 0,
        np.where(np.arange(41) == 20, np.inf, 0),
    ],
)
def test_nothing_passes_a_wall_of_one_point(potential, options):
    model = qcm.Schrodinger1D(x_min=-4, x_max=4, points=41, accuracy=8, potential=potential)
    state = model.gaussian(-1, 0.5, 2) * (model.x < 0)
    final = qcm.propagate(model, state, [0, 1], **options).final_state
    assert np.abs(final[20:]).max() < 1e-14
    assert np.abs(final[19]) > 0.01


def test_the_propagator_takes_the_options_of_a_run(tmp_path):
    model, path = qcm.Schrodinger1D(x_min=-3, x_max=3, points=20, potential="x**2"), tmp_path / "u"
    path.write_text("in the way")
    archived = qcm.propagator(model, (0, 1), archive=path, overwrite=True, progress=False)
    assert archived == pytest.approx(qcm.propagator(model, (0, 1), store="all"), abs=2e-8)
    assert qcm.load(path).grid_error > 0
    with pytest.raises(TypeError, match=r"'archiv'.*archive"):
        qcm.propagator(model, (0, 1), archiv=path)


def test_the_propagator_is_unitary_outside_walls():
    model = plane(potential=SLIT, accuracy=2)
    u, outside = qcm.propagator(model, (0, 1)), model.gaussian((-2, 0), 3) != 0
    assert np.count_nonzero(~outside) == 16
    assert u.conj().T @ u == pytest.approx(np.diag(outside * 1.0), abs=1e-8)


def test_equality_and_pickling():
    model = plane(mass=[1, 2])
    assert pickle.loads(pickle.dumps(model)) == model
    assert len({plane(), plane(), plane(axes=dict(reversed(AXES.items())))}) == 2


def run(model, state):
    return qcm.propagate(model, state, [0, 3])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plane(potential=SLIT), "inf at x = .* spectral.*use finite differences"),
        (lambda: plane(potential="inf*(x > 0)", accuracy=2), r"where\(test, inf, 0\)"),
        (lambda: plane(potential=np.inf, accuracy=2), "inf everywhere"),
        (lambda: plane(potential=-np.inf, accuracy=2), "finite numbers"),
        (lambda: plane(potential="1/(x + 5)", accuracy=2), "finite numbers"),
        (
            lambda: run(plane(potential=SLIT, accuracy=2), np.ones(120)),
            "inside a wall.*set it to 0",
        ),
        (lambda: plane(potential=SLIT, accuracy=2).gaussian((0, 3), 1), "inside a wall"),
        (lambda: plane(potential=SLIT, accuracy=2).eigenstates(110), "only 104 points"),
        (
            lambda: run(plane(potential="where(x > 4 - t, inf, 0)", accuracy=2), np.eye(120)[0]),
            "cannot move",
        ),
        (lambda: plane(axes=dict.fromkeys("xyz", (0, 1, 10**5))), "GiB.*fewer points"),
        (lambda: plane(potential="x*z"), "unknown name 'z'.*axes are x, y"),
        (lambda: plane(drives=[("z", 1)]), "drive 0.*unknown name 'z'"),
        (lambda: plane(potential=np.zeros((10, 12))), r"expected shape \(12, 10\)"),
        (lambda: run(plane(), np.ones((10, 12))), r"expected shape \(12, 10\)"),
        (lambda: plane(potential=lambda x: x), "raised TypeError.*at x, y = -5, -4"),
        (lambda: plane(axes={"t": (0, 1, 5)}), "cannot name an axis"),
        (lambda: plane(axes={"y": (1, 0, 5)}), "y_min < y_max"),
        (lambda: plane(axes={"y": (0, 1)}), r"\(min, max, points\)"),
        (lambda: plane(axes=dict.fromkeys("wxyz", (0, 1, 2))), "one to three axes"),
        (lambda: plane(mass=[1, 2, 3]), "one for each of x, y"),
        (lambda: plane(accuracy="fourier"), '"spectral", or 2, 4, 6 or 8'),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_warnings():
    with pytest.warns(UserWarning, match="momentum: 9 is beyond"):
        plane().gaussian(0, 1, (9, 0))
    with pytest.warns(UserWarning, match="at x = .*, y = .*pole"):
        plane(axes=dict.fromkeys("xy", (-1, 1, 21)), potential="-1/sqrt(x*x + y*y + 1e-33)")


@pytest.mark.parametrize(
    "fields",
    [
        {"potential": lambda x, t: x * t},
        {"potential": lambda y, x: x},
        {"potential": lambda y, x, t: x * t},
        {"drives": [(lambda y: y, "t")]},
    ],
)
def test_arguments_in_the_place_of_others_are_refused(fields):
    with pytest.raises(ValueError, match=r"a function of every axis in order, \(x, y\)"):
        plane(**fields)


def test_a_spectral_momentum_scales():
    momentum = plane().momentum["x"]
    assert (2 * momentum / 4).toarray() == pytest.approx(momentum.toarray() / 2)
