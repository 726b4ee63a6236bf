"""The splittings that `auto` finds in plain matrices."""

import subprocess
import sys
from functools import reduce
from itertools import pairwise

import numpy as np
import pytest
from scipy import linalg, sparse
from threadpoolctl import threadpool_limits

import qcm
from benchmarks import cases, reference
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.splits.dressed import Dressed
from qcm.linalg.splits.parts import NoSplitError
from qcm.linalg.splits.spins import Spins
from qcm.schemes.splittings import FOR_WEAK_DRIVES, TABLES
from tests.helpers import X, Y, Z, on, random_hermitian, spin_terms


def ladder_terms(dim, squeezing):
    a = np.diag(np.sqrt(np.arange(1.0, dim)), 1)
    still = (
        a.T @ a * 1.1 - 0.01 * (a.T @ a) ** 2 + squeezing * a @ a + np.conj(squeezing) * a.T @ a.T
    )
    return [sparse.csr_array(m) for m in (still, a + a.T, 1j * (a.T - a) + 0.1 * a.T @ a)]


def family(matrices, hermitian=True):
    return Operators.of([sparse.csr_array(m) for m in matrices], matrices[0].shape[0], hermitian)


@pytest.mark.parametrize(
    ("kind", "matrices"),
    [
        (Spins, spin_terms(4)),
        (Spins, spin_terms(6, loss=0.1)),
        (Dressed, ladder_terms(5, 0)),
        (Dressed, ladder_terms(70, 0.1)),
        (Dressed, ladder_terms(21, 0.1j)[:2]),
    ],
)
def test_stages_and_their_slopes_against_dense_algebra(kind, matrices):
    operators = family(matrices, not matrices[0].diagonal().imag.any())
    parts, whole, dim = kind.of(operators), operators.stack(), operators.dim
    in_a = whole * (np.eye(dim) if kind is Spins else np.eye(len(whole))[0][:, None, None])
    a, b, closing = np.random.default_rng(0).normal(size=(3, 2, len(whole))) * [[[1]], [[3]], [[1]]]

    def step(weights, members):
        return linalg.expm(-1j * np.tensordot(weights, members, 1))

    x = y = random_hermitian(dim, 1)[:2] / dim
    frames = parts.run(x, a, b, np.array([1, 2]), closing)
    for k in (0, 1):
        y = y @ (step(b[k], whole - in_a) @ step(a[k], in_a)).T
        assert frames[k] == pytest.approx(y @ step(closing[k], in_a).T, abs=1e-12)

    wanted = tuple(range(1, len(whole)))
    for j, slope in zip(wanted, parts.slopes(wanted, y[None], x[None], b[:1])[1][0], strict=True):
        u, du = linalg.expm_frechet(
            -1j * np.tensordot(b[0], whole - in_a, 1), -1j * (whole - in_a)[j]
        )
        assert slope == pytest.approx(np.vdot(y @ u.T, x @ du.T).real, abs=1e-12)


def test_spins_beyond_the_first_cache():
    sites, turn = 13, linalg.expm(-0.7j * Y)
    operators = family([sum(on(k, Y, sites) for k in range(sites))])
    weights, up = np.array([[0.7]]), np.eye(1, 2**sites) + 0j
    final = Spins.of(operators).run(up, weights, weights, np.array([1]), weights)
    assert final.ravel() == pytest.approx(reduce(np.kron, [turn[:, 0]] * sites), abs=1e-15)


@pytest.mark.parametrize(
    "matrix",
    [
        on(0, X, 4) @ on(1, X, 4),
        on(0, X, 4) @ on(1, Z, 4),
        on(0, X, 4) @ on(1, Z + np.eye(2), 4),
        on(0, np.eye(2, k=1), 4),
    ],
)
def test_what_is_no_sum_of_flips(matrix):
    with pytest.raises(NoSplitError):
        Spins.of(family([matrix], False))


