"""The tridiagonal solver, eight strips at a time.

Plain elimination waits on one division per row. So the chain is cut into eight strips of `depth`
rows, one for each SIMD lane: chain row `lane·depth + i` is row i of its lane. Row 0 of a strip is
its separator. All strips are eliminated at once, each carrying its fill-in to its separator; the
eight separators then form a small tridiagonal system; back substitution finishes the map.

The matrix is I + iK, where K has a diagonal d − i·loss, e above it and ē below it. Its Hermitian
part is positive definite, so elimination needs no pivoting.
"""

from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.linalg.jit import kernel, routine
from qcm.linalg.lanes import (
    LANES,
    Lanes,
    abs2,
    aligned_zeros,
    any_lane,
    conj,
    flush,
    join,
    load,
    load_complex,
    reciprocal,
    splat,
    store,
    times_i,
)
from qcm.linalg.operators import Exponents, Operators
from qcm.linalg.rational import Rational, dither

_ROW = 2 * LANES  # doubles in one row of complex lanes
# Fill-in decays along a strip. Once |fill|² is below this it cannot change a digit, and is dropped.
_SPENT = 1e-40
# Added to each right-hand side, so that the tails of a wavefunction never become denormal (slow).
_FLOOR = 1e-150


class _Planes(NamedTuple):
    """The vectors that some term has among: diagonal, loss, Re e and Im e, in that order."""

    data: Array  # (depth, planes, lanes), flat
    term: Array  # the term that each plane belongs to
    loss: int  # the first plane of each later kind
    coupling: int
    twist: int


