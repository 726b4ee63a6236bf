"""A formula in t, cut at its jumps and kinks into formulas that have none.

That is possible where every comparison, `abs`, `min` and the like acts on a linear function of t.
"""

import math
import operator
from itertools import zip_longest
from typing import Any

import numpy as np

from qcm.coefficients.formula import COMPARISONS, KINKED, Node, evaluate, is_call, varies

_MOST_PIECES = 256  # Each takes a pass over the whole formula.
# A jump must land on a double. If that moves more than this area, the formula is left to the scan,
# which counts the area as an error.
_NEGLIGIBLE_AREA = 1e-14
_SWITCHES = (*COMPARISONS, *KINKED, np.minimum, np.maximum)
_LINEAR = (operator.neg, operator.pos, np.real, np.imag, np.conj)


class NotSmoothError(Exception):
    """The formula may change suddenly at times that cannot be read from it."""


class _JumpError(Exception):
    """A switch lies within the piece, at `time`. The true root is `slip` away from that double."""

    def __init__(self, time: float, slip: float) -> None:
        self.time, self.slip = time, slip


def polynomial(node: Node) -> tuple[Any, ...] | None:
    """Return the coefficients of 1, t and t², as far as needed; None for any other formula."""
    if not isinstance(node, tuple):
        return (0.0, 1.0) if varies(node) else (node,)
    function = node[0]
    if function in _LINEAR:
        return (inner := polynomial(node[1])) and tuple(map(function, inner))
    if len(node) != 3 or not (a := polynomial(node[1])) or not (b := polynomial(node[2])):
        return None
    if function in (operator.add, operator.sub):
        return tuple(function(*pair) for pair in zip_longest(a, b, fillvalue=0.0))
    if function is operator.truediv and len(b) == 1:
        return tuple(np.divide(a, b[0]))
    if function is operator.pow and b in ((1,), (2,)):
        function, b = operator.mul, a if b == (2,) else (1.0,)
    if function is operator.mul and len(a) + len(b) <= 4:
        return tuple(np.convolve(a, b))
    return None


def line(node: Node) -> tuple[float, float] | None:
    """Return the offset and slope of a real linear function of t that is not constant."""
    powers = polynomial(node)
    if not powers or len(powers) != 2 or not powers[1] or any(c.imag for c in powers):
        return None
    offset, slope = (float(c.real) for c in powers)
    return (offset, slope) if math.isfinite(offset / slope) and math.isfinite(slope) else None


def is_stepwise(node: Node) -> bool:
    """Return whether a formula depends on t only through tables that hold their values."""
    if not isinstance(node, tuple):
        return not varies(node)
    if is_call(node):
        return getattr(node[0], "_is_stepwise", False) and line(node[1]) is not None
    return all(map(is_stepwise, node[1:]))


def smooth_pieces(root: Node) -> tuple[list[float], list[Node]]:
    """Return the rising times of the jumps, and the formulas before, between and after them."""
    edges, pieces, slips = [-math.inf], list[Node](), dict[float, float]()
    waiting = [(math.inf, root)]  # the ends of the pieces to come, the latest first
    while waiting:
        end, node = waiting[-1]
        try:
            pieces.append(_resolved(node, edges[-1], end))
            edges.append(waiting.pop()[0])
        except _JumpError as jump:
            waiting.append((jump.time, node))
            slips[jump.time] = jump.slip
            if len(slips) >= _MOST_PIECES:
                raise NotSmoothError from None
    for time, before, after in zip(edges[1:-1], pieces, pieces[1:], strict=False):
        if slips[time] and not slips[time] * _height(before, after, time) <= _NEGLIGIBLE_AREA:
            raise NotSmoothError
    return edges[1:-1], pieces


def _height(before: Node, after: Node, time: float) -> float:
    try:
        return float(abs(evaluate((operator.sub, after, before), {"t": np.float64(time)})))
    except ValueError:  # The time is beyond the end of a table.
        return math.inf


def _resolved(node: Node, low: float, high: float) -> Node:
    """Return the formula between two times, with each switch set as it is there."""
    if not isinstance(node, tuple):
        return node
    function = node[0]
    if function is np.where and not varies(test := _resolved(node[1], low, high)):
        return _resolved(node[2] if test else node[3], low, high)
    parts = [_resolved(part, low, high) for part in node[1:]]
    if not any(map(varies, parts)):
        try:
            return np.asarray(function(*parts) + 0.0)[()]
        except ValueError:
            raise NotSmoothError from None
    if function not in _SWITCHES or all(map(is_stepwise, parts)):
        return function, *parts
    side = _side((operator.sub, *parts) if len(parts) == 2 else parts[0], low, high)
    if function is np.abs:
        return operator.mul, side, parts[0]
    if function in (np.minimum, np.maximum):
        return parts[int((side > 0) == (function is np.minimum))]
    return function(side, 0.0) if len(parts) == 2 else function(side)


def _side(argument: Node, low: float, high: float) -> np.float64:
    """Return the sign that a linear function has between two times."""
    if not (linear := line(argument)):
        raise NotSmoothError
    offset, slope = linear
    if low < (root := -offset / slope + 0.0) < high:
        raise _JumpError(root, abs(evaluate(argument, {"t": np.float64(root)}) / slope))
    return np.sign(slope if root <= low else -slope)
