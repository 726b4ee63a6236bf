"""The edges that an expression spells out, found as the roots of smooth functions.

In "300*(0.37 <= t%1 < 0.371)" the pulses are far too narrow to be met by sampling. But t is smooth
and gives the edges of t%1; between those, t%1 − 0.37 is smooth and gives the pulses' own.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.panels import (
    POINTS,
    Panels,
    TooManyPanelsError,
    cover,
    grain_of,
    halve,
    misfit,
    sample,
    sample_times,
)

_FIRST_PANELS = 16
_FIT = 1e-4  # of a panel's range: enough to show each turn of the function
_DEEPEST = 40  # halvings, which end at a pole
_BISECTIONS = 64  # take any bracket to adjacent doubles, except around 0
_ZOOMS = 10  # by 8 each, place an extremum to the square root of rounding
_UNIFORM = np.linspace(0, 1, POINTS)


class Switch(NamedTuple):
    """A place in an expression where a smooth argument can make something sudden happen.

    "zero" and "integer" jump or kink where the argument crosses such a value. "peak" is smooth,
    but has its feature where the argument crosses zero or comes closest to it, as tanh and exp do.
    """

    argument: Callable[[Array], Array]
    kind: Literal["zero", "integer", "peak"]


class Edges(NamedTuple):
    breaks: Array
    slips: Array  # each break less the true root, which lies between two doubles
    peaks: Array


def find_edges(
    switches: Sequence[Switch], first: float, last: float, resolution: float, most: int
) -> Edges:
    """The breaks between two rising times, and the peaks that are narrower than `resolution`.

    An argument's own switches must come before it, so that it is smooth between known breaks.
    """
    edges, slips, peaks = np.array([first, last]), np.zeros(2), [np.zeros(0)]
    for argument, kind in switches:
        t, u, is_last = _trace(argument, edges, most)
        if kind == "peak":
            slopes = np.abs(np.diff(u))[~is_last[:-1]] / np.diff(t)[~is_last[:-1]].clip(1e-300)
            if slopes.max(initial=0) * resolution < 1:
                continue
        turns = _turns(argument, t, u, is_last, kind)
        if len(turns):
            at = t.searchsorted(turns)
            t, u = np.insert(t, at, turns), np.insert(u, at, argument(turns))
            is_last = np.insert(is_last, at, False)
        roots, slip = _roots(argument, t, u, is_last, kind, most)
        if kind == "peak":
            peaks += [roots, turns]
        else:
            edges, kept = np.unique(np.append(edges, roots), return_index=True)
            slips = np.append(slips, slip)[kept]
    return Edges(edges[1:-1], slips[1:-1], np.concatenate(peaks))


def _trace(argument: Callable[[Array], Array], edges: Array, most: int) -> tuple[Array, ...]:
    """Rising times that follow the argument, its values, and which times end a smooth stretch."""
    grain, done = grain_of(edges[0], edges[-1]), list[Panels]()
    density = np.full(len(edges) - 1, _FIRST_PANELS / (edges[-1] - edges[0]))
    start, end, node = cover(edges[:-1], edges[1:], density, most)
    for depth in range(_DEEPEST + 1):
        values = sample(lambda t: argument(t)[None], sample_times(start, end, grain))
        rough = (misfit(values, end - start, grain, 0.0) > _FIT * np.ptp(values, axis=2))[:, 0]
        rough &= (end - start > 4 * grain) & (depth < _DEEPEST)
        done.append(Panels(start, end, node, values).where(~rough))
        if not rough.any():
            break
        start, end, node = halve(start[rough], end[rough], node[rough])
        if len(start) + sum(len(part.start) for part in done) > most:
            raise TooManyPanelsError
    start, end, _, values = Panels.in_order(done)
    is_last = np.zeros((len(start), POINTS), bool)
    is_last[:, -1] = np.isin(end, edges)
    kept = is_last | (np.arange(POINTS) < POINTS - 1)  # The next panel repeats the last time.
    return sample_times(start, end, grain)[kept], values[:, 0][kept], is_last[kept]


def _turns(
    argument: Callable[[Array], Array], t: Array, u: Array, is_last: Array, kind: str
) -> Array:
    """Extrema that might reach a level between two samples, as sin(t) reaches 0.999999."""
    k = np.arange(len(t))
    before, after = k - ~np.roll(is_last, 1), k + ~is_last
    rise, fall = u - u[before], u - u[after]
    distance = np.abs(u - np.round(u) if kind == "integer" else u) - (kind == "peak")
    near = np.flatnonzero((rise * fall >= 0) & (distance < np.abs(rise + fall)))
    if not len(near):
        return t[:0]
    sign, rows = np.sign(rise + fall)[near, None], np.arange(len(near))
    left, right = t[before[near]], t[after[near]]
    for _ in range(_ZOOMS):
        times = left[:, None] + (right - left)[:, None] * _UNIFORM
        best = (sign * argument(times.ravel()).reshape(times.shape)).argmax(axis=1)
        left, right = (times[rows, (best + side).clip(0, POINTS - 1)] for side in (-1, 1))
    is_inner = (left > t[before[near]]) & (right < t[after[near]])
    return np.unique(times[rows, best][is_inner])


def _roots(
    argument: Callable[[Array], Array], t: Array, u: Array, is_last: Array, kind: str, most: int
) -> Array:
    """The double nearest each crossing, and its slip. The argument is monotone between times."""

    def level(values: Array) -> Array:
        return np.floor(values) if kind == "integer" else (values > 0) * 1.0

    levels = level(u)
    changes = np.where(is_last[:-1], 0, np.diff(levels))
    if np.abs(changes).sum() > most:
        raise TooManyPanelsError
    counts = np.abs(changes).astype(np.intp)
    cell = np.repeat(np.arange(len(counts)), counts)
    wanted = np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell] + 1
    left, right, sign, origin = t[cell], t[cell + 1], np.sign(changes[cell]), levels[cell]
    for _ in range(_BISECTIONS):
        middle = (left + right) / 2
        if not ((left < middle) & (middle < right)).any():
            break
        is_past = sign * (level(argument(middle)) - origin) >= wanted
        left, right = np.where(is_past, left, middle), np.where(is_past, middle, right)
    crossed = origin + sign * wanted + (sign < 0) if kind == "integer" else 0
    before, after = np.abs(argument(left) - crossed), np.abs(argument(right) - crossed)
    late = (right - left) * after / np.maximum(before + after, 1e-300)
    return np.where(after <= before, [right, late], [left, late - (right - left)])
