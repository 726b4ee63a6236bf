"""The derivatives of a `Formula`'s tree by real parameters, by the chain rule."""

import operator
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from qcm.coefficients.formula import FUNCTIONS, Node, sech

Slopes = dict[Hashable, Any]  # a key for each real parameter → the derivative by it


def _bell(x: Any) -> Any:
    return 2 / np.sqrt(np.pi) * np.exp(-x * x)


def _power_law(x: Any, y: Any) -> tuple[Any, Any]:
    return np.where(y == 0, 0, y * x ** (y - 1)), np.where(x == 0, 0, x**y * np.log(x))


# Function → its partial derivatives. What is not listed here is constant between its jumps.
_PARTIALS: dict[Any, Callable[..., tuple[Any, ...]]] = {
    operator.add: lambda x, y: (None, None),  # None is 1, which takes no work.
    operator.sub: lambda x, y: (None, -1.0),
    operator.mul: lambda x, y: (y, x),
    operator.truediv: lambda x, y: (1 / y, -x / y / y),
    operator.mod: lambda x, y: (None, -(x // y)),
    operator.pow: _power_law,
    operator.neg: lambda x: (-1.0,),
    operator.pos: lambda x: (None,),
    np.sin: lambda x: (np.cos(x),),
    np.cos: lambda x: (-np.sin(x),),
    np.tan: lambda x: (np.cos(x) ** -2,),
    np.sinh: lambda x: (np.cosh(x),),
    np.cosh: lambda x: (np.sinh(x),),
    np.tanh: lambda x: (sech(x) ** 2,),
    sech: lambda x: (-sech(x) * np.tanh(x),),
    np.arcsin: lambda x: ((1 - x * x) ** -0.5,),
    np.arccos: lambda x: (-((1 - x * x) ** -0.5),),
    np.arctan: lambda x: (1 / (1 + x * x),),
    np.arcsinh: lambda x: ((1 + x * x) ** -0.5,),
    np.arccosh: lambda x: (1 / (np.sqrt(x - 1) * np.sqrt(x + 1)),),
    np.arctanh: lambda x: (1 / (1 - x * x),),
    np.exp: lambda x: (np.exp(x),),
    np.log: lambda x: (1 / x,),
    np.log2: lambda x: (1 / (x * np.log(2)),),
    np.log10: lambda x: (1 / (x * np.log(10)),),
    np.sqrt: lambda x: (0.5 / np.sqrt(x),),
    FUNCTIONS["erf"][0]: lambda x: (_bell(x),),
    FUNCTIONS["erfc"][0]: lambda x: (-_bell(x),),
    np.minimum: lambda x, y: (1.0 * (x <= y), 1.0 * (x > y)),
    np.maximum: lambda x, y: (1.0 * (x >= y), 1.0 * (x < y)),
    np.where: lambda test, x, y: (0.0, 1.0 * (test != 0), 1.0 * (test == 0)),
    np.abs: lambda x: (np.conj(np.sign(x)),),
    **dict.fromkeys((np.real, np.imag, np.conj), lambda x: (None,)),
}
# These are not analytic: a function acts on the slope as well.
_AFTERWARDS: dict[Any, Any] = {np.abs: np.real, **{f: f for f in (np.real, np.imag, np.conj)}}
_POLYNOMIAL = (operator.add, operator.sub, operator.mul, operator.neg, operator.pos, np.conj)


def derivatives(root: Node, values: Mapping[str, object], seeds: Mapping[str, Slopes]) -> Slopes:
    """Return the derivatives of the tree, given those of its variables as `seeds`."""
    with np.errstate(all="ignore"):  # Callers check the result, and can say where it failed.
        return _with_slopes(root, values, seeds)[1]


def _with_slopes(
    node: Node, values: Mapping[str, object], seeds: Mapping[str, Slopes]
) -> tuple[Any, Slopes]:
    if isinstance(node, str):
        return values[node], seeds.get(node, {})
    if not isinstance(node, tuple):
        return node, {}
    function, total = node[0], Slopes()
    arguments, inner = zip(*(_with_slopes(part, values, seeds) for part in node[1:]), strict=True)
    if function in _PARTIALS and any(inner):
        for partial, slopes in zip(_PARTIALS[function](*arguments), inner, strict=True):
            for name, slope in slopes.items():
                term = slope if partial is None else _times(partial, slope)
                total[name] = total[name] + term if name in total else term
    if after := _AFTERWARDS.get(function):
        total = {name: after(slope) for name, slope in total.items()}
    return function(*arguments), total


def _times(a: Any, b: Any) -> Any:
    """Zero wins over what is undefined, as in the branch that `where` discards."""
    product = a * b
    return product if np.isfinite(product).all() else np.where((a == 0) | (b == 0), 0, product)


class Roles(NamedTuple):
    """Sets of variables."""

    used: frozenset[str]
    shaping: frozenset[str]  # those that do more than weigh some fixed functions of t
    in_jumps: frozenset[str]


def roles(node: Node) -> Roles:
    if not isinstance(node, tuple):
        return Roles(frozenset([node] if isinstance(node, str) else []), frozenset(), frozenset())
    function, parts = node[0], list(map(roles, node[1:]))
    used, shaping, in_jumps = (frozenset().union(*sets) for sets in zip(*parts, strict=True))
    is_scaling = function is operator.truediv and "t" not in parts[1].used
    if "t" in used and function not in _POLYNOMIAL and not is_scaling:
        shaping = used - {"t"}
        if function not in _PARTIALS or function is operator.mod:
            in_jumps = shaping
    return Roles(used, shaping, in_jumps)
