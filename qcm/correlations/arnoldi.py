"""The full orthogonalisation method for (s − K)z = b, at many shifts s at once.

A shift does not change a Krylov space, so one run of the Arnoldi process serves every s. After k
steps the residual is the next basis vector divided by pₖ(s), where the polynomials pₖ obey the
recurrence of the basis itself. So each shift has its own residual, and all can restart from the
same vector.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from qcm.arrays import EPS, Array
from qcm.stationary.solver import Watcher

# From a vector v to Kv, and to the size of the residual that rounding has left in that.
Step = Callable[[Array], tuple[Array, float]]

_BASIS_BYTES = 2**29
_BLOCK = 6  # steps between looks at the residuals, which lets them be a product of matrices
# Only about so many shifts are watched on the way, and all are checked at the end. The watched ones
# must beat their goals by a margin, so that their neighbours rarely fail that check.
_WATCHED, _MARGIN = 100, 2
_HUGE = 1e100  # A polynomial of this size is scaled down, so that the next block cannot overflow.
_CANCELLED = 0.1  # If this little of a vector is left, it is orthogonalised a second time.


class Cycle(NamedTuple):
    """The outcome of k steps with the basis V, for which KVₖ = Vₖ₊₁H."""

    basis: Array  # the k + 1 vectors, as rows
    hessenberg: Array  # H, of shape (k + 1, k)
    weights: Array  # (s − H)⁻¹e₁ for each s, of shape (k, shifts)
    residuals: Array  # the multiples of the last basis vector that are left
    roundings: Array  # the norms of what rounding adds to those


def arnoldi(step: Step, start: Array, s: Array, goals: Array, most: int, watch: Watcher) -> Cycle:
    """Solve for the unit vector `start`, until each residual is below its goal or `most` steps."""
    most = max(min(most, len(start), _BASIS_BYTES // (16 * len(start))), 1)
    basis, h = np.empty((most + 1, len(start)), complex), np.zeros((most + 1, most), complex)
    basis[0], roundings = start, np.empty(most)

    def outcome(k: int) -> Cycle:
        weights = _solve_hessenberg(h[:k, :k], s)
        noise = np.sqrt(roundings[:k] ** 2 @ np.abs(weights) ** 2)
        return Cycle(basis[: k + 1], h[: k + 1, :k], weights, h[k, k - 1] * weights[-1], noise)

    watched, polynomials, known = _sample(np.arange(len(s)), most)
    for k in range(1, most + 1):
        vector, roundings[k - 1] = step(basis[k - 1])
        if not _extend(basis[: k + 1], h[: k + 1, k - 1], vector) or k == most:
            break
        if k % _BLOCK:
            continue
        for first in range(known, k, _BLOCK):
            sizes = _recur(h, s[watched], polynomials, first, known := first + _BLOCK)
        has_converged = sizes * goals[watched] >= _MARGIN
        watch(float(has_converged.mean()))
        if has_converged.all():
            cycle = outcome(k)
            if not len(missed := np.flatnonzero(np.abs(cycle.residuals) > goals)):
                return cycle
            watched, polynomials, known = _sample(missed, most)
    return outcome(k)


def _sample(shifts: Array, most: int) -> tuple[Array, Array, int]:
    """Return the shifts to watch among these, their polynomials, and the degree known so far."""
    watched = np.append(shifts[: -1 : 1 + len(shifts) // _WATCHED], shifts[-1])
    return watched, np.ones((most + 1, len(watched)), complex), 0


def _extend(basis: Array, column: Array, vector: Array) -> bool:
    """Fill the last row of the basis and a column of H. Return False if the space has closed."""
    known = basis[:-1].T
    size = height = blas.dznrm2(vector)
    for _ in range(2):
        overlaps = blas.zgemv(1, known, vector, trans=2)
        vector = blas.zgemv(-1, known, overlaps, 1, vector, overwrite_y=True)
        column[:-1] += overlaps
        before, height = height, blas.dznrm2(vector)
        if height > _CANCELLED * before:
            break
    is_new, column[-1] = height > EPS * size, height
    np.multiply(vector, 1 / height if is_new else 0, out=basis[-1])
    return is_new


def _recur(h: Array, s: Array, p: Array, first: int, stop: int) -> Array:
    """Continue p from the degree `first` to `stop`, by s·pₖ = Σⱼ Hⱼₖpⱼ. Return |p[stop]|."""
    older = h[:first, first:stop].T @ p[:first]
    for k, known in zip(range(first, stop), older, strict=True):
        known += h[first : k + 1, k] @ p[first : k + 1]
        np.multiply(s * p[k] - known, 1 / h[k + 1, k].real, out=p[k + 1])
    if (sizes := np.abs(p[stop])).max() > _HUGE:
        is_huge = sizes > _HUGE
        p[: stop + 1, is_huge] *= _HUGE**0.5 / sizes[is_huge]
    return sizes


def _solve_hessenberg(h: Array, s: Array) -> Array:
    """Return (s − H)⁻¹e₁ for each s, by Hyman's substitution upwards from the last entry.

    That is the recurrence of the polynomials again, for H reflected in its antidiagonal.
    """
    last, reflected = len(h) - 1, np.ascontiguousarray(h[::-1, ::-1].T)
    u = np.empty((len(h), len(s)), complex)
    u[0] = 1
    for first in range(0, last, _BLOCK):
        _recur(reflected, s, u, first, min(first + _BLOCK, last))
    top = s * u[last] - reflected[:, last] @ u
    # That vanishes only where s is an eigenvalue, which rounding leaves uncertain by this much.
    is_zero = top == 0
    top[is_zero] = EPS * np.abs(u[:, is_zero]).max(axis=0)
    return u[::-1] * (1 / top)
