import signal
import threading
import warnings

import numpy as np
import pytest
from scipy import linalg, sparse

import qcm
from benchmarks import steady_survey as survey
from benchmarks.steady_survey import lowering, null_state, on_site, superoperator
from qcm import cgroups
from qcm.stationary import constant, direct, gmres, lyapunov, waiting
from qcm.stationary.liouvillian import of_matrix, of_model

S = lowering(2)
X, Z = S + S.T, np.diag([-1.0, 1.0])


def lindblad(h, jumps):
    return qcm.Lindblad(hamiltonian=h if isinstance(h, list) else [h], jumps=jumps)


def check(result, answer, tol=1e-8):
    rho = result.state
    assert np.linalg.norm(rho - answer) <= result.error_estimate + 1e-13 <= tol + 1e-13
    assert np.array_equal(rho, rho.conj().T) and abs(rho.trace() - 1) < 1e-14
    assert np.linalg.eigvalsh(rho)[0] > -tol


def chain(count):
    s = [on_site(S, k, [2] * count) for k in range(count)]
    h = sum(0.7 * (x + x.T) for x in s)
    return h + sum(4 * s[k].T @ s[k] @ s[k + 1].T @ s[k + 1] for k in range(count - 1)), s


@pytest.fixture(params=["LU", "GMRES"])
def solver(request, monkeypatch):
    """Force a solver, with no other to fall back on."""
    monkeypatch.setattr(constant._Part, "is_narrow", request.param == "LU")
    monkeypatch.setattr(constant, "_LAST_RESORT", -1)
    return request.param


def test_resonance_fluorescence(solver):
    rabi, detuning, rate = 1.3, 0.4, 0.6
    model = lindblad(rabi / 2 * X + detuning * S.T @ S, [rate**0.5 * S])
    observables = {"n": S.T @ S, "s": S, "purity": lambda t, rho: np.vdot(rho, rho).real}
    result = qcm.steady_state(model, observables=observables)
    below = rate**2 + 4 * detuning**2 + 2 * rabi**2
    n, s = rabi**2 / below, -rabi * (2 * detuning + 1j * rate) / below
    check(result, [[1 - n, s.conjugate()], [s, n]])
    purity = n**2 + (1 - n) ** 2 + 2 * abs(s) ** 2
    assert result.expect == pytest.approx({"n": n, "s": s, "purity": purity}, abs=1e-8)
    assert isinstance(result.expect["n"], float) and solver in repr(result)


def test_a_thermal_cavity_needs_only_its_populations():
    a = sparse.csr_array(lowering(300))
    result = qcm.steady_state(lindblad(a.T @ a, [3**0.5 * a, 2**0.5 * a.T]))
    check(result, np.diag((2 / 3) ** np.arange(300) / 3))
    assert result.stats["unknowns"] == 300


@pytest.mark.parametrize(("levels", "name"), [(7, "dense"), (40, "banded"), (170, "sparse")])
def test_a_driven_cavity_is_coherent(levels, name):
    a, alpha = lowering(levels), -0.001j * levels
    result = qcm.steady_state(lindblad(0.0005 * levels * (a + a.T), [a]))
    ket = np.cumprod(np.append(1, alpha / np.sqrt(np.arange(1, levels))))
    check(result, np.outer(ket, ket.conj()) * np.exp(-(abs(alpha) ** 2)))
    assert result.stats["solver"] == f"{name} LU"


def test_sparse_factors_of_a_few_blocks(monkeypatch):
    monkeypatch.setattr(direct, "_BANDED_UP_TO", 0)
    a, b = (on_site(lowering(5), k, [5, 5]) for k in (0, 1))
    model, answer, *_ = survey.constant(a.T @ b + b.T @ a + a.T @ a.T @ a @ a, [a, b, b.T / 2])
    check(result := qcm.steady_state(model), answer)
    assert (result.stats["solver"], result.stats["unknowns"]) == ("sparse LU", 85)


def test_spins_take_few_iterations():
    h, s = chain(5)
    model, answer, *_ = survey.constant(h, [0.5 * x for x in s])
    check(result := qcm.steady_state(model), answer)
    assert result.stats["solver"] == "GMRES" and result.stats["iterations"] < 50


def test_factors_take_over_where_gmres_stalls(monkeypatch):
    monkeypatch.setattr(gmres, "_MOST_CYCLES", 1)
    monkeypatch.setattr(gmres, "_LONGEST_CYCLE", 2)
    model, answer, *_ = survey.constant(*chain(5))
    check(result := qcm.steady_state(model), answer)
    assert "LU" in result.stats["solver"]


