"""A stand-in for a number, which records what a Python function does with it.

The record is a tree like that of a `Formula`. When the function tests a condition, the symbol gives
one answer, and the function is called again for the other. An operation that might mean something
else in the tree than it does for a Python float raises `UntraceableError`.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from qcm.coefficients import formula
from qcm.coefficients.formula import FUNCTIONS, MAX_DEPTH, Node, same_tree, varies
from qcm.coefficients.traits import Traits

_MOST_NODES = 4000  # in one tree; a loop can double their number at every turn
_MOST_CALLS = 128  # one for each way through the branches
_MOST_TESTS = 64  # on one way, which ends a loop such as `while t > period`

Value = TypeVar("Value")
ZERO, UNITY = np.float64(0), np.float64(1)

_ARITHMETIC = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.true_divide: operator.truediv,
    np.power: operator.pow,
    np.remainder: operator.mod,
    np.floor_divide: operator.floordiv,
    np.negative: operator.neg,
    np.positive: operator.pos,
}
_TESTS = dict(
    zip(
        (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
        formula.COMPARISONS,
        strict=True,
    )
) | {np.logical_and: formula.AND, np.logical_or: formula.OR}
_OPERATIONS: dict[Any, Any] = {
    **{f: f for f, _ in FUNCTIONS.values() if isinstance(f, np.ufunc)},
    **{f: f for f in (np.rint, np.expm1, np.log1p, np.real, np.imag)},
    **_ARITHMETIC,
    **_TESTS,
    np.fabs: np.abs,
}
_OF_REALS = (operator.mod, operator.floordiv, np.minimum, np.maximum, np.floor, np.ceil, np.rint)
_ANY_TO_REAL = (np.abs, np.real, np.imag)
_WHOLE = (np.floor, np.ceil, np.rint, operator.floordiv, *formula.COMPARISONS)
_MIRRORED = {formula.GREATER: formula.LESS, formula.GREATER_EQUAL: formula.LESS_EQUAL}


class UntraceableError(TypeError):
    """It is a `TypeError`, so that a library which meets a symbol hands the operation back."""


class Path:
    """One call of the function: the answers that its tests get, and what follows from them."""

    def __init__(self, answers: Sequence[bool]) -> None:
        self._answers = answers  # to the first tests; those after them are answered True
        self.tests: dict[Node, bool] = {}
        self._low, self._high = -math.inf, math.inf  # the least and greatest t on this path

    def decide(self, test: Node) -> bool:
        if test in self.tests:
            return self.tests[test]
        if bound := _bound_on_time(test):
            edge, holds_below = bound
            if self._high <= edge or self._low > edge:
                return (self._high <= edge) == holds_below
        if (count := len(self.tests)) == _MOST_TESTS:
            raise UntraceableError
        answer = self.tests[test] = self._answers[count] if count < len(self._answers) else True
        if bound and answer == holds_below:
            self._high = edge
        elif bound:
            self._low = math.nextafter(edge, math.inf)
        return answer


def _bound_on_time(test: Node) -> tuple[float, bool] | None:
    """If a test compares t with a number, return (c, whether it is t ≤ c rather than t > c)."""
    if not isinstance(test, tuple) or len(test) != 3:
        return None
    function, a, b = test
    if function in _MIRRORED:
        function, a, b = _MIRRORED[function], b, a
    holds_below = varies(a)
    time, number = (a, b) if holds_below else (b, a)
    if function not in _MIRRORED.values() or varies(number) or not isinstance(time, str):
        return None
    includes_number = (function is formula.LESS_EQUAL) == holds_below
    edge = float(number) if includes_number else math.nextafter(number, -math.inf)
    return (edge, holds_below) if time == "t" else None


def follow_branches(
    call: Callable[[Path], Value], join: Callable[[Node, Value, Value], Value]
) -> Value:
    """Make the call for each way through its branches. `join(test, yes, no)` merges the results."""
    calls = 0

    def from_here(answers: list[bool]) -> Value:
        nonlocal calls
        if (calls := calls + 1) > _MOST_CALLS:
            raise UntraceableError
        value = call(path := Path(answers))
        tests = list(path.tests)
        for k in reversed(range(len(answers), len(tests))):
            other = from_here([*answers, *[True] * (k - len(answers)), False])
            value = join(tests[k], value, other)
        return value

    return from_here([])


def chosen(test: Node, yes: Node, no: Node) -> Node:
    return yes if same_tree(yes, no) else (np.where, test, yes, no)


class Operand(NamedTuple):
    node: Node
    kind: str  # "b" for a truth value, "f" for a real number, and "c" for a complex one
    size: int = 1
    depth: int = 0


def operand(value: object) -> Operand | None:
    """Return a symbol or a number as an operand, and None for anything else."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    if type(value) is Symbol:
        return value._operand
    if isinstance(value, bool | np.bool_):
        return Operand(np.float64(value), "b")
    if isinstance(value, int | float | np.integer):
        return Operand(np.float64(value), "f")
    if isinstance(value, complex):
        return Operand(np.complex128(value), "c")
    return None


