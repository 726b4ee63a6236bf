"""The equations (iω − A)z = b for many frequencies at once.

One run of the Arnoldi process with a map K serves them all. K is either A, which needs only
products, or (σ − A)⁻¹ with a pole σ beside the frequencies, which needs LU factors and finds the
lines near them first.
"""

from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from qcm.arrays import EPS, Array, rows_of
from qcm.correlations.arnoldi import arnoldi
from qcm.correlations.factors import Solve, factor
from qcm.stationary.patterns import Pattern, narrow_order
from qcm.stationary.solver import Watcher, unwatched
from qcm.stationary.waiting import interruptibly

_LONGEST_CYCLE = 200  # steps with factors, after which two poles are cheaper than a larger basis
_PLAIN_CYCLE = 30  # steps without factors, where the basis is most of the work
_CHUNK = 4096  # frequencies that share a basis, which limits the memory for their polynomials
_POLE_DISTANCE = 0.25  # from the imaginary axis, as a fraction of the range of the frequencies
_NEAREST_POLE = 1e-7  # of ‖A‖, because σ = 0 would be singular
# Factors take the work N·w² for N unknowns in a band of half-width w, or somewhat less.
_CHEAP_FACTORS, _AFFORDABLE_FACTORS = 1e9, 1e11  # about half a second, and a minute
_PLANE = 3.5  # times √N: the band of one mode is narrower, and that of several modes or spins wider
# A step without factors takes about this work for each unknown, if factors are needed ten times.
_PRODUCT_WORK = 30
_TRIAL = 0.05  # of the budget of products, after which a pace too slow for that budget ends them
_MOST_PRODUCTS = 30_000
_DIVERGED = 1e8  # A residual that has grown by this factor has lost the digits that were wanted.


class Solutions(NamedTuple):
    """What is kept of z at each frequency."""

    values: Array  # the product of z with the row that reads it
    norms: Array  # ‖z‖, or an upper bound after restarts
    residuals: Array  # ‖b − (iω − A)z‖ in exact arithmetic
    roundings: Array  # what rounding adds to that. The transposed solves are rough, and omit it.

    @classmethod
    def zero(cls, count: int, size: float) -> Self:
        """Return z = 0, for a right side of this size."""
        return cls(np.zeros(count, complex), np.zeros(count), np.full(count, size), np.zeros(count))


