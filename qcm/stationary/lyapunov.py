"""The Lyapunov equation σX − GX − XG† = Y, which is the master equation without its jumps.

It takes O(n³) work, whereas the whole equation takes up to O(n⁶). That makes it a preconditioner.
"""

import numpy as np
from scipy import linalg

from qcm.arrays import Array

# The eigenvectors of G enter twice on each side, so they lose the square of their condition number.
# Below these condition numbers, a few digits are left in single and in double precision.
_SINGLE_UP_TO, _DOUBLE_UP_TO = 3e2, 1e6
_BLOCK = 32  # LAPACK's triangular solver uses no matrix products, so it gets only small blocks.


class Lyapunov:
    """Solves in the eigenbasis of G, or in its Schur basis if that is too ill-conditioned."""

    def __init__(self, generator: Array) -> None:
        self._scale = float(np.abs(generator).max()) or 1.0  # for the range of single precision
        generator = generator / self._scale
        self._triangle: Array | None = None
        values, vectors = np.linalg.eig(generator)
        try:
            inverse = np.linalg.inv(vectors)
            with np.errstate(over="ignore"):
                condition = np.linalg.norm(inverse, axis=1).max()  # of the worst eigenvalue
        except np.linalg.LinAlgError:
            condition = np.inf
        if not condition <= _DOUBLE_UP_TO:
            self._triangle, vectors = linalg.schur(generator, "complex")
            inverse = vectors.conj().T
        self._dtype = np.complex64 if condition <= _SINGLE_UP_TO else np.complex128
        self._rates = -np.add.outer(values, values.conj())
        self._into, self._back = (
            (basis.astype(self._dtype), basis.conj().T.astype(self._dtype))
            for basis in (inverse, vectors)
        )
        self._shift, self._times = np.nan, self._rates

    def solve(self, y: Array, shift: float) -> Array:
        shift /= self._scale
        x = self._into[0] @ y.astype(self._dtype) @ self._into[1]
        if self._triangle is None:
            if shift != self._shift:
                self._shift, self._times = shift, (1 / (shift + self._rates)).astype(self._dtype)
            x *= self._times
        else:
            triangle = shift / 2 * np.eye(len(y)) - self._triangle
            _solve_triangular(triangle, triangle, x)
        return np.multiply(self._back[0] @ x @ self._back[1], 1 / self._scale, dtype=complex)


def _solve_triangular(a: Array, b: Array, y: Array) -> None:
    """Overwrite Y with the solution of AX + XB† = Y for upper triangular A and B, by halving."""
    if max(y.shape) <= _BLOCK:
        x, scale, _ = linalg.lapack.ztrsyl(a, b, y, tranb="C")
        y[:] = x / scale
    elif len(a) >= len(b):
        k = len(a) // 2
        _solve_triangular(a[k:, k:], b, y[k:])
        y[:k] -= a[:k, k:] @ y[k:]
        _solve_triangular(a[:k, :k], b, y[:k])
    else:
        k = len(b) // 2
        _solve_triangular(a, b[k:, k:], y[:, k:])
        y[:, :k] -= y[:, k:] @ b[:k, k:].conj().T
        _solve_triangular(a, b[:k, :k], y[:, :k])
