"""The functions t → operator inside a QobjEvo, in a form that the tracer can follow.

QuTiP keeps `spre(H)`, `c.dag() * c` and the like as trees over the user's functions, and passes
only floats through them. Here the same trees are walked with the tracer's symbol for t.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import qutip

from qcm.coefficients import combinations
from qcm.coefficients.base import Coefficient, Conjugate, Function, Product, Sum
from qcm.coefficients.combinations import Combination, Terms
from qcm.coefficients.plain_math import call_with_symbols
from qcm.coefficients.symbols import UntraceableError
from qcm.coefficients.traced import functions_in
from qcm.equations.operands import DENSE_UP_TO
from qcm.equations.traced_operators import Composite
from qcm.qutip.coefficients import from_coefficient
from qcm.qutip.internals import Element, conjugates, read_element

_DENSE_SAMPLE = 144  # rows: below this, a sample is read faster without SciPy


def matrix_of(qobj: qutip.Qobj, dense_up_to: int = DENSE_UP_TO) -> Any:
    """Return an operator or a superoperator as a NumPy array or a SciPy matrix."""
    if qobj.shape[0] <= dense_up_to:
        return qobj.data.to_array()
    return qutip.data.to("csr", qobj.data).as_scipy()


def entries_of(element: Element) -> list[bytes]:
    """Return a copy of what the matrices in an element hold, which a user may overwrite."""
    if element.qobj is None:
        return [entries for factor in element.factors for entries in entries_of(factor)]
    if isinstance(matrix := matrix_of(element.qobj), np.ndarray):
        return [matrix.tobytes()]
    return [matrix.data.tobytes(), matrix.indices.tobytes(), matrix.indptr.tobytes()]


def _value(coefficient: Coefficient, t: Any) -> Any:
    match coefficient:
        case Function():
            return call_with_symbols(coefficient.function, t)
        case Conjugate():
            return np.conj(_value(coefficient.of, t))
        case Sum():
            return sum(_value(part, t) for part in coefficient.parts)
        case Product():
            return math.prod(_value(part, t) for part in coefficient.parts)
    return coefficient(t)


def _terms(element: Element, t: Any) -> Terms:
    """Return the element at the symbol t, as pairs of a Qobj and a symbol or number."""
    if element.function:
        return combinations.terms_of(call_with_symbols(element.function, t)) or []
    if element.qobj is not None:
        factor = element.coefficient
        return [(element.qobj, 1.0 if factor is None else _value(from_coefficient(factor), t))]
    if not element.factors:
        raise UntraceableError
    terms, *others = (_terms(factor, t) for factor in element.factors)
    for other in others:
        terms = [(a @ b, g * h) for a, g in terms for b, h in other]
    for transform in element.transforms:
        if (is_antilinear := conjugates(transform)) is None:
            raise UntraceableError
        terms = [(transform(a), g.conjugate() if is_antilinear else g) for a, g in terms]
    return [(a, g * element.scale) for a, g in terms]


def _functions(element: Element) -> Iterator[Callable[..., Any]]:
    if element.function:
        yield element.function
    if element.coefficient is not None:
        yield from (f.function for f in functions_in(from_coefficient(element.coefficient)))
    for factor in element.factors:
        yield from _functions(factor)


class OperatorFunction(Composite):
    """The sum of some elements of a QobjEvo. It gives a Qobj; for a superoperator, its matrix."""

    def __init__(self, elements: Sequence[Any]) -> None:
        self._elements = elements

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._elements,)

    @cached_property
    def _trees(self) -> list[Element]:
        return list(map(read_element, self._elements))

    @cached_property
    def ingredients(self) -> tuple[Callable[..., Any], ...]:
        return tuple(f for tree in self._trees for f in _functions(tree))

    def _qobj(self, t: float) -> qutip.Qobj:
        return reduce(add, (element(t) for element in self._elements))

    def _terms(self, t: Any) -> Terms:
        return [term for tree in self._trees for term in _terms(tree, t)]

    def __call__(self, t: float) -> Any:
        return matrix_of(qobj, _DENSE_SAMPLE) if (qobj := self._qobj(t)).issuper else qobj

    def at_symbol(self, t: Any) -> Combination:
        return Combination([(matrix_of(qobj), g) for qobj, g in self._terms(t)])


class Commutator(OperatorFunction):
    """The Liouvillian ρ → −i(Hρ − ρH†) of a Hamiltonian."""

    def _qobj(self, t: float) -> qutip.Qobj:
        return qutip.liouvillian(super()._qobj(t))

    def _terms(self, t: Any) -> Terms:
        terms = super()._terms(t)
        left = [(-1j * qutip.spre(h), g) for h, g in terms]
        return left + [(1j * qutip.spost(h.dag()), g.conjugate()) for h, g in terms]


class Dissipator(OperatorFunction):
    """That of a collapse operator. QuTiP's own would form several products for each sample."""

    def _qobj(self, t: float) -> qutip.Qobj:
        return qutip.lindblad_dissipator(super()._qobj(t))

    def _terms(self, t: Any) -> Terms:
        terms = super()._terms(t)
        return [(_cross_term(a, b), g * h.conjugate()) for a, g in terms for b, h in terms]


def _cross_term(a: qutip.Qobj, b: qutip.Qobj) -> qutip.Qobj:
    """Return ρ → aρb† − ½{b†a, ρ}. QuTiP's `lindblad_dissipator(a, b)` has a†b in the braces."""
    half = 0.5 * (b.dag() @ a)
    return qutip.sprepost(a, b.dag()) - qutip.spre(half) - qutip.spost(half)
