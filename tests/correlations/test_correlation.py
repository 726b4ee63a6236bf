"""`correlation`, against closed forms and dense algebra."""

import numpy as np
import pytest
from scipy.linalg import expm

import qcm
from benchmarks.correlation_survey import hermitian, matrix
from benchmarks.steady_survey import lowering, superoperator
from qcm.correlations import flows
from qcm.engine.progress import Progress

S = lowering(2)
N, X = S.T @ S, S + S.T
ATOM = qcm.Lindblad(hamiltonian=[1.5 * X], jumps=[S])
DELAYS = np.linspace(0, 4, 21)


@pytest.fixture
def runs(monkeypatch):
    """The arguments of each run of the engine."""
    made, run = [], flows.Run
    monkeypatch.setattr(flows, "Run", lambda *a, **k: made.append(a) or run(*a, **k))
    return made


def antibunching(delays):
    """⟨σ₊(0) n(τ) σ₋(0)⟩ in the steady state of ATOM."""
    mu = np.sqrt(9 - 1 / 16)
    ringing = np.cos(mu * delays) + 0.75 / mu * np.sin(mu * delays)
    return (9 / 19) ** 2 * (1 - np.exp(-0.75 * delays) * ringing)


@pytest.mark.parametrize("delays", [DELAYS, [2.0], [3, 0, 1, 3], [0], []])
def test_antibunching_at_any_delays(delays):
    values = qcm.correlation(ATOM, None, delays, N, S, S.T)
    assert values.dtype == complex
    assert values == pytest.approx(antibunching(np.array(delays)), abs=1e-8)


def test_the_steady_state_needs_one_run_for_all_times(runs):
    table = qcm.correlation(ATOM, None, DELAYS, N, S, S.T, times=[0, 1, 5])
    assert table == pytest.approx(np.tile(antibunching(DELAYS), (3, 1)), abs=1e-8)
    assert len(runs) == 1


@pytest.mark.parametrize("levels", [4, 30])  # The larger is beyond a dense exponential.
def test_a_constant_table_takes_two_runs(levels, runs):
    """A driven cavity stays coherent, so that ⟨a†(t + τ)a(t)⟩ is ᾱ(t + τ)α(t)."""
    a, times, drive = lowering(levels), np.linspace(2, 4, 9), 0.01 if levels == 4 else 1
    model = qcm.Lindblad(hamiltonian=[a.T @ a + drive * (a + a.T)], jumps=[a])
    table = qcm.correlation(model, np.eye(levels)[0], DELAYS, a.T, a, times=times)

    def alpha(t):
        return -1j * drive * (1 - np.exp(-(1j + 0.5) * (t - 2))) / (1j + 0.5)

    exact = alpha(times[:, None] + DELAYS).conj() * alpha(times[:, None])
    assert table == pytest.approx(exact, abs=1e-8)
    assert len(runs) == 2


@pytest.mark.parametrize("options", [{}, {"period": 2 * np.pi}, {"max_step": 0.1}])
def test_a_modulated_qubit(options):
    model = qcm.Lindblad(hamiltonian=[(N, "2 + cos(t)")], jumps=[S])
    t = np.array([[1], [1.5], [3]])
    table = qcm.correlation(model, [0, 1], DELAYS, S.T, S, times=t[:, 0], **options)
    phase = 2 * DELAYS + np.sin(t + DELAYS) - np.sin(t)
    assert table == pytest.approx(np.exp(1 - t + 1j * phase - DELAYS / 2), abs=1e-8)


def test_with_a_period_none_is_the_periodic_state():
    model = qcm.Lindblad(hamiltonian=[N, (X, "cos(pi*t)")], jumps=[S])
    late = qcm.correlation(model, [1, 0], DELAYS, S.T, S, times=[0, 60.5, 61])[1:]
    table = qcm.correlation(model, None, DELAYS, S.T, S, times=[0.5, 1], period=2)
    assert table == pytest.approx(late, abs=2e-8)


@pytest.mark.parametrize("is_mixed", [False, True])
@pytest.mark.parametrize("loss", [0, 0.3])
def test_closed_and_lossy_models(is_mixed, loss):
    rng, times = np.random.default_rng(1), [0, 0.5, 2]
    h = hermitian(rng, 4) - 1j * loss * np.diag(np.arange(4))
    a, b, c, root = (matrix(rng, 4) for _ in range(4))
    root = root if is_mixed else root[:, :1]
    root /= np.linalg.norm(root)
    rho = root @ root.conj().T

    def moved(x, t):
        return (u := expm(-1j * h * t)) @ x @ u.conj().T

    exact = [[np.trace(a @ moved(b @ moved(rho, t) @ c, d)) for d in DELAYS] for t in times]
    model = qcm.Hamiltonian(terms=[h], hermitian=not loss)
    table = qcm.correlation(model, rho if is_mixed else root, DELAYS, a, b, c, times=times)
    assert table == pytest.approx(np.array(exact), abs=1e-8)


