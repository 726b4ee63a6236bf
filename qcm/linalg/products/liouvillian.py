"""Lindblad generators as a family of matrices iℒⱼ, which act on ρ flattened in C order.

For n levels, a superoperator has n² rows, and may be too large to store. Products with it need only
the n × n matrices H and L, so this family keeps just those. It forms the superoperators when a
linear solve, or a series, asks for their entries.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from qcm.arrays import Array, SparseArray, require_memory, rows_of
from qcm.linalg.matrices.operators import NO_ENTRIES, Bounds, Operators
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.series.expansion import ROUNDING, products
from qcm.linalg.series.lindblad import LindbladKernel, Tableau
from qcm.linalg.solves.rational import Rational

# With this tableau a "step" of one stage returns the derivative ℒρ itself.
_SLOPE = Tableau(np.array([-0.5]), np.ones((1, 1)), np.zeros(1))
# This stands for a norm of zero, since callers recover weights by dividing by the norms.
_NO_NORM = 1e-100


class Liouvillians(Operators):
    """ℒⱼρ = −i(Hⱼρ − ρHⱼ†) + Σ (LρL† − ½{L†L, ρ}), over the `jumps` (j, L) of member j.

    The weight of member 0 is always 1. That of any other may be negative, even if it has jumps.
    """

    hamiltonians: Operators
    jumps: Sequence[tuple[int, SparseArray]]

    def __init__(self, hamiltonians: Operators, jumps: Sequence[tuple[int, SparseArray]]) -> None:
        super().__init__(hamiltonians.dim**2, hamiltonians.count, *NO_ENTRIES, False)
        vars(self).update(hamiltonians=hamiltonians, jumps=jumps)

    def __add__(self, other: Operators) -> "Liouvillians":
        """Return this family with more Hamiltonians as further members."""
        return Liouvillians(self.hamiltonians + other, self.jumps)

    def first(self, count: int) -> "Liouvillians":
        return self.analysis.setdefault(
            ("first", count), Liouvillians(self.hamiltonians.first(count), self.jumps)
        )

    @cached_property
    def identity(self) -> int:
        return hash((self.hamiltonians.identity, id(self.jumps)))

    @cached_property
    def _decays(self) -> list[SparseArray]:
        """Σ L†L, for each member."""
        totals = [sparse.csr_array((self.hamiltonians.dim,) * 2)] * self.count
        for member, jump in self.jumps:
            totals[member] = totals[member] + jump.conj().T @ jump
        return totals

    @cached_property
    def _effective(self) -> list[SparseArray]:
        """H − (i/2)·Σ L†L, for each member."""
        return [
            h - 0.5j * d for h, d in zip(self.hamiltonians.matrices(), self._decays, strict=True)
        ]

    @cached_property
    def energies(self) -> Array:
        """The diagonal of H₀, centred on zero. Explicit steps use its interaction picture."""
        diagonal = self._effective[0].diagonal().real
        return diagonal - (diagonal.max() + diagonal.min()) / 2

    @cached_property
    def _in_frame(self) -> list[SparseArray]:
        """The effective Hamiltonians, without the diagonal that the interaction picture removes."""
        remainder = self._effective[0] - sparse.diags_array(self._effective[0].diagonal().real)
        return [sparse.csr_array(remainder), *self._effective[1:]]

    @cached_property
    def kernel(self) -> LindbladKernel:
        """The kernel that takes explicit steps of ρ."""
        return LindbladKernel([-1j * m for m in self._in_frame], self.jumps, self.energies)

    @cached_property
    def adjoint_kernel(self) -> LindbladKernel:
        """The kernel for the adjoint equation λ' = G†λ + λG + Σ L†λL, with G = −iH − ½Σ L†L."""
        generators = [sparse.csr_array(1j * m.conj().T) for m in self._in_frame]
        jumps = [(j, sparse.csr_array(jump.conj().T)) for j, jump in self.jumps]
        return LindbladKernel(generators, jumps, self.energies)

    @cached_property
    def frame_rates(self) -> Array:
        """The rates that limit an explicit step in the interaction picture, as (2, members).

        Row 0 estimates each member's spectral radius. Row 1 is the highest frequency at which its
        entries oscillate in that picture.
        """
        rates = np.zeros((2, self.count))
        rates[0] = 2 * Operators.of(self._in_frame, self.hamiltonians.dim, False).bounds.radius

        def gaps(matrix: SparseArray) -> Array:
            row, col = matrix.nonzero()
            return self.energies[row] - self.energies[col]

        rates[1] = [np.abs(gaps(matrix)).max(initial=0) for matrix in self._in_frame]
        for member, jump in self.jumps:  # A phase that all entries share cancels in LρL†.
            rates[1, member] = max(rates[1, member], np.ptp(gaps(jump)) if jump.nnz else 0)
        return rates

    @cached_property
    def bounds(self) -> Bounds:
        """Bounds on each member.

        The gains hold in the trace norm, which jumps can raise only at a negative weight.
        """
        _, radius, low, high = self.hamiltonians.bounds
        decay = np.array([abs(matrix).sum(axis=1).max() for matrix in self._decays])
        return Bounds(0 * radius, 2 * (radius + decay), 2 * (low - decay), 2 * high)

    @cached_property
    def norms(self) -> Array:
        """Bounds on the norms, kept above zero.

        A member can vanish: there may be no constant term, and a multiple of I in H has no effect.
        """
        return np.maximum(self.bounds.radius, _NO_NORM)

    @cached_property
    def frequencies(self) -> Array:
        return self.hamiltonians.frequencies

    @cached_property
    def skew_coupling(self) -> Array:
        return 2 * self.hamiltonians.skew_coupling

    @cached_property
    def formed(self) -> Operators:
        """The superoperators, with their entries stored."""
        return self._some(tuple(range(self.count)))

    def _some(self, members: tuple[int, ...]) -> Operators:
        return self.on_entries(members, None)

    def on_levels(self, levels: Array) -> "Liouvillians":
        """Return the family on these rising levels, which it must not lead out of."""
        jumps = [(j, jump[levels][:, levels]) for j, jump in self.jumps]
        return Liouvillians(self.hamiltonians.on_rows(levels), [(j, m) for j, m in jumps if m.nnz])

    def on_entries(self, members: tuple[int, ...], entries: Array | None) -> Operators:
        """Form the superoperators of some members, on these rising entries of ρ or on all.

        They must not lead out of those entries.
        """
        dim, h = self.hamiltonians.dim, self.hamiltonians
        entries = np.arange(self.dim) if entries is None else entries
        place, is_used = np.full(self.dim, -1), np.zeros(dim, bool)
        place[entries] = np.arange(len(entries))
        is_used[entries // dim] = is_used[entries % dim] = True
        one = (levels := is_used.nonzero()[0]), levels, np.ones(len(levels))
        # Each is (member, factor, A, B) for factor·AρB†, with the matrices as (rows, columns,
        # values).
        products = []
        for k, member in enumerate(members):
            own = h.term == member
            parts = [(h.row[own], h.col[own], h.value[own])]
            for jump in (jump for j, jump in self.jumps if j == member):
                parts.append(_decay_entries(jump))
                whole = _leaving(is_used, rows_of(jump), jump.indices, jump.data)
                products.append((k, 1j, whole, whole))
            effective = _leaving(is_used, *map(np.concatenate, zip(*parts, strict=True)))
            products += [(k, 1, effective, one), (k, -1, one, effective)]
        size = sum(len(a[0]) * len(b[0]) for _, _, a, b in products)
        require_memory(200.0 * size, "the Lindblad superoperator", 'use method="auto"')
        keys, values = [np.zeros(0, np.intp)], [np.zeros(0, complex)]
        for k, factor, a, b in products:
            row, col = (place[a[side][:, None] * dim + b[side]] for side in (0, 1))
            keys.append(((k * len(entries) + row) * len(entries) + col)[col >= 0])
            values.append((factor * a[2][:, None] * b[2].conj())[col >= 0])
        return Operators.of_sum(
            np.concatenate(keys), np.concatenate(values), len(entries), len(members)
        )

    def matrix(self, weights: Array) -> SparseArray:
        return self.formed.matrix(weights)

    def stack(self) -> Array:
        return self.formed.stack()

    def apply(self, weights: Array, offset: float, x: Array) -> Array:
        once = np.ones(1, np.intp)
        slope = self.kernel.run(x, weights[None, None] + 0.0, np.zeros(1), once, _SLOPE)[0][0]
        gaps = np.subtract.outer(self.energies, self.energies).ravel()
        return 1j * slope + (weights[0] * gaps - offset) * x

    def survey(self, x: Array) -> tuple[Array, Array]:
        """As `Operators.survey`, but with zero means: subtracting one would change the trace."""
        return np.zeros(self.count), self.formed.survey(x)[1] if self.has_solved else self.norms

    @property
    def has_solved(self) -> bool:
        """Whether the superoperators have been formed."""
        return "formed" in vars(self)


def _leaving(is_used: Array, rows: Array, cols: Array, values: Array) -> tuple[Array, Array, Array]:
    """Return the entries whose columns are used."""
    kept = is_used[cols]
    return rows[kept].astype(np.intp), cols[kept].astype(np.intp), values[kept]


def _decay_entries(jump: SparseArray) -> tuple[Array, Array, Array]:
    """Return the entries of −(i/2)·L†L, which may repeat."""
    if jump.nnz == np.count_nonzero(jump.indptr[1:] - jump.indptr[:-1]):  # No row has two entries.
        return jump.indices, jump.indices, -0.5j * np.abs(jump.data) ** 2
    decay = (jump.conj().T @ jump).tocoo()
    return decay.row, decay.col, -0.5j * decay.data


class LiouvilleExponentials(Exponentials):
    """Estimates costs from the n × n matrices, and forms the superoperators only to run."""

    operators: Liouvillians
    is_chain = False

    @cached_property
    def with_entries(self) -> Exponentials:
        return Exponentials(self.operators.formed, self.columns)

    @cached_property
    def _width(self) -> int:
        """An estimate of the bandwidth of the superoperators."""
        matrices = [*self.operators.hamiltonians.matrices(), *(m for _, m in self.operators.jumps)]
        reach = max(np.abs(np.subtract(*m.nonzero())).max(initial=0) for m in matrices)
        return min(int(reach + 1) * self.operators.hamiltonians.dim, self.operators.dim)

    def solve_cost(self) -> float:
        """Estimate a solve from the bandwidth alone, so as not to form what may be huge."""
        dim, width = self.operators.dim, self._width
        # The factorisation is a banded LU or, if that is cheaper, a sparse one. The sparse factors
        # are taken to have at most about 100 entries a row.
        factor = min(dim * (10 + width**2 / 4), 1e5 + 8.0 * width**3)
        return factor + self.columns * dim * (10 + 2 * min(width, 100))

    def cost(self, rational: Rational | None, size: float, reused: bool = False) -> float:
        if rational is None:
            entries = self.operators.dim * self.operators.kernel.passes
            return 150 + products(size, hermitian=False) * self.columns * entries / 2
        # With factors that are reused, about a fifth of the cost remains.
        return len(rational) * self.solve_cost() * (0.2 if reused else 1)

    def energies(self, x: Array, rational: Rational | None) -> Array:
        return np.zeros(self.operators.count)

    def run(
        self,
        x: Array,
        weights: Array,
        stops: Array,
        rational: Rational | None,
        centred: bool = False,
        cut: float = ROUNDING,
    ) -> Array:
        frames = self.with_entries.run(x, weights, stops, rational, False, cut)
        self.solver_name = self.with_entries.solver_name
        return frames

    def filter(self, x: Array, weights: Array, offset: float, rational: Rational) -> Array:
        return self.with_entries.filter(x, weights, offset, rational)