def test_the_lyapunov_equation_of_a_defective_matrix():
    g = lowering(70) - (2 + 1j) * np.eye(70)
    y = np.random.default_rng(0).normal(size=(70, 70)) + 0j
    x = lyapunov.Lyapunov(g / 8 - np.eye(70)).solve(y, 0.5)
    assert 2.5 * x - (g @ x + x @ g.conj().T) / 8 == pytest.approx(y, abs=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_the_survey(seed):
    outcome = survey.trial(seed)
    assert not outcome.is_violation and (not outcome.warned or outcome.family == "bistable")


def test_a_tiny_gap_is_refined():
    model, answer, *_ = survey.kerr(3, 28)
    check(result := qcm.steady_state(model), answer)
    assert result.stats["iterations"] > 0


@pytest.mark.parametrize(("size", "words"), [((4, 30), "may be .* above"), ((6, 45), "wholly")])
def test_a_gap_near_rounding_gives_a_warning(size, words):
    model, answer, *_ = survey.kerr(*size)
    with pytest.warns(qcm.AccuracyWarning, match=words):
        result = qcm.steady_state(model)
    assert np.linalg.norm(result.state - answer) <= result.error_estimate
    assert np.linalg.eigvalsh(result.state)[0] > -1e-8


@pytest.mark.parametrize("rate", [1e-5, 1e-8, 1e-11, 1e-14])
def test_a_slow_mode_that_leaves_no_residual(solver, rate):
    """A spectator spin relaxes slowly, and any state of it makes the residual tiny."""
    h, s = chain(3)
    h, slow = np.kron(h, np.eye(2)), rate**0.5 * np.kron(np.eye(8), S)
    model = lindblad(h, [*(np.kron(x, np.eye(2)) for x in s), slow, slow.T / 2])
    answer = np.kron(null_state(superoperator(*chain(3))), np.diag([0.8, 0.2]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = qcm.steady_state(model, tol=1e-6)
    assert np.linalg.norm(result.state - answer) <= result.error_estimate
    assert bool(caught) == (result.error_estimate > 1e-6)
    assert not caught or rate < 1e-8


def two_atoms():
    total = np.kron(S, np.eye(2)) + np.kron(np.eye(2), S)
    return 0.3 * (total + total.T), [total]


A6 = lowering(6)
SEVERAL = {
    "no jumps": (X + 0.3 * Z, []),
    "nothing at all": (0 * X, []),
    "dephasing": (Z, [Z]),
    "dephasing in another basis": (X, [X]),
    "a dark singlet": two_atoms(),
    "parity": (A6 @ A6 + A6.T @ A6.T, [A6 @ A6]),
    "a coherence that oscillates for ever": (
        np.diag([0, 1, 3.0]),
        [np.outer([1, 2, 0], [0, 0, 1])],
    ),
}


@pytest.mark.parametrize("name", SEVERAL)
def test_several_steady_states(solver, name):
    h, jumps = SEVERAL[name]
    with pytest.raises(ValueError, match=r"not unique.*Give an initial state"):
        qcm.steady_state(lindblad(h, jumps))
    ket = np.exp(1j * np.arange(len(h)) ** 2) * np.arange(1, len(h) + 1)
    ket /= np.linalg.norm(ket)
    matrix = superoperator(h, [*jumps, 0 * h])
    right, left = linalg.null_space(matrix, 1e-10), linalg.null_space(matrix.conj().T, 1e-10).conj()
    mean = right @ np.linalg.solve(left.T @ right, left.T @ np.outer(ket, ket.conj()).ravel())
    check(qcm.steady_state(lindblad(h, jumps), ket), mean.reshape(h.shape))


def test_a_state_with_very_little_of_a_slow_mode(solver):
    """Level 2 is cut off, and level 1 leaks slowly into level 0."""
    model = lindblad(np.diag([0, 1, 2.0]), [1e-4 * np.outer([1, 0, 0], [0, 1, 0])])
    result = qcm.steady_state(model, np.diag([0.5 - 1e-5, 1e-5, 0.5]), tol=1e-6)
    check(result, np.diag([0.5, 0, 0.5]), 1e-6)


def test_a_unique_dark_state(solver):
    """Coherent population trapping: two ground levels, driven equally to a third."""
    ground, excited = np.eye(3)[:2], np.eye(3)[2]
    drive = np.outer(ground.sum(axis=0), excited)
    model = lindblad(drive + drive.T, [np.outer(g, excited) for g in ground])
    dark = np.array([1, -1, 0]) / 2**0.5
    check(qcm.steady_state(model), np.outer(dark, dark))


def test_a_parameter_of_zero_can_remove_the_damping():
    model = lindblad(Z, [(S, qcm.Parameter("g", 1))])
    check(qcm.steady_state(model), np.diag([1, 0]))
    with pytest.raises(ValueError, match="not unique"):
        qcm.steady_state(model.with_parameters(g=0))


def test_walls_hold_no_steady_state_of_their_own():
    grid = qcm.Schrodinger1D(x_min=0, x_max=1, points=5, potential=[np.inf, 0, 1, 0, 2])
    jump = np.diag([0, 3.0, 3, 3], 1)
    answer = null_state(superoperator(grid.matrix(0).toarray()[1:, 1:], [jump[1:, 1:]]))
    result = qcm.steady_state(qcm.Lindblad(hamiltonian=grid, jumps=[jump]))
    check(result, np.pad(answer, (1, 0)))


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_do_not_matter(solver, unit):
    h, s = chain(2)
    result = qcm.steady_state(lindblad(unit * h, [unit**0.5 * x for x in s]))
    check(result, null_state(superoperator(h, s)))


def test_the_liouvillian_on_the_part_that_an_operator_reaches():
    a = lowering(40)
    h, jumps = a.T @ a.T @ a @ a, [a, 0.3j * a.T]
    whole = superoperator(h, jumps)
    for liouvillian in of_model(lindblad(h, jumps)), of_matrix(whole):
        places = liouvillian.reachable(a)
        assert places.tolist() == np.flatnonzero(a).tolist()
        assert liouvillian.matrix(places).toarray() == pytest.approx(whole[np.ix_(places, places)])


def test_a_liouvillian_given_as_a_matrix(solver):
    whole = superoperator(*chain(3))
    solution = constant.solve(of_matrix(whole), None, 1e-8)
    assert np.linalg.norm(solution.state - null_state(whole)) <= solution.error <= 1e-8
    assert solution.iterations < 40


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (qcm.Hamiltonian(terms=[X]), {}, r"closed.*qcm\.Lindblad"),
        ([X], {"period": 1}, "closed"),
        (lindblad([X, (Z, "cos(t)")], [S]), {}, "term 1 depends on time.*period"),
        (lindblad(X, [(S, lambda t: t > 1e9)]), {}, "jump 0 depends on time"),
        (lindblad([lambda t: X], [S]), {}, "term 0 depends on time"),
        (lindblad([X, (Z, "cos(t)")], [S]), {"period": 6.28}, "does not repeat"),
        (
            qcm.Lindblad(hamiltonian=qcm.Hamiltonian(terms=[-1j * S.T @ S], hermitian=False)),
            {},
            "lossy",
        ),
        (lindblad(X, [S]), {"state": [1, 1]}, "normalised state, but its trace is 2"),
        (lindblad(X, [S]), {"state": [1, 0, 0]}, "state: expected"),
        (lindblad(X, [S]), {"tol": 0}, "tol: expected"),
        (lindblad(X, [S]), {"period": -1}, "period: expected"),
        (lindblad(X, [S]), {"observables": {"n": np.eye(3)}}, "observable 'n'"),
    ],
)
def test_refusals(model, options, words):
    with pytest.raises(ValueError, match=words):
        qcm.steady_state(model, **options)


@pytest.mark.parametrize("is_one_mode", [False, True])
def test_what_cannot_fit_is_refused_before_any_work(monkeypatch, is_one_mode):
    a = lowering(100)
    model = lindblad(a + a.T, [a]) if is_one_mode else lindblad(*chain(6))
    monkeypatch.setattr(direct.RealForm, "__init__", None)
    monkeypatch.setattr(cgroups, "memory_quota", lambda: 2**21)
    monkeypatch.setattr(lyapunov.Lyapunov, "__init__", None)
    with pytest.raises(ValueError, match=r"would take .* GiB.*fewer levels"):
        qcm.steady_state(model)


def test_progress_and_ctrl_c(capsys):
    model, seen = lindblad(*chain(5)), []
    qcm.steady_state(model, progress=True)
    assert "100%" in capsys.readouterr().err

    def watch(fraction):
        seen.append(fraction)
        if len(seen) == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        constant.solve(of_model(model), None, 1e-8, watch)
    assert 0 <= seen[0] < seen[-1] < 1


def test_ctrl_c_does_not_wait_for_a_factorisation():
    release = threading.Event()
    with pytest.raises(KeyboardInterrupt):
        waiting.interruptibly(release.wait, lambda _: signal.raise_signal(signal.SIGINT))
    release.set()


def test_a_long_factorisation_passes_on_its_outcome(monkeypatch):
    monkeypatch.setattr(constant, "_LONG", -1)
    check(qcm.steady_state(lindblad(Z, [S])), np.diag([1, 0]))
    with pytest.raises(ValueError, match="not unique"):
        qcm.steady_state(lindblad(X, [X]))
