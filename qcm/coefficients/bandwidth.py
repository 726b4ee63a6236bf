"""The highest frequency in a formula of t, where it is a sum of polynomials times waves.

Such a formula hides no pulse from samples that follow that frequency, so it needs no fine scan.
"""

import operator
from typing import Any, NamedTuple

import numpy as np

HIGHEST_DEGREE = 12  # A polynomial that a panel cannot fit could be a spike.
_WAVES = (np.sin, np.cos, np.exp, np.sinh, np.cosh)
_SAME = (operator.neg, operator.pos, np.real, np.imag, np.conj)


class _UnboundedError(Exception):
    pass


class Band(NamedTuple):
    frequency: float  # in radians per unit of time; or the rate of growth or decay
    degree: int  # of the polynomials


def band(node: Any) -> Band | None:
    """Of a `Formula`'s tree; None if it has no such bound."""
    try:
        return Band(*_band(node))
    except _UnboundedError:
        return None


def _band(node: Any) -> tuple[float, int]:
    """The highest frequency, or rate of growth, and the highest degree."""
    if not isinstance(node, tuple):
        return 0.0, int(isinstance(node, str))
    function, *parts = node
    rates, degrees = zip(*map(_band, parts), strict=True)
    by_constant = len(parts) == 2 and not isinstance(parts[1], str | tuple)
    if function in (operator.add, operator.sub, *_SAME) or (
        function is operator.truediv and by_constant
    ):
        bounds = max(rates), max(degrees)
    elif function is operator.mul:
        bounds = sum(rates), sum(degrees)
    elif function is operator.pow and by_constant and parts[1] == abs(np.round(parts[1])):
        bounds = rates[0] * float(abs(parts[1])), degrees[0] * int(abs(parts[1]))
    elif function in _WAVES and (rates[0], degrees[0]) == (0, 1):
        bounds = abs(_value(parts[0], 1.0) - _value(parts[0], 0.0)), 0
    else:
        raise _UnboundedError
    if bounds[1] > HIGHEST_DEGREE or not np.isfinite(bounds[0]):
        raise _UnboundedError
    return bounds


def _value(node: Any, t: float) -> Any:
    if isinstance(node, tuple):
        return node[0](*(_value(part, t) for part in node[1:]))
    return t if isinstance(node, str) else node
