"""Models given as a list of terms."""

import math
from functools import cached_property
from typing import Any

from pydantic import field_validator, model_validator
from scipy import sparse

from qcm.equations.operands import Dims, as_dims, as_operator, dims_of, is_complex
from qcm.equations.spaces import Kets, RealFrames
from qcm.equations.system import System
from qcm.equations.terms import Term, Varying, label_terms, read_terms
from qcm.models.base import Model, QuantumModel


def _dimension(terms: tuple[Any, ...]) -> int | None:
    return next((term[0].shape[0] for term in terms if not callable(term)), None)


def _first_sample(terms: tuple[Any, ...]) -> int:
    return int(Varying("term 0", terms[0]).at(0.0, None).shape[0])


def as_model(value: object) -> Model:
    """A model as it is; anything else as the terms of a `Hamiltonian`."""
    return value if isinstance(value, Model) else Hamiltonian(terms=value)


class Hamiltonian(QuantumModel):
    """H(t) = H₀ + f(t)·H₁ + …, with ħ = 1.

    Args:
        terms: [H0, (H1, f), ...]. An operator is a NumPy array, a SciPy sparse array or a Qobj; a
            coefficient is a number, an expression, a function of t, or a class such as `Gaussian`.
            A term may also be a function t → operator.
        dims: the sizes of the tensor factors, as (2, 3); by default those of any Qobj. If every
            term is a function and `dims` is not given, the first is called at t = 0 for its size.
        hermitian: the sum of the terms must be Hermitian, though each need not be. False allows
            loss and gain.
    """

    terms: tuple[Any, ...]
    dims: Dims | None = None
    hermitian: bool = True

    @model_validator(mode="before")
    @classmethod
    def _read(cls, fields: dict[str, Any]) -> dict[str, Any]:
        if "terms" not in fields:
            return fields
        terms, dims = read_terms(fields["terms"], as_dims(fields.get("dims")))
        if dims is None and _dimension(terms) is None:
            dims = (_first_sample(terms),)
            dims = dims_of(terms[0](0.0)) or dims
        return {**fields, "terms": terms, "dims": dims}

    @cached_property
    def dim(self) -> int:
        """The number of components of a state."""
        return _dimension(self.terms) or math.prod(self.dims or ())

    def _check(self) -> None:
        if self.dims and math.prod(self.dims) != self.dim:
            raise ValueError(
                f"dims {list(self.dims)} make a dimension of {math.prod(self.dims)}, "
                f"but the operators have {self.dim}"
            )

    def _terms(self) -> list[Term | Varying]:
        return label_terms(self.terms)

    def _lower(self) -> System:
        return System(self._terms(), self.dim, conserved=self.hermitian)


class LinearSystem(Model):
    """x' = A(t)x with A*J + JA = 0, so that x*Jx is constant. Real input gives real output.

    Args:
        terms: A as [A0, (A1, f), ...], in the forms that `Hamiltonian` takes.
        form: J: the identity for the orthogonal and unitary groups, [[0, I], [−I, 0]] for the
            symplectic group, diag(1, −1, −1, −1) for the Lorentz group. None claims no invariant.
    """

    terms: tuple[Any, ...]
    form: Any = None

    @field_validator("terms", mode="before")
    @classmethod
    def _read_terms(cls, terms: object) -> tuple[Any, ...]:
        return read_terms(terms, None)[0]

    @field_validator("form")
    @classmethod
    def _read_form(cls, form: Any) -> Any:
        return None if form is None else as_operator(form, "form")

    @cached_property
    def dim(self) -> int:
        """The number of components of a state."""
        stated = None if self.form is None else self.form.shape[0]
        return _dimension(self.terms) or stated or _first_sample(self.terms)

    def generator(self, t: float) -> sparse.csr_array:
        """A(t), of shape (dim, dim)."""
        return self._sum(t)

    def _space(self, state: object) -> Kets:
        return Kets(self.form) if is_complex(state) else RealFrames(self.form)

    def _check(self) -> None:
        if self.form is None:
            return
        from scipy.sparse.linalg import splu

        if self.form.shape[0] != self.dim:
            raise ValueError(f"form: expected shape {(self.dim, self.dim)}, got {self.form.shape}")
        try:
            splu(self.form.tocsc())
        except RuntimeError:
            raise ValueError("form: expected an invertible matrix, got a singular one") from None

    def _terms(self) -> list[Term | Varying]:
        return label_terms(self.terms)

    def _lower(self) -> System:
        conserved = self.form is not None
        return System(self._terms(), self.dim, factor=1j, conserved=conserved, form=self.form)
