"""Flexible GMRES (Saad, SIAM J. Sci. Comput. 14, 461, 1993), for complex vectors.

SciPy's GMRES does not serve here. The residual that is wanted depends on the size of the solution,
which is known only on the way, and a preconditioner in single precision is not exactly linear.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, solve_triangular

from qcm.arrays import EPS, Array
from qcm.stationary.solver import Watcher

Map = Callable[[Array], Array]

_BASIS_BYTES = 2**30  # A restart loses what is known of the slow modes, so the basis is generous.
_SHORTEST_CYCLE, _LONGEST_CYCLE = 20, 300  # iterations between restarts
_MOST_CYCLES = 30
_STALLED = 0.5  # A cycle that leaves this much of the residual has made no useful progress.
_CANCELLED = 0.1  # If this little of a vector is left, it is orthogonalised a second time.


class Outcome(NamedTuple):
    x: Array
    residual: Array  # b − Ax, computed anew from x
    iterations: int
    # The smallest singular value of the preconditioned A on the Krylov spaces, if it was asked for.
    least_gain: float


def cycle_length(size: int) -> int:
    return min(max(_BASIS_BYTES // (32 * size), _SHORTEST_CYCLE), _LONGEST_CYCLE, size)


def work_bytes(size: int) -> float:
    """Return the memory that a solve for this many unknowns may take."""
    return 32.0 * size * (cycle_length(size) + 8)


def gmres(
    apply: Map,
    precondition: Map,
    b: Array,
    target: Callable[[Array], float],
    watch: Watcher,
    with_gain: bool = False,
) -> Outcome:
    """Solve Ax = b until the norm of the residual is below `target(x)`, or stops falling."""
    x, residual, iterations, least_gain = np.zeros_like(b), b, 0, math.inf
    first = size = float(np.linalg.norm(b))
    for _ in range(_MOST_CYCLES):
        if size <= (goal := target(x)):
            break
        cycle = _Cycle(apply, precondition, residual, size)
        # Below the rounding of this cycle, its estimate of the residual is fiction.
        while cycle.residual > max(goal, EPS * size) and not cycle.is_full:
            cycle.extend()
            watch(math.log(first / max(cycle.residual, goal)) / math.log(max(first / goal, 2)))
            if cycle.residual <= goal:
                goal = target(x + cycle.step())
        iterations += cycle.length
        if with_gain:
            least_gain = min(least_gain, cycle.least_gain())
        better = x + cycle.step()
        del cycle  # The next one needs its memory.
        remainder, previous = b - apply(better), size
        if (left := float(np.linalg.norm(remainder))) < size:
            x, residual, size = better, remainder, left
        if size > _STALLED * previous:
            break
    return Outcome(x, residual, iterations, least_gain)


class _Cycle:
    """The Arnoldi process from one residual, with the QR factors of its Hessenberg matrix."""

    def __init__(self, apply: Map, precondition: Map, residual: Array, size: float) -> None:
        self._apply, self._precondition = apply, precondition
        most = cycle_length(len(residual))
        self._basis = np.empty((most + 1, len(residual)), complex)
        self._directions = np.empty((most, len(residual)), complex)
        self._basis[0] = residual / size
        self._triangle = np.zeros((most, most), complex)
        self._rotations: list[tuple[complex, float]] = []
        self._projected: list[complex] = [size]  # the rotated right side
        self.length, self.residual, self.is_full = 0, size, False

    def extend(self) -> None:
        k = self.length
        self._directions[k] = self._precondition(self._basis[k])
        # The preconditioned matrix is close to I. Taking that out first avoids most cancellation.
        vector = self._apply(self._directions[k]) - self._basis[k]
        basis, column = self._basis[: k + 1].T, np.zeros(k + 1, complex)
        height = blas.dznrm2(vector)
        for _ in range(2):
            overlaps = blas.zgemv(1, basis, vector, trans=2)
            vector = blas.zgemv(-1, basis, overlaps, 1, vector, overwrite_y=True)
            column += overlaps
            before, height = height, blas.dznrm2(vector)
            if height > _CANCELLED * before:
                break
        column[k] += 1
        entries = column.tolist()
        for j, (c, s) in enumerate(self._rotations):
            upper, lower = entries[j : j + 2]
            entries[j : j + 2] = c.conjugate() * upper + s * lower, c * lower - s * upper
        if not (radius := math.hypot(abs(entries[k]), height)) > 0:  # A is singular here.
            self.is_full = True
            return
        c, s, entries[k] = entries[k] / radius, height / radius, radius
        self._rotations.append((c, s))
        self._triangle[: k + 1, k] = entries
        self._projected[k:] = c.conjugate() * self._projected[k], -s * self._projected[k]
        self.length, self.residual = k + 1, abs(self._projected[-1])
        self.is_full = self.length == len(self._directions) or not height
        if height:
            np.multiply(vector, 1 / height, out=self._basis[k + 1])

    def step(self) -> Array:
        """Return the combination of the directions that leaves the least residual."""
        k = self.length
        weights = solve_triangular(self._triangle[:k, :k], np.array(self._projected[:k], complex))
        return weights @ self._directions[:k]

    def least_gain(self) -> float:
        k = self.length
        return float(np.linalg.svd(self._triangle[:k, :k], compute_uv=False).min(initial=math.inf))
