"""Calling a function that uses `math` or `cmath` with the tracer's symbols.

Those modules take plain numbers only. So the symbols go to a copy of the function, whose globals,
closure and defaults hold *stand-ins*. The stand-in for `math.sin` gives a symbol to `np.sin`, and a
number to `math.sin` itself. That for a module, an object or another function passes stand-ins on.
Nothing of the user's is changed. Where no stand-in reaches, `math` refuses the symbol, and the
function is scanned.
"""

import cmath
import math
import operator
from collections.abc import Callable
from functools import partial
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from qcm.coefficients.formula import ERF, ERFC
from qcm.coefficients.purity import global_names, is_plain_class
from qcm.coefficients.symbols import Symbol, UntraceableError, operand

_LIBRARIES = ("numpy", "scipy", "qutip")  # Their code is run as it is.
_WAVES = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp")

# These are defined for every real number, or are refused by the symbol where they might not be.
# A logarithm is not among them: where `math` raises an error, a formula could go on with NaN.
_OF_REALS: dict[Callable[..., Any], Callable[..., Any]] = {
    **{getattr(math, name): getattr(np, name) for name in (*_WAVES, "expm1", "fabs")},
    math.atan: np.arctan,
    math.asinh: np.arcsinh,
    math.erf: ERF,
    math.erfc: ERFC,
    math.hypot: lambda *sides: np.sqrt(sum(side**2 for side in sides)),
    math.pow: operator.pow,
    math.sqrt: lambda x: np.sqrt(x.never_negative()),
}
_OF_ANY: dict[Callable[..., Any], Callable[..., Any]] = {
    getattr(cmath, name): getattr(np, name) for name in _WAVES
}


def call_with_symbols(function: Callable[..., Any], *symbols: Symbol) -> Any:
    """Return the value of a function that has a `snapshot`, and so may be called twice."""
    try:
        return function(*symbols)
    except UntraceableError:
        raise
    except TypeError:
        return _stand_in(function)(*symbols)


def _stand_in(value: Any) -> Any:
    kind: type = type(value)
    if kind is FunctionType:
        is_needed = (value.__module__ or "").partition(".")[0] not in _LIBRARIES
    elif kind is BuiltinFunctionType:
        is_needed = value in _OF_REALS or value in _OF_ANY
    else:
        is_object = is_plain_class(kind) and not isinstance(value, tuple)
        is_needed = is_object or kind in (ModuleType, MethodType, partial)
    return _StandIn(value) if is_needed else value


class _StandIn:
    """It is equal to its original, since a function may ask whether `shape == math.sin`."""

    __slots__ = ("__original",)

    def __init__(self, original: Any) -> None:
        self.__original = original

    def __eq__(self, other: object) -> bool:
        return bool(self.__original == (other.__original if type(other) is _StandIn else other))

    def __hash__(self) -> int:
        return hash(self.__original)

    def __getattr__(self, name: str) -> Any:
        return _stand_in(getattr(self.__original, name))

    def __call__(self, *values: Any, **keywords: Any) -> Any:
        original = self.__original
        if isinstance(original, BuiltinFunctionType):
            return _from_math(original, *values, **keywords)
        if isinstance(original, FunctionType):
            return _copy_of(original)(*values, **keywords)
        if isinstance(original, MethodType):
            original = partial(original.__func__, original.__self__)
        if isinstance(original, partial):
            keywords = _stand_ins(original.keywords) | keywords
            return _stand_in(original.func)(*map(_stand_in, original.args), *values, **keywords)
        return _stand_in(original.__call__)(*values, **keywords)


def _stand_ins(values: dict[str, Any]) -> dict[str, Any]:
    return {name: _stand_in(value) for name, value in values.items()}


def _copy_of(function: FunctionType) -> FunctionType:
    code, known = function.__code__, function.__globals__
    names = _stand_ins({name: known[name] for name in global_names(code) if name in known})
    defaults = tuple(map(_stand_in, function.__defaults__ or ()))
    closure = tuple(CellType(_stand_in(cell.cell_contents)) for cell in function.__closure__ or ())
    copy = FunctionType(code, names, None, defaults, closure)
    copy.__kwdefaults__ = _stand_ins(function.__kwdefaults__ or {})
    return copy


def _from_math(function: Callable[..., Any], *values: Any) -> Any:
    if not any(type(value) is Symbol for value in values):
        return function(*values)
    kinds = {each.kind if each else None for each in map(operand, values)}
    if function in _OF_ANY:
        (value,) = values
        return _OF_ANY[function](value if kinds == {"c"} else value + 0j)
    if kinds != {"f"}:
        raise UntraceableError
    return _OF_REALS[function](*values)
