"""Observables that are lists of terms, or models."""

import numpy as np
import pytest
import qutip

import qcm
import qcm.qutip
from qcm.engine.run import Run
from qcm.equations.projector import Projector
from tests.helpers import UP, X, Y, Z

LOWER = np.array([[0, 0], [1.0, 0]])
TIMES = np.linspace(1, 3, 9)
RAMP = qcm.Hamiltonian(terms=[(X, "2*t")])
STATE = [0.6, 0.8]  # ⟨X⟩ = 0.96, and the ramp keeps it.


def brackets(result, matrix):
    pairs = zip(result.times, result.states, strict=True)
    return np.array([np.vecdot(x, matrix(t) @ x, axis=0) for t, x in pairs])


def test_closed_forms():
    observables = {"E": RAMP, "o": [(X, "cos(3*t)")]}
    expect = qcm.propagate(RAMP, STATE, TIMES, observables=observables).expect
    assert expect["E"] == pytest.approx(1.92 * TIMES)
    assert expect["o"] == pytest.approx(0.96 * np.cos(3 * TIMES))


@pytest.mark.parametrize("state", [UP, np.array([[1, 2, 0], [0, 1j, 1]])], ids=["ket", "columns"])
@pytest.mark.parametrize(
    ("terms", "matrix", "dtype"),
    [
        ([Z, X.tolist()], lambda t: Z + X, float),
        ([Z, (Y, np.cos)], lambda t: Z + np.cos(t) * Y, float),
        ([(LOWER, "1j*t"), (LOWER.T, "-1j*t")], lambda t: t * Y, float),
        ([lambda t: Y / t], lambda t: Y / t, float),
        (
            [qutip.QobjEvo([qutip.sigmay(), lambda t: np.sin(t)]), Z],
            lambda t: np.sin(t) * Y + Z,
            float,
        ),
        ([LOWER], lambda t: LOWER, complex),
        ([(Z, "1j*(t > 2)"), X], lambda t: 1j * (t > 2) * Z + X, complex),
        ([lambda t: t * LOWER], lambda t: t * LOWER, complex),
    ],
    ids=range(8),
)
def test_terms(terms, matrix, dtype, state):
    result = qcm.propagate([Z, (X, "t")], state, TIMES, observables={"o": terms})
    assert result.expect["o"].dtype == dtype
    assert result.expect["o"] == pytest.approx(brackets(result, matrix), abs=1e-13)


@pytest.mark.parametrize(
    "model",
    [
        qcm.RosenZener(k=3),
        qcm.Schrodinger1D(x_min=0, x_max=5, points=6, hbar=2, potential="x*t"),
        qcm.Schrodinger1D(x_min=0, x_max=5, points=6, absorber=qcm.Absorber(2, 1)),
        qcm.Tridiagonal(off_diagonal=[(np.ones(5), "exp(1j*t)")]),
    ],
)
def test_the_energy(model):
    result = qcm.propagate(model, np.arange(6), TIMES, observables={"E": model})
    assert np.iscomplexobj(result.expect["E"]) == bool(getattr(model, "absorber", None))
    assert result.expect["E"] == pytest.approx(brackets(result, model.matrix), abs=1e-11)


@pytest.mark.parametrize(
    ("observable", "message"),
    [
        ([(np.eye(3), "t")], r"expected shape \(2, 2\), got \(3, 3\)"),
        ([lambda t: np.eye(3)], r"expected shape \(2, 2\), got \(3, 3\)"),
        (qcm.RosenZener(k=2), r"expected shape \(2, 2\), got \(4, 4\)"),
        ([(X, "x")], "unknown name 'x'"),
        ([(X, "1/(t - 2)")], "is inf at t = 2"),
        (qcm.Hamiltonian(terms=[(LOWER, "t")]), "not Hermitian"),
        (qcm.LinearSystem(terms=[X]), "no H"),
    ],
    ids=range(7),
)
def test_bad_observables(observable, message):
    with pytest.raises(ValueError, match=f"observable 'o': .*{message}"):
        qcm.propagate(RAMP, UP, TIMES, observables={"o": observable})


def stop_after_the_first_output(path, observables, monkeypatch):
    def interrupted(run, **_):
        yield next(run.batches())
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Run, "watched", interrupted)
        qcm.propagate(RAMP, STATE, TIMES, observables=observables, archive=path)


def test_an_archive_holds_them_whole(tmp_path, monkeypatch):
    plus = Projector(vectors=np.ones((2, 1)) / 2**0.5)
    observables = {"E": RAMP, "o": [(X, "1j*(t - 1)")], "plus": plus}
    stop_after_the_first_output(tmp_path / "run.h5", observables, monkeypatch)
    expect = qcm.resume(tmp_path / "run.h5").expect
    assert expect["E"] == pytest.approx(1.92 * TIMES)
    assert expect["o"] == pytest.approx(0.96j * (TIMES - 1))
    assert expect["plus"] == pytest.approx(0.98)


def test_functions_in_them_must_be_the_same_again(tmp_path, monkeypatch):
    path = tmp_path / "run.h5"
    stop_after_the_first_output(path, {"o": [(X, lambda t: t)]}, monkeypatch)
    with pytest.raises(ValueError, match="only names the Python function"):
        qcm.resume(path)
    with pytest.raises(ValueError, match="observables are not the same"):
        qcm.resume(path, observables={"o": [(X, lambda t: t**2)]})
    result = qcm.resume(path, observables={"o": [(X, lambda t: t)]})
    assert result.expect["o"] == pytest.approx(0.96 * TIMES)


def test_in_sweeps_and_comparisons(tmp_path):
    def sweep(coefficient):
        options = {
            "observables": {"E": RAMP, "o": [(X, coefficient)]},
            "archive": tmp_path / "s.h5",
        }
        return qcm.sweep(lambda a: [a * X], STATE, TIMES, {"a": [1, 2]}, **options)

    assert sweep("t").expect["o"] == pytest.approx(np.tile(0.96 * TIMES, (2, 1)))
    assert sweep("t").expect["E"] == pytest.approx(np.tile(1.92 * TIMES, (2, 1)))
    with pytest.raises(ValueError, match="overwrite"):
        sweep("t*t")
    comparison = qcm.qutip.compare(RAMP, STATE, TIMES, observables={"E": RAMP})
    assert comparison.result.expect["E"] == pytest.approx(1.92 * TIMES)


def test_text_in_the_place_of_a_matrix_points_to_operator():
    model = qcm.Schrodinger1D(x_min=-4, x_max=4, points=8)
    for call in (
        lambda: qcm.Expectation("x"),
        lambda: qcm.Lindblad(hamiltonian=model, jumps=["x"]),
        lambda: qcm.correlation(model, model.gaussian(0, 1), [0, 1], "x", "x"),
    ):
        with pytest.raises(ValueError, match=r"got 'x'; on a grid, pass model\.operator"):
            call()
