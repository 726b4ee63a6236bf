"""An equation with its Python functions replaced by their traces, as `Equation.traced` gives it.

To trace a single callable, such as a collapse operator, use `traced_operators.traced_terms`.
"""

import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from qcm.coefficients.base import Coefficient, Constant
from qcm.coefficients.traced import CoefficientTracer, functions_in, with_traces
from qcm.equations.terms import Term, Varying
from qcm.equations.traced_operators import OperatorTracer
from qcm.frozen import same

if TYPE_CHECKING:
    from qcm.equations.open_system import OpenSystem
    from qcm.equations.system import System

TermLists = list[Sequence[Term | Varying]]  # those of H, and for an open system the jumps too


class _Latest(NamedTuple):
    traces: list[Any]  # one for each function; None if it is left as it is
    equation: "System | OpenSystem | None"  # None for the original, which holds this record


def traced_equation(
    equation: "System | OpenSystem", first: float, last: float
) -> "System | OpenSystem":
    if equation.points:
        return equation
    kept = equation.prepared
    if (tracers := kept.get("tracers")) is None:
        tracers = kept["tracers"] = _tracers(equation)
    traces = [tracer(first, last) for tracer in tracers.values()]
    latest = kept.get("traced") or _Latest([None] * len(traces), None)
    if any(map(operator.is_not, traces, latest.traces)):
        made = _with_traces(equation, dict(zip(tracers, traces, strict=True)), latest.equation)
        latest = kept["traced"] = _Latest(traces, made)
    return latest.equation or equation


def _tracers(equation: "System | OpenSystem") -> dict[int, Callable[[float, float], Any]]:
    """Return a tracer for each `Function` and each `Varying` term, under its id."""
    tracers: dict[int, Callable[[float, float], Any]] = {}
    for term in (term for terms in equation.term_lists for term in terms):
        if isinstance(term, Term):
            tracers |= {id(f): CoefficientTracer.of(f) for f in functions_in(term.coefficient)}
        elif term.separated or not term.diagonal:
            tracers[id(term)] = OperatorTracer(term.function, term.separated)
    return tracers


def _with_traces(
    equation: "System | OpenSystem", traces: dict[int, Any], latest: "System | OpenSystem | None"
) -> "System | OpenSystem | None":
    if not any(traces.values()):
        return None
    lists: TermLists = [
        [new for term in terms for new in _traced_term(term, traces, equation.levels)]
        for terms in equation.term_lists
    ]
    if latest and (changes := _changed_coefficients(latest.term_lists, lists)) is not None:
        return latest.with_coefficients(lambda f: changes.get(id(f), f))
    try:
        return equation.with_term_lists(lists)
    except ValueError:  # H is not Hermitian. The run will say so, and name the time.
        return None


def _traced_term(term: Term | Varying, traces: dict[int, Any], dim: int) -> list[Term | Varying]:
    if isinstance(term, Term):
        return [term.changed(lambda f: with_traces(f, traces))]
    trace = traces.get(id(term))
    if trace is None or trace.operators[0].shape[0] != dim:
        return [term]
    pairs = zip(trace.operators, trace.coefficients, strict=True)
    return [Term(term.label, matrix, coefficient) for matrix, coefficient in pairs]


def _changed_coefficients(old: TermLists, new: TermLists) -> dict[int, Coefficient] | None:
    """Return the new coefficients by the ids of the old; None if the operators would differ."""
    changes: dict[int, Coefficient] = {}
    for before, after in zip(old, new, strict=True):
        after = sorted(after, key=lambda term: isinstance(term, Varying))  # as an equation has them
        if len(before) != len(after):
            return None
        for a, b in zip(before, after, strict=True):
            if isinstance(a, Varying) or isinstance(b, Varying):
                if a is not b:
                    return None
                continue
            # One coefficient may stand in two terms, and cannot then change in two ways.
            change = changes.setdefault(id(a.coefficient), b.coefficient)
            if not _share_operators(a, b) or change != b.coefficient:
                return None
    return changes


def _share_operators(a: Term, b: Term) -> bool:
    """Constants are summed into one operator, and a complex coefficient makes two."""
    if a.label != b.label or not (a.matrix is b.matrix or same(a.matrix, b.matrix)):
        return False
    if isinstance(a.coefficient, Constant) or isinstance(b.coefficient, Constant):
        return a.coefficient == b.coefficient
    return a.coefficient._traits().real == b.coefficient._traits().real
