"""Only the rows that a state can reach are evolved, and nothing else changes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import qcm
from benchmarks import sectors, survey
from qcm.equations import reach
from qcm.stepping import flow
from tests.helpers import X, Y, Z, distance, integrate, on, untraceable

A = np.kron(np.diag(np.sqrt(np.arange(1.0, 8)), 1), np.eye(2))
S = np.kron(np.eye(8), np.eye(2, k=1))
CAVITY = A.T @ A + S.T @ S + 0.3 * (A.T @ S + S.T @ A)
EXCITED = np.eye(16)[1]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", sectors.FAMILIES[:2], ids=lambda family: family.__name__)
def test_random_problems(family, seed):
    outcome = survey.Trial(seed, family).run()
    assert outcome.error <= outcome.tol and not outcome.warned


@given(st.integers(1, 12), st.integers(0, 10**6), st.sampled_from([0, 10**6]))
def test_the_searches_agree_with_powers_of_the_pattern(dim, seed, in_python):
    rng = np.random.default_rng(seed)
    pattern, seeds = rng.random((dim, dim)) < 1 / dim, rng.integers(dim, size=2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reach, "_IN_PYTHON", in_python)
        found = reach.reachable(*pattern.nonzero(), dim, seeds)
        blocks = reach.blocks_of(*pattern.nonzero(), dim)
    paths, either_way = (
        np.linalg.matrix_power(p + np.eye(dim), dim) for p in (pattern, pattern | pattern.T)
    )
    assert found.tolist() == np.flatnonzero(paths[:, seeds].any(axis=1)).tolist()
    assert np.array_equal(blocks[:, None] == blocks, either_way > 0)


def test_a_neel_state_keeps_its_magnetisation():
    def bonds(*paulis):
        return sum(on(k, p, 8) @ on(k + 1, p, 8) for k in range(7) for p in paulis)

    flips, along_z, neel = bonds(X, Y), bonds(Z), np.eye(256)[0b01010101]
    result = qcm.propagate([flips, (along_z, "0.5 + 0.3*cos(2*t)")], neel, [0, 0.5, 1])
    exact = integrate(
        lambda t: -1j * (flips + (0.5 + 0.3 * np.cos(2 * t)) * along_z), neel, result.times
    )
    assert result.stats["rows"] == 70 and distance(result.states, exact) < 1e-8


@pytest.mark.parametrize(
    ("state", "up", "rows"),
    [(EXCITED, 0, 5), (EXCITED, 0.1, 30), (EXCITED + np.eye(16)[0], 0, 9), (np.eye(16)[9], 0, 21)],
)
@pytest.mark.parametrize("drive", [0, "cos(t)"])
def test_a_density_matrix(state, up, rows, drive):
    model = qcm.Lindblad(hamiltonian=[CAVITY, (S.T @ S, drive)], jumps=[0.4 * A, 0.2 * S, up * A.T])
    result = qcm.propagate(model, state, [0, 1, 3], observables={"n": A.T @ A})
    exact = integrate(model.generator, np.outer(state, state).ravel(), result.times)
    exact = exact.reshape(3, 16, 16).mT
    assert distance(result.states, exact) < 1e-8
    assert result.expect["n"] == pytest.approx(np.trace(A.T @ A @ exact, 0, 1, 2), abs=1e-7)
    assert result.stats["rows"] <= max(rows, 9)


class TestWhatWidensIt:
    def answer(self):
        return expm(-1j * (CAVITY + A + A.T)) @ expm(-1j * CAVITY) @ EXCITED

    @pytest.mark.parametrize(
        "late",
        [
            (A + A.T, qcm.Piecewise([1, 2], [1])),
            lambda t: (A + A.T) * (t > 1),
            untraceable(lambda t: (A + A.T) * (t > 1)),
        ],
    )
    def test_a_coupling_that_is_off_at_first(self, late):
        stepper = qcm.Propagator([CAVITY, late], EXCITED)
        stepper.advance(0.5)
        assert np.linalg.norm(stepper.advance(2) - self.answer()) < 1e-8

    def test_a_closure_that_changes_between_two_calls(self):
        drive = np.zeros((16, 16))
        stepper = qcm.Propagator([CAVITY, lambda t: drive * 1.0], EXCITED)
        stepper.advance(1)
        drive += A + A.T
        assert np.linalg.norm(stepper.advance(2) - self.answer()) < 1e-8

    def test_a_parameter_that_is_zero(self):
        model = [CAVITY, (A + A.T, qcm.Parameter("a", 0))]
        states = qcm.sweep(model, EXCITED, [0, 1], {"a": [0, 1]}).final_states
        assert (
            distance(states, [expm(-1j * (CAVITY + a * (A + A.T))) @ EXCITED for a in (0, 1)])
            < 1e-8
        )

    def test_another_state_of_the_same_model(self):
        model = qcm.Hamiltonian(terms=[CAVITY])
        for state in EXCITED, np.eye(16)[5], np.eye(16)[:, 3:6], EXCITED:
            found = qcm.propagate(model, state, [0, 2]).final_state
            assert np.linalg.norm(found - expm(-2j * CAVITY) @ state) < 1e-8


@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize("kind", [qcm.Expectation, qcm.Average])
def test_gradients_and_sweeps(is_open, kind):
    pulse, far = qcm.Cosine(qcm.Parameter("a", 0.4), 1.3), np.diag(np.arange(16) > 9) * 1.0
    model = qcm.Hamiltonian(terms=[CAVITY, (S.T @ S, pulse), (far, qcm.Parameter("b", 1))])
    model = qcm.Lindblad(hamiltonian=model, jumps=[0.3 * A]) if is_open else model
    objective = kind(
        A.T @ A + A + A.T
    )  # Its adjoint does not stay among the rows that are reached.
    value, slopes = qcm.gradient(model, EXCITED, (0, 3), objective)
    whole_value, whole = qcm.gradient(model, EXCITED, (0, 3), objective, method="cf6")
    assert (value, slopes["a"], slopes["b"]) == pytest.approx(
        (whole_value, whole["a"], 0), abs=1e-7
    )
    over = {"a": [0.1, 0.5, 0.9], "b": [1, 2]}
    swept, plain = (qcm.sweep(model, EXCITED, [0, 3], over, method=m) for m in ("auto", "cf6"))
    assert np.abs(swept.final_states - plain.final_states).max() < 2e-8


def test_an_archive_holds_the_whole_state_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(flow, "_FRAME_ENTRIES", 8)
    model, times, limit = qcm.Hamiltonian(terms=[CAVITY]), np.linspace(0, 4, 9), [2]

    def stop(t, state):
        if t > limit[0]:
            raise KeyboardInterrupt
        return 0

    with pytest.raises(KeyboardInterrupt):
        qcm.propagate(model, EXCITED, times, observables={"o": stop}, archive=tmp_path / "a.h5")
    assert 1 < len(qcm.load(tmp_path / "a.h5").times) < 9
    limit[0] = 9
    result = qcm.resume(tmp_path / "a.h5", observables={"o": stop})
    assert distance(result.states, [expm(-1j * t * CAVITY) @ EXCITED for t in times]) < 1e-8
    assert result.stats["rows"] == 2
