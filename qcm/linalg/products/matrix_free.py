"""Families on a spectral grid, whose matrices are never stored.

The kinetic energy T on such a grid is a dense matrix, but fast transforms apply it cheaply. This
family has T as a `Spectral` part of its first member, and is otherwise diagonal. With no entries to
factorise, it offers series and splittings, but no rational maps.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from qcm.arrays import Array, SparseArray
from qcm.linalg.matrices.norms import frobenius
from qcm.linalg.matrices.operators import NO_ENTRIES, Bounds, Operators
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.series.expansion import ROUNDING, TAYLOR_REACH, products, series_name
from qcm.linalg.solves.rational import Rational
from qcm.linalg.transforms.spectral import Spectral

_BLOCK = 2**14  # points at a time, so that a product needs no temporary as large as the state


class MatrixFreeOperators(Operators):
    """A family that is known by its products with states. `mixed.py` has the second kind."""

    def multiplier(self, weights: Array, offset: float) -> Callable[[Array], Array]:
        """Return the function that multiplies a state by Σ wⱼHⱼ − offset·I."""
        raise NotImplementedError

    def product_cost(self, columns: int) -> float:
        """Return the nanoseconds for one call of that function."""
        raise NotImplementedError


class SpectralOperators(MatrixFreeOperators):
    """H₀ = T + diag(d₀), and Hⱼ = diag(dⱼ). `diagonals` is real unless there is loss."""

    kinetic: Spectral
    diagonals: Array

    def __init__(self, kinetic: Spectral, diagonals: Array) -> None:
        count, dim = diagonals.shape
        super().__init__(dim, count, *NO_ENTRIES, np.isrealobj(diagonals))
        vars(self).update(kinetic=kinetic, diagonals=diagonals)

    def __add__(self, other: Operators) -> "SpectralOperators":
        """Return this family with further members, which must be real and diagonal."""
        more = np.zeros((other.count, self.dim))
        more[other.term, other.row] = other.value.real
        return SpectralOperators(self.kinetic, np.concatenate([self.diagonals, more]))

    def first(self, count: int) -> "SpectralOperators":
        key = "first", count
        return self.analysis.setdefault(
            key, SpectralOperators(self.kinetic, self.diagonals[:count])
        )

    def _some(self, members: tuple[int, ...]) -> Operators:
        assert 0 not in members
        matrices = [sparse.diags_array(self.diagonals[j], format="csr") for j in members]
        return Operators.of(matrices, self.dim, self.hermitian)

    @cached_property
    def _adjoint(self) -> "SpectralOperators":
        return SpectralOperators(self.kinetic, self.diagonals.conj())

    @cached_property
    def identity(self) -> int:
        return hash((id(self.kinetic), self.diagonals.tobytes()))

    def matrix(self, weights: Array) -> SparseArray:
        diagonal = sparse.diags_array(weights @ self.diagonals + 0j)
        return sparse.csr_array(weights[0] * self.kinetic.tocsr() + diagonal)

    def stack(self) -> Array:
        return np.array([matrix.toarray() for matrix in self.matrices()])

    @cached_property
    def skew_coupling(self) -> Array:
        return np.zeros(self.count)

    @cached_property
    def bounds(self) -> Bounds:
        low, high = self.diagonals.real.min(axis=1), self.diagonals.real.max(axis=1)
        low[0] += sum(values.min() for values in self.kinetic.values)
        high[0] += sum(values.max() for values in self.kinetic.values)
        gains = np.zeros((2, self.count))
        if not self.hermitian:
            gains[:] = self.diagonals.imag.min(axis=1), self.diagonals.imag.max(axis=1)
        return Bounds((low + high) / 2, (high - low) / 2 + np.abs(gains).max(axis=0), *gains)

    def apply(self, weights: Array, offset: float, x: Array) -> Array:
        if not weights[0]:
            return (weights @ self.diagonals - offset) * x
        out = self.kinetic.times(x)
        out *= weights[0]
        for start in range(0, self.dim, _BLOCK):
            some = slice(start, start + _BLOCK)
            out[..., some] += (weights @ self.diagonals[:, some] - offset) * x[..., some]
        return out

    def multiplier(self, weights: Array, offset: float) -> Callable[[Array], Array]:
        kinetic, diagonal = self.kinetic, weights @ self.diagonals - offset
        moved = kinetic.multiplier(weights[0] * kinetic.eigenvalues)

        def times(x: Array) -> Array:
            out = moved(x)
            out += diagonal * x
            return out

        return times

    def product_cost(self, columns: int) -> float:
        # A product is two transforms, Python's overhead, and a few passes over the points.
        return 2 * self.kinetic.cost(columns) + 8e3 + 3 * self.dim

    def survey(self, x: Array) -> tuple[Array, Array]:
        """As `Operators.survey`. An FFT's rounding scales with ‖T‖ however smooth the state is."""
        scale = float(frobenius(x)) ** 2 + 1e-300
        means = self.diagonals.real @ density(x)
        means[0] += self.kinetic.eigenvalues @ density(self.kinetic.transform(x))
        return means / scale, self.norms