class Strips:
    name = "tridiagonal"

    def __init__(self, operators: Operators, place: Array) -> None:
        depth = -(-operators.dim // LANES)
        self._depth = depth
        self._slots = place % depth * _ROW + place // depth
        row = place[operators.row]
        above = place[operators.col] - row
        kinds = (
            (above == 0, operators.value.real),
            (above == 0, -operators.value.imag),
            (above == 1, operators.value.real),
            (above == 1, operators.value.imag),
        )
        entries = [np.flatnonzero(where & (part != 0)) for where, part in kinds]
        terms = [np.flatnonzero(np.bincount(operators.term[e])) for e in entries]
        first = np.cumsum([0, *map(len, terms)]).tolist()
        data = aligned_zeros(depth * first[-1] * LANES)
        for k, e in enumerate(entries):
            plane = first[k] + np.searchsorted(terms[k], operators.term[e])
            lane, i = np.divmod(row[e], depth)
            data[(i * first[-1] + plane) * LANES + lane] = kinds[k][1][e]
        self._planes = _Planes(data, np.concatenate(terms), *first[1:4])
        self._unit = 1j if len(terms[3]) else 0.0  # A real unit compiles to real arithmetic for e.

    def run(self, x: Array, exponents: Exponents, rational: Rational) -> Array:
        out = np.empty((len(exponents.stops), *x.shape), complex)
        work = aligned_zeros(4 * self._depth * _ROW).reshape(4, -1)
        _run(self._planes, self._unit, self._slots, x, *exponents, rational.maps, work, out)
        return out


@routine
def _combine(planes: _Planes, w: Array, i: int, first: int, last: int, total: Lanes) -> Lanes:
    for p in range(first, last):
        total += w[p] * load(planes.data, (i * len(w) + p) * LANES)
    return total


@routine
def _diagonal(planes: _Planes, w: Array, i: int, shift: complex) -> Lanes:
    return join(
        _combine(planes, w, i, planes.loss, planes.coupling, splat(shift.real)),
        _combine(planes, w, i, 0, planes.loss, splat(shift.imag)),
    )


@routine
def _coupling(planes: _Planes, unit: complex, w: Array, i: int) -> Lanes:
    real = _combine(planes, w, i, planes.coupling, planes.twist, splat(0.0))
    return real + unit * _combine(planes, w, i, planes.twist, len(w), splat(0.0))


@routine
def _eliminate(
    planes: _Planes,
    unit: complex,
    w: Array,
    shift: complex,
    floor: float,
    work: Array,
    ends: Array,
) -> int:
    """Leave row i as yᵢ + i·nextᵢ·yᵢ₊₁ + fillᵢ·y₀ = rhsᵢ; return the first row with no fill."""
    x, rhs, nexts, fills = work[0], work[1], work[2], work[3]
    depth = len(x) // _ROW
    corner, corner_rhs = _diagonal(planes, w, 0, shift), load_complex(x, 0)
    e = _coupling(planes, unit, w, 0)
    down, across = times_i(conj(e)), times_i(e)  # the separator's column and row
    carry, carry_rhs = splat(0j), splat(0j)
    filled = depth
    for i in range(1, depth):
        inverse = reciprocal(_diagonal(planes, w, i, shift) + carry)
        e = _coupling(planes, unit, w, i)
        solved = inverse * (load_complex(x, i * _ROW) + floor - carry_rhs)
        ahead = inverse * e
        store(rhs, i * _ROW, solved)
        store(nexts, i * _ROW, ahead)
        carry, carry_rhs = abs2(e) * inverse, times_i(conj(e) * solved)
        if i < filled:
            fill = inverse * down
            store(fills, i * _ROW, fill)
            corner -= across * fill
            corner_rhs -= across * solved
            down, across = conj(e) * times_i(fill) * -1.0, across * times_i(ahead) * -1.0
            if i % 8 == 0:
                down, across = flush(down, _SPENT), flush(across, _SPENT)
                if not any_lane(down):
                    filled = i + 1
    store(ends, 0 * _ROW, corner)
    store(ends, 1 * _ROW, corner_rhs)
    store(ends, 2 * _ROW, down)
    store(ends, 3 * _ROW, across)
    store(ends, 4 * _ROW, carry)
    store(ends, 5 * _ROW, carry_rhs)
    return filled


@routine
def _end(ends: Array, k: int, lane: int) -> complex:
    return complex(ends[k * _ROW + lane], ends[k * _ROW + LANES + lane])


@routine
def _solve_separators(ends: Array, small: Array) -> None:
    """Solve for the separators. Rows 0 and 1 of `ends` become each strip's own and next one."""
    pivot, rhs = _end(ends, 0, 0), _end(ends, 1, 0)
    for lane in range(LANES):
        inverse = pivot.conjugate() * (1 / (pivot.real**2 + pivot.imag**2))
        solved, ahead = inverse * rhs, inverse * _end(ends, 3, lane)
        small[0, lane], small[1, lane] = solved, ahead
        if lane + 1 < LANES:
            pivot = _end(ends, 0, lane + 1) + _end(ends, 4, lane) - _end(ends, 2, lane) * ahead
            rhs = _end(ends, 1, lane + 1) - _end(ends, 5, lane) - _end(ends, 2, lane) * solved
    y = 0j
    for lane in range(LANES - 1, -1, -1):
        ends[_ROW + lane], ends[_ROW + LANES + lane] = y.real, y.imag
        y = small[0, lane] - small[1, lane] * y
        ends[lane], ends[LANES + lane] = y.real, y.imag


@routine
def _substitute(work: Array, ends: Array, filled: int, alpha: complex, beta: complex) -> None:
    x, rhs, nexts, fills = work[0], work[1], work[2], work[3]
    separator, y = load_complex(ends, 0), load_complex(ends, _ROW)
    cayley = alpha.imag == 0 and beta == -1
    for i in range(len(x) // _ROW - 1, -1, -1):
        if i == 0:
            y = separator
        else:
            known = load_complex(rhs, i * _ROW)
            if i < filled:
                known -= load_complex(fills, i * _ROW) * separator
            y = known - times_i(load_complex(nexts, i * _ROW)) * y
        old = load_complex(x, i * _ROW)
        store(x, i * _ROW, alpha.real * y - old if cayley else alpha * y + beta * old)


@kernel
def _run(
    planes: _Planes,
    unit: complex,
    slots: Array,
    x: Array,
    weights: Array,
    offsets: Array,
    stops: Array,
    first: int,
    maps: tuple[Array, Array, Array, Array],
    work: Array,
    out: Array,
) -> None:
    scale, shift, alpha, beta = maps
    w, ends = np.empty(len(planes.term)), np.empty(6 * _ROW)
    small = np.empty((2, LANES), np.complex128)
    state = work[0]
    for c in range(len(x)):
        floor = 0.0
        for k in range(len(state)):
            state[k] = 0.0
        for i, slot in enumerate(slots):
            state[slot], state[slot + LANES] = x[c, i].real, x[c, i].imag
            floor = max(floor, _FLOOR * (abs(x[c, i].real) + abs(x[c, i].imag)))
        frame = 0
        for k in range(len(weights)):
            one = dither(first + k)
            for m in range(len(scale)):
                for p in range(len(w)):
                    w[p] = one * scale[m] * weights[k, planes.term[p]]
                offset = complex(one, one * (shift[m] - scale[m] * offsets[k]))
                filled = _eliminate(planes, unit, w, offset, floor, work, ends)
                _solve_separators(ends, small)
                _substitute(work, ends, filled, one * alpha[m], beta[m])
            if k + 1 == stops[frame]:
                for i, slot in enumerate(slots):
                    real, imag = state[slot], state[slot + LANES]
                    is_floor = abs(real) + abs(imag) < 1e20 * floor
                    out[frame, c, i] = 0j if is_floor else complex(real, imag)
                frame += 1
