"""QuTiP's strings as expressions, which take whole arrays and need no compiler.

A string is Python to QuTiP, and qcm's parser reads some Python differently: `x and 0.3` is not a
truth value, NumPy's booleans add as `or`, and (−1)**0.5 is complex. So the kind of each value is
inferred, and a string is taken over only if both must read every operation in it alike.
"""

import ast
import builtins
from enum import IntEnum
from functools import lru_cache
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from qcm.coefficients.expression import Expression
from qcm.coefficients.formula import FUNCTIONS
from qcm.qutip.internals import STRING_NAMES

_ENTIRE = {"sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "erf", "conj"}  # or with poles only
_OF_REALS = {"sign", "floor", "ceil", "atan", "arctan", "asinh", "arcsinh"}
_ROOTS = {"sqrt", "log", "log2", "log10"}
_ARCS = {arc + name for arc in ("a", "arc") for name in ("sin", "cos", "cosh", "tanh")}


class _Kind(IntEnum):
    """Each holds those before it."""

    TRUTH = 0
    NONNEGATIVE = 1
    REAL = 2
    COMPLEX = 3


class _Sort(NamedTuple):
    """All that matters here of a value, so that one verdict serves for many `args`."""

    kind: _Kind | None  # None if it is no number
    is_numpy: bool
    parity: int | None  # None unless it is a whole number


class _UnsureError(Exception):
    """The two might differ."""


def same_expression(text: str, args: dict[str, Any], compiled: bool = False) -> Expression | None:
    """The `Expression` that is sure to equal QuTiP's coefficient, `compiled` by Cython or not."""
    if {"t", "np"} & args.keys():
        return None
    if not (named := {name: value for name, value in args.items() if name in text}):
        return _without_args(text, compiled)
    sorts = tuple((name, _sort_of(value)) for name, value in named.items())
    expression = own_expression(text, named)
    return expression if expression and _reads_alike(text, sorts, compiled) else None


@lru_cache(256)
def _without_args(text: str, compiled: bool) -> Expression | None:
    expression = own_expression(text, {})
    return expression if expression and _reads_alike(text, (), compiled) else None


@lru_cache(256)
def _reads_alike(text: str, sorts: tuple[tuple[str, _Sort], ...], compiled: bool) -> bool:
    try:
        _Kinds(dict(sorts), compiled).of(ast.parse(text.strip(), mode="eval").body)
    except (_UnsureError, SyntaxError):
        return False
    return True


def own_expression(text: str, args: dict[str, Any]) -> Expression | None:
    """The string as qcm's parser reads it, if it can."""
    params = {
        name: value for name, value in args.items() if isinstance(value, Number) and name in text
    }
    try:
        return None if "^" in text else Expression(text.replace("np.", ""), params)
    except ValueError:
        return None


def has_foreign_names(text: str, args: dict[str, Any]) -> bool:
    """Whether QuTiP would fail on a name of an expression, if only in a branch taken late."""
    known = {"t", *args, *STRING_NAMES, *dir(builtins)}
    return any(
        (isinstance(node, ast.Name) and node.id not in known)
        or (isinstance(node, ast.Attribute) and not hasattr(np, node.attr))
        for node in ast.walk(ast.parse(text.strip()))
    )


def _require(sure: object) -> None:
    if not sure:
        raise _UnsureError


def _sort_of(value: Any) -> _Sort:
    is_numpy = isinstance(value, np.generic)
    if not isinstance(value, int | float | complex | np.number):
        return _Sort(None, is_numpy, None)
    if isinstance(value, complex | np.complexfloating):
        return _Sort(_Kind.COMPLEX, is_numpy, None)
    kind = (
        _Kind.TRUTH if isinstance(value, bool) else _Kind.NONNEGATIVE if value >= 0 else _Kind.REAL
    )
    is_whole = isinstance(value, int | np.integer) or (
        isinstance(value, float) and value.is_integer()
    )
    return _Sort(kind, is_numpy, int(value) % 2 if is_whole else None)


def _kind_of(sort: _Sort) -> _Kind:
    if sort.kind is None:
        raise _UnsureError
    return sort.kind


class _Kinds:
    """Compiled, numbers may be complex or C's, so only arithmetic without a branch is sure."""

    def __init__(self, args: dict[str, _Sort], compiled: bool) -> None:
        self._args, self._compiled = args, compiled

    def of(self, node: ast.expr) -> _Kind:
        match node:
            case ast.Constant(value=value):
                return _kind_of(_sort_of(value))
            case ast.Name(id=name) if name in self._args:
                return _kind_of(self._args[name])
            case ast.Name(id="t"):
                return _Kind.REAL
            case ast.Name(id="pi"):
                return _Kind.NONNEGATIVE
            case ast.Attribute(value=ast.Name(id="np"), attr="pi" | "e" as name):
                _require(name not in self._args)
                return _Kind.NONNEGATIVE
            case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
                _require((kind := self.of(operand)) > _Kind.TRUTH or self._is_pure_python(node))
                return max(kind, _Kind.REAL)
            case ast.BinOp(op=ast.Pow()):
                return self._power(node.left, node.right)
            case ast.BinOp():
                return self._arithmetic(node)
            case ast.Compare():
                _require(max(map(self.of, [node.left, *node.comparators])) <= _Kind.REAL)
                return _Kind.TRUTH
            case ast.BoolOp():
                _require(max(map(self.of, node.values)) == _Kind.TRUTH)
                return _Kind.TRUTH
            case ast.IfExp():
                return self._choice(node.test, node.body, node.orelse)
            case ast.Call(func=ast.Name(id=name)) if name in (*STRING_NAMES, "min", "max"):
                _require(name not in self._args)
                return self._call(name, node.args)
            case ast.Call(func=ast.Attribute(value=ast.Name(id="np"), attr=name)):
                _require(name in FUNCTIONS and hasattr(np, name) and name not in ("min", "max"))
                return self._call(name, node.args)
        raise _UnsureError

    def _number(self, node: ast.expr) -> _Kind:
        _require((kind := self.of(node)) > _Kind.TRUTH)
        return kind

    def _is_pure_python(self, node: ast.expr) -> bool:
        """Whether no NumPy number arises in it, so that its truth values are integers."""
        return not any(
            isinstance(part, ast.Call)
            or (
                isinstance(part, ast.Name)
                and part.id in self._args
                and self._args[part.id].is_numpy
            )
            for part in ast.walk(node)
        )

    def _parity(self, node: ast.expr) -> int | None:
        """Return that of a whole number, and None for anything else."""
        match node:
            case ast.UnaryOp(operand=operand):
                return self._parity(operand)
            case ast.Constant(value=value):
                return _sort_of(value).parity
            case ast.Name(id=name) if name in self._args:
                return self._args[name].parity
        return None

    def _arithmetic(self, node: ast.BinOp) -> _Kind:
        kind = max(self.of(node.left), self.of(node.right))
        if isinstance(node.op, ast.Mult):
            return kind
        _require(kind > _Kind.TRUTH or (self._is_pure_python(node) and not self._compiled))
        if isinstance(node.op, ast.Mod):
            _require(kind <= _Kind.REAL and not self._compiled)
            # NumPy's integers give 0 modulo a false comparison.
            _require(not any(isinstance(part, ast.Compare) for part in ast.walk(node.right)))
        return max(kind, _Kind.REAL if isinstance(node.op, ast.Sub) else _Kind.NONNEGATIVE)

    def _power(self, base: ast.expr, exponent: ast.expr) -> _Kind:
        kind, power = self._number(base), self._number(exponent)
        if (parity := self._parity(exponent)) is not None:
            return _Kind.NONNEGATIVE if kind == _Kind.REAL and parity == 0 else kind
        _require(kind == _Kind.NONNEGATIVE)
        return power if power == _Kind.COMPLEX else kind

    def _choice(self, test: ast.expr, first: ast.expr, second: ast.expr) -> _Kind:
        self.of(test)
        return max(self._number(first), self._number(second))

    def _call(self, name: str, arguments: list[ast.expr]) -> _Kind:
        if name == "where":
            return self._choice(*arguments)
        kind = max(map(self._number, arguments))
        if name == "abs" or (name in ("exp", "cosh") and kind <= _Kind.REAL):
            return _Kind.NONNEGATIVE
        if name in ("real", "imag"):
            return _Kind.REAL
        if name in _ENTIRE:
            return max(kind, _Kind.REAL)
        _require(kind <= _Kind.REAL)  # On a branch cut, the sign of a zero would decide.
        if name in _ROOTS | _ARCS:  # Out of range these are NaN to both, but complex to Cython.
            _require(not self._compiled or (name in _ROOTS and kind == _Kind.NONNEGATIVE))
            return _Kind.NONNEGATIVE if name == "sqrt" else _Kind.REAL
        _require(name in _OF_REALS or (name in ("min", "max") and self._never_nan(arguments)))
        return _Kind.REAL

    def _never_nan(self, arguments: list[ast.expr]) -> bool:
        """Python's `min` and `max` may drop a NaN, which NumPy's keep."""
        names = {
            getattr(part, "id", getattr(part, "attr", None))
            for argument in arguments
            for part in ast.walk(argument)
        }
        return not names & (_ROOTS | _ARCS)
