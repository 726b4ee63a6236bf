"""The check that H(t) keeps the form J: H*J = JH. For J = I it says that H is Hermitian.

Only the sum must pass, so the check runs at each time at which the coefficients are evaluated.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from qcm.arrays import Array, Matrix, SparseArray

_ROUNDING = 1e-13  # relative to the matrix: an operator's own asymmetry
_CANCELLATION = 1e-11  # relative to the parts that must cancel: two ways to compute one phase
_SINGLE = 1e-5  # what a few products in single precision leave, or numbers of six digits


class NotHermitianError(ValueError):
    """A Hamiltonian that was declared Hermitian is not."""


def _size(matrix: Matrix) -> float:
    """Return the Frobenius norm, also where the squares of the entries overflow."""
    entries = np.asarray(matrix.data if sparse.issparse(matrix) else matrix)
    size = math.sqrt(np.vdot(entries, entries).real)
    return size if math.isfinite(size) else float(np.hypot.reduce(np.abs(entries).ravel()))


class Conservation:
    """For Σ gⱼ(t)·matricesⱼ with real g."""

    def __init__(
        self, matrices: Sequence[Matrix], labels: Sequence[str], form: SparseArray | None
    ) -> None:
        self._matrices, self._labels, self._form = matrices, labels, form
        self._defects = [self._defect(matrix) for matrix in matrices]
        self._sizes = np.array([self._scale(matrix) for matrix in matrices])
        defects = np.array([_size(defect) for defect in self._defects])
        self.faulty = np.flatnonzero(defects > _ROUNDING * self._sizes)
        self._allowed = _ROUNDING * self._sizes
        self._allowed[self.faulty] = _CANCELLATION * defects[self.faulty]

    def _defect(self, matrix: Matrix) -> Matrix:
        if self._form is None:
            return matrix.conj().T - matrix
        return matrix.conj().T @ self._form - self._form @ matrix

    def _scale(self, matrix: Matrix) -> float:
        return _size(matrix if self._form is None else self._form @ matrix)

    def _coarse_rounding(self, matrix: Matrix) -> float:
        """The defect that single precision could explain.

        It leaves no entry without a mirror image, as a weak term without its conjugate does.
        """
        matrix = sparse.csr_array(matrix)
        defect = _size(self._defect(matrix))
        lone = _size(matrix - matrix.multiply(matrix.T != 0))
        return _SINGLE * (
            defect if self._form is None and 2 * lone > defect else self._scale(matrix)
        )

    @cached_property
    def _form_norm(self) -> float:
        """A bound on the 2-norm of J."""
        if self._form is None:
            return 1.0
        return float(max(abs(self._form).sum(axis=axis).max() for axis in (0, 1)))

    @cached_property
    def _triangle(self) -> Array:
        """R with ‖Σ gⱼ·defectⱼ‖ = ‖Rg‖. A Gram matrix would lose half of the digits."""
        flat = [sparse.coo_array(self._defects[j]).reshape((1, -1)) for j in self.faulty]
        used = np.unique(np.concatenate([f.col for f in flat]))
        table = np.zeros((len(used), len(flat)), complex)
        for j, f in enumerate(flat):
            table[np.searchsorted(used, f.col), j] = f.data
        return np.asarray(np.linalg.qr(np.concatenate([table.real, table.imag]), mode="r"))

    def check(self, g: Array, t: Array | None, slack: float = 0.0) -> None:
        """g is (matrices, times). The sum may be off by `slack`, in the Frobenius norm."""
        if not len(self.faulty) or not (faulty := g[self.faulty]).any():
            return
        allowed = (self._allowed @ np.abs(g)).max()
        unit = max(allowed, 1.0)  # In this unit, the squares within the norm cannot overflow.
        defects = unit * np.linalg.norm(self._triangle / unit @ faulty, axis=0)
        failed = defects > allowed + 2 * slack * self._form_norm
        if failed.any():
            k = int(np.argmax(failed))
            labels = [self._labels[j] for j in self.faulty.tolist() if g[j, k]]
            self._refuse(labels, defects[k], g[:, k], None if t is None else t[k])

    def check_with(self, extra: Matrix, labels: Sequence[str], g: Array, t: float) -> None:
        """At one time, with a further matrix in the sum."""
        defect, size = self._defect(extra), self._scale(extra)
        for j in self.faulty[g[self.faulty] != 0]:
            defect = defect + g[j] * self._defects[j]
        if _size(defect) > _ROUNDING * size + self._allowed @ np.abs(g):
            self._refuse(labels, _size(defect), g, t, extra)

    def _refuse(
        self, labels: Sequence[str], defect: float, g: Array, t: float | None, *extra: Matrix
    ) -> None:
        size = self._sizes @ np.abs(g) + sum(map(self._scale, extra))
        suspects = [*(g[j] * self._matrices[j] for j in self.faulty.tolist()), *extra]
        is_rounding = defect <= sum(map(self._coarse_rounding, suspects))
        when = "" if t is None else f" at t = {t:.12g}"
        sources = ", ".join(dict.fromkeys(labels))
        found = f"{when} (relative defect {defect / size:.2g}, from {sources})"
        rounding = (
            "if that is the rounding of single precision or of printed digits, "
            "build the terms in double precision"
        )
        if self._form is None:
            remedy = f"{rounding} or pass (H + H†)/2" if is_rounding else "add the conjugate term"
            raise NotHermitianError(
                f"the sum of the terms is not Hermitian{found}; {remedy}, "
                "or allow loss with Hamiltonian(terms=..., hermitian=False)"
            )
        raise ValueError(
            f"the sum of the terms does not satisfy A*J + JA = 0{found}; "
            f"{rounding if is_rounding else 'correct it'}, or pass form=None to claim no invariant"
        )