class ShiftedSystems:
    """Solves with iω − A or its transpose, among the vectors that decay.

    A is a Liouvillian, scaled to a norm of about 1. It has the null vectors `steady` on its right
    and `trace` on its left, whose product is 1. On a part of ρ without populations both are zero.
    """

    def __init__(self, matrix: sparse.csr_array, steady: Array, trace: Array) -> None:
        self._matrix, self._steady, self._trace = matrix, steady + 0j, trace + 0j
        self._size = matrix.shape[0]
        self._band = narrow_order(Pattern(rows_of(matrix), matrix.indices), self._size)
        self._factor_work = self._size * float(self._band[1]) ** 2
        self._needs_factors = self._band[1] <= _PLANE * self._size**0.5
        # The size of the rounding error in each column of the matrix.
        squares = np.bincount(matrix.indices, np.abs(matrix.data) ** 2, self._size)
        self._entry_errors = EPS * np.sqrt(squares)
        self._factors: tuple[complex, Solve] | None = None
        self.products = self.solves = self.factorisations = 0  # the work so far

    def solve(
        self, omegas: Array, b: Array, row: Array, goals: Array, transposed: bool, watch: Watcher
    ) -> Solutions:
        """Solve at distinct rising frequencies, until each residual is below its goal if it can."""
        size = float(np.linalg.norm(b))
        found = Solutions.zero(len(omegas), 1.0)
        start, goals = b / size + 0j, goals / size
        pending = np.array_split(np.arange(len(omegas)), -(-len(omegas) // _CHUNK))
        finished = 0

        def tick(fraction: float) -> None:
            watch((finished + fraction * len(group)) / len(omegas))

        while pending:
            group = pending.pop()
            is_factored = self._needs_factors
            method = self._by_factors if is_factored else self._by_products
            some = method(omegas[group], start, row, goals[group], transposed, tick)
            is_better = some.residuals < found.residuals[group]
            for whole, part in zip(found, some, strict=True):
                whole[group[is_better]] = part[is_better]
            missed = group[found.residuals[group] > goals[group]]
            if len(missed) and not is_factored and self._factor_work <= _AFFORDABLE_FACTORS:
                self._needs_factors = True
                pending.append(missed)
            elif len(missed) and is_factored and len(group) > 1:
                # A pole converges faster for a narrower range, and at once for one frequency.
                pending += np.array_split(missed, min(2, len(missed)))
            else:
                missed = missed[:0]
            finished += len(group) - len(missed)
        return Solutions(*(size * each for each in found))

    def _null_vectors(self, transposed: bool) -> tuple[Array, Array]:
        return (self._trace, self._steady) if transposed else (self._steady, self._trace)

    def _by_products(
        self, omegas: Array, start: Array, row: Array, goals: Array, transposed: bool, tick: Watcher
    ) -> Solutions:
        """Use K = A, with restarts, for as long as factors would not have been cheaper."""
        matrix = sparse.csr_array(self._matrix.T) if transposed else self._matrix
        right, left = self._null_vectors(transposed)
        damping = float(np.abs(matrix.diagonal().real).mean())

        def step(v: Array) -> tuple[Array, float]:
            self.products += 1
            # The steady state is made to decay, so that rounding cannot excite a pole at ω = 0.
            image = blas.zaxpy(right, matrix @ v, a=-damping * (left @ v))
            return image, 0.0 if transposed else blas.dznrm2(self._entry_errors * v)

        found = Solutions.zero(len(omegas), 1.0)
        active, amplitudes = np.arange(len(omegas)), np.ones(len(omegas), complex)
        has_fallback, first = self._factor_work <= _AFFORDABLE_FACTORS, self.products
        budget = min(self._factor_work / (_PRODUCT_WORK * self._size), _MOST_PRODUCTS)
        while len(active) and (spent := (self.products - first) / budget) < 1:
            done = np.log(found.residuals.clip(goals, 1)) / np.log(goals)
            if has_fallback and spent > _TRIAL and done.min() < spent / 2:
                break
            tick(float(done.mean()))
            sizes = np.abs(amplitudes)
            wanted = 1j * omegas[active], goals[active] / sizes
            cycle = arnoldi(step, start, *wanted, _PLAIN_CYCLE, unwatched)
            found.values[active] += amplitudes * (cycle.basis[:-1] @ row @ cycle.weights)
            found.norms[active] += sizes * np.linalg.norm(cycle.weights, axis=0)
            found.roundings[active] = np.hypot(found.roundings[active], sizes * cycle.roundings)
            start, amplitudes = cycle.basis[-1], amplitudes * cycle.residuals
            found.residuals[active] = sizes = np.abs(amplitudes)
            is_open = (sizes > goals[active]) & (sizes < _DIVERGED) & start.any()
            active, amplitudes = active[is_open], amplitudes[is_open]
        return found

    def _by_factors(
        self, omegas: Array, start: Array, row: Array, goals: Array, transposed: bool, tick: Watcher
    ) -> Solutions:
        """Use K = (σ − A)⁻¹. Then (iω − A)⁻¹ = sK(s − K)⁻¹, where s = 1/(σ − iω)."""
        low, high = omegas[[0, -1]].clip(-1, 1)  # There is no line beyond ‖A‖.
        pole = max(_POLE_DISTANCE * (high - low), _NEAREST_POLE) + 0.5j * (low + high)
        solve = self._factored(pole, tick)
        right, left = self._null_vectors(transposed)

        def step(v: Array) -> tuple[Array, float]:
            self.solves += 1
            w, rounding = solve(v, transposed), 0.0
            if not transposed:
                # The residual shows the error of the factors, but not the rounding of A itself.
                residual = blas.dznrm2(pole * w - self._matrix @ w - v)
                rounding = residual + blas.dznrm2(self._entry_errors * w) + EPS
            return blas.zaxpy(right, w, a=-(left @ w)), rounding

        s = 1 / (pole - 1j * omegas)
        cycle = arnoldi(step, start, s, goals, _LONGEST_CYCLE, tick)
        images = s * cycle.weights  # This becomes K(s − K)⁻¹e₁, but for the small last entry.
        images[0] -= 1
        values = s * (cycle.basis @ row @ cycle.hessenberg @ cycle.weights)
        norms = np.abs(s) * np.hypot(np.linalg.norm(images, axis=0), np.abs(cycle.residuals))
        roundings = np.abs(s) * cycle.roundings + EPS * norms / np.abs(s)
        return Solutions(values, norms, np.abs(cycle.residuals), roundings)

    def _factored(self, pole: complex, tick: Watcher) -> Solve:
        """Return the solver for σ − A. The last one is kept, for the transposed equations."""
        if self._factors is None or self._factors[0] != pole:
            self._factors, compute = None, partial(factor, self._matrix, pole, self._band)
            is_long = self._factor_work > _CHEAP_FACTORS
            self._factors = pole, interruptibly(compute, tick) if is_long else compute()
            self.factorisations += 1
        return self._factors[1]
