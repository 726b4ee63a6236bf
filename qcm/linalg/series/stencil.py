"""Series in a Hermitian tridiagonal K, eight strips at a time.

A round needs only each row's two neighbours, which stay in registers. Each strip borrows a margin
of rows from the strips beside it, and can then take that many rounds alone. They go down it as a
wave, each a row behind the one before, so that a tile of rows takes them all while it is in cache.
"""

import numpy as np

from qcm.arrays import Array
from qcm.linalg.chain import COUPLING, DIAGONAL, ROW, Chain, form, gather, scatter
from qcm.linalg.jit import kernel, routine
from qcm.linalg.lanes import LANES, conj, load, load_complex, load_parts, store, times_i
from qcm.linalg.operators import Exponents, Operators
from qcm.linalg.series.expansion import MOST_TERMS, Series, expand, factors, series_for

_MARGIN, _TILE = 16, 32  # rows
SHORTEST = 4 * _MARGIN * LANES  # On a shorter chain the margins cost too much.


class Stencil:
    def __init__(self, operators: Operators, chain: Chain) -> None:
        self._operators, self._chain = operators, chain

    def run(self, x: Array, exponents: Exponents, cut: float) -> Array:
        chain, (weights, _, stops, _) = self._chain, exponents
        formed, work = chain.buffers(4, LANES, _MARGIN), chain.buffers(3, ROW, _MARGIN)
        out = np.empty((len(stops), *x.shape), complex)
        series = series_for(self._operators, exponents, cut)
        _run(chain, formed, chain.twist(formed), x, weights, series, stops, work, out)
        return out


@routine
def _borrow(rows: Array, width: int, depth: int) -> None:
    """Fill the margins from the lanes to either side; past the chain's ends are zeros."""
    for at in range(0, _MARGIN * width, LANES):
        store(rows, at, load(rows, at + depth * width - 1))
        after = at + (_MARGIN + depth) * width
        store(rows, after, load(rows, at + _MARGIN * width + 1))
        rows[at] = rows[after + LANES - 1] = 0.0


@routine
def _round(
    formed: Array,
    twist: Array | None,
    factors: tuple[complex, float, float],
    vectors: tuple[Array, Array, Array, Array],
    start: int,
    stop: int,
) -> None:
    """Rows from start to stop. `out` may be x or `before`."""
    (outer, weight, behind), (x, before, last, out) = factors, vectors
    d, real = formed[DIAGONAL], formed[COUPLING]
    here = times_i(load_complex(last, start * ROW))
    above = conj(load_parts(real, twist, (start - 1) * LANES)) * times_i(
        load_complex(last, (start - 1) * ROW)
    )
    for i in range(start, stop):
        e, below = load_parts(real, twist, i * LANES), times_i(load_complex(last, (i + 1) * ROW))
        total = weight * load_complex(x, i * ROW) - above + behind * load_complex(before, i * ROW)
        total = total - load(d, i * LANES) * here - e * below
        store(out, i * ROW, total if outer == 1 else outer * total)
        above, here = conj(e) * here, below


@routine
def _wave(
    formed: Array,
    twist: Array | None,
    work: Array,
    depth: int,
    expansion: tuple[Series, Array, int, complex],
    first: int,
    end: int,
) -> None:
    """The rounds from first to end. Each is right on one row fewer at either end than the last."""
    series, c, rounds, phase = expansion
    x, low, high = work[2], _MARGIN - (end - first) + 1, _MARGIN + depth + (end - first) - 1
    for tile in range(low, high, _TILE):
        for n in range(first, end):
            start, stop = max(tile - (n - first), low + (n - first)), min(tile + _TILE, high)
            last, before = work[(n + 1) % 2] if n else x, work[n % 2] if n > 1 else x
            vectors = x, before, last, x if n == rounds - 1 else work[n % 2]
            step = factors(series, c, rounds, n, phase)
            if 1 < n < rounds - 1:  # As constants, the ones cost nothing.
                _round(formed, twist, (1 + 0j, step[1], 1.0), vectors, start, stop - (n - first))
            else:
                _round(formed, twist, step, vectors, start, stop - (n - first))


@kernel
def _run(
    chain: Chain,
    formed: Array,
    twist: Array | None,
    states: Array,
    weights: Array,
    series: Series,
    stops: Array,
    work: Array,
    out: Array,
) -> None:
    c, depth, x = np.empty(MOST_TERMS), chain.depth, work[2]
    for column in range(len(states)):
        scatter(chain, states[column], x[_MARGIN * ROW :])
        frame = 0
        for k in range(len(weights)):
            parts, rounds, scale = expand(series, k, c)
            form(chain, weights[k], scale, series.centers[k], formed, _MARGIN)
            for plane in formed:
                _borrow(plane, LANES, depth)
            for part in range(parts):
                phase = series.phases[k] if part == 0 else 1 + 0j
                for first in range(0, rounds, _MARGIN):
                    for vector in work if first else work[2:]:
                        _borrow(vector, ROW, depth)
                    end = min(first + _MARGIN, rounds)
                    _wave(formed, twist, work, depth, (series, c, rounds, phase), first, end)
            if k + 1 == stops[frame]:
                gather(chain, x[_MARGIN * ROW :], 0.0, out[frame, column])
                frame += 1
