"""What all models share."""

from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import model_validator
from scipy import sparse

from qcm.arrays import Array, real_number
from qcm.frozen import Frozen
from qcm.models.eigen import eigenvector
from qcm.models.system import System
from qcm.models.terms import Term, Varying


class Model(Frozen):
    """A linear equation x' = A(t)x."""

    if TYPE_CHECKING:

        @property
        def dim(self) -> int: ...

    def _terms(self) -> list[Term | Varying]:
        raise NotImplementedError

    def _lower(self) -> System:
        raise NotImplementedError

    def _check(self) -> None:
        """Refuse fields that do not fit together."""

    @cached_property
    def _system(self) -> System:
        return self._lower()

    @model_validator(mode="after")
    def _validate(self) -> Self:
        self._check()
        _ = self._system
        return self

    def _sum(self, t: float) -> sparse.csr_array:
        t = real_number(t, "t")
        total = sparse.csr_array((self.dim, self.dim))
        for term in self._terms():
            if isinstance(term, Term):
                total = total + term.values(np.array([t]))[0] * term.matrix
            else:
                total = total + term.csr(t, self.dim)
        return sparse.csr_array(total)


class QuantumModel(Model):
    """A Schrödinger equation."""

    def _hbar(self) -> float:
        return 1.0

    def matrix(self, t: float) -> sparse.csr_array:
        """H(t), of shape (dim, dim)."""
        return self._sum(t)

    def generator(self, t: float) -> sparse.csr_array:
        """A(t) = −iH(t)/ħ, of shape (dim, dim)."""
        return self._sum(t) * (-1j / self._hbar())

    def eigenstate(self, n: int, t: float = 0) -> Array:
        """The n-th eigenvector of H(t), counting from 0 at the lowest energy; loss is left out.

        It has shape (dim,) and unit 2-norm, and its first large component is real and positive.
        """
        if not isinstance(n, int | np.integer) or not 0 <= n < self.dim:
            raise ValueError(f"n: expected a whole number from 0 to {self.dim - 1}, got {n!r}")
        matrix = self._sum(t)
        self._system.check(np.array([float(t)]))
        return eigenvector((matrix + matrix.conj().T) / 2, n)
