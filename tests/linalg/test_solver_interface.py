"""Every solver, and every pair of parts for a splitting, through its declared interface."""

import importlib
import inspect
import pkgutil

import numpy as np
import pytest
from scipy import sparse

import qcm.linalg
from qcm.linalg.matrices.operators import Exponents, Operators
from qcm.linalg.matrices.structure import Structure
from qcm.linalg.series.dense import DenseSeries
from qcm.linalg.series.expansion import ROUNDING
from qcm.linalg.series.pieces import Pieces
from qcm.linalg.series.segments import Segments
from qcm.linalg.series.stencil import Stencil
from qcm.linalg.solver import Solver
from qcm.linalg.solves.banded import Band
from qcm.linalg.solves.dense import DenseLU
from qcm.linalg.solves.factored import Factored
from qcm.linalg.solves.pairs import Pairs
from qcm.linalg.solves.rational import Rational
from qcm.linalg.solves.strips import Strips
from qcm.linalg.solves.superlu import SuperLU
from qcm.linalg.splits.bases import TwoBases
from qcm.linalg.splits.dressed import Dressed
from qcm.linalg.splits.layers import Layers
from qcm.linalg.splits.parts import Parts
from qcm.linalg.splits.spins import Spins
from qcm.schemes import pade
from tests.helpers import X, Y, Z, random_hermitian, spin_terms

PADE = Rational(*pade.factors(2, False), pade.numerator(2, 2))
ENERGIES = np.array([0.3, -0.2, 0.5])
STOPS = np.array([1, 3])
WANTED = (0, 2)


def bands(dim, *widths):
    """Hermitian matrices of norm 1 that do not commute."""
    distance = np.abs(np.subtract.outer(range(dim), range(dim)))
    matrices = [random_hermitian(dim, k) * (distance <= w) for k, w in enumerate(widths)]
    return np.array([m / np.linalg.norm(m, 2) for m in matrices])


def blocks():
    fields = np.random.default_rng(0).normal(size=(3, 3, 9)) / 3
    traceless = [sum(map(np.kron, map(np.diag, each), (X, Y, Z))) for each in fields]
    return np.array(traceless) + ENERGIES[:, None, None] * np.eye(18)


def in_order(kind):
    return lambda operators: kind(operators, np.arange(operators.dim))


def banded(operators):
    return Factored(operators, np.arange(operators.dim), Band.of(operators.dim, 2, False), False)


def sparse_lu(operators):
    return Factored(operators, *Structure(operators)._fill, False)


def family(matrices):
    return Operators.of([sparse.csr_array(m) for m in matrices], len(matrices[0]), True)


# Each case has the matrices, a function that builds the solver for them, and the rule.
SOLVERS = {
    "pairs": (blocks(), Pairs.find, PADE),
    "strips": (bands(43, 1, 0, 1), in_order(Strips), PADE),
    "banded": (bands(20, 2, 1, 2), banded, PADE),
    "sparse LU": (bands(20, 3, 1, 2), sparse_lu, PADE),
    "SuperLU": (bands(20, 3, 1, 2), SuperLU, PADE),
    "dense LU": (bands(12, 12, 12, 12), DenseLU, PADE),
    "stencil": (bands(133, 1, 0, 1), in_order(Stencil), ROUNDING),
    "segments": (bands(20, 3, 1, 2), Segments, ROUNDING),
    "dense series": (bands(12, 12, 12, 12), DenseSeries, ROUNDING),
    "pieces": (bands(3, 3, 3, 3), Pieces, ROUNDING),
}
FIRST_MEMBER = np.eye(3)[0][:, None, None]
# Each class has its matrices, and a mask for those of their entries that make up part A.
PARTS = {
    TwoBases: (bands(12, 12, 0, 0), FIRST_MEMBER),
    Dressed: (bands(12, 12, 1, 2), FIRST_MEMBER),
    Spins: (np.array([sparse.csr_array(m).toarray() for m in spin_terms(4)]), np.eye(16)),
}


def exponential(matrices, weights, rule=ROUNDING):
    """exp(−iK) or its (2, 2) Padé approximant, transposed so that it multiplies rows."""
    levels, vectors = np.linalg.eigh(np.tensordot(weights, matrices, 1))
    numerator = 1 - 0.5j * levels - levels**2 / 12
    values = numerator / numerator.conj() if rule is PADE else np.exp(-1j * levels)
    return (vectors * values @ vectors.conj().T).T


def unit_states(dim):
    """A state and an adjoint, of two columns each."""
    real, imag = np.random.default_rng(1).normal(size=(2, 2, 2, dim))
    return (real + 1j * imag) / np.sqrt(4 * dim)


