"""A sweep never mixes two problems: not from its workers, and not from its archive."""

import importlib
import multiprocessing
import os
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import cloudpickle
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qcm
from qcm.engine.run import Run
from qcm.linalg.kernels import threads
from qcm.stepping.options import Options
from qcm.studies import pool, shipping
from qcm.studies.digest import ROUNDING, digest
from tests.helpers import UP, X, Z, random_hermitian
from tests.studies.cluster import dask_client

RATES = np.arange(1.0, 7)
MODULE = """
import os, threading
from functools import cache
import numpy as np
import qcm_test_settings as settings

GAP, X, LOCK = 1.0, np.array([[0, 1], [1, 0]]), threading.Lock()

def pulse(t):
    return GAP * settings.GAIN

def plain(rate):
    return [(rate * X, pulse)]

class Maker:
    def __call__(self, rate):
        return [GAP * rate * X]

def locked(rate):
    with LOCK:
        return [(GAP if rate == 5 else 0.3) * rate * X]

@cache
def gap():
    return GAP

def cached(rate):
    return [gap() * rate * X]

def start(model):
    return [gap() / 0.3, 0]

def upper(t, state):
    return gap() * abs(state[1]) ** 2
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Workers can import from it, as they can from beside a script."""
    folder = tmp_path_factory.mktemp("modules")
    (folder / "qcm_test_settings.py").write_text("GAIN = 1.0\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setattr(sys, "dont_write_bytecode", True)
        yield folder


@pytest.fixture
def mine(folder):
    (folder / "qcm_test_models.py").write_text(MODULE)
    importlib.invalidate_caches()
    module = importlib.import_module("qcm_test_models")
    module.GAP = 0.3
    yield module
    del sys.modules["qcm_test_models"], sys.modules["qcm_test_settings"]


@pytest.fixture(scope="module", params=["default", "processes", "dask"])
def executor(request, folder):
    if request.param == "default":
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(pool, "_PATIENCE", 0)
            patch.setattr(threads, "available_threads", lambda: 2)
            yield None
    elif request.param == "processes":
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
            yield executor
    else:
        with dask_client(n_workers=1, threads_per_worker=1) as client:
            yield client


def assert_turns(model, executor, gap, state=UP, **options):
    """H = gap·rate·X for a unit of time."""
    result = qcm.sweep(model, state, [0, 1], {"rate": RATES}, executor, **options)
    assert result.final_states[:, 0] == pytest.approx(np.cos(gap * RATES), abs=1e-8)
    return result


@pytest.mark.filterwarnings("error::UserWarning")
class TestWorkers:
    def test_constants_set_by_the_script_reach_them(self, mine, executor):
        assert_turns(mine.plain, executor, 0.3)
        assert_turns(mine.Maker(), executor, 0.3)
        mine.settings.GAIN = 2
        assert_turns(mine.plain, executor, 0.6)
        assert not cloudpickle.list_registry_pickle_by_value()

    def test_so_does_an_edited_and_reloaded_function(self, mine, executor, folder):
        assert_turns(mine.plain, executor, 0.3)
        (folder / "qcm_test_models.py").write_text(MODULE.replace("rate * X,", "rate * X / 4,"))
        assert_turns(importlib.reload(mine).plain, executor, 0.25)

    def test_one_point_that_differs_there_is_computed_here(self, mine, executor):
        # All six, if the workers were started before the module's folder was on the path.
        with pytest.warns(UserWarning, match=r"^[16] of the points had to be computed in this"):
            assert_turns(mine.locked, executor, 0.3)

    def test_so_is_what_hides_behind_a_cache(self, mine, executor):
        def model(rate):
            return [0.3 * rate * X]

        with pytest.warns(UserWarning, match="6 of the points had to be computed in this"):
            assert_turns(mine.cached, executor, 0.3)
        with pytest.warns(UserWarning, match="6 of the points had to be computed in this"):
            assert_turns(model, executor, 0.3, mine.start)
        with pytest.warns(UserWarning, match="6 of the points had to be computed in this"):
            result = assert_turns(model, executor, 0.3, observables={"up": mine.upper})
        assert result.expect["up"][:, 1] == pytest.approx(0.3 * np.sin(0.3 * RATES) ** 2, abs=1e-8)

    def test_a_function_that_works_only_here_or_only_there(self, executor):
        here = os.getpid()

        def only(where):
            return lambda rate: [rate * X] if (os.getpid() == here) == where else 1 / 0

        with pytest.warns(UserWarning, match="6 of the points had to be computed in this"):
            assert_turns(only(True), executor, 1)
        with pytest.warns(UserWarning, match="6 of the points from workers cannot be checked"):
            assert_turns(only(False), executor, 1)

    def test_a_job_that_they_cannot_load(self, executor):
        class Fragile:
            def __call__(self, rate):
                return [rate * X]

            def __reduce__(self):
                return importlib.import_module, ("qcm_test_missing",)

        with pytest.warns(UserWarning, match="could not load it.*qcm_test_missing"):
            assert_turns(Fragile(), executor, 1)


def test_a_worker_in_this_process_leaves_the_users_classes_alone(mine):
    maker = mine.Maker()
    shipping.unpack(shipping.pack(maker, holds_functions=True))
    mine.GAP = 7
    assert maker(1)[0][0, 1] == 7


def test_sweeps_within_the_users_own_processes(tmp_path):
    (tmp_path / "script.py").write_text("""
import multiprocessing
import qcm
from qcm.linalg.kernels import threads
from qcm.studies import executors, pool

pool._PATIENCE, executors._IDLE_SECONDS, threads.available_threads = 0, 600, lambda: 2

def run():
    result = qcm.sweep(lambda a: [[[0, a], [a, 0]]], [1, 0], [0, 1], {"a": [1, 2, 3]})
    print(result.final_states[2, 0].real, flush=True)

def in_a_child():
    child = multiprocessing.Process(target=run)
    child.start()
    child.join()

if __name__ == "__main__":
    with multiprocessing.Pool(1) as workers:
        workers.apply(run)
    in_a_child()
    run()
    in_a_child()
""")
    command = [sys.executable, tmp_path / "script.py"]
    root = {"PYTHONPATH": os.path.dirname(qcm.__path__[0])}
    printed = subprocess.check_output(command, timeout=300, env={**os.environ, **root})
    assert list(map(float, printed.split())) == pytest.approx([np.cos(3)] * 4, abs=1e-8)


def problem(sign=1, weight=1, turning=1, start=0.0, hbar=1, kick=0.5):
    """Each argument changes something at no end of the sweep, nor in its middle."""

    def model(phi):
        odd = round(np.sin(phi), 9)
        drives = [("x", lambda t: np.cos(2 * t + sign * phi))]
        drives.append(("x", qcm.Gaussian(1 + kick * odd**2, 0.123456, 1e-6)))
        size = {"x_min": 0, "x_max": 9, "points": 2, "hbar": hbar**odd}
        return qcm.Schrodinger1D(**size, potential=[0, odd], drives=drives)

    def state(model):
        return [1, start * model.potential[1]]

    observables = {
        "z": Z,
        "upper": lambda t, state: weight * abs(state[1]) ** 2,
        "turned": lambda t, state: np.exp(1j * turning * t) * state[0],
    }
    over = {"phi": np.linspace(0, 2 * np.pi, 5)}
    fixed = {"times": [0, 2], "over": over, "dt": 0.1}
    return {"model": model, "state": state, "observables": observables, **fixed}


class TestArchives:
    @pytest.mark.parametrize(
        "change",
        [{"sign": -1}, {"weight": 2}, {"turning": 2}, {"start": 0.1}, {"hbar": 2}, {"kick": 0.6}],
        ids=lambda change: next(iter(change)),
    )
    def test_a_change_that_three_points_do_not_show(self, tmp_path, change):
        path = tmp_path / "sweep.h5"
        first, before = qcm.sweep(**problem(), archive=path), path.read_bytes()
        with pytest.raises(ValueError, match=r"holds another sweep.*differ at {'phi'"):
            qcm.sweep(**problem(**change), archive=path)
        assert path.read_bytes() == before
        with warnings.catch_warnings(action="error"):
            again = qcm.sweep(**problem(), archive=path)
        assert np.array_equal(again.final_states, first.final_states)

    def test_points_from_workers_are_known_again(self, tmp_path, executor):
        qcm.sweep(**problem(), executor=executor, archive=tmp_path / "sweep.h5")
        with warnings.catch_warnings(action="error"):
            assert qcm.sweep(**problem(), archive=tmp_path / "sweep.h5").complete

    def test_a_state_is_checked_though_the_three_points_fail(self, tmp_path):
        def sweep(state):
            over = {"width": [-1, 1, -1, 2, -1]}
            qcm.sweep(qcm.RosenZener(k=1), state, [0, 1], over, archive=tmp_path / "sweep.h5")

        with pytest.warns(UserWarning, match="3 of 5 points failed"):
            sweep([1, 0])
        with pytest.raises(ValueError, match="holds another sweep"):
            sweep([0, 1])

    def test_what_cannot_be_checked_is_used_with_a_warning(self, tmp_path):
        rng, path = np.random.default_rng(0), tmp_path / "sweep.h5"
        noisy = {"archive": path, "observables": {"shot": lambda t, state: t * rng.normal()}}
        assert_turns(lambda rate: [rate * X], None, 1, **noisy)
        with pytest.warns(UserWarning, match="6 of its points cannot be checked"):
            assert_turns(lambda rate: [rate * X], None, 1, **noisy)
        with pytest.warns(UserWarning, match="6 of its points cannot be checked"):
            assert_turns(lambda rate: 1 / 0, None, 1, **noisy)


@given(st.integers(0, 2**32), st.integers(2, 12), st.sampled_from([1e-30, 1, 1e20]), st.data())
def test_a_digest_sees_any_entry_and_no_rounding(seed, dim, unit, data):
    def of(matrix):
        return digest(Run([unit * matrix], np.eye(dim)[0], [0, 1], Options()))

    matrix, change = random_hermitian(dim, seed, width=1), np.zeros((dim, dim))
    change[data.draw(st.integers(0, dim - 1)), data.draw(st.integers(0, dim - 1))] = 1e-6
    assert abs(of(matrix + 1e-15 * random_hermitian(dim, seed + 1)) - of(matrix)) < ROUNDING
    assert abs(of(matrix + change + change.T) - of(matrix)) > ROUNDING


@pytest.mark.parametrize("as_function", [False, True])
def test_a_value_that_symmetry_forbids_does_not_make_another_sweep(tmp_path, as_function):
    """Another machine or release gives an eigenstate other rounding, and ⟨x⟩ is nothing else."""
    well = qcm.Schrodinger1D(x_min=-6, x_max=6, points=61, potential="x**2/2")

    def sweep(rounding, shift=0):
        def mean(t, state):
            return (well.x + shift) @ abs(state) ** 2

        return qcm.sweep(
            well,
            lambda model: model.eigenstate(0) * (1 + rounding * well.x),
            [0, 0.1],
            {"mass": [1, 2]},
            archive=tmp_path / "sweep.h5",
            observables={"x": mean if as_function else np.diag(well.x + shift)},
        )

    first = sweep(0)
    assert first.expect["x"] == pytest.approx(np.zeros((2, 2)), abs=1e-12)
    assert np.array_equal(sweep(1e-13).expect["x"], first.expect["x"])
    with pytest.raises(ValueError, match="another sweep"):
        sweep(1e-13, shift=1e-7)


OBSERVED = {
    "terms": lambda w: [Z, (X, f"cos({w}*t)")],
    "terms with a function": lambda w: [Z, (X, lambda t: np.cos(w * t))],
    "a term that is a function": lambda w: [lambda t: Z + np.cos(w * t) * X],
    "a model": lambda w: qcm.Hamiltonian(terms=[Z, (X, qcm.Cosine(1, w))]),
    "a model with a function": lambda w: qcm.Hamiltonian(terms=[Z, (X, lambda t: np.cos(w * t))]),
}


@pytest.mark.parametrize("kind", OBSERVED)
def test_observables_that_are_terms_or_models_are_checked(tmp_path, kind):
    def sweep(w):
        return qcm.sweep(
            lambda rate: [rate * Z],
            [0.6, 0.8],
            times,
            {"rate": RATES},
            archive=tmp_path / "sweep.h5",
            observables={"o": OBSERVED[kind](w)},
        )

    times = np.linspace(0, 2 * np.pi, 9)
    exact = 0.96 * np.cos(2 * np.outer(RATES, times)) * np.cos(times) - 0.28
    for _ in range(2):
        assert sweep(1).expect["o"] == pytest.approx(exact, abs=1e-7)
    for w in (1.5, 2):  # The second has the same values at the first and the last time.
        with pytest.raises(ValueError, match="another sweep"):
            sweep(w)
