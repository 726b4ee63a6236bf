"""Finished archives."""

import json
import os
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcm
from qcm.archive import lazy, searches, sweeps
from qcm.archive.hdf5 import Source
from tests.helpers import UP, X, Y, Z

TIMES = np.linspace(0, 1, 4)
KEPT = Path(__file__).parents[1] / "data" / "format-1"

PULSE = qcm.Gaussian(1, 0.5, 0.2) * qcm.Cosine(2, 3) + qcm.Sech() + qcm.Expression("a*t", {"a": 2})
MODELS = [
    qcm.Hamiltonian(terms=[Z, (Y, PULSE), (X, qcm.Piecewise([0, 0.5], [1]))], dims=(2, 1)),
    qcm.Hamiltonian(terms=[(Z, qcm.Sampled([0, 1], [1, -1j], "linear"))], hermitian=False),
    qcm.RosenZener(k=1, f1="cos(t)", coupling=[[2]]),
    qcm.Tridiagonal(diagonal=[[1, 2]], off_diagonal=[([1j], "exp(1j*t)")]),
    qcm.Schrodinger1D(x_min=0, x_max=1, points=2, potential="x*t", absorber=qcm.Absorber(0.5, 1)),
    qcm.Schrodinger1D(x_min=0, x_max=1, points=2, potential=[1, 2], drives=[("x", "t")]),
    qcm.LinearSystem(terms=[[[0, 1], [-1, 0]]], form=[[0, 1], [-1, 0]]),
]


def assert_same(a, b):
    for name in ("times", "states", "final_state", "drift"):
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name), strict=True)
    np.testing.assert_equal(a.expect, b.expect)
    assert list(a.expect) == list(b.expect)
    for name in ("model", "dims", "stats", "error_estimate", "complete"):
        assert getattr(a, name) == getattr(b, name)


@pytest.fixture
def result():
    return qcm.propagate([Z, (X, "t")], UP, TIMES, observables={"z": Z})


@pytest.fixture
def path(tmp_path, result):
    result.save(tmp_path / "run.h5")
    return tmp_path / "run.h5"


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("options", [{}, {"dt": 0.1, "store": "final"}])
def test_round_trip(model, options, tmp_path):
    observables = {"z": Z, "a/b %2F": X + 1j * Y, ".": X, "ψ": lambda t, state: abs(state)}
    result = qcm.propagate(model, np.eye(2), TIMES, observables=observables, **options)
    result.save(tmp_path / "new" / "run.h5")
    assert_same(qcm.load(tmp_path / "new" / "run.h5"), result)
    assert os.listdir(tmp_path / "new") == ["run.h5"]


def test_plain_h5py_reads_the_layout(path, result):
    with h5py.File(path) as file:
        assert dict(file.attrs) == {
            "format": b"qcm",
            "version": 1,
            "content": b"run",
            "complete": 1,
        }
        assert np.array_equal(file["states"], result.states)
        assert np.array_equal(file["expect/z"], result.expect["z"])
        assert all(file[name].fletcher32 for name in ("times", "states", "drift", "description"))
        description = json.loads(file["description"][0])
    assert description["options"]["tol"] == 1e-8
    assert description["versions"]["numpy"] == np.__version__


def test_a_function_is_named_and_not_stored(tmp_path):
    def drive(t):
        return t

    qcm.propagate([(X, drive)], UP, TIMES).save(tmp_path / "run.h5")
    assert qcm.load(tmp_path / "run.h5").model is None
    with h5py.File(tmp_path / "run.h5") as file:
        assert b"<locals>.drive" in file["description"][0]


