"""What all models share."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import model_validator
from scipy import sparse

from qcm.arrays import Array, real_number
from qcm.coefficients.parameter import Parameter, by_name, replaced, require_known, revalued
from qcm.equations.equation import Equation
from qcm.equations.operands import as_state
from qcm.equations.spaces import Kets
from qcm.equations.system import System
from qcm.equations.terms import Term, Varying
from qcm.frozen import Frozen, cause_of, fields_of
from qcm.linalg.eigen.levels import eigenpairs
from qcm.models.summary import line_of, rows_of, title_of
from qcm.printing import brief, html_table, text_table


class Model(Frozen):
    """A linear equation x' = A(t)x."""

    if TYPE_CHECKING:

        @property
        def dim(self) -> int: ...

    @classmethod
    def model_construct(cls, _fields_set: set[str] | None = None, **values: object) -> Self:
        """As the constructor: a model cannot skip the validators, for they read its terms."""
        return cls(**values)

    def __str__(self) -> str:
        return f"{title_of(self)}\n{text_table(rows_of(self), indent='  ')}"

    def _repr_html_(self) -> str:
        return html_table(title_of(self), rows_of(self))

    def _terms(self) -> list[Term | Varying]:
        raise NotImplementedError

    def _lower(self) -> Equation:
        raise NotImplementedError

    def _check(self) -> None:
        """Refuse fields that do not fit together."""

    @cached_property
    def _system(self) -> Equation:
        return self._lower()

    @model_validator(mode="after")
    def _validate(self) -> Self:
        self._check()
        _ = self.parameters  # It lowers the model, and refuses a clash of names.
        return self

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Name → `Parameter`, for all that the coefficients hold."""
        return by_name(self._system.traits.parameters)

    def with_parameters(self, /, **values: object) -> Self:
        """A copy at other values of some parameters. It shares the analysis of H with this one."""
        require_known(values, known := self.parameters, "with_parameters")
        changed = {name: revalued(known[name], value) for name, value in values.items()}
        try:
            return self._with(changed)
        except ValueError as error:
            raise ValueError(f"at these values of {', '.join(values)}: {cause_of(error)}") from None

    def _with(self, parameters: Mapping[str, Parameter]) -> Self:
        twin = copy.copy(self)
        fields = replaced(fields_of(self), parameters)
        vars(twin).update(fields, _system=self._system.with_parameters(parameters))
        return twin

    @property
    def _conserves(self) -> bool:
        """Whether drift is a fault, rather than loss."""
        return self._system.conserved

    def _state(self, value: object) -> Array:
        """A vector, or a matrix of column states."""
        return as_state(value, self.dim)

    def _space(self, state: object) -> Kets:
        """Return the space of a run from this state, as the user gave it."""
        raise NotImplementedError

    def _identity(self) -> Array:
        """On the states that the model allows."""
        return np.eye(self.dim)

    def _sum(self, t: float, terms: list[Term | Varying] | None = None) -> sparse.csr_array:
        t = real_number(t, "t")
        total = sparse.csr_array((self.dim, self.dim))
        for term in terms or self._terms():
            if isinstance(term, Term):
                total = total + term.between_kicks.values(np.array([t]))[0] * term.matrix.tocsr()
            else:
                total = total + term.csr(t, self.dim)
        return sparse.csr_array(total)


brief.register(Model, line_of)


class QuantumModel(Model):
    """A Schrödinger equation."""

    if TYPE_CHECKING:
        _system: System

    def _space(self, state: object) -> Kets:
        return Kets(basis=self._system.basis)

    def _hbar(self) -> float:
        return 1.0

    def matrix(self, t: float) -> sparse.csr_array:
        """H(t), of shape (dim, dim)."""
        return self._sum(t)

    def generator(self, t: float) -> sparse.csr_array:
        """A(t) = −iH(t)/ħ, of shape (dim, dim)."""
        return self._sum(t) * (-1j / self._hbar())

    def eigenstates(self, count: int, t: float = 0) -> tuple[Array, Array]:
        """The lowest `count` levels of H(t), as (energies, vectors); loss is left out.

        The energies rise, and repeat for a degenerate level. The vectors are orthonormal columns,
        of shape (dim, count); column n is `eigenstate(n, t)`, whatever `count` is.
        """
        return self._eigenpairs(0, _whole(count, "count", 1, self.dim), t)

    def eigenstate(self, n: int, t: float = 0) -> Array:
        """The n-th eigenvector of H(t), counting from 0 at the lowest energy; loss is left out.

        It has shape (dim,) and unit 2-norm, and its first large component is real and positive.
        """
        n = _whole(n, "n", 0, self.dim - 1)
        return self._eigenpairs(n, n + 1, t)[1][:, 0]

    def _eigenpairs(self, first: int, stop: int, t: float) -> tuple[Array, Array]:
        return eigenpairs(self._hermitian_part(t), first, stop)

    def _hermitian_part(self, t: float) -> sparse.csr_array:
        matrix = self._sum(t)
        self._system.check(np.array([float(t)]))
        return (matrix + matrix.conj().T) / 2


def _whole(value: int, name: str, low: int, high: int) -> int:
    if not isinstance(value, int | np.integer) or not low <= value <= high:
        raise ValueError(f"{name}: expected a whole number from {low} to {high}, got {value!r}")
    return int(value)
