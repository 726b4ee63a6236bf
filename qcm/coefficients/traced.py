"""Python functions of time as formulas, which declare their jumps, peaks and bandwidth.

`purity` says whether a function may be traced, and whether it has changed since it last was.
`symbols` turns it into a tree. The tree is then compared with a few of the function's true values,
and on any surprise the function is left as it is, to be scanned.
"""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.bandwidth import Features, features_of
from qcm.coefficients.base import Coefficient, Conjugate, Constant, Function, Product, Sum, Traits
from qcm.coefficients.combinations import operate
from qcm.coefficients.expression import traits_of
from qcm.coefficients.formula import Node, evaluate, is_call, operations, same_tree, varies
from qcm.coefficients.plain_math import call_with_symbols
from qcm.coefficients.purity import snapshot
from qcm.coefficients.symbols import (
    ZERO,
    Operand,
    Path,
    Symbol,
    UntraceableError,
    chosen,
    follow_branches,
    operand,
)

AGREEMENT = 1e-12  # relative: a tree may round otherwise than its function does
_FRACTIONS = (0.381966, 0.072949, 0.854102)  # of a span; no round time falls at any of them
_MOST_MARKS = 8  # jumps and peaks in a span, beside which true values are looked at too

Trace = TypeVar("Trace")


class Tree:
    """The tree of a traced function of t. Unlike a tuple, it is never searched for parameters."""

    def __init__(self, root: Node) -> None:
        self.root = root
        self.features: Features = features_of(_without_zero_terms(root))
        self.is_real = not _may_be_complex(root)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tree) and same_tree(self.root, other.root)

    def __hash__(self) -> int:
        return hash(self.root)

    def values(self, t: Array) -> Array:
        with np.errstate(all="ignore"):  # Callers check the result, and can say where it failed.
            return self._on_branch(self.root, t)

    def _on_branch(self, node: Node, t: Array) -> Array:
        """Evaluate each branch only at its own times: it may read a table that ends with it."""
        if not (isinstance(node, tuple) and node[0] is np.where):
            return evaluate(node, {"t": t}) + np.zeros(len(t))
        holds = self._on_branch(node[1], t) != 0
        if (count := np.count_nonzero(holds)) in (0, len(t)):
            return self._on_branch(node[2 if count else 3], t)
        values = np.empty(len(t), float if self.is_real else complex)
        values[holds] = self._on_branch(node[2], t[holds])
        values[~holds] = self._on_branch(node[3], t[~holds])
        return values

    def at(self, t: float) -> complex:
        node, values = self.root, {"t": np.float64(t)}
        while isinstance(node, tuple) and node[0] is np.where:
            node = node[2 if evaluate(node[1], values) else 3]
        return complex(evaluate(node, values))


def _without_zero_terms(node: Node) -> Node:
    """A drive whose amplitude is zero has no features, however fast its carrier is."""
    if not isinstance(node, tuple):
        return node
    parts = [_without_zero_terms(part) for part in node[1:]]
    factors = parts if node[0] is operator.mul else parts[:1] if node[0] is operator.truediv else []
    if any(not isinstance(part, tuple | str) and part == 0 for part in factors):
        return ZERO
    return node[0], *parts


def _may_be_complex(node: Node) -> bool:
    if not isinstance(node, tuple):
        return isinstance(node, complex)
    if is_call(node):
        return not node[0]._traits().real
    return node[0] not in (np.abs, np.real, np.imag) and any(map(_may_be_complex, node[1:]))


class Traced(Coefficient):
    """The formula of a function. Where it fails, `original` is asked, so errors stay its own."""

    tree: Tree
    original: Function | None = None

    def _values(self, t: Array) -> Array:
        if self.original is None:
            return self.tree.values(t)
        with suppress(ValueError):
            if np.isfinite(values := self.tree.values(t)).all():
                return values
        return self.original._values(t)

    def _bandwidth(self, t: Array) -> Array | float:
        return self.tree.features.bandwidth(t)

    @cached_property
    def _its_traits(self) -> Traits:
        return traits_of(self.tree.features, self.tree.is_real)

    def _traits(self) -> Traits:
        return self._its_traits


def coefficient_of(root: Node, original: Function | None = None) -> Constant | Traced:
    if not varies(root):
        return Constant(root)
    for node in filter(is_call, operations(root)):
        # The edges that an expression spells out would be lost inside another formula.
        if node[0]._traits().switches:
            raise UntraceableError
    return Traced(Tree(root), original)


def value_at(coefficient: Coefficient, t: float) -> complex:
    """Return the value of what `coefficient_of` gave, without the cost of arrays."""
    return coefficient.tree.at(t) if isinstance(coefficient, Traced) else coefficient.value  # type: ignore[attr-defined]