def test_a_file_is_replaced_only_when_asked_and_only_whole(path, result, monkeypatch):
    other, before = qcm.propagate([X], UP, TIMES), path.read_bytes()
    with pytest.raises(FileExistsError, match=r"run\.h5.*overwrite=True"):
        other.save(path)
    with pytest.raises(FileExistsError):
        qcm.propagate([X], UP, TIMES, archive=path)
    with pytest.raises(ValueError, match="nan"):
        qcm.propagate([(X, lambda t: np.nan)], UP, TIMES, archive=path, overwrite=True)
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"run\.h5"):
        patch.setattr(os, "fsync", lambda _: os.close(-1))
        other.save(path, overwrite=True)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == ["run.h5"]
    other.save(path, overwrite=True)
    assert_same(qcm.load(path), other)


def test_large_states_are_read_as_they_are_indexed(path, result, monkeypatch):
    monkeypatch.setattr(lazy, "BLOCK", 64)
    loaded = qcm.load(path)
    states, full = loaded.states, result.states
    assert "on disk" in repr(states)
    keys = [-1, np.s_[::-2], np.s_[:, 1], np.s_[..., 0], [3, 0], np.s_[[0, 1], [1, 0]], TIMES > 0.5]
    for key in [*keys, np.s_[2:2], None, abs(full) > 0.5]:
        np.testing.assert_array_equal(states[key], full[key], strict=True)
    assert np.array_equal(abs(states) ** 2, abs(full) ** 2)
    assert np.array_equal(list(states), full)
    assert np.array_equal(states.conj(), full.conj())
    loaded.save(path, overwrite=True)
    path.unlink()
    assert np.array_equal(pickle.loads(pickle.dumps(loaded)).states, full)


def test_foreign_and_newer_files(path, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"none\.h5"):
        qcm.load(tmp_path / "none.h5")
    (tmp_path / "text.h5").write_text("hello")
    with pytest.raises(ValueError, match=r"text\.h5: not a qcm archive"):
        qcm.load(tmp_path / "text.h5")
    h5py.File(tmp_path / "other.h5", "w").close()
    with pytest.raises(ValueError, match=r"other\.h5: an HDF5 file, but not a qcm archive"):
        qcm.load(tmp_path / "other.h5")
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 99
    with pytest.raises(ValueError, match="version 99 is newer"):
        qcm.load(path)


def test_a_flipped_bit_in_the_states_is_found(path, result):
    data = bytearray(path.read_bytes())
    data[data.index(result.states[2].tobytes())] ^= 1
    path.write_bytes(data)
    with pytest.raises(ValueError, match=r"run\.h5: damaged"):
        qcm.load(path)


@pytest.mark.parametrize("kept", ["1/run.h5", "1/stopped.h5", "1/sweep.h5", "2/stopped.h5"])
@settings(max_examples=150)
@given(st.floats(0, 1, exclude_max=True), st.binary(max_size=12), st.randoms(use_true_random=False))
def test_any_damage_gives_true_values_or_a_clear_error(tmp_path, kept, where, junk, random):
    sample = KEPT.parent / f"format-{kept}"
    data, whole, name = bytearray(sample.read_bytes()), qcm.load(sample), sample.name
    at = (int(where * len(data)) + random.randrange(len(data))) % len(data)
    data[at : at + len(junk) if junk else None] = junk
    (tmp_path / name).write_bytes(data)
    try:
        loaded = qcm.load(tmp_path / name)
    except ValueError as error:
        assert name in str(error)
    else:  # A journal may fall back to its previous commit.
        assert np.array_equal(loaded.expect["z"], whole.expect["z"][: len(loaded.expect["z"])])


@pytest.mark.parametrize("name", ["optimization.h5", "stopped-optimization.h5"])
@settings(max_examples=100)
@given(st.floats(0, 1, exclude_max=True), st.binary(max_size=12), st.randoms(use_true_random=False))
def test_any_damage_to_an_optimisation(tmp_path, name, where, junk, random):
    sample = KEPT.with_name("format-2") / name
    data, whole = bytearray(sample.read_bytes()), qcm.load(sample)
    at = (int(where * len(data)) + random.randrange(len(data))) % len(data)
    data[at : at + len(junk) if junk else None] = junk
    (tmp_path / name).write_bytes(data)
    try:
        loaded = qcm.load(tmp_path / name)
    except ValueError as error:
        assert name in str(error)
    else:
        assert np.array_equal(loaded.history, whole.history[: len(loaded.history)])