def _is_never_negative(node: Node) -> bool:
    if not isinstance(node, tuple):
        return not varies(node) and bool(node >= 0)
    if node[0] in (operator.add, operator.mul, operator.truediv):
        is_square = node[0] is operator.mul and node[1] is node[2]
        return is_square or all(map(_is_never_negative, node[1:]))
    if node[0] is operator.pow:
        return _is_never_negative(node[1]) or (not varies(node[2]) and node[2] % 2 == 0)
    return node[0] in (np.abs, np.exp, np.cosh, np.sqrt)


def _is_whole(node: Node) -> bool:
    return node[0] in _WHOLE if isinstance(node, tuple) else not varies(node) and node % 1 == 0


def _kind_of(function: Callable[..., object], operands: Sequence[Operand]) -> str:
    kinds = {each.kind for each in operands}
    if "c" in kinds:
        # `np.linalg.norm` takes an array of symbols to be real, and ends with the root of Σ z².
        if function in _OF_REALS or function in _TESTS.values() or function is np.sqrt:
            raise UntraceableError
        return "f" if function in _ANY_TO_REAL else "c"
    if function in _TESTS.values():
        return "b"
    if kinds == {"b"}:  # In Python True + True is 2, and in NumPy it is True.
        if function is not operator.mul:
            raise UntraceableError
        return "b"
    # In Python (−1.0)**0.5 is complex, and in NumPy it is NaN.
    base, exponent = operands[0].node, operands[-1].node
    if function is operator.pow and not (_is_whole(exponent) or _is_never_negative(base)):
        raise UntraceableError
    return "f"


def _binary(ufunc: np.ufunc, reflected: bool = False) -> Callable[["Symbol", Any], Any]:
    def method(self: "Symbol", other: object) -> Any:
        return self._ufunc(ufunc, *((other, self) if reflected else (self, other)))

    return method


def _unary(ufunc: Callable[..., object]) -> Callable[["Symbol"], Any]:
    return lambda self: self._ufunc(ufunc, self)


