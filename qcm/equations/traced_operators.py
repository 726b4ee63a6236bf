"""A Python function t → operator, traced into fixed operators times coefficients.

`traced_terms(function, first, last)` does so once, for any callable that gives a number, a NumPy or
SciPy array or a Qobj. An `OperatorTracer` does it call after call, and keeps what has not changed.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qcm.arrays import Matrix
from qcm.coefficients.base import Coefficient, Function
from qcm.coefficients.combinations import terms_of
from qcm.coefficients.formula import Node, varies
from qcm.coefficients.plain_math import call_with_symbols
from qcm.coefficients.symbols import (
    UNITY,
    ZERO,
    Path,
    UntraceableError,
    chosen,
    follow_branches,
    operand,
)
from qcm.coefficients.traced import (
    AGREEMENT,
    CoefficientTracer,
    Tracer,
    coefficient_of,
    symbol,
    times_to_check,
    value_at,
)
from qcm.equations.operands import DENSE_UP_TO, as_matrix, as_operator, is_qutip

_MOST_CANCELLATION = 1e4  # Terms so much larger than their sum would shorten the steps.
_TIDIED = 1e-13  # QuTiP drops entries below 1e-14 from each sum, as in the tail of a pulse.
_MOST_TERMS = 32  # Beyond this, an expansion in the samples of the function may well need fewer.


class Part(NamedTuple):
    """A matrix times the tree of its coefficient."""

    matrix: Any  # a NumPy array if it is small, and otherwise a CSR array
    node: Node


class Separated:
    """Σ coefficient(t)·matrix. Two of these are equal if all their terms are."""

    def __init__(self, parts: list[Part]) -> None:
        if len(parts) > _MOST_TERMS:
            raise UntraceableError
        self._matrices = [part.matrix for part in parts]
        self._keys = list(map(_contents, self._matrices))
        self.coefficients: list[Coefficient] = [coefficient_of(part.node) for part in parts]
        self.operators = [as_operator(matrix, "a term") for matrix in self._matrices]
        self._sizes = [np.abs(matrix.data).max(initial=0) for matrix in self.operators]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Separated):
            return False
        return self._keys == other._keys and self.coefficients == other.coefficients

    @cached_property
    def _diagonals(self) -> list[Any]:
        return [matrix.diagonal() for matrix in self.operators]

    def agrees(self, true: Any, t: float, negligible: float = 0.0) -> bool:
        """Return whether this matrix, or this diagonal, is the value at the time t."""
        weights = [value_at(coefficient, t) for coefficient in self.coefficients]
        size = sum(abs(weight) * size for weight, size in zip(weights, self._sizes, strict=True))
        matrices = self._diagonals if true.ndim == 1 else self._matrices
        if true.shape != matrices[0].shape:
            return False
        if not size <= _MOST_CANCELLATION * (abs(true).max() + negligible):
            return False
        for weight, matrix in zip(weights, matrices, strict=True):
            true = true - weight * matrix
        return bool(abs(true).max() <= AGREEMENT * size + negligible)


def stored(value: Any) -> Any:
    """Return an operator as a `Part` holds it."""
    if is_qutip(value) and value.issuper:
        value = value.to("csr").data_as()
    matrix = as_matrix(value, "a term")
    if matrix.shape[0] > DENSE_UP_TO:
        return sparse.csr_array(matrix)
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _contents(matrix: Matrix) -> Hashable:
    if isinstance(matrix, np.ndarray):
        return (matrix + 0j).tobytes()
    return (matrix.data + 0j).tobytes(), matrix.indices.tobytes(), matrix.indptr.tobytes()


def summands(node: Node, factor: Any = UNITY) -> Iterator[tuple[Any, Node]]:
    """Yield a tree as a sum of (number, tree) products. A constant is a number times 1."""
    if not varies(node):
        yield factor * node, UNITY
        return
    function, first, last = (node[0], node[1], node[-1]) if isinstance(node, tuple) else [None] * 3
    if function in (operator.add, operator.sub):
        yield from summands(first, factor)
        yield from summands(last, factor if function is operator.add else -factor)
    elif function is operator.neg:
        yield from summands(first, -factor)
    elif function is operator.mul and not varies(first):
        yield from summands(last, factor * first)
    elif function in (operator.mul, operator.truediv) and not varies(last):
        yield from summands(first, function(factor, last))
    else:
        yield factor, node


def collected(parts: list[Part]) -> dict[Hashable, Part]:
    """Add up the matrices that share a function of t, and then the functions that share a matrix.

    Each matrix is scaled by a real number so that its largest entry has the size 1. It then has
    the same key in every branch, and stays Hermitian if it was.
    """
    by_function: dict[Node, Any] = {}
    for matrix, node in parts:
        for factor, function in summands(node):
            before = by_function.get(function)
            by_function[function] = factor * matrix if before is None else before + factor * matrix
    by_matrix: dict[Hashable, Part] = {}
    for function, matrix in by_function.items():
        entries = (matrix.data if sparse.issparse(matrix) else matrix).ravel()
        if not entries.any():
            continue
        largest = entries[np.abs(entries).argmax()]
        scale = np.float64(max(largest.real, largest.imag, key=abs))
        matrix, node = (
            matrix / scale,
            (operator.mul, scale, function) if varies(function) else scale,
        )
        if (key := _contents(matrix)) in by_matrix:
            node = operator.add, by_matrix[key].node, node
        by_matrix[key] = Part(matrix, node)
    return by_matrix or {_contents(zero := 0 * parts[0].matrix): Part(zero, ZERO)}


def _joined(
    test: Node, yes: dict[Hashable, Part], no: dict[Hashable, Part]
) -> dict[Hashable, Part]:
    joined = {}
    for key, (matrix, _) in (yes | no).items():
        nodes = (branch[key].node if key in branch else ZERO for branch in (yes, no))
        joined[key] = Part(matrix, chosen(test, *nodes))
    return joined


def _separated(function: Callable[[Any], Any]) -> Separated:
    def call(path: Path) -> dict[Hashable, Part]:
        value = function(symbol("t", path))
        terms = terms_of(np.array(value) if isinstance(value, list | tuple) else value) or []
        return collected([Part(stored(a), number.node) for a, g in terms if (number := operand(g))])

    parts = list(follow_branches(call, _joined).values())
    if len({part.matrix.shape for part in parts}) != 1:
        raise UntraceableError
    return Separated(parts)


class Composite(ABC):
    """A function t → operator that combines others in a fixed way, by code that is not traced."""

    @property
    @abstractmethod
    def ingredients(self) -> Any:
        """The functions that it calls, as a tuple."""

    @abstractmethod
    def at_symbol(self, t: Any) -> Any:
        """Return its value for the tracer's symbol."""