def test_a_ket_on_a_grid_forms_no_density_matrix(runs):
    model = qcm.Schrodinger1D(
        potential="x**2/2", x_min=-8, x_max=8, points=128, accuracy="spectral"
    )
    x = np.diag(model.x)
    values = qcm.correlation(model, model.eigenstate(0), DELAYS, x, x)
    assert values == pytest.approx(np.exp(-1j * DELAYS) / 2, abs=1e-7)
    assert runs[0][1].shape == (128, 2)


def test_tol_is_relative_to_the_operators():
    values = qcm.correlation(ATOM, None, DELAYS, 1e9 * N, 1e-80 * S, 1e-70 * S.T)
    assert 1e141 * values == pytest.approx(antibunching(DELAYS), abs=1e-8)


def test_a_source_that_vanishes():
    dark = qcm.Lindblad(hamiltonian=[N], jumps=[S])
    for model in (dark, [N]):
        assert not qcm.correlation(model, [1, 0], DELAYS, S.T, S, times=[0, 1]).any()


def test_a_late_start_keeps_the_digits_of_the_delays():
    exact = expm(0.1 * superoperator(1.5 * X, [S])) @ (S @ N).ravel() @ S.ravel()
    assert qcm.correlation(ATOM, N, [0.1], S.T, S, times=[1e12]) == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("state", [None, [0, 1]])
def test_an_impossible_tol_warns_once(state):
    with pytest.warns(qcm.AccuracyWarning, match="tol = 1e-17") as caught:
        table = qcm.correlation(ATOM, state, DELAYS, N, S, S.T, times=[0, 1, 2], tol=1e-17)
    assert len(caught) == 1
    assert table == pytest.approx(qcm.correlation(ATOM, state, DELAYS, N, S, S.T, times=[0, 1, 2]))


def test_progress_rises_and_an_interrupt_ends_the_solve(monkeypatch, runs):
    shown = []

    def show(self, fraction, note=""):
        shown.append(fraction)
        if fraction > 0.5:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "show", show)
    with pytest.raises(KeyboardInterrupt):
        qcm.correlation([N, (X, "cos(t)")], [0, 1], DELAYS, X, X, times=np.arange(20))
    assert shown == sorted(shown) and len(runs) < 13


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": 0.1}, "dt: .*no estimate"),
        ({"archive": "run.h5"}, "archive: .*several runs"),
        ({"observables": {"n": N}}, "observables: "),
        ({"delays": [-1, 0]}, "delays: .*negative"),
        ({"times": [1, 0], "state": [0, 1]}, "only forwards"),
        ({"times": []}, "times: "),
        ({"c": np.eye(3)}, "c: expected shape"),
        ({"state": S}, "state: .*not Hermitian"),
        ({"model": [X]}, "state: None .*closed"),
        ({"model": [X], "state": [1, 0, 0]}, "state: expected a ket"),
        ({"model": qcm.LinearSystem(terms=[X])}, "no Hamiltonian"),
        ({"model": qcm.Lindblad(hamiltonian=[(X, "cos(t)")], jumps=[S])}, "give its period"),
        ({"model": qcm.Lindblad(hamiltonian=[N], jumps=[N])}, "not unique.*steady_state"),
    ],
)
def test_bad_input(change, message):
    given = {"model": ATOM, "state": None, "delays": [0, 1], "a": S.T, "b": S}
    with pytest.raises(ValueError, match=message):
        qcm.correlation(**given | change)


def test_an_unknown_option():
    with pytest.raises(TypeError, match="unknown option 'rtol'"):
        qcm.correlation(ATOM, None, [0], S.T, S, rtol=1e-3)


def test_operators_that_reach_into_a_wall_act_as_if_the_grid_ended_there():
    grid = qcm.Schrodinger1D(
        x_min=-3, x_max=3, points=10, potential=lambda x: np.where(x > 2, np.inf, 0)
    )
    outside = grid.x <= 2
    inner, hop = np.ix_(outside, outside), np.eye(10, k=-1)
    p, jump, ket = 1j * (hop.T - hop), hop * np.outer(outside, outside), grid.eigenstate(0)
    h = grid.matrix(0).toarray()[inner]
    walled = qcm.Lindblad(hamiltonian=grid, jumps=[jump])
    short = qcm.Lindblad(hamiltonian=[h], jumps=[jump[inner]])
    for found, expected in [
        (
            qcm.correlation(walled, None, DELAYS, p, p),
            qcm.correlation(short, None, DELAYS, p[inner], p[inner]),
        ),
        (
            qcm.correlation(grid, ket, DELAYS, p, p, p),
            qcm.correlation([h], ket[outside], DELAYS, p[inner], p[inner], p[inner]),
        ),
        (qcm.spectrum(walled, DELAYS, p, p), qcm.spectrum(short, DELAYS, p[inner], p[inner])),
    ]:
        assert np.abs(found - expected).max() < 1e-7