def test_archives_of_the_newer_kinds_still_open(tmp_path):
    folder = shutil.copytree(KEPT.with_name("format-2"), tmp_path / "kept")
    assert not qcm.load(folder / "stopped-optimization.h5").complete
    for name in ("optimization.h5", "stopped-optimization.h5"):
        best = qcm.resume(folder / name)  # A flip needs the area π/2, and each bump has 1/2.
        assert best.parameters["u"].sum() / 2 == pytest.approx(np.pi / 2, abs=1e-4)

    swept = qcm.load(folder / "parameter-sweep.h5")
    exact = np.cos(2 * np.outer(swept.over["a"], np.sin(swept.times)))
    assert swept.expect["z"] == pytest.approx(exact, abs=1e-7)
    run = qcm.resume(folder / "stopped-periodic.h5")
    assert run.expect["z"] == pytest.approx(np.cos(2 * np.sin(run.times)), abs=1e-7)
    run = qcm.resume(folder / "stopped-lindblad.h5")
    assert run.states[:, 0, 0] == pytest.approx(np.exp(-run.times), abs=1e-8)
    run = qcm.load(folder / "plane.h5")
    assert run.expect["x"] == pytest.approx(np.cos(run.times), abs=1e-4)
    assert run.model.shape == (20, 16) and run.grid_error < 1e-2


def test_archives_of_format_1_still_open(tmp_path):
    """H = (ω·t + 1/2)·X, from the first level, so that ⟨Z⟩ = cos(ω·t² + t)."""
    run = qcm.load(KEPT / "run.h5")
    assert run.model == qcm.Hamiltonian(terms=[X / 2, (X, "2*t")])
    exact = np.cos(2 * run.times**2 + run.times)
    assert run.expect["z"] == pytest.approx(exact, abs=1e-7)
    assert abs(run.states[:, 0]) ** 2 == pytest.approx((1 + exact) / 2, abs=1e-7)

    assert not qcm.load(KEPT / "stopped.h5").complete
    resumed = qcm.resume(shutil.copy(KEPT / "stopped.h5", tmp_path))
    assert resumed.expect["z"] == pytest.approx(exact, abs=1e-7)

    sweep = qcm.load(KEPT / "sweep.h5")
    exact = np.cos(np.outer(sweep.over["omega"], sweep.times**2) + sweep.times)
    assert sweep.expect["z"] == pytest.approx(exact, abs=1e-7)
    part = shutil.copy(KEPT / "stopped-sweep.h5", tmp_path)
    assert np.isnan(qcm.load(part).expect["z"][:, 0]).tolist() == [False, True, False]
    with pytest.warns(UserWarning, match="2 of its points cannot be checked.*an older qcm"):
        finished = qcm.sweep(
            lambda omega: [X / 2, (X, f"{omega}*t")],
            UP,
            sweep.times,
            sweep.over,
            archive=part,
            observables={"z": Z},
        )
    assert finished.expect["z"] == pytest.approx(exact, abs=1e-7)


def test_archives_of_format_2_still_open(tmp_path):
    """The same H as in format 1. The unfinished files have had a note added with h5py."""
    folder = shutil.copytree(KEPT.with_name("format-2"), tmp_path / "kept")
    for name in ("stopped.h5", "stopped-in-dataset.h5"):
        assert not qcm.load(folder / name).complete
        run = qcm.resume(folder / name)
        assert run.expect["z"] == pytest.approx(np.cos(2 * run.times**2 + run.times), abs=1e-7)
        with h5py.File(folder / name) as file:
            assert (file.attrs["note"], file.attrs["version"]) == ("kept", 1)

    def sweep(name, sign):
        def model(omega):
            return [X / 2, (X, lambda t: omega * t * (sign if omega == 2 else 1))]

        over = {"omega": [1, 2, 3, 4, 5]}
        return qcm.sweep(model, UP, TIMES, over, archive=folder / name, observables={"z": Z})

    assert np.isnan(qcm.load(folder / "stopped-sweep.h5").drift[:, 0]).tolist() == [0, 0, 0, 1, 0]
    exact = np.cos(np.outer([1, 2, 3, 4, 5], TIMES**2) + TIMES)
    for name in ("stopped-sweep.h5", "sweep.h5"):
        with pytest.raises(ValueError, match=r"differ at {'omega': 2}"):
            sweep(name, -1)
        assert sweep(name, 1).expect["z"] == pytest.approx(exact, abs=1e-7)