def _tracer_of(function: Callable[[float], Any]) -> Tracer[Separated]:
    if isinstance(function, Composite):
        return Tracer(function.ingredients, partial(_separated, function.at_symbol))
    return Tracer(function, partial(_separated, partial(call_with_symbols, function)))


class OperatorTracer:
    """Traces a function t → operator, and checks the trace between two times.

    Args:
        separated: for a function that gives a diagonal, it gives the present trace or None.
    """

    def __init__(
        self,
        function: Callable[[float], object],
        separated: Callable[[], Separated | None] | None = None,
    ) -> None:
        self._function, self._is_diagonal = function, separated is not None
        self._tracer = separated or _tracer_of(function)
        self._checked: Separated | None = None

    def _agrees(self, trace: Separated, t: float, span: float) -> bool:
        value = self._function(t)
        if self._is_diagonal:
            return trace.agrees(value, t)
        is_tidied = is_qutip(value) or isinstance(self._function, Composite)
        return trace.agrees(stored(value), t, is_tidied * min(_TIDIED, AGREEMENT / (span or 1)))

    def __call__(self, first: float, last: float) -> Separated | None:
        if (trace := self._tracer()) is None:
            return None
        times = times_to_check(trace.coefficients, first, last, trace is not self._checked)
        try:
            with np.errstate(all="ignore"):
                if not all(self._agrees(trace, t, abs(last - first)) for t in times):
                    return None
        except Exception:  # The scan will meet the fault again, and say where it is.
            return None
        self._checked = trace
        return trace


def traced_terms(
    function: Callable[[float], object], first: float, last: float
) -> list[tuple[Any, Coefficient]] | None:
    """Return (operator, coefficient) pairs whose sum is the function; None if it has no trace.

    The operators are CSR arrays, whatever the function returns. If it returns a number, there is
    one pair, whose operator is 1.0. The function is called with times between `first` and `last`.
    """
    if trace := OperatorTracer(function)(first, last):
        return list(zip(trace.operators, trace.coefficients, strict=True))
    coefficient = CoefficientTracer(Function(function))(first, last)
    return None if coefficient is None else [(1.0, coefficient)]
