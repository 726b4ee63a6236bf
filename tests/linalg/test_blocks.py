"""Long bands in blocks with halos, against SciPy's sparse solves of the whole matrix."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from qcm.linalg.matrices.operators import Exponents, Operators
from qcm.linalg.solves import banded, strips
from qcm.linalg.solves.banded import Band
from qcm.linalg.solves.blocks import Blocks
from qcm.linalg.solves.factored import Factored
from qcm.linalg.solves.rational import Rational
from qcm.schemes import pade

DIM, LONGEST = 5003, 2000
RULES = {"unitary": Rational(*pade.factors(2)), "damped": Rational(*pade.factors(3, damped=True))}


def members(width, kind):
    """Two matrices that do not commute: a random band, and a random diagonal."""
    rng, offsets = np.random.default_rng(width), range(1, width + 1)
    phases = [np.exp(1j * rng.normal(size=DIM - d)) if kind == "complex" else 1 for d in offsets]
    hops = [rng.uniform(0.5, 1, DIM - d) * phases[d - 1] / 4**d for d in offsets]
    upper, diagonal = sparse.diags_array(hops, offsets=offsets), rng.normal(size=DIM)
    if kind == "lossy":
        diagonal = diagonal - 0.1j * rng.uniform(-0.2, 1, DIM)
    lower = upper.conj().T * (0.8 if kind == "one-sided" else 1)
    return [sparse.csr_array(upper + lower), sparse.diags_array(diagonal, format="csr")]


def product_of(strength):
    rng = np.random.default_rng(0)
    return Exponents(rng.uniform(0.5, 1, (5, 2)) * strength, rng.normal(size=5), np.array([2, 5]))


def by_scipy(matrices, x, exponents, rational):
    states, identity = [x.T], sparse.eye_array(DIM)
    for k, (weights, offset) in enumerate(zip(exponents.weights, exponents.offsets, strict=True)):
        y, matrix = (
            states[-1],
            weights[0] * matrices[0] + weights[1] * matrices[1] - offset * identity,
        )
        for scale, shift, alpha, beta in zip(*rational.maps[:2], *rational.weights(k), strict=True):
            left = sparse.csc_array((1 + 1j * shift) * identity + 1j * scale * matrix)
            y = alpha * splu(left, "NATURAL").solve(y) + beta * y
        states.append(y)
    return np.array([states[k].T for k in exponents.stops])


@pytest.mark.parametrize(
    ("width", "kind", "columns", "rule"),
    [
        (1, "real", 1, "unitary"),
        (1, "complex", 2, "damped"),
        (1, "lossy", 1, "unitary"),
        (1, "one-sided", 1, "unitary"),
        (2, "real", 1, "unitary"),
        (2, "lossy", 9, "damped"),
        (2, "complex", 2, "unitary"),
        (5, "one-sided", 1, "unitary"),
    ],
)
@pytest.mark.parametrize(("strength", "in_blocks"), [(0.3, True), (3, False)])
def test_blocks_give_the_whole_solve(width, kind, columns, rule, strength, in_blocks, monkeypatch):
    longest = LONGEST * (2 if width > 2 else 1)
    monkeypatch.setattr(strips, "_LONGEST", longest)
    monkeypatch.setattr(banded, "_MOST_IN_LANES", longest * (2 * width + 1))
    rng, exponents = np.random.default_rng(1), product_of([strength**2, 1])
    place = rng.permutation(DIM) if kind == "complex" else np.arange(DIM)
    matrices = [matrix[place][:, place] for matrix in members(width, kind)]
    operators = Operators.of(matrices, DIM, kind in ("real", "complex"))
    if width == 1 and kind != "one-sided":
        solver = strips.Strips(operators, place)
    else:
        solver = Factored(operators, place, Band.of(DIM, width, False), columns > 4)
    assert bool(solver._blocks.layout(exponents, RULES[rule])) == in_blocks
    x = rng.normal(size=(columns, DIM)) + 1j * rng.normal(size=(columns, DIM))
    exact = by_scipy(matrices, x, exponents, RULES[rule])
    assert np.abs(solver.run(x, exponents, RULES[rule]) - exact).max() < 1e-14 * np.abs(exact).max()


@pytest.mark.parametrize(("width", "kind"), [(1, "real"), (1, "one-sided"), (2, "lossy")])
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("strength", [0.1, 2])
def test_the_reach_is_safe_and_not_wasteful(width, kind, rule, strength):
    matrices, exponents = members(width, kind), product_of([strength, 0.01])
    blocks = Blocks(Operators.of(matrices, DIM, kind == "real"), np.arange(DIM), LONGEST)
    frames = by_scipy(matrices, np.eye(1, DIM, DIM // 2) + 0j, exponents, RULES[rule])
    reached = np.abs(np.flatnonzero(np.abs(frames).max(axis=(0, 1)) > 1e-20) - DIM // 2).max()
    assert reached <= blocks.reach(exponents, RULES[rule]) <= 5 * reached
