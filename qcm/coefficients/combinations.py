"""What a symbol becomes when it meets an array or an operator: a sum Σ gⱼ·Aⱼ.

The gⱼ are symbols or numbers. The Aⱼ are NumPy arrays, SciPy's sparse arrays or QuTiP's objects.
They are left to their own arithmetic, so `*` between two of them means what it always does.
"""

import operator
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from qcm.coefficients.symbols import Symbol, UntraceableError, operand

_MOST_TERMS = 512  # before like terms are collected; a product of two sums has many
_MOST_ENTRIES = 1024  # of an array that is taken apart into one symbol for each entry
_PRODUCTS: dict[Any, Any] = {np.multiply: operator.mul, np.matmul: operator.matmul}
_PRODUCTS |= {function: function for function in (np.dot, np.kron, np.outer)}
_LINEAR = (np.diag, np.transpose, np.trace, np.sum)

Terms = list[tuple[Any, Any]]  # (Aⱼ, gⱼ)


def _is_qobj(value: object) -> bool:
    return type(value) is getattr(sys.modules.get("qutip"), "Qobj", None)


def terms_of(value: Any) -> Terms | None:
    """Return an array or operator, with or without symbols, as terms; None for a number."""
    if type(value) is Combination:
        return value._terms
    if operand(value):
        return None
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        return _terms_of_entries(value)
    if type(value) is np.ndarray and value.dtype.char in "dDlq":
        return [(value.copy(), 1.0)]  # The function may yet add to it in place.
    if sparse.issparse(value) or _is_qobj(value):
        return [(value.copy(), 1.0)]
    raise UntraceableError


def _terms_of_entries(array: Any) -> Terms:
    numbers, terms = np.zeros(array.shape, complex), []
    for index, entry in np.ndenumerate(array):
        if type(entry) is Symbol:
            terms.append((unit := np.zeros(array.shape), entry))
            unit[index] = 1
        elif operand(entry):
            numbers[index] = entry
        else:
            raise UntraceableError
        if len(terms) > _MOST_TERMS:
            raise UntraceableError
    return [(numbers if numbers.imag.any() else numbers.real, 1.0), *terms]


class _Entries(np.ndarray):
    """An array of symbols. A plain array of objects would take itself for its real part."""

    def _refuse(self) -> Any:
        raise UntraceableError

    real = imag = property(_refuse)


def _entries(value: object) -> Any:
    """Return a symbol or a combination of small NumPy arrays as an array of symbols."""
    if type(value) is Symbol:
        return np.array(value, object)
    if type(value) is not Combination:
        if operand(value) or isinstance(value, np.ndarray):
            return value
        raise UntraceableError
    arrays = [array for array, _ in value._terms]
    if any(type(array) is not np.ndarray or array.size > _MOST_ENTRIES for array in arrays):
        raise UntraceableError
    entries = np.empty(arrays[0].shape, object)
    for index in np.ndindex(entries.shape):
        parts = [array[index] * g for array, g in value._terms if array[index]]
        entries[index] = sum(parts[1:], parts[0]) if parts else 0.0
    return entries.view(_Entries)


def operate(function: Callable[..., object], *inputs: Any) -> Any:
    """Apply one of NumPy's functions to operands of which one at least is an array or operator."""
    a, b = terms_of(inputs[0]), terms_of(inputs[-1]) if len(inputs) == 2 else None
    if function is np.subtract:
        return operate(np.add, inputs[0], -1.0 * inputs[1])
    if function is np.add and (a or b):
        # A number is added to every entry of an array, and to the diagonal of a Qobj.
        some = (a or b or [])[0][0]
        a, b = (t or _as_terms(x, some) for t, x in zip((a, b), inputs, strict=True))
        if len({array.shape for array, _ in a + b}) == 1:
            return Combination(a + b)
    elif function in _PRODUCTS and a and b:
        product = _PRODUCTS[function]
        return Combination([(product(x, y), g * h) for x, g in a for y, h in b])
    elif function is np.multiply:
        factor = inputs[1] if a else inputs[0]
        return Combination([(array, g * factor) for array, g in a or b or []])
    elif function is np.true_divide and a and not b:
        return Combination([(array, g / inputs[1]) for array, g in a])
    elif function is np.negative:
        return -1.0 * inputs[0]
    elif function is np.conj:
        return inputs[0].conj()
    if not isinstance(function, np.ufunc):
        raise UntraceableError
    return function(*map(_entries, inputs))