def test_the_scheme_for_weak_drives_has_its_orders():
    _, _, a, b = TABLES[FOR_WEAK_DRIVES]
    powers = np.cumsum(a)[:-1] ** np.arange(10)[:, None]
    assert powers @ b == pytest.approx(1 / np.arange(1, 11), abs=1e-15)
    first, second, errors = random_hermitian(4, 0), random_hermitian(4, 1), []
    for h in (0.1, 0.05):
        u = linalg.expm(-1j * h * a[0] * first)
        for a_k, b_k in zip(a[1:], b, strict=True):
            u = linalg.expm(-1j * h * a_k * first) @ linalg.expm(-1j * h * b_k * second) @ u
        errors.append(np.linalg.norm(u - linalg.expm(-1j * h * (first + second))))
    assert errors[0] / errors[1] == pytest.approx(2**5, rel=0.1)


@pytest.mark.parametrize(
    ("matrices", "amplitude", "end", "solver"),
    [(spin_terms(9), 1, 3, "spin rotations"), (ladder_terms(40, 0.05), 0.02, 300, "dressed basis")],
)
def test_auto_finds_them_for_runs_and_gradients(matrices, amplitude, end, solver):
    def terms(p):
        pulses = p * qcm.Cosine(amplitude), amplitude * qcm.Cosine(p, 1.1, 1)
        return [(matrices[0], qcm.Cosine(omega=0)), *zip(matrices[1:], pulses, strict=True)]

    state, times = np.eye(matrices[0].shape[0])[0], np.linspace(0, end, 4)
    model = [matrices[0], *terms(qcm.Parameter("p", 1))[1:]]
    result = qcm.propagate(model, state, times)
    low, exact, high = (reference.solve(terms(p), state, times, 0.01) for p in (0.9999, 1, 1.0001))
    assert result.stats["solver"] == solver and result.drift.max() < 1e-11
    assert np.linalg.norm(result.states - exact, axis=1).max() <= result.error_estimate <= 1e-8
    slope = qcm.gradient(model, state, (0, end), qcm.Infidelity(state))[1]["p"]
    assert slope == pytest.approx((abs(low[-1, 0]) ** 2 - abs(high[-1, 0]) ** 2) / 2e-4, rel=1e-6)


@pytest.mark.parametrize("case", [lambda: cases.ising(12), lambda: cases.morse(2048)])
def test_a_second_core_changes_no_bit(case):
    case, finals = case(), []
    for cores in (1, 2):
        with threadpool_limits(cores):
            finals.append(qcm.propagate(case.model(), case.state, case.times, tol=1e-5).final_state)
    assert (finals[0] == finals[1]).all()


def test_a_huge_blockade_is_left_to_solves():
    n = [on(k, np.diag([0, 1]), 9) for k in range(9)]
    pairs, flips = sum(a @ b for a, b in pairwise(n)), sum(on(k, X, 9) for k in range(9))
    result = qcm.propagate([1e9 * pairs, (flips, "2*t")], np.eye(512)[0], [0, 1], tol=1e-3)
    free = np.flatnonzero(pairs.diagonal() == 0)
    exact = linalg.expm(-1j * flips.toarray()[np.ix_(free, free)])[:, 0]
    assert np.linalg.norm(result.final_state[free] - exact) < 1e-3
    assert result.stats["steps"] < 100


def test_a_tolerance_near_rounding_is_left_to_series():
    case = cases.ising(9)
    assert qcm.propagate(case.model(), case.state, case.times, tol=3e-12).error_estimate < 3e-12


def test_a_thread_may_outlive_the_main_one():
    code = """
import threading, numpy as np
from qcm.linalg.kernels import threads
def late():
    threading.main_thread().join()
    with threads.granting(2):
        whole = threads.over_columns(np.transpose, np.eye(2), 1e9)
        print(threads.side_by_side(int, float, 1e9), whole.trace())
threading.Thread(target=late).start()"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "(0, 0.0) 2.0\n", done.stderr
