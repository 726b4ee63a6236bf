"""The two kinds of term that a model is a sum of."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qcm.arrays import Array, Matrix
from qcm.coefficients.base import Coefficient, Constant, Slope, Traits, as_coefficient
from qcm.coefficients.kicks import between_kicks
from qcm.equations.operands import (
    DENSE_UP_TO,
    Dims,
    as_dense,
    as_matrix,
    as_operator,
    common_dims,
    dims_of,
    is_operator,
    is_qutip,
)
from qcm.printing import brief

ONE = Constant(1.0)

Change = Callable[[Coefficient], Coefficient]

_READERS: dict[str, Callable[[Any], list[Any]]] = {}


class Term(NamedTuple):
    """coefficient(t)·matrix."""

    label: str
    matrix: Any  # a CSR array, or the `Spectral` kinetic energy of a grid
    coefficient: Coefficient

    def values(self, t: Array) -> Array:
        try:
            values = self.coefficient._values(t)
        except ValueError as error:
            raise ValueError(f"the coefficient of {self.label}: {error}") from error
        if np.count_nonzero(np.isfinite(values)) < values.size:
            k = np.argmin(np.isfinite(values))
            raise ValueError(
                f"the coefficient of {self.label} is {values.flat[k]} at t = {t[k % len(t)]:.12g}: "
                "expected finite numbers, not NaN or infinity"
            )
        return values

    def slopes(self, t: Array) -> Iterator[Slope]:
        for slope in self.coefficient._slopes(t):
            if not (is_finite := np.isfinite(slope.factor)).all():
                raise ValueError(
                    f"the coefficient of {self.label} has no finite derivative by the parameter "
                    f"{slope.name!r} at t = {t[is_finite.argmin()]:.12g}"
                )
            yield slope

    def changed(self, change: Change) -> "Term":
        return Term(self.label, self.matrix, change(self.coefficient))

    @property
    def between_kicks(self) -> "Term":
        return self.changed(between_kicks)


class Varying(NamedTuple):
    """A term that does not separate: a function t → matrix, or t → real diagonal."""

    label: str
    function: Callable[[float], Any]
    diagonal: bool = False
    many: Callable[[Array], Array | None] | None = None  # the diagonals at many times, if it can
    traits: Traits = Traits(real=True, opaque=True)
    separated: Callable[[], Any] | None = None  # gives a `diagonal` term as drives, if it can

    def at(self, t: float, dim: int | None) -> Any:
        """A NumPy or CSR matrix; for a `diagonal` term, the vector."""
        name = f"{self.label} at t = {t:.12g}"
        try:
            value = self.function(t)
        except Exception as error:
            raise ValueError(f"{name}: {type(error).__name__}: {error}") from error
        if self.diagonal:
            return value
        if np.isscalar(value):
            raise ValueError(f"{name} is a number; write a coefficient as (operator, f)")
        matrix = as_matrix(value, name)
        if dim is not None and matrix.shape[0] != dim:
            raise ValueError(f"{name}: expected shape {(dim, dim)}, got {matrix.shape}")
        return matrix

    def entries(self, t: Array, dim: int) -> tuple[Array, Array]:
        """The rising places, row·dim + column, of what is not zero; and (times, places) of it."""
        if self.diagonal:
            values = self.many(t) if self.many else None
            if values is None or not np.isfinite(values).all():
                values = np.array([self.at(time, dim) for time in t.tolist()])
            return np.arange(dim) * (dim + 1), values
        if dim <= DENSE_UP_TO:
            with suppress(Exception):  # The careful way below names the fault.
                stack = np.array(list(map(as_dense, map(self.function, t.tolist()))), complex)
                if stack.shape == (len(t), dim, dim) and np.isfinite(stack).all():
                    places = stack.any(axis=0).ravel().nonzero()[0]
                    return places, stack.reshape(len(t), -1)[:, places]
        samples = [_entries_of(self.at(time, dim)) for time in t.tolist()]
        places = samples[0][0]
        if all(np.array_equal(places, others) for others, _ in samples):
            return places, np.array([values for _, values in samples])
        places = np.unique(np.concatenate([places for places, _ in samples]))
        table = np.zeros((len(t), len(places)), complex)
        for row, (some, values) in zip(table, samples, strict=True):
            row[places.searchsorted(some)] = values
        return places, table

    def csr(self, t: float, dim: int) -> sparse.csr_array:
        value = self.at(t, dim)
        return sparse.diags_array(value, format="csr") if self.diagonal else sparse.csr_array(value)


def _entries_of(matrix: Matrix) -> tuple[Array, Array]:
    if isinstance(matrix, np.ndarray):
        return (places := matrix.ravel().nonzero()[0]), matrix.ravel()[places]
    rows = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
    return rows * matrix.shape[0] + matrix.indices, matrix.data


def read_coefficient(value: object, label: str) -> Coefficient:
    try:
        return as_coefficient(value)
    except ValueError as error:
        raise ValueError(f"the coefficient of {label}: {error}") from None


def register_reader(name: str, reader: Callable[[Any], list[Any]]) -> None:
    """`reader` turns an object of QuTiP's class `name` into a list of terms."""
    _READERS[name] = reader


def _expand(term: object) -> list[Any]:
    return next((read(term) for name, read in _READERS.items() if is_qutip(term, name)), [term])


def is_list_of_terms(value: object) -> bool:
    """Whether it is meant as [H0, (H1, f), ...], rather than as the rows of a matrix."""

    def is_term(item: object) -> bool:
        return is_operator(item) or callable(item) or _is_pair(item)

    return isinstance(value, list | tuple) and any(map(is_term, value))


def _is_pair(term: object) -> bool:
    return isinstance(term, list | tuple) and len(term) == 2 and is_operator(term[0])


def read_terms(given: object, dims: Dims | None) -> tuple[tuple[Any, ...], Dims | None]:
    """Each term as (CSR array, coefficient) or as a function, and the dims that they share."""
    if is_operator(given) or callable(given):
        given = [given]
    if not isinstance(given, list | tuple) or not given:
        raise ValueError(f"terms: expected a list such as [H0, (H1, f)], got {given!r:.80}")
    terms: list[Any] = []
    shape = None
    for k, term in enumerate(part for item in given for part in _expand(item)):
        label = f"term {k}"
        if callable(term) and not is_operator(term):
            terms.append(term)
            continue
        is_pair = _is_pair(term)
        if isinstance(term, list | tuple) and not (is_pair or is_operator(term)):
            raise ValueError(
                f"{label}: expected an operator or (operator, coefficient), got {brief(term)}"
            )
        operator, coefficient = term if is_pair else (term, ONE)
        matrix = as_operator(operator, label)
        if (shape := shape or matrix.shape) != matrix.shape:
            raise ValueError(f"{label}: expected shape {shape} like the others, got {matrix.shape}")
        dims = common_dims(dims, dims_of(operator), label)
        terms.append((matrix, read_coefficient(coefficient, label)))
    return tuple(terms), dims


def label_terms(terms: tuple[Any, ...]) -> list[Term | Varying]:
    return [
        Varying(f"term {k}", term) if callable(term) else Term(f"term {k}", *term)
        for k, term in enumerate(terms)
    ]
