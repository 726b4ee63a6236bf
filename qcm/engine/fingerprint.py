"""Telling whether a model is the one that an archive began with, though it holds functions.

Archives store these numbers, so how they are computed is part of the format.
"""

import numpy as np

from qcm.arrays import Array, distinct
from qcm.coefficients.kicks import at_kicks
from qcm.engine.observables import Observables
from qcm.equations.terms import Term
from qcm.frozen import same
from qcm.models.base import Model
from qcm.models.lindblad import Liouville

_SUMS = 32
_COEFFICIENT_SAMPLES, _OPERATOR_SAMPLES = 8192, 64
_OBSERVABLE_SAMPLES = 256


def _pooled(values: Array) -> Array:
    """A few sums, which a change to any one value changes."""
    weighted = values * (2 + np.cos(np.arange(len(values))))
    return np.pad(weighted, (0, -len(values) % _SUMS)).reshape(_SUMS, -1).sum(axis=1)


def fingerprint(model: Model, times: Array) -> Array:
    """Rows of sums over each term's entries, and over its values at many times."""

    def spread(count: int) -> Array:
        return times[0] + (times[-1] - times[0]) * (np.arange(count) + 0.381966) / count

    model = model.lindblad if isinstance(model, Liouville) else model
    probe, rows = 2 + np.sin(np.arange(model.dim)), []
    for term in model._terms():
        if isinstance(term, Term):
            rows += [term.matrix @ probe, term.between_kicks.values(spread(_COEFFICIENT_SAMPLES))]
            if kicks := term.coefficient._traits().kicks:
                kicked = distinct(*kicks)
                kicked = kicked[(kicked >= times.min()) & (kicked <= times.max())]
                rows.append(np.append(0, term.changed(at_kicks).values(kicked)))
        else:
            samples = (term.csr(t, model.dim) for t in spread(_OPERATOR_SAMPLES).tolist())
            rows.append(np.concatenate([_pooled(sample @ probe) for sample in samples]))
    return np.array([_pooled(row) for row in rows], complex)


def observed(observables: Observables, times: Array) -> list[Array]:
    """For each observable that is a model, sums over its values in one state, at output times."""
    some, rows = times[:: -(-len(times) // _OBSERVABLE_SAMPLES)], []
    for name, model in observables.given.items():
        if isinstance(model, Model):
            levels, measure = np.arange(model.dim), observables.measures[name]
            state = ((2 + np.sin(levels)) * np.exp(1j * np.sqrt(levels)))[None]
            if observables.space.is_mixed:
                state = np.outer(state, state.conj())[None]
            values = [measure(np.array([t]), state.reshape(1, 1, -1), state)[0] for t in some]
            rows.append(_pooled(np.array(values, complex)))
    return rows


def same_numbers(a: Array, b: Array) -> bool:
    """Equal, row by row, but for the rounding that another machine may have."""
    a, b = (np.nan_to_num(values + 0.0) for values in (a, b))
    scale = np.abs(a).max(axis=-1, keepdims=True, initial=0)
    return a.shape == b.shape and bool((np.abs(a - b) <= 1e-10 * scale).all())


def same_description(now: object, then: object) -> bool:
    """Whether two trees are equal but for their functions, which only samples can tell apart."""
    match now, then:
        # An older qcm stored as an expression some of QuTiP's strings that are functions now.
        case {"kind": "function"}, {"kind": "function" | "Expression"}:
            return True
        case list(), list():
            return len(now) == len(then) and all(map(same_description, now, then))
        case dict(), dict():
            return now.keys() == then.keys() and all(same_description(now[k], then[k]) for k in now)
    return same(now, then)
