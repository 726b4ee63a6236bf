"""Norms of stacks of states.

Step control needs a norm for every frame, and a singular value decomposition of each could cost
more than the steps. These functions take a whole stack at once, and estimate large 2-norms.
"""

from functools import lru_cache

import numpy as np

from qcm.arrays import Array

_EXACT_UP_TO = 16  # rows or columns, up to which the eigenvalues of the Gram matrix are cheap
_FEW = 32  # entries in all, for which one call costs less than the several that a Gram matrix takes
_ITERATIONS = 12  # of the power method; an error estimate needs only the leading digit


def frobenius(stack: Array) -> Array:
    """The Frobenius norm over the last two axes of a complex array."""
    if stack.ndim == 2:
        return np.sqrt(np.vdot(stack, stack).real)
    flat = np.ascontiguousarray(stack).reshape(*stack.shape[:-2], -1).view(float)
    return np.sqrt(np.vecdot(flat, flat))


def spectral(stack: Array) -> Array:
    """Return the 2-norm over the last two axes.

    For large matrices it is estimated from below, by power iteration. The floors of 1e-300 keep a
    zero matrix from causing a division by zero.
    """
    if min(stack.shape[-2:]) == 1:
        return frobenius(stack)
    if stack.size <= _FEW and np.count_nonzero(np.isfinite(stack)) == stack.size:
        return np.linalg.svd(stack, compute_uv=False)[..., 0]
    if min(stack.shape[-2:]) <= _EXACT_UP_TO:
        wide = stack if stack.shape[-2] <= stack.shape[-1] else stack.mT
        size = np.maximum(np.abs(wide).max(axis=(-2, -1)), 1e-300)  # Squares could overflow.
        wide = wide / size[..., None, None]
        return size * np.sqrt(np.linalg.eigvalsh(wide @ wide.mT.conj())[..., -1])
    # With a unit Frobenius norm, the iterates can neither overflow nor vanish.
    size = np.maximum(frobenius(stack), 1e-300)
    unit = stack / size[..., None, None]
    v, adjoint = _first_guess(stack.shape[-1]), unit.mT.conj()
    for _ in range(_ITERATIONS):
        v = adjoint @ (u := unit @ v)
    return size * frobenius(v) / np.maximum(frobenius(u), 1e-300)


@lru_cache(8)
def _first_guess(length: int) -> Array:
    return np.random.default_rng(0).standard_normal((length, 1)) + 0j


def polished(unitary: Array) -> Array:
    """Bring a nearly unitary U closer to unitary, by one Newton–Schulz step U + U(I − U†U)/2.

    A matrix that is applied many times would otherwise change the norm alike at every use.
    """
    return unitary + unitary @ (np.eye(len(unitary)) - unitary.conj().T @ unitary) / 2