def _as_terms(number: Any, like: Any) -> Terms:
    is_zero = type(number) is not Symbol and number == 0  # as the start of `sum` is
    return [] if is_zero else [(0 * like + 1, number)]


def _binary(
    function: Callable[..., object], reflected: bool = False
) -> Callable[["Combination", Any], Any]:
    return lambda self, other: operate(function, *((other, self) if reflected else (self, other)))


def _in_place(function: Callable[..., object]) -> Callable[["Combination", Any], Any]:
    """`H += A` changes an array for all its names, so a combination must have only one."""

    def method(self: "Combination", other: object) -> Any:
        references = sys.getrefcount(self)
        if not self._terms:
            return references
        is_array = isinstance(self._terms[0][0], np.ndarray) or sparse.issparse(self._terms[0][0])
        if is_array and references != _references_to_a_local_combination():
            raise UntraceableError
        return operate(function, self, other)

    return method


class Combination:
    __slots__ = ("_terms",)
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, terms: Terms) -> None:
        if len(terms) > _MOST_TERMS or any(np.isscalar(array) for array, _ in terms):
            raise UntraceableError
        self._terms = terms

    def _mapped(self, linear: Callable[[Any], Any], conjugates: bool = False) -> Any:
        terms = [(linear(a), g.conjugate() if conjugates else g) for a, g in self._terms]
        return sum(a * g for a, g in terms) if np.isscalar(terms[0][0]) else Combination(terms)

    def conj(self) -> Any:
        return self._mapped(operator.methodcaller("conj"), conjugates=True)

    def dag(self) -> Any:
        return self._mapped(operator.methodcaller("dag"), conjugates=True)

    def full(self) -> Any:
        return self._mapped(operator.methodcaller("full"))

    def toarray(self) -> Any:
        return self._mapped(operator.methodcaller("toarray"))

    def tocsr(self) -> Any:
        return self._mapped(operator.methodcaller("tocsr"))

    T = property(lambda self: self._mapped(operator.attrgetter("T")))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options.keys() - {"out"}:
            raise UntraceableError
        # `H += g*A` cannot change the array H, and binds the name to a new combination instead.
        # That means the same only if nothing else refers to the array.
        if options:
            references = sys.getrefcount(inputs[0])
            if not self._terms:
                return references
            is_own = options["out"][0] is inputs[0] and inputs[0].base is None
            if not is_own or references != _references_to_a_local_array():
                raise UntraceableError
        return operate(ufunc, *inputs)

    def __array_function__(self, function: Any, kinds: object, inputs: Any, options: Any) -> Any:
        if function in _LINEAR and inputs[0] is self and "initial" not in options:
            return self._mapped(lambda array: function(array, *inputs[1:2], **options))
        if function in _PRODUCTS and len(inputs) == 2 and not options:
            return operate(function, *inputs)
        raise UntraceableError

    def __bool__(self) -> bool:
        raise UntraceableError

    def __eq__(self, other: object) -> bool:
        """A Qobj asks whether what is added to it is 0. No Qobj is equal to a number."""
        if _is_qobj(self._terms[0][0]) and type(other) is int:
            return False
        raise UntraceableError

    def __neg__(self) -> Any:
        return -1.0 * self

    __add__, __radd__ = _binary(np.add), _binary(np.add, True)
    __sub__, __rsub__ = _binary(np.subtract), _binary(np.subtract, True)
    __mul__, __rmul__ = _binary(np.multiply), _binary(np.multiply, True)
    __matmul__, __rmatmul__ = _binary(np.matmul), _binary(np.matmul, True)
    __truediv__, __rtruediv__ = _binary(np.true_divide), _binary(np.true_divide, True)
    __pow__ = _binary(np.power)
    __iadd__, __isub__, __imul__ = map(_in_place, (np.add, np.subtract, np.multiply))
    __itruediv__, __imatmul__, __ipow__ = map(_in_place, (np.true_divide, np.matmul, np.power))


@cache
def _references_to_a_local_array() -> Any:
    """Return the count that `+=` shows for an array with one name. An empty sum reports it."""
    array: Any = np.zeros(1)
    array += Combination([])
    return array


@cache
def _references_to_a_local_combination() -> Any:
    combination: Any = Combination([])
    combination += 0
    return combination
