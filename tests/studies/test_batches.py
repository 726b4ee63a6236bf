"""Sweeps over parameters, whose points go side by side."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from dask.distributed import Client, LocalCluster

import qcm
from qcm import Parameter
from qcm.linalg.kernels import threads
from qcm.stepping.options import Options
from qcm.stepping.short import ShortRuns
from qcm.studies import batches
from qcm.studies.points import Points
from tests.helpers import UP, X, Z

A, D, W = Parameter("a", 1), Parameter("d", 0.5, upper=50), Parameter("w", 1)
TIMES = [0, 0.7, 3]
OVER = {"d": [-2, 0, 0.1, 30], "a": [0, 0.5, 4]}


@pytest.fixture
def alone(monkeypatch):
    """The points that get a run of their own."""
    indices, compute = [], Points._compute
    monkeypatch.setattr(Points, "_compute", lambda *a: (indices.append(a[1]), compute(*a))[1])
    monkeypatch.setattr(threads, "available_threads", lambda: 1)
    return indices


def qubit(pulse=None):
    return qcm.Hamiltonian(terms=[(Z + 3 * np.eye(2), D), (X, pulse or qcm.Gaussian(A, 1.5, W))])


def assert_within_tol(result, model, state, tol, **options):
    for index in np.ndindex(*map(len, result.over.values())):
        values = {name: axis[k] for (name, axis), k in zip(result.over.items(), index, strict=True)}
        single = qcm.propagate(
            model.with_parameters(**values), state, result.times, tol=1e-11, **options
        )
        assert np.linalg.norm(result.final_states[index] - single.final_state, 2) < tol + 1e-11
        assert result.error_estimate[index] <= tol
        assert result.drift[index] == pytest.approx(single.drift, abs=3 * tol)
        for name, expected in single.expect.items():
            assert result.expect[name][index] == pytest.approx(expected, abs=3 * tol)


@pytest.mark.parametrize(
    ("model", "state", "over"),
    [
        (qubit(), UP, OVER),
        (qubit(), np.eye(2), {"w": [0.02, 0.3, 2], "a": [1, 9]}),
        (
            qubit(qcm.Expression("(1 - a)*9*exp(-(t - w)**2*1e3)", {"a": A, "w": W})),
            UP,
            {"a": [0, 1], "w": [1, 2]},
        ),
        (qubit(A * (lambda t: np.sign(t - 1.234))), UP, OVER),
        (
            qubit(qcm.Sampled([0, 1, 2, 3], Parameter("u", np.ones(4)), "cubic")),
            UP,
            {"u": np.eye(4)},
        ),
        (
            qcm.Lindblad(hamiltonian=qubit(), jumps=[(np.eye(2, k=1), W)]),
            UP,
            {"w": [0.1, 2], "a": [1, 2]},
        ),
        (qcm.RosenZener(k=2, v0=1, f1=qcm.Cosine(2, W)), np.eye(4)[0], {"w": [0, 1, 20]}),
    ],
)
@pytest.mark.parametrize("tol", [1e-4, 1e-9])
def test_each_point_keeps_its_tol(model, state, over, tol, alone):
    observables = {
        "z": np.diag(np.cos(np.arange(model.dim))),
        "f": lambda t, x: abs(x.flat[0]) * t / 3,
    }
    result = qcm.sweep(model, state, TIMES, over, tol=tol, observables=observables)
    assert_within_tol(result, model, state, tol, observables=observables)
    assert not alone


def test_rabis_formula_backwards_in_time(alone):
    d, a = np.linspace(-3, 3, 50), np.linspace(0.1, 3, 30)
    result = qcm.sweep([(Z, D), (X, A)], UP, [0, -2], {"d": d, "a": a})
    rabi = np.hypot(d[:, None], a)
    assert result.final_states[..., 1] == pytest.approx(1j * a / rabi * np.sin(2 * rabi), abs=1e-8)
    assert not alone


@pytest.mark.parametrize(
    ("name", "bad", "message"),
    [
        ("d", 51, "outside its bounds"),
        ("w", -1, "greater than 0"),
        ("a", np.nan, "finite"),
        ("a", [1, 2], "shape"),
    ],
)
def test_a_failure_stays_its_own(name, bad, message, alone):
    values = [*np.linspace(1, 2, 40), bad, 3]
    with pytest.warns(UserWarning, match=f"1 of 42 points failed.*{message}"):
        result = qcm.sweep(qubit(), UP, TIMES, {name: values})
    assert np.isnan(result.final_states).any(axis=1).nonzero()[0].tolist() == [40]
    assert len(alone) <= 8


@pytest.mark.parametrize("pulse", [None, A * np.cos])
def test_a_broken_kernel_is_raised(pulse, alone, monkeypatch):
    monkeypatch.setattr(ShortRuns, "many", divmod)  # It fails with no frame of the test's.
    with pytest.raises(TypeError, match="divmod"):
        qcm.sweep(qubit(pulse), UP, TIMES, OVER)
    assert not alone


def test_a_hard_point_goes_alone(alone):
    result = qcm.sweep([(Z, A), X], UP, [0, 1], {"a": [1, 2, 1e7]})
    assert alone == [2] and result.final_states[2, 0] == pytest.approx(np.exp(-1e7j), abs=1e-6)


def test_fields_states_and_observables_follow_the_parameters():
    model = qcm.RosenZener(k=1, f1=D, f2=0)
    over, observables = {"d": [-1, 2], "v0": [1]}, {"E": model, "terms": [(Z, D)]}
    result = qcm.sweep(model, lambda m: m.eigenstate(0), TIMES, over, observables=observables)
    assert result.expect["E"][:, 0, -1] == pytest.approx([-1, -2])
    assert result.expect["terms"] == pytest.approx(result.expect["E"])
    energies = qcm.sweep(model, UP, TIMES, {"d": [-1, 2]}, observables=observables).expect["E"]
    assert energies[:, -1] == pytest.approx([-1, 2])


@pytest.mark.parametrize("pulse", [None, A * np.cos])
def test_an_archive_goes_on(pulse, tmp_path, monkeypatch, alone):
    monkeypatch.setattr(batches, "_MOST_POINTS", 8)
    call, sizes = batches.Batches._solve, []

    def solved(self, indices):
        sizes.append(len(indices))
        if len(sizes) == 2:
            raise KeyboardInterrupt
        return call(self, indices)

    monkeypatch.setattr(batches.Batches, "_solve", solved)
    arguments, path = (qubit(pulse), UP, TIMES, OVER), tmp_path / "map.h5"
    with pytest.raises(KeyboardInterrupt):
        qcm.sweep(*arguments, archive=path)
    assert np.isfinite(qcm.load(path).error_estimate).sum() == 8
    qcm.sweep(*arguments, archive=path)
    assert sizes == [8, 4, 4] and not alone
    assert_within_tol(qcm.load(path), qubit(pulse), UP, 1e-8)


def test_executors_take_whole_batches(alone):
    expected = qcm.sweep(qubit(), UP, TIMES, OVER).final_states
    cluster = LocalCluster(
        processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None
    )
    with ThreadPoolExecutor(2) as pool, cluster, Client(cluster) as client:
        for executor in (pool, client):
            assert (qcm.sweep(qubit(), UP, TIMES, OVER, executor).final_states == expected).all()
    assert not alone


def test_batches_that_begin_within_a_byte_of_the_mask():
    is_missing = np.random.default_rng(0).random(100) < 0.5
    is_missing[26:39] = False
    points = Points(qubit(), UP, TIMES, {"a": range(100)}, None, Options(), False)
    job = batches.Batches(points, is_missing, 13)
    assert 2 not in job.indices
    found = np.concatenate([job._points_in(k) for k in job.indices])
    assert np.array_equal(found, np.flatnonzero(is_missing))


def test_names():
    with pytest.raises(ValueError, match=r"no field or parameter 'b'.*parameters 'd', 'a', 'w'"):
        qcm.sweep(qubit(), UP, TIMES, {"b": [1]})
    with pytest.raises(ValueError, match="both a parameter and a field"):
        qcm.sweep(qcm.RosenZener(k=1, f1=Parameter("v0", 1)), UP, TIMES, {"v0": [1]})


def test_a_parameter_inside_a_function_is_said_to_stay_fixed():
    model = [(Z, A), (X, lambda t: A(t))]
    with pytest.warns(UserWarning, match="stays fixed inside the function"):
        qcm.sweep(model, [1, 0], [0, 1], {A: [0.5, 1]})
    with pytest.warns(UserWarning, match="stays fixed inside the function"):
        qcm.gradient(model, [1, 0], [0, 1], qcm.Expectation(Z))
