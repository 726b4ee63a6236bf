"""Every kernel against dense algebra."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply
from threadpoolctl import threadpool_info, threadpool_limits

import qcm
from qcm.linalg.kernels import threads
from qcm.linalg.matrices.operators import Exponents, Operators
from qcm.linalg.matrices.structure import Structure
from qcm.linalg.products import exponentials
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.series.stencil import SHORTEST, Stencil
from qcm.linalg.solves.banded import Band
from qcm.linalg.solves.factored import Factored
from qcm.linalg.solves.rational import Rational, SingularMapError
from qcm.linalg.solves.strips import Strips
from qcm.linalg.solves.superlu import SuperLU
from qcm.schemes import pade

seeds = st.integers(0, 2**32)
sizes = st.integers(1, 70)
strengths = st.floats(-8, 6).map(lambda power: 10.0**power)
degrees = st.integers(1, 4)
STOPS = np.array([1, 3])


def rational(degree, damped=False):
    return Rational(
        *pade.factors(degree, damped), None if damped else pade.numerator(degree, degree)
    )


def noise(rng, shape, twisted=True):
    return rng.normal(size=shape) + 1j * twisted * rng.normal(size=shape)


def hermitian(rng, mask, twisted=True):
    upper = np.triu(noise(rng, mask.shape, twisted) * mask)
    return upper + upper.conj().T


def band(dim, width):
    return np.abs(np.subtract.outer(range(dim), range(dim))) <= width


def family(rng, matrices, is_hermitian=True):
    """The matrices in a shuffled basis: dense, and as the solvers take them."""
    order = rng.permutation(len(matrices[0]))
    dense = np.array(matrices)[:, order][:, :, order]
    return dense, Operators.of([sparse.csr_array(m) for m in dense], len(order), is_hermitian)


def pade_map(k, degree, damped=False):
    """The approximant from its two polynomials, on the eigenvalues of k."""
    is_normal = np.array_equal(k, k.conj().T)
    values, vectors = np.linalg.eigh(k) if is_normal else np.linalg.eig(k)
    top = np.polyval(pade.numerator(degree - damped, degree)[::-1], -1j * values)
    bottom = np.polyval(pade.numerator(degree, degree - damped)[::-1], 1j * values)
    return vectors * (top / bottom) @ np.linalg.inv(vectors), np.linalg.cond(vectors)


def check(rng, dense, solver, strength, degree, columns, damped=False, offset=1.0):
    x = noise(rng, (columns, dense.shape[1]))
    scale = max(np.linalg.norm(m, 2) for m in dense) or 1
    weights = rng.uniform(0.2, 1, (3, len(dense))) * strength / scale
    weights[2] = weights[1]  # The factors are used again.
    offsets = np.array([0.3, -0.2, -0.2]) * strength * offset
    got = solver.run(x, Exponents(weights, offsets, STOPS), rational(degree, damped))
    expected, condition = [x], 1
    for w, shift in zip(weights, offsets, strict=True):
        k = sum(a * m for a, m in zip(w, dense, strict=True)) - shift * np.eye(x.shape[1])
        step, sensitivity = pade_map(k, degree, damped)
        expected.append(expected[-1] @ step.T)
        condition = max(condition, sensitivity * np.linalg.norm(step, 2))
    size = max(np.linalg.norm(state) for state in expected)
    error = np.linalg.norm(got - np.array(expected)[STOPS]) / size
    assert error < 5e-14 * condition * (1 + strength)


def strips(operators):
    structure = Structure(operators)
    assume(structure.bandwidth <= 1)  # Three rows are left in their order.
    return Strips(operators, structure.place)


@given(seeds, sizes | st.integers(200, 260), strengths, degrees, st.booleans(), st.integers(1, 3))
def test_strips(seed, dim, strength, degree, twisted, columns):
    rng = np.random.default_rng(seed)
    dense, operators = family(rng, [hermitian(rng, band(dim, w), twisted) for w in (1, 0, 1)])
    check(rng, dense, strips(operators), strength, degree, columns)


@given(seeds, sizes, strengths, degrees, st.booleans())
def test_strips_with_loss(seed, dim, strength, degree, damped):
    rng = np.random.default_rng(seed)
    matrices = [hermitian(rng, band(dim, 1)), np.diag(-1j * rng.uniform(size=dim))]
    dense, operators = family(rng, matrices, False)
    check(rng, dense, strips(operators), strength, degree, 1, damped)


@given(seeds, sizes, st.integers(0, 9), strengths, degrees, st.integers(1, 19), st.booleans())
def test_banded_and_many_columns(seed, dim, width, strength, degree, columns, chain):
    rng = np.random.default_rng(seed)
    dense, operators = family(rng, [hermitian(rng, band(dim, chain or width)) for _ in range(2)])
    structure = Structure(operators)
    layout = Band.of(dim, structure.bandwidth, False)
    solver = Factored(operators, structure.place, layout, in_lanes=columns > 2)
    check(rng, dense, solver, strength, degree, columns)


@given(seeds, sizes, st.integers(0, 5), strengths, degrees, st.integers(1, 9), st.booleans())
def test_pivoted(seed, dim, width, strength, degree, columns, wide):
    rng = np.random.default_rng(seed)
    dense, operators = family(rng, [noise(rng, (dim, dim)) * band(dim, width)], False)
    solver = SuperLU(operators) if wide else Structure(operators).solver(operators, columns, True)
    check(rng, dense, solver, strength, degree, columns)


@given(seeds, sizes, strengths, degrees, st.integers(1, 9))
def test_sparse_lu(seed, dim, strength, degree, columns):
    rng = np.random.default_rng(seed)
    masks = [rng.uniform(size=(dim, dim)) < 2 / dim for _ in range(2)]
    dense, operators = family(rng, [hermitian(rng, mask) for mask in masks])
    solver = Factored(operators, *Structure(operators)._fill, in_lanes=columns > 2)
    check(rng, dense, solver, strength, degree, columns)


@given(seeds, st.integers(1, 20), strengths, st.integers(1, 8), st.integers(1, 4), st.booleans())
def test_pairs(seed, count, strength, degree, terms, twisted):
    rng, columns = np.random.default_rng(seed), 1 + seed % 3
    paulis = np.array([[[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]])[: 2 + twisted]
    matrices = [
        sum(np.kron(np.diag(rng.normal(size=count)), p) for p in paulis) for _ in range(terms)
    ]
    dense, operators = family(rng, matrices)
    check(rng, dense, Exponentials(operators, columns).pairs, strength, degree, columns, offset=0)


@given(seeds, sizes, st.floats(-20, 3), st.booleans(), st.floats(0, 1), st.integers(1, 3))
def test_polynomial(seed, dim, power, is_hermitian, density, columns):
    rng = np.random.default_rng(seed)
    strength = 10.0**power
    matrices = [hermitian(rng, rng.uniform(size=(dim, dim)) < density) for _ in range(3)]
    if not is_hermitian:
        matrices[1] = matrices[1] + np.triu(noise(rng, (dim, dim))) / (1 + strength)
    dense, operators = family(rng, matrices, is_hermitian)
    weights = rng.normal(size=(3, 3)) * strength / dim
    states = [noise(rng, (columns, dim))]
    for w in weights:
        states.append(states[-1] @ expm(-1j * np.tensordot(w, dense, 1)).T)
    got = Exponentials(operators, columns).run(states[0], weights, STOPS, None)
    error = np.linalg.norm(got - np.array(states)[STOPS]) / max(map(np.linalg.norm, states))
    assert error < 2e-14 * (1 + strength)


def test_equal_segments_are_shared_and_nearly_equal_ones_are_not():
    hops = np.ones(199)
    hops[[40, 120]] = 1 + 2.0**-40, -1
    matrices = [np.diag(np.arange(200.0) % 3), np.diag(hops, 1) + np.diag(hops, -1)]
    operators = Operators.of([sparse.csr_array(m) for m in matrices], 200, True)
    x, exponentials = np.eye(200)[[40, 120]] + 0j, Exponentials(operators, 2)
    got = exponentials.run(x, np.ones((1, 2)), np.array([1]), None)[0]
    assert np.abs(got - x @ expm(-1j * sum(matrices)).T).max() < 5e-15
    assert len(set(exponentials._series.cells.home)) < 25 + 10


@given(seeds, st.integers(0, 300), st.floats(-20, 2.3), st.booleans(), st.integers(1, 5))
def test_stencil(seed, extra, power, twisted, terms):
    rng, dim, strength = np.random.default_rng(seed), SHORTEST + extra, 10.0**power
    order = rng.permutation(dim)
    uppers = (
        sparse.diags_array([rng.normal(size=dim), noise(rng, dim - 1, twisted)], offsets=[0, 1])
        for _ in range(terms)
    )
    matrices = [sparse.csr_array(m + m.conj().T)[order][:, order] for m in uppers]
    weights = rng.normal(size=(3, terms)) * strength / terms / 3
    states = [noise(rng, (2, dim))]
    for w in weights:
        exponent = sum(-1j * a * m for a, m in zip(w, matrices, strict=True))
        states.append(expm_multiply(exponent, states[-1].T).T)
    exponentials = Exponentials(Operators.of(matrices, dim, True), 2)
    got = exponentials.run(states[0], weights, STOPS, None)
    assert isinstance(exponentials._series, Stencil)
    error = np.linalg.norm(got - np.array(states)[STOPS]) / np.linalg.norm(states[0])
    assert error < 2e-14 * (1 + strength)


def ring(dim):
    return band(dim, 1) | ~band(dim, dim - 2)


def mesh(side):
    return np.kron(band(side, 1), np.eye(side)) + np.kron(np.eye(side), band(side, 1)) > 0


@pytest.mark.parametrize(
    ("mask", "columns", "name", "width"),
    [
        (band(40, 1), 1, "tridiagonal", 1),
        (np.kron(np.eye(3), band(13, 1)) > 0, 1, "tridiagonal", 1),
        (band(40, 1), 40, "tridiagonal columns", 1),
        (ring(40), 1, "banded", 2),
        (band(6, 6), 1, "banded", 5),
        (mesh(30), 1, "sparse LU", 30),
    ],
)
def test_structure_is_found_in_a_shuffled_basis(mask, columns, name, width):
    rng = np.random.default_rng(0)
    _, operators = family(rng, [hermitian(rng, mask)])
    structure = Structure(operators)
    assert (structure.solver(operators, columns, False).name, structure.bandwidth) == (name, width)


@pytest.mark.parametrize("degree", [None, 2])
def test_slices_and_threads_change_nothing(monkeypatch, degree):
    rng = np.random.default_rng(1)
    _, operators = family(rng, [hermitian(rng, band(30, 1))])
    arguments = noise(rng, (21, 30)), rng.normal(size=(9, 1)) / 9, np.array([2, 3, 9])
    approximant = degree and rational(degree)
    with threadpool_limits(1):
        assert threads.available_threads() == 1
        whole = Exponentials(operators, 21).run(*arguments, approximant)
    monkeypatch.setattr(threads, "available_threads", lambda: 3)
    monkeypatch.setattr(threads, "_WORTHWHILE", 0)
    monkeypatch.setattr(
        exponentials, "_SLICE", 0.8 * Exponentials(operators, 21).cost(approximant, 1)
    )
    assert np.array_equal(Exponentials(operators, 21).run(*arguments, approximant), whole)


def test_a_run_on_threads_gives_the_same_bits_and_leaves_blas_as_it_was():
    model = qcm.Schrodinger1D(x_min=-5, x_max=5, points=90, drives=[("x", "cos(t)")])
    with threadpool_limits(1):
        alone = qcm.propagator(model, (0, 1), dt=0.002)
    before = threadpool_info()
    with ThreadPoolExecutor(3) as pool:
        shared = list(pool.map(lambda _: qcm.propagator(model, (0, 1), dt=0.002), range(3)))
    shared.append(qcm.propagator(model, (0, 1), dt=0.002))
    assert all(np.array_equal(u, alone) for u in shared)
    assert threadpool_info() == before


def test_thread_variables_are_obeyed(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert threads.available_threads() == 1


def test_singular_map_is_numbered():
    operators = Operators.of([sparse.csr_array([[0, 2j], [2j, 0]])], 2, False)
    weights = np.array([[0.5], [1.0]])
    with pytest.raises(SingularMapError) as caught:
        Exponentials(operators, 1).run(np.eye(1, 2) + 0j, weights, np.array([2]), rational(1))
    assert caught.value.index == 1
