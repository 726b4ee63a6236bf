"""One coefficient that has the features of all the points of a sweep, each at its largest.

The points of a sweep can share one scan for pulses. But a pulse whose amplitude depends on a
parameter may be negligible at any one value of it. So each amplitude, which is a part of the
coefficient that does not depend on time, is replaced by its largest modulus over the points.
"""

import operator
from collections.abc import Iterator, Mapping
from itertools import count
from typing import Any

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.base import Coefficient, Traits
from qcm.coefficients.derivative import roles
from qcm.coefficients.expression import Expression
from qcm.coefficients.formula import Node, evaluate
from qcm.coefficients.parameter import Parameter, present
from qcm.frozen import fields_of


class _Envelope(Coefficient):
    """An expression with other amplitudes, whose edges and peaks are where they were."""

    expression: Expression
    root: Any

    def _values(self, t: Array) -> Array:
        with np.errstate(all="ignore"):
            return evaluate(self.root, self.expression._arguments(t)) + np.zeros(len(t))

    def _bandwidth(self, t: Array) -> Array | float:
        return self.expression._bandwidth(t)

    def _traits(self) -> Traits:
        return self.expression._traits()


def envelope(coefficient: Coefficient, amplitudes: Mapping[str, Array]) -> Coefficient:
    """`amplitudes` has a row for each point, of the parameters that only weigh functions of t."""
    # Unequal factors keep two amplitudes from cancelling.
    return _enveloped(coefficient, amplitudes, (1 + k * 2**0.5 % 1 for k in count()))


def _enveloped(part: object, amplitudes: Mapping[str, Array], factors: Iterator[float]) -> Any:
    if isinstance(part, Parameter) and part.name in amplitudes:
        largest = np.abs(amplitudes[part.name]).max(axis=0)
        value = largest * np.fromiter(factors, float, largest.size).reshape(largest.shape)
        return Parameter(part.name, value)
    if isinstance(part, Expression):
        swept = {key for key, p in part._tuned.items() if p.name in amplitudes}
        values = {key: amplitudes.get(p.name, present(p)) for key, p in part._tuned.items()}
        return _Envelope(part, _largest(part._timed.root, values, swept, factors))
    if isinstance(part, tuple):
        return tuple(_enveloped(item, amplitudes, factors) for item in part)
    if isinstance(part, Coefficient) and part._traits().parameters:
        fields = {k: _enveloped(v, amplitudes, factors) for k, v in fields_of(part).items()}
        return type(part)(**fields)
    return part


def _largest(node: Node, values: dict[str, Any], swept: set[str], factors: Iterator[float]) -> Node:
    """The tree of a formula, with a number in the place of each amplitude."""
    if not (used := roles(node).used) & swept:
        return node
    if "t" not in used:
        with np.errstate(all="ignore"):
            amplitude = evaluate(node, values)
        # A complex amplitude may show in the real part of the coefficient, or in the imaginary.
        direction = 1 + 1j if np.iscomplexobj(amplitude) else 1
        return np.abs(amplitude).max() * next(factors) * direction
    if node[0] is operator.truediv:
        node = operator.mul, node[1], (operator.truediv, np.float64(1), node[2])
    return node[0], *(_largest(part, values, swept, factors) for part in node[1:])
