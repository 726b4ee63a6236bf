"""Coefficients, to QuTiP and from it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import qutip

from qcm.alerts import warn
from qcm.coefficients.base import (
    Coefficient,
    Conjugate,
    Constant,
    Function,
    Product,
    Sum,
)
from qcm.coefficients.expression import Expression
from qcm.coefficients.parameter import present
from qcm.coefficients.pulses import Cosine, Gaussian, Sech
from qcm.coefficients.tables import Sampled, Spline
from qcm.qutip.internals import bound, compiles_strings, contents
from qcm.qutip.strings import has_foreign_names, own_expression, same_expression


class Pointwise:
    """A coefficient for QuTiP, which asks for one time after another, and steps past the last."""

    coefficient: Coefficient  # To conjugate a callable, QuTiP needs it to have annotations.

    def __init__(self, coefficient: Coefficient, span: tuple[float, float]) -> None:
        self.coefficient, self._span = coefficient, span
        self._function = _pointwise(coefficient)

    def __call__(self, t: float) -> complex:
        low, high = self._span
        return self._function(low if t < low else high if t > high else t)

    def __reduce__(self) -> tuple[Any, ...]:
        return Pointwise, (self.coefficient, self._span)


def _pointwise(coefficient: Coefficient) -> Callable[[float], complex]:
    """The same function without the cost of arrays, which would slow QuTiP down unfairly."""
    match coefficient:
        case Constant(value=value):
            return lambda t: value
        case Cosine():
            a, omega, phase = map(
                present, (coefficient.amplitude, coefficient.omega, coefficient.phase)
            )
            return lambda t: a * math.cos(omega * t + phase)
        case Gaussian() | Sech():
            a, center, width = map(
                present, (coefficient.amplitude, coefficient.center, coefficient.width)
            )
            if isinstance(coefficient, Gaussian):
                return lambda t: a * math.exp(-0.5 * ((t - center) / width) ** 2)
            return lambda t: a / math.cosh(min(abs(t - center) / width, 700))
        case Sum() | Product():
            parts = [_pointwise(part) for part in coefficient.parts]
            fold: Any = sum if isinstance(coefficient, Sum) else math.prod
            return lambda t: fold([part(t) for part in parts])
        case Conjugate():
            of = _pointwise(coefficient.of)
            return lambda t: np.conj(of(t))
        case Expression() if coefficient._inner:
            inner = {
                key: _pointwise(f) for key, f in (coefficient._tuned | coefficient._inner).items()
            }
            general = coefficient._general
            return lambda t: complex(
                general(t=np.float64(t), **{key: np.asarray(f(t)) for key, f in inner.items()})
            )
        case Expression():
            return coefficient._formula.at
        case Function(function=function):
            return function
        case Sampled(times=times):
            return lambda t: coefficient(min(max(t, times[0]), times[-1]))
    return coefficient


def to_coefficient(function: Callable[..., complex]) -> Any:
    """QuTiP calls it with t alone, whatever style of signature the user has set."""
    return qutip.coefficient(function, function_style="pythonic")


def read_string(text: str, args: dict[str, Any]) -> Any:
    """QuTiP's coefficient for a string; a faster one where that is sure to be the same."""
    if expression := same_expression(text, args, compiles_strings()):
        return to_coefficient(expression)
    if (own := own_expression(text, args)) is None:
        return text
    # qcm's own reading serves where QuTiP has none, as for sech(t).
    try:
        if not has_foreign_names(text, args):
            return qutip.coefficient(text, args=args)
    except Exception:  # QuTiP raises no narrower class.
        pass
    warn(f"QuTiP cannot evaluate {text!r:.80}; it is read as a qcm.Expression", UserWarning)
    return to_coefficient(own)


def _from_compiled(coefficient: Any, fields: Sequence[Any]) -> Expression | None:
    """Cython lists the arguments' values first, and the text and the arguments' names last."""
    words = [field for field in fields if isinstance(field, str)]
    values = [field for field in fields if isinstance(field, complex | float)]
    if not words or len(values) < len(words) - 1:
        return None
    # Values are listed by type, which can put them out of the order of their names.
    args = dict(zip(words[1:], values, strict=False))
    try:
        if coefficient.replace_arguments(args) != coefficient:
            return None
    except TypeError:
        return None
    return same_expression(words[0], {k: v if v.imag else v.real for k, v in args.items()}, True)


def from_coefficient(coefficient: Any) -> Coefficient:
    """What can be recognised is evaluated on whole arrays, and tells of its knots."""
    name, fields = contents(coefficient)
    parts = [from_coefficient(f) for f in fields if isinstance(f, qutip.Coefficient)]
    match name, fields:
        case "InterCoefficient", (np.ndarray() as knots, np.ndarray() as powers, *_) if (
            len(knots) > 1
        ):
            return Spline(knots, powers)
        case "StrFunctionCoefficient", (str(text), dict(args)):
            return same_expression(text, args) or Function(coefficient)
        case "StrCoefficient", _:
            return _from_compiled(coefficient, fields) or Function(coefficient)
        case "SumCoefficient", _ if len(parts) == 2:
            return Sum(parts)
        case "MulCoefficient", _ if len(parts) == 2:
            return Product(parts)
        case "ConjCoefficient", _ if len(parts) == 1:
            return Conjugate(parts[0])
        case "NormCoefficient", _ if len(parts) == 1:
            return parts[0] * Conjugate(parts[0])
        case "ConstantCoefficient", _:
            return Constant(coefficient(0.0))
    for field in fields:  # One of ours, on its way back.
        if isinstance(field, Pointwise | Coefficient):
            return field.coefficient if isinstance(field, Pointwise) else field
    match name, fields[3:]:
        case "FunctionCoefficient", (_, bool(pythonic), dict(args), function) if callable(function):
            return Function(bound(function, args, pythonic))
    return Function(coefficient)
