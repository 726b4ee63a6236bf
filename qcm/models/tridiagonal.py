"""A Hermitian tridiagonal H(t), from vectors."""

from functools import cached_property
from typing import Any

import numpy as np
from pydantic import ValidationInfo, field_validator
from scipy import sparse

from qcm.arrays import Array, vector
from qcm.coefficients.base import Conjugate
from qcm.equations.system import System
from qcm.equations.terms import ONE, Term, Varying, read_coefficient
from qcm.models.base import QuantumModel
from qcm.models.poles import strength_of, warn_of_poles, warn_of_wells


class Tridiagonal(QuantumModel):
    """H(t) from its diagonal and its upper off-diagonal; the lower one is the conjugate. ħ = 1.

    Args:
        diagonal: [d0, (d1, f), ...] for d0 + f(t)·d1 + …, with real vectors of length dim.
        off_diagonal: the same for H[k, k + 1], with vectors of length dim − 1. Both the vectors
            and the coefficients may be complex.
    """

    diagonal: tuple[Any, ...] = ()
    off_diagonal: tuple[Any, ...] = ()

    @field_validator("diagonal", "off_diagonal", mode="before")
    @classmethod
    def _read(cls, given: Any, info: ValidationInfo) -> tuple[Any, ...]:
        if not isinstance(given, list | tuple) or (given and all(map(np.isscalar, given))):
            given = [given]  # One bare vector.
        terms = []
        for k, term in enumerate(given):
            label = f"{info.field_name} term {k}"
            is_pair = isinstance(term, list | tuple) and len(term) == 2 and not np.isscalar(term[0])
            values, coefficient = term if is_pair else (term, ONE)
            terms.append((vector(values, label), read_coefficient(coefficient, label)))
        return tuple(terms)

    @cached_property
    def dim(self) -> int:
        """The number of components of a state."""
        return len(self.diagonal[0][0]) if self.diagonal else len(self.off_diagonal[0][0]) + 1

    def _check(self) -> None:
        if not (self.diagonal or self.off_diagonal) or not self.dim:
            raise ValueError("expected a vector in diagonal or off_diagonal, got none")
        for name, length in (("diagonal", self.dim), ("off_diagonal", self.dim - 1)):
            for k, (values, _) in enumerate(getattr(self, name)):
                if len(values) != length:
                    raise ValueError(
                        f"{name} term {k}: expected length {length} in a model of dimension "
                        f"{self.dim}, got {len(values)}"
                    )

    def _band(self, values: Array, offset: int) -> sparse.csr_array:
        return sparse.diags_array(values, offsets=offset, shape=(self.dim, self.dim), format="csr")

    def _terms(self) -> list[Term | Varying]:
        terms: list[Term | Varying] = [
            Term(f"diagonal term {k}", self._band(values, 0), coefficient)
            for k, (values, coefficient) in enumerate(self.diagonal)
        ]
        for k, (values, coefficient) in enumerate(self.off_diagonal):
            label = f"off_diagonal term {k}"
            upper, lower = self._band(values, 1), self._band(values.conj(), -1)
            if coefficient._traits().real:
                terms.append(Term(label, upper + lower, coefficient))
            else:
                terms += [
                    Term(label, upper, coefficient),
                    Term(label, lower, Conjugate(coefficient)),
                ]
        return terms

    def _lower(self) -> System:
        coupling = sum(abs(strength_of(f) * links).max(initial=0) for links, f in self.off_diagonal)
        for k, (values, coefficient) in enumerate(self.diagonal):
            label = f"diagonal term {k}"
            if not warn_of_poles(values.real, label) and coupling:
                warn_of_wells(strength_of(coefficient) * values.real, coupling, label)
        return System(self._terms(), self.dim)