def test_every_kind_of_model_of_format_1_still_opens():
    assert [qcm.load(KEPT / f"model-{k}.h5").model for k in range(len(MODELS))] == MODELS


@pytest.mark.parametrize("version", [2, 3])
def test_an_unfinished_sweep_in_the_lanes_goes_on(tmp_path, monkeypatch, version):
    """H = a·cos(t)·X. The first 8 of 20 points are there, in an entry each or all in one."""
    path = shutil.copy(KEPT.with_name(f"format-{version}") / "stopped-batches.h5", tmp_path)
    model, a = [(X, qcm.Cosine(qcm.Parameter("a", 1), 1))], np.linspace(0, 2, 20)
    exact, part = np.cos(2 * np.outer(a, np.sin(TIMES))), qcm.load(path).expect["z"]
    assert part[:8] == pytest.approx(exact[:8], abs=1e-7) and np.isnan(part[8:]).all()

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(sweeps.SweepWriter, "finish", lambda *_: 1 / 0)
        qcm.sweep(model, UP, TIMES, {"a": a}, archive=path, observables={"z": Z})
    with h5py.File(path) as file:
        assert file.attrs["version"] == 3
    assert qcm.load(path).expect["z"] == pytest.approx(exact, abs=1e-7)
    whole = qcm.sweep(model, UP, TIMES, {"a": a}, archive=path, observables={"z": Z})
    assert np.array_equal(whole.expect["z"][:8], part[:8])
    with h5py.File(path) as file:
        assert file.attrs["version"] == 1


def many_drives(names):
    drives = [(X, qcm.Parameter(name, 0.01)) for name in names]
    return drives, UP, (0, 1), qcm.Infidelity([0, 1])


def test_many_parameters_and_observables_with_long_names(tmp_path):
    names = [*(f"a{k}" for k in range(60)), "ψ/" * 3000]
    best = qcm.optimize(*many_drives(names), iterations=1, archive=tmp_path / "o.h5")
    assert qcm.load(tmp_path / "o.h5").parameters == best.parameters
    observables = {name: k * Z for k, name in enumerate(names)}
    qcm.propagate([X], UP, TIMES, observables=observables, archive=tmp_path / "r.h5")
    qcm.sweep(
        lambda a: [X], UP, TIMES, {"a": [1]}, None, tmp_path / "s.h5", observables=observables
    )
    for name in ("r.h5", "s.h5"):
        last = qcm.load(tmp_path / name).expect[names[-1]]
        assert last.ravel() == pytest.approx(60 * np.cos(2 * TIMES), abs=1e-6)


def test_a_search_whose_slots_were_nearly_full_goes_on(tmp_path):
    """Its 29 parameters left a few bytes for longer notes. A flip needs the area π/2."""
    path = shutil.copy(KEPT.with_name("format-2") / "stopped-full-slots.h5", tmp_path)
    before = qcm.load(path)
    with searches.DescentWriter(path) as writer:
        writer.begin(before._request, before._descent, Source(path))
        assert np.array_equal(qcm.load(path).history, before.history)
        summary = before._descent.summary | {"message": "long " * 100}
        writer.add(before._descent._replace(summary=summary))
    assert qcm.load(path).message == summary["message"]
    assert sum(qcm.resume(path).parameters.values()) == pytest.approx(np.pi / 2, abs=1e-4)