def check_undo(owner, undo, product, weights, x, adjoint):
    """`product(weights)` is the dense matrix, and J is Re⟨adjoint, product·x⟩."""
    whole = product(weights)
    both = np.array([x @ whole, adjoint])
    if not owner.can_undo:
        with pytest.raises(NotImplementedError, match=owner.name):
            undo(both)
        return
    slopes, step = np.array(undo(both)), 1e-5
    assert both == pytest.approx(np.array([x, adjoint @ whole.conj().T]), abs=1e-12)
    assert slopes.shape == (*weights.shape[:-1], len(WANTED))
    for *stage, n in np.ndindex(slopes.shape):
        change = np.zeros_like(weights)
        change[*stage, WANTED[n]] = step
        difference = x @ (product(weights + change) - product(weights - change))
        quotient = np.vdot(adjoint, difference).real / (2 * step)
        assert slopes[*stage, n] == pytest.approx(quotient, abs=1e-8)


@pytest.mark.parametrize("size", [1, 30])  # The series cut the larger exponents into parts.
@pytest.mark.parametrize("case", SOLVERS)
def test_a_solver_against_dense_algebra(case, size):
    matrices, build, rule = SOLVERS[case]
    solver, dim = build(family(matrices)), matrices.shape[1]
    energies = ENERGIES * (rule is PADE)
    centred = matrices - energies[:, None, None] * np.eye(dim)
    weights, (x, adjoint) = size * np.random.default_rng(2).normal(size=(3, 3)), unit_states(dim)

    states, given = [x], x.copy()
    for row in weights:
        states.append(states[-1] @ exponential(centred, row, rule))
    frames = solver.run(given, Exponents(weights, weights @ energies, STOPS), rule)
    assert frames == pytest.approx(np.array(states)[STOPS], abs=1e-12)
    assert np.array_equal(given, x)

    def product(weights):
        factors = [exponential(centred, row, rule) for row in weights]
        return np.linalg.multi_dot(factors) * np.exp(-1j * (weights @ energies).sum())

    def undo(both):
        return solver.undo(both, weights, rule, WANTED, energies)

    check_undo(solver, undo, product, weights, x, adjoint)


@pytest.mark.parametrize("kind", PARTS)
def test_parts_against_dense_algebra(kind):
    matrices, mask = PARTS[kind]
    parts, members = kind.of(family(matrices)), (matrices * mask, matrices * (1 - mask))
    weights = np.random.default_rng(2).normal(size=(2, 3, len(matrices))) / 3
    x, adjoint = unit_states(matrices.shape[1])

    def product(weights):
        stages = (map(exponential, members, pair) for pair in zip(*weights, strict=True))
        return np.linalg.multi_dot([factor for stage in stages for factor in stage])

    frames = parts.run(x, *weights, STOPS, np.zeros((len(STOPS), len(matrices))))
    expected = [x @ product(weights[:, :stop]) for stop in STOPS]
    assert frames == pytest.approx(np.array(expected), abs=1e-12)
    check_undo(parts, lambda both: parts.undo(both, *weights, WANTED), product, weights, x, adjoint)


def test_layers_against_dense_algebra():
    """Their family has no stored entries, and B is a product: potential, motion, potential."""
    operators = qcm.SchrodingerND(
        axes={"x": (-2, 2, 4), "y": (-2, 2, 3)},
        surfaces=2,
        potential=[["x", "1j*y"], ["-1j*y", 0]],
        drives=[([[0, 1], [1, "x"]], "t")],
        vector_potential=("-y/2", "x/2"),
    )._system.operators
    first, second = (np.multiply.outer([1, 0], m.tocsr().toarray()) for _, m in operators._motions)
    potential = operators.stack() - first - second
    rng, (x, _) = np.random.default_rng(2), unit_states(24)
    a, b, states = rng.normal(size=(3, 2)) / 3, rng.normal(size=(3, 3)) / 3, [x]
    for in_a, (*in_b, imbalance) in zip(a, b, strict=True):
        inward, outward = np.outer([0.5 + imbalance, 0.5 - imbalance], in_b)
        factors = map(
            exponential, (first, potential, second, potential), (in_a, inward, in_b, outward)
        )
        states.append(np.linalg.multi_dot([states[-1], *factors]))
    frames = Layers.of(operators).run(x, a, b, STOPS, np.zeros((len(STOPS), 2)))
    assert frames == pytest.approx(np.array(states)[STOPS], abs=1e-12)


def test_no_solver_is_left_out():
    """A class counts if it derives from an interface, or if its `run` merely looks like one's."""
    classes = {
        kind
        for module in pkgutil.walk_packages(qcm.linalg.__path__, "qcm.linalg.")
        for _, kind in inspect.getmembers(importlib.import_module(module.name), inspect.isclass)
        if kind.__module__ == module.name
    }

    def opening(kind):
        return list(inspect.signature(kind.run).parameters)[:3] if hasattr(kind, "run") else []

    def implementations(base):
        found = {kind for kind in classes if base in kind.__mro__ or opening(kind) == opening(base)}
        assert all(base in kind.__mro__ for kind in found)
        return found - {base}

    covered = {type(build(family(matrices))) for matrices, build, _ in SOLVERS.values()}
    assert implementations(Solver) == covered
    assert implementations(Parts) == {*PARTS, Layers}
