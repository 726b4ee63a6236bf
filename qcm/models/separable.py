"""A potential V(x, t) that is a formula, rewritten as drives: Σ gⱼ(x)·fⱼ(t).

Products are multiplied out, and the sum formulas take cos(x − t), sin(x − t) and exp(x − t) apart.
"""

import operator
from collections.abc import Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from qcm.arrays import Array
from qcm.coefficients.formula import Node, evaluate, variables_in, varies
from qcm.coefficients.symbols import UNITY, ZERO, UntraceableError, chosen
from qcm.equations.traced_operators import Part, Separated, collected, stored
from qcm.models.grid import Grid

_MOST_PRODUCTS = 256  # before like terms are collected
_HIGHEST_POWER = 4  # of a sum; the terms of a higher one would cancel to few digits
_LARGEST = 1e100  # of a profile, or of its inverse: its coefficient must not overflow

Products = list[tuple[Node, Node]]  # each is (a formula in position, a formula in t)


def separated(
    root: Node, grid: Grid, mesh: Mapping[str, Any], walls: Array | None, real: bool = True
) -> Separated:
    """Return the diagonal terms of a potential, or raise `UntraceableError`.

    Only the coupling between two surfaces need not be `real`.
    """
    parts = []
    for profile, coefficient in products(root):
        values = np.broadcast_to(evaluate(profile, mesh), grid.shape)
        if walls is not None and (not varies(coefficient) or np.isfinite(values).all()):
            values = np.where(walls, 0, values)
        size = np.abs(values).max()
        if (real and np.iscomplexobj(values)) or not (size == 0 or 1 / _LARGEST < size < _LARGEST):
            raise UntraceableError
        parts.append(Part(stored(sparse.diags_array(values.ravel(), format="csr")), coefficient))
    terms = Separated(list(collected(parts).values()))
    if real and not all(coefficient._traits().real for coefficient in terms.coefficients):
        raise UntraceableError
    return terms


def products(node: Node) -> Products:
    """Return a formula as a sum of products, or raise `UntraceableError`."""
    variables = variables_in(node)
    if "t" not in variables:
        return [(node, UNITY)]
    if variables == {"t"}:
        return [(UNITY, node)]
    function, first, last = node[0], node[1], node[-1]
    if function in (operator.add, operator.pos):
        return [product for part in node[1:] for product in products(part)]
    if function is operator.neg:
        return [((operator.neg, g), f) for g, f in products(first)]
    if function is operator.sub:
        return products((operator.add, first, (operator.neg, last)))
    if function is operator.mul:
        return _multiplied(products(first), products(last))
    if function is operator.truediv and len(divisor := products(last)) == 1:
        g, f = divisor[0]
        inverse = (operator.truediv, UNITY, g), _folded(operator.truediv, UNITY, f)
        return _multiplied(products(first), [inverse])
    if function is operator.pow and not varies(last) and last in range(1, _HIGHEST_POWER + 1):
        return reduce(_multiplied, [products(first)] * int(last.real))
    if function in (np.sin, np.cos, np.exp):
        return _by_sum_formula(function, products(first))
    if function is np.where:
        return _by_cases(first, products(node[2]), products(last))
    raise UntraceableError


def _folded(function: Any, *parts: Node) -> Node:
    """Return the operation as a node, worked out at once if it is constant."""
    return (function, *parts) if any(map(varies, parts)) else function(*parts)


def _multiplied(a: Products, b: Products) -> Products:
    if len(a) * len(b) > _MOST_PRODUCTS:
        raise UntraceableError
    return [((operator.mul, g, h), _folded(operator.mul, e, f)) for g, e in a for h, f in b]


def _by_sum_formula(function: np.ufunc, argument: Products) -> Products:
    """Return function(a + b), where a depends on position alone and b on t alone."""
    in_space: list[Node] = [ZERO]
    in_time: list[Node] = [ZERO]
    for g, f in argument:
        if not varies(f):
            in_space.append((operator.mul, g, f))
        elif not variables_in(g):
            in_time.append((operator.mul, evaluate(g, {}), f))
        else:
            raise UntraceableError
    a, b = (reduce(partial(_folded, operator.add), parts) for parts in (in_space, in_time))
    if function is np.exp:
        return [((np.exp, a), (np.exp, b))]
    if function is np.sin:
        return [((np.sin, a), (np.cos, b)), ((np.cos, a), (np.sin, b))]
    return [((np.cos, a), (np.cos, b)), ((operator.neg, (np.sin, a)), (np.sin, b))]


def _by_cases(test: Node, yes: Products, no: Products) -> Products:
    variables = variables_in(test)
    if "t" not in variables:
        inside = [((np.where, test, g, ZERO), f) for g, f in yes]
        return inside + [((np.where, test, ZERO, g), f) for g, f in no]
    if variables == {"t"}:
        during = [(g, chosen(test, f, ZERO)) for g, f in yes]
        return during + [(g, chosen(test, ZERO, f)) for g, f in no]
    raise UntraceableError