class Symbol:
    """One number to the function. It has no length, so NumPy can hold it in an array of objects.

    Args:
        with_arrays: does an operation of which another operand is an array or an operator.
    """

    __slots__ = ("_operand", "_path", "_with_arrays")
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, value: Operand, path: Path, with_arrays: Callable[..., Any]) -> None:
        self._operand, self._path, self._with_arrays = value, path, with_arrays

    def _made(
        self, function: Callable[..., object], operands: Sequence[Operand], kind: str
    ) -> "Symbol":
        nodes, _, sizes, depths = zip(*operands, strict=True)
        made = Operand((function, *nodes), kind, 1 + sum(sizes), 1 + max(depths))
        if made.size > _MOST_NODES or made.depth > MAX_DEPTH:
            raise UntraceableError
        return Symbol(made, self._path, self._with_arrays)

    def passed_to(self, coefficient: Any) -> "Symbol":
        """Return the value of a `Coefficient` at this time."""
        if self._operand.kind == "c":
            raise UntraceableError
        return self._made(coefficient, [self._operand], "f" if coefficient._traits().real else "c")

    def never_negative(self) -> "Symbol":
        """Return this symbol, if its formula shows that it is never negative."""
        if not _is_never_negative(self._operand.node):
            raise UntraceableError
        return self

    def _ufunc(self, ufunc: Any, *inputs: object) -> Any:
        operands = [each for each in map(operand, inputs) if each]
        if len(operands) < len(inputs):
            return self._with_arrays(ufunc, *inputs)
        if ufunc in (np.bitwise_and, np.bitwise_or) and {each.kind for each in operands} == {"b"}:
            ufunc = np.logical_and if ufunc is np.bitwise_and else np.logical_or
        if function := _OPERATIONS.get(ufunc) or _error_function(ufunc):
            return self._made(function, operands, _kind_of(function, operands))
        if ufunc in _REWRITTEN:
            return _REWRITTEN[ufunc](*inputs)
        raise UntraceableError

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> Any:
        if method != "__call__" or options:
            raise UntraceableError
        return self._ufunc(ufunc, *inputs)

    def __array_function__(self, function: Any, kinds: object, inputs: Any, options: Any) -> Any:
        if function is np.interp and inputs[0] is self:
            return self.passed_to(_Interpolant(*inputs[1:], **options))
        if options:
            raise UntraceableError
        if function is np.where and len(inputs) == 3:
            operands = [each for each in map(operand, inputs) if each]
            if len(operands) == 3:
                kind = max((each.kind for each in operands[1:]), key="bfc".index)
                return self._made(np.where, operands, kind)
        if function is np.polyval and inputs[1] is self:
            return reduce(lambda total, c: total * self + c, inputs[0], 0.0)
        if function in (np.real, np.imag):
            return self._ufunc(function, self)
        if function in _REWRITTEN:
            return _REWRITTEN[function](*inputs)
        raise UntraceableError

    def __bool__(self) -> bool:
        node, kind, *_ = self._operand
        return self._path.decide(node if kind == "b" else (formula.NOT_EQUAL, node, ZERO))

    def __round__(self) -> Any:
        return self._ufunc(np.rint, self)

    __add__, __radd__ = _binary(np.add), _binary(np.add, True)
    __sub__, __rsub__ = _binary(np.subtract), _binary(np.subtract, True)
    __mul__, __rmul__ = _binary(np.multiply), _binary(np.multiply, True)
    __truediv__, __rtruediv__ = _binary(np.true_divide), _binary(np.true_divide, True)
    __floordiv__, __rfloordiv__ = _binary(np.floor_divide), _binary(np.floor_divide, True)
    __mod__, __rmod__ = _binary(np.remainder), _binary(np.remainder, True)
    __pow__, __rpow__ = _binary(np.power), _binary(np.power, True)
    __and__ = __rand__ = _binary(np.bitwise_and)
    __or__ = __ror__ = _binary(np.bitwise_or)
    __lt__, __le__ = _binary(np.less), _binary(np.less_equal)
    __gt__, __ge__ = _binary(np.greater), _binary(np.greater_equal)
    __eq__, __ne__ = _binary(np.equal), _binary(np.not_equal)
    __neg__, __pos__, __abs__ = _unary(np.negative), _unary(np.positive), _unary(np.abs)
    __floor__, __ceil__ = _unary(np.floor), _unary(np.ceil)
    real, imag = property(_unary(np.real)), property(_unary(np.imag))
    # NumPy applies its functions to an array of objects by calling methods of the same names.
    conj = conjugate = _unary(np.conj)
    sin, cos, exp, sqrt = map(_unary, (np.sin, np.cos, np.exp, np.sqrt))
    sinh, cosh, tanh = map(_unary, (np.sinh, np.cosh, np.tanh))


class _Interpolant:
    """`np.interp` in one table, with as much of a `Coefficient` as a tree needs."""

    def __init__(self, xp: ArrayLike, fp: ArrayLike, left: Any = None, right: Any = None) -> None:
        self._knots, self._values = np.array(xp, float), np.array(fp) + 0.0
        self._ends = left, right
        if (np.diff(self._knots) < 0).any() or np.asarray(self(0.0)).dtype.hasobject:
            raise UntraceableError
        self._key = self._knots.tobytes(), self._values.tobytes(), self._ends

    def __call__(self, t: Any) -> Any:
        return np.interp(t, self._knots, self._values, *self._ends)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Interpolant) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def _traits(self) -> Traits:
        return Traits(np.isrealobj(self._values), degree=1, jumps=self._knots)

    def _bandwidth(self, t: Any) -> float:
        return 0.0


def _error_function(ufunc: np.ufunc) -> Any:
    """SciPy's special functions are slow to import, so these two are known by their names."""
    return {"erf": formula.ERF, "erfc": formula.ERFC}.get(ufunc.__name__)


def _sinc(x: Symbol) -> Any:
    return np.where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x))


def _constant_like(value: float, x: Symbol) -> float:
    if x._operand.kind != "f":
        raise UntraceableError
    return np.float64(value)


# NumPy's other functions, in terms of those above.
_REWRITTEN: dict[Any, Callable[..., Any]] = {
    np.square: lambda x: x**2,
    np.hypot: lambda x, y: np.sqrt(x**2 + y**2),
    np.logical_not: lambda x: x == 0,
    np.heaviside: lambda x, at_zero: np.where(x == 0, at_zero, 1.0 * (x > 0)),
    np.clip: lambda x, low, high: np.minimum(np.maximum(x, low), high),
    np.round: lambda x: np.rint(x),
    np.sinc: _sinc,
    np.zeros_like: partial(_constant_like, 0.0),
    np.ones_like: partial(_constant_like, 1.0),
}