def density(x: Array) -> Array:
    """Return |x|² at each point, summed over the columns."""
    parts = np.ascontiguousarray(x).view(float).reshape(*x.shape, 2)
    return np.einsum("cip,cip->i", parts, parts)


class SpectralExponentials(Exponentials):
    """Exact exponentials by Chebyshev's series, or by Taylor's for a family with loss.

    Taylor's series is too slow for a run to choose it. But a short run on a small grid takes exact
    exponentials by dense algebra, and a gradient must go through the same steps here.
    """

    operators: MatrixFreeOperators
    is_chain = False

    def undoer(self, rational: Rational | None, centred: bool) -> None:
        return None

    def cost(self, rational: Rational | None, size: float, reused: bool = False) -> float:
        count = products(size, self.operators.hermitian)
        return 3e4 + self.operators.product_cost(self.columns) * count

    def run(
        self,
        x: Array,
        weights: Array,
        stops: Array,
        rational: Rational | None,
        centred: bool = False,
        cut: float = ROUNDING,
    ) -> Array:
        assert rational is None
        operators, self.solver_name = self.operators, f"{series_name(self.operators)}, spectral"
        series = _chebyshev if operators.hermitian else _taylor
        frames, done = np.empty((len(stops), *x.shape), complex), 0
        for k, row in enumerate(weights):
            centre = float(row @ operators.bounds.center)
            if radius := float(np.abs(row) @ operators.bounds.radius):
                twice = operators.multiplier(2 * row / radius, 2 * centre / radius)
                x = series(twice, x, radius, cut)
            x = x * np.exp(-1j * centre)
            if k + 1 == stops[done]:
                frames[done], done = x, done + 1
        return frames


def _taylor(twice: Callable[[Array], Array], x: Array, size: float, cut: float) -> Array:
    """Return exp(−i·size·M)x, where `twice` applies 2M and the numerical range of M is within 1."""
    norm = 2 * size  # A norm can be twice the radius of the numerical range.
    parts = math.ceil(norm / TAYLOR_REACH)
    for _ in range(parts):
        term, bound, order = x, 1.0, 0
        while bound > cut / parts:
            order += 1
            term = (-0.5j * size / parts / order) * twice(term)
            x, bound = x + term, bound * norm / parts / order
    return x


def _chebyshev(twice: Callable[[Array], Array], x: Array, size: float, cut: float) -> Array:
    """Return exp(−i·size·M)x, where `twice` applies 2M and ‖M‖ ≤ 1.

    The series, and the number of terms that it needs, are explained in `series/expansion`.
    """
    from scipy.special import jv

    orders = np.arange(int(size + 14 * size ** (1 / 3)) + 8)
    bessel = jv(orders, size)
    # J₀ + 2J₂ + 2J₄ + … = 1. Normalising by that sum removes the error that the values share.
    bessel /= 2 * bessel[::2].sum() - bessel[0]
    series = 2 * bessel * np.array([1, -1j, -1, 1j])[orders % 4]
    before, last = x, twice(x) / 2
    total = series[0] / 2 * before + series[1] * last
    for weight in series[2 : np.flatnonzero(np.abs(series) > cut)[-1] + 1]:
        following = twice(last)
        following -= before
        before, last = last, following
        total += weight * last
    return total
