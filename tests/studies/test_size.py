"""What a large sweep or ensemble costs in memory and on disk, and when it is refused."""

import tracemalloc

import h5py
import numpy as np
import pytest

import qcm
from qcm import Parameter
from qcm.archive import sweeps
from qcm.archive.hdf5 import Source
from qcm.linalg.kernels import threads
from qcm.modelfile.problem import read_problem
from qcm.studies import axes, batches
from tests.helpers import UP, X, Z

MODEL = [(Z, Parameter("d", 0)), (X, Parameter("a", 1))]
FILE = """
[model]
kind = "hamiltonian"
terms = [{ operator = [[1, 0], [0, -1]], coefficient = "a*b*c" }]
[parameters]
a = 1
b = 1
c = 1
[state]
level = 0
[times]
stop = 1
count = %d
"""


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    monkeypatch.setattr(threads, "available_threads", lambda: 1)


def square(side):
    return {"d": np.linspace(-1, 1, side), "a": np.linspace(0.1, 1, side)}


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_point_takes_no_more_memory_than_the_check_allows(monkeypatch):
    checked = []
    monkeypatch.setattr(axes, "require_memory", lambda size, *_: checked.append(size))
    monkeypatch.setattr(batches, "_MOST_POINTS", 1024)

    def sweep(side):
        options = {"tol": 1e-4, "observables": {"z": Z}}
        return peak_bytes(lambda: qcm.sweep(MODEL, UP, [0, 1], square(side), **options)), checked[
            -1
        ]

    sweep(3)
    used, allowed = np.subtract(sweep(300), sweep(100)) / (300**2 - 100**2)
    outputs = 32 + 16 + 8 + 16  # the state, the drift, the error estimate and ⟨Z⟩
    assert outputs <= used * 1.05 and used <= allowed < 100


def test_outputs_that_only_the_first_point_reveals_are_checked():
    observables = {"image": lambda t, state: np.zeros(10**5)}
    over = {"a": range(10**3), "b": range(10**4)}
    with pytest.raises(ValueError, match=r"the sweep of 10000000 points would take 1.49e\+04 GiB"):
        qcm.sweep(lambda a, b: [X], UP, [0, 1], over, observables=observables)


def test_a_complex_value_among_real_ones_is_kept():
    root = {"root": lambda t, state: np.emath.sqrt(state[0].real)}
    result = qcm.sweep(lambda a: [a * X], UP, [0, 1], {"a": [1, 3, 0.5]}, observables=root)
    assert result.expect["root"][:, 1] == pytest.approx(np.sqrt(np.cos([1, 3, 0.5]) + 0j))


def assert_refused_before_any_work(call, message):
    def refused():
        with pytest.raises(ValueError, match=message):
            call()

    refused()  # The first call imports modules.
    assert peak_bytes(refused) < 2 * 10**6  # The reader of model files has a buffer of 1 MB.


@pytest.mark.parametrize(
    ("over", "times", "message"),
    [
        ({"d": range(10**30)}, 2, "limit is 1,000,000,000"),
        ({"d": range(10**5), "a": range(10**5)}, 2, "100000 × 100000 points"),
        ({"d": range(10**9)}, 10**4, "GiB of memory"),
    ],
)
def test_a_huge_sweep(over, times, message):
    assert_refused_before_any_work(lambda: qcm.sweep(MODEL, UP, np.arange(times), over), message)


def test_a_huge_ensemble():
    problem = MODEL, UP, (0, 1), qcm.Expectation(Z)
    assert_refused_before_any_work(
        lambda: qcm.optimize(*problem, ensemble={"d": range(10**6 + 1)}),
        "the ensemble has 1000001 members, and the limit is 1,000,000",
    )


@pytest.mark.parametrize(
    ("table", "count", "times", "message"),
    [
        ("[observables]\ng = { eigenstate = 0 }\n[sweep]", 10**8, 2, "sweep.*limit"),
        ("[sweep]", 3 * 10**4, 10**4, "sweep.*GiB"),
        (
            '[optimize]\nobjective = { kind = "infidelity", target = [0, 1] }\n[optimize.ensemble]',
            10**7,
            2,
            "optimize.ensemble.*limit",
        ),
    ],
)
def test_huge_model_files(tmp_path, table, count, times, message):
    ranges = "".join(f"\n{name} = {{ start = 1, stop = 2, count = {count} }}" for name in "ab")
    (tmp_path / "m.toml").write_text(FILE % times + table + ranges)
    assert_refused_before_any_work(lambda: read_problem(tmp_path / "m.toml"), message)


def test_a_batch_is_one_entry_and_the_journal_is_about_the_size_of_the_data(tmp_path, monkeypatch):
    path, over = tmp_path / "s.h5", square(100)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(sweeps, "_INTERVAL", -1)
        patch.setattr(sweeps.SweepWriter, "finish", lambda *_: 1 / 0)
        qcm.sweep(MODEL, UP, [0, 1], over, archive=path)
    unfinished, entries = path.stat().st_size, []
    sweeps.read_points(Source(path), entries.append)
    assert [len(entry.indices) for entry in entries] == [4096, 4096, 1808]
    qcm.sweep(MODEL, UP, [0, 1], over, archive=path)
    assert unfinished < 2 * path.stat().st_size
    rabi = np.hypot(over["d"][:, None], over["a"])
    exact = -1j * over["a"] / rabi * np.sin(rabi)
    assert qcm.load(path).final_states[..., 1] == pytest.approx(exact, abs=1e-8)


def test_an_axis_of_many_pulses_is_one_dataset(tmp_path):
    path, pulses = tmp_path / "s.h5", np.random.default_rng(0).normal(size=(200, 2))
    model = [(X, qcm.Piecewise([0, 1, 2], Parameter("u", [0, 0])))]
    for _ in range(2):
        qcm.sweep(model, UP, [0, 2], {"u": pulses}, archive=path)
    with h5py.File(path) as file:
        assert len(file["arrays"]) < 12
    result = qcm.load(path)
    assert type(result.over["u"]) is list and np.array_equal(result.over["u"], pulses)
    assert result.final_states[:, 0] == pytest.approx(np.cos(pulses.sum(axis=1)), abs=1e-8)
    other = pulses + (np.arange(200) == 77)[:, None]
    for state, values in [(UP, other), ([0, 1], pulses)]:
        with pytest.raises(ValueError, match="holds another sweep"):
            qcm.sweep(model, state, [0, 2], {"u": values}, archive=path)