def symbol(name: str, path: Path) -> Symbol:
    return Symbol(Operand(name, "f"), path, operate)


def tree_of(function: Callable[..., object], variables: Sequence[str] = ("t",)) -> Node:
    """Return the tree of a function that gives one number. It must have a `snapshot`."""

    def call(path: Path) -> Node:
        symbols = [symbol(name, path) for name in variables]
        if (result := operand(call_with_symbols(function, *symbols))) is None:
            raise UntraceableError
        return result.node

    return follow_branches(call, chosen)


class Tracer(Generic[Trace]):
    """Keeps the latest trace of a function, and makes a new one when the function has changed."""

    def __init__(self, function: Callable[..., object], trace: Callable[[], Trace]) -> None:
        self._function, self._trace = function, trace
        self._latest: tuple[list[Any] | None, Trace | None] = None, None

    def __call__(self) -> Trace | None:
        """Return the trace, which is the same object for as long as it is equal; or None."""
        before, latest = self._latest
        if (now := snapshot(self._function)) is None:
            return None
        if _same_snapshot(now, before):
            return latest
        trace = None
        # If the fault is the function's own, the calls with numbers will meet it again.
        with suppress(Exception), np.errstate(all="ignore"):
            trace = self._trace()
        if not _same_snapshot(now, snapshot(self._function)):  # It has changed an array in place.
            trace = None
        self._latest = now, (trace := latest if trace == latest else trace)
        return trace


def _same_snapshot(a: list[Any], b: list[Any] | None) -> bool:
    try:
        return a == b
    except ValueError:  # A NumPy number was compared with a shape.
        return False


def times_to_check(
    coefficients: Sequence[Coefficient], first: float, last: float, is_new: bool
) -> list[float]:
    """Return a few times in a span, among them some on the pulses that the coefficients declare."""
    low, high = (first, last) if first < last else (last, first)
    times = [low + (high - low) * fraction for fraction in _FRACTIONS[: 3 if is_new else 1]]
    for coefficient in coefficients if is_new else ():
        traits = coefficient._traits()
        for marks, shift in ((traits.peaks, _FRACTIONS[1] / 4), (traits.jumps, _FRACTIONS[0])):
            if len(marks) and len(marks := marks[(low < marks) & (marks < high)]):
                after = marks + shift * np.diff(marks, append=high)
                times += after[:: -(-len(after) // _MOST_MARKS)].tolist()
    return times


class CoefficientTracer:
    """Traces a `Function`, and checks the trace between two times."""

    def __init__(self, original: Function) -> None:
        self._original, function = original, original.function
        self._tracer = Tracer(function, lambda: coefficient_of(tree_of(function), original))
        self._checked: Coefficient | None = None

    @staticmethod
    def of(original: Function) -> "CoefficientTracer":
        """Return the tracer that is kept with the coefficient, for every equation that has it."""
        kept = vars(original)
        return kept.get("_tracer") or kept.setdefault("_tracer", CoefficientTracer(original))

    def __call__(self, first: float, last: float) -> Coefficient | None:
        if (trace := self._tracer()) is None:
            return None
        try:
            with np.errstate(all="ignore"):
                for t in times_to_check([trace], first, last, trace is not self._checked):
                    true = complex(self._original.function(t))
                    if not abs(value_at(trace, t) - true) <= AGREEMENT * abs(true):
                        return None
        except Exception:  # The scan will meet the fault again, and say where it is.
            return None
        self._checked = trace
        return trace


def functions_in(coefficient: Coefficient) -> Iterator[Function]:
    if isinstance(coefficient, Function):
        yield coefficient
    elif isinstance(coefficient, Sum | Product):
        for part in coefficient.parts:
            yield from functions_in(part)
    elif isinstance(coefficient, Conjugate):
        yield from functions_in(coefficient.of)


def with_traces(coefficient: Coefficient, traces: Mapping[int, Any]) -> Coefficient:
    """Return the coefficient with each `Function` replaced by the trace, if any, under its id."""
    if isinstance(coefficient, Function):
        return traces.get(id(coefficient)) or coefficient
    if not any(traces.get(id(function)) for function in functions_in(coefficient)):
        return coefficient
    made: Coefficient
    if isinstance(coefficient, Conjugate):
        parts = [with_traces(coefficient.of, traces)]
        made = Conjugate(parts[0])
    else:
        assert isinstance(coefficient, Sum | Product)
        parts = [with_traces(part, traces) for part in coefficient.parts]
        made = type(coefficient)(parts)
    return Constant(made(0.0)) if all(isinstance(part, Constant) for part in parts) else made
