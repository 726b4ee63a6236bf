"""Conversions and `compare`."""

import numpy as np
import pytest
import qutip

import qcm
import qcm.qutip
from tests.helpers import UP, X, Z, distance

TIMES = np.linspace(0, 2, 5)
A = qutip.qeye(2) & qutip.destroy(3)
EVO = qutip.QobjEvo([qutip.sigmax() & qutip.num(3), [A + A.dag(), lambda t: np.cos(t)]])


def test_states_and_operators_round_trip():
    for qobj in (qutip.rand_ket([2, 3], seed=0), A, A.to("csr"), A.to("dense")):
        assert qcm.qutip.to_qobj(qcm.qutip.from_qobj(qobj), qobj.dims[0]) == qobj
    with pytest.raises(ValueError, match="dimension of 6, but got 2"):
        qcm.qutip.to_qobj(UP, (2, 3))


@pytest.mark.parametrize(
    "model",
    [
        qcm.RosenZener(k=3),
        qcm.Schrodinger1D(x_min=0, x_max=1, points=4, hbar=2, potential="x*t"),
        qcm.Tridiagonal(off_diagonal=[([1, 2j], "exp(1j*t)")]),
        qcm.Hamiltonian(terms=[(X, qcm.Gaussian() + qcm.Piecewise([0, 1], [2]))]),
    ],
)
def test_models_round_trip(model):
    evo = qcm.qutip.to_qobjevo(model)
    back = qcm.qutip.from_qobjevo(evo)
    assert evo.dims[0] == list(getattr(model, "dims", None) or [model.dim]) == list(back.dims)
    for t in (0.3, 1.7):
        assert np.allclose(-1j * evo(t).full(), model.generator(t).toarray(), atol=1e-14)
        assert np.allclose(back.generator(t).toarray(), model.generator(t).toarray(), atol=1e-14)


def test_propagate_takes_qutip_objects_and_keeps_dims(tmp_path):
    state = qutip.rand_ket([2, 3], seed=0)
    qcm.propagate(EVO, state, TIMES, observables={"a": A, "h": EVO}, archive=tmp_path / "run.h5")
    result = qcm.load(tmp_path / "run.h5")
    options = {"atol": 1e-12, "rtol": 1e-12, "store_states": True}
    theirs = qutip.sesolve(EVO, state, TIMES, e_ops=[A, EVO], options=options)
    assert (qcm.qutip.to_qobj(result.final_state, result.dims) - theirs.final_state).norm() < 1e-8
    assert np.allclose(list(result.expect.values()), theirs.expect, atol=1e-7)


def test_swapped_factors_are_refused():
    with pytest.raises(ValueError, match=r"state: expected dims \[2, 3\], got \[3, 2\]"):
        qcm.propagate(EVO, qutip.basis([3, 2], [0, 0]), TIMES)
    with pytest.raises(ValueError, match=r"\[2, 3\], got \[3, 2\]"):
        qcm.qutip.sesolve(EVO, qutip.basis([3, 2], [0, 0]), TIMES)
    with pytest.raises(ValueError, match=r"term 1: expected dims \[2, 3\], got \[3, 2\]"):
        qcm.Hamiltonian(terms=[A.dag() * A, qutip.qeye([3, 2])])


@pytest.mark.parametrize(
    ("model", "state", "times"),
    [
        (qcm.RosenZener(k=4), np.eye(8)[0], np.linspace(-4, 4, 9)),
        ([Z, (X, "t")], 3 * np.eye(2), [2, 1, 1, 0]),
        ([(X, "sqrt(1 - t)")], UP, [0, 1]),
        (qcm.Hamiltonian(terms=[X - 0.3j * np.diag([0, 1])], hermitian=False), UP, TIMES),
        (qcm.LinearSystem(terms=[(X, "cos(t)")], form=Z), np.eye(2), TIMES),
    ],
)
def test_compare_agrees(model, state, times):
    comparison = qcm.qutip.compare(model, state, times)
    assert comparison.distance < 1e-7
    assert comparison.qutip_drift == pytest.approx(comparison.qcm_drift, abs=1e-7)
    assert comparison.qutip_seconds > 0 < comparison.qcm_seconds
    assert "largest distance" in str(comparison)


def test_compare_measures_a_real_difference():
    comparison = qcm.qutip.compare([X], UP, TIMES, method="cay1_2", dt=0.5)
    exact = np.column_stack([np.cos(TIMES), -1j * np.sin(TIMES)])
    assert comparison.distance == pytest.approx(distance(comparison.result.states, exact))
    assert comparison.distance > 0.01


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_compare_reports_a_failure():
    comparison = qcm.qutip.compare([100 * X], UP, [0, 9], qutip_options={"nsteps": 3})
    assert "QuTiP failed: IntegratorException" in str(comparison)
    assert np.isnan(comparison.distance)
    assert abs(comparison.result.final_state[0]) == pytest.approx(abs(np.cos(900)))


def test_a_spectral_grid():
    axes = dict.fromkeys("xy", (-4, 4, 8))
    model = qcm.SchrodingerND(axes=axes, potential="x*y*cos(t)", drives=[("x", "t")], hbar=2)
    state = model.gaussian(0, 1, 1)
    assert qcm.qutip.compare(model, state.reshape(8, 8), [0, 0.5], tol=1e-7).distance < 1e-7
    momentum = qcm.qutip.to_qobj(model.momentum["y"])
    assert momentum.full() @ state == pytest.approx(model.momentum["y"] @ state)


@pytest.mark.parametrize("kind", [qcm.Cosine, qcm.Gaussian, qcm.Sech])
def test_a_pulse_with_parameters(kind):
    values = {"a": 0.5, "b": 1.3, "c": 0.8}
    pulse = kind(*(qcm.Parameter(name, value) for name, value in values.items()))
    found = qcm.qutip.to_qobjevo([(X, pulse)])(0.7).full()
    assert distance(found, X * kind(*values.values())(0.7)) < 1e-15
