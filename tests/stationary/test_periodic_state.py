import numpy as np
import pytest

import qcm
from benchmarks.steady_survey import lowering, null_state, pulsed, superoperator
from qcm.stationary import periodic

S = lowering(2)


@pytest.fixture(params=["dense map", "GMRES over runs"])
def solver(request, monkeypatch):
    monkeypatch.setattr(periodic, "_WHOLE_UP_TO", 99 * (request.param == "dense map"))
    return request.param


@pytest.mark.parametrize("drive", ["exp(-3j*t)", lambda t: np.exp(-3j * t)])
@pytest.mark.parametrize("rate", [0.5, 0.01])
def test_a_circular_drive_is_constant_in_its_own_frame(solver, drive, rate):
    back = "exp(3j*t)" if isinstance(drive, str) else lambda t: np.exp(3j * t)
    jumps = [rate**0.5 * S]
    model = qcm.Lindblad(
        hamiltonian=[3.2 * S.T @ S, (0.4 * S.T, drive), (0.4 * S, back)], jumps=jumps
    )
    clock = {"t": lambda t, rho: t}
    result = qcm.steady_state(model, period=2 * np.pi / 3, t0=0.7, observables=clock)
    turn = np.diag([1, np.exp(-2.1j)])
    answer = turn @ null_state(superoperator(0.2 * S.T @ S + 0.4 * (S + S.T), jumps)) @ turn.conj()
    assert np.linalg.norm(result.state - answer) <= result.error_estimate <= 1e-8
    assert result.stats["solver"] == solver and result.expect == {"t": 0.7}


def test_a_square_wave(solver):
    model, answer, _, period = pulsed(np.random.default_rng(1), 5)
    result = qcm.steady_state(model, period=period)
    assert np.linalg.norm(result.state - answer) <= result.error_estimate <= 1e-8


def test_a_spectator_keeps_its_state(solver):
    model, answer, _, period = pulsed(np.random.default_rng(2), 2)
    terms = [(np.kron(m.toarray(), np.eye(2)), g) for m, g in model.hamiltonian.terms]
    model = qcm.Lindblad(hamiltonian=terms, jumps=[np.kron(model.jumps[0][0].toarray(), np.eye(2))])
    with pytest.raises(ValueError, match="periodic state is not unique"):
        qcm.steady_state(model, period=period)
    ket = np.array([0.6, 0.8j])
    result = qcm.steady_state(model, np.kron([1, 0], ket), period=period)
    error = np.linalg.norm(result.state - np.kron(answer, np.outer(ket, ket.conj())))
    assert error <= result.error_estimate <= 1e-8


def test_a_tol_out_of_reach(solver):
    model, answer, _, period = pulsed(np.random.default_rng(3), 2)
    with pytest.warns(qcm.AccuracyWarning, match="above tol"):
        result = qcm.steady_state(model, period=period, tol=1e-16)
    assert np.linalg.norm(result.state - answer) <= result.error_estimate < 1e-10


def test_a_decay_too_slow_to_see_is_not_taken_for_none(solver):
    model = qcm.Lindblad(hamiltonian=[S.T @ S, (S + S.T, "cos(t)")], jumps=[1e-8 * S])
    with pytest.warns(qcm.AccuracyWarning, match="wholly wrong"):
        qcm.steady_state(model, [0, 1], period=2 * np.pi)
