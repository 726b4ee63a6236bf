"""Series in a Hermitian tridiagonal K, eight strips at a time.

A round needs only each row's two neighbours, which stay in registers. Each strip borrows a margin
of rows from the strips beside it, and can then take that many rounds alone. They go down it as a
wave, each a row behind the one before, so that a tile of rows takes them all while it is in cache.
"""

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import kernel, routine
from qcm.linalg.kernels.lanes import LANES, conj, load, load_complex, load_parts, store, times_i
from qcm.linalg.matrices.chain import (
    COUPLING,
    DIAGONAL,
    ROW,
    Chain,
    collect,
    correlate,
    form,
    gather,
    lay_out,
    scatter,
)
from qcm.linalg.matrices.operators import Exponents, Operators
from qcm.linalg.series.expansion import (
    MOST_TERMS,
    Series,
    expand,
    expand_for_slopes,
    factors,
    most_terms,
    parts_for,
    series_for,
)
from qcm.linalg.solver import Solver

_MARGIN, _TILE = 16, 32  # rows
SHORTEST = 4 * _MARGIN * LANES  # On a shorter chain the margins cost too much.

SlopeSums = tuple[Chain, Array, float, Array]  # the wanted members, a state's φₙ, a scale, and sums


class Stencil(Solver[float]):
    name = "Chebyshev"
    can_undo = True

    def __init__(self, operators: Operators, place: Array) -> None:
        self._operators, self._place = operators, place
        self._chain = lay_out(operators, place)
        self._wanted: dict[tuple[int, ...], Chain] = {}  # the layouts of some members

    def run(self, x: Array, exponents: Exponents, cut: float) -> Array:
        chain, (weights, _, stops, _) = self._chain, exponents
        formed, work = chain.buffers(4, LANES, _MARGIN), chain.buffers(3, ROW, _MARGIN)
        out = np.empty((len(stops), *x.shape), complex)
        series = series_for(self._operators, exponents, cut)
        _run(chain, formed, chain.imag_coupling(formed), x, weights, series, stops, work, out)
        return out

    def undo(
        self, both: Array, weights: Array, cut: float, wanted: tuple[int, ...], energies: Array
    ) -> Array:
        """As `Strips.undo`, by the recurrences of `reverse`. Each exponential must be one part."""
        if wanted not in self._wanted:
            self._wanted[wanted] = lay_out(self._operators.some(wanted), self._place)
        chain, members = self._chain, self._wanted[wanted]
        parts = parts_for(self._operators, weights)
        back = -np.repeat(weights / parts, parts, axis=0)[::-1]
        inverses = Exponents(back, np.zeros(len(back)), np.array([len(back)]))
        series = series_for(self._operators, inverses, cut)
        formed, sums = chain.buffers(4, LANES, _MARGIN), chain.buffers(4, LANES, _MARGIN)
        state = chain.buffers(3 + most_terms(series), ROW, _MARGIN, zeroed=False)
        works, imag_coupling = (state, chain.buffers(3, ROW, _MARGIN)), chain.imag_coupling(formed)
        slopes = np.zeros((len(series.radii), members.terms))
        _undo(chain, formed, imag_coupling, both, back, series, members, works, sums, slopes)
        both *= series.phases.prod()
        return slopes[::-1].reshape(len(weights), parts, -1).mean(axis=1)


@routine
def _fill_margins(rows: Array, width: int, depth: int) -> None:
    """Fill the margins from the lanes to either side; past the chain's ends are zeros."""
    for at in range(0, _MARGIN * width, LANES):
        store(rows, at, load(rows, at + depth * width - 1))
        after = at + (_MARGIN + depth) * width
        store(rows, after, load(rows, at + _MARGIN * width + 1))
        rows[at] = rows[after + LANES - 1] = 0.0


@routine
def _round(
    formed: Array,
    imag_coupling: Array | None,
    factors: tuple[complex, float, float],
    vectors: tuple[Array, Array, Array, Array],
    start: int,
    stop: int,
) -> None:
    """Rows from start to stop. `out` may be x or `before`."""
    (outer, weight, behind), (x, before, last, out) = factors, vectors
    d, real = formed[DIAGONAL], formed[COUPLING]
    here = times_i(load_complex(last, start * ROW))
    above = conj(load_parts(real, imag_coupling, (start - 1) * LANES)) * times_i(
        load_complex(last, (start - 1) * ROW)
    )
    for i in range(start, stop):
        e, below = (
            load_parts(real, imag_coupling, i * LANES),
            times_i(load_complex(last, (i + 1) * ROW)),
        )
        total = behind * load_complex(before, i * ROW) - above
        if weight != 0:
            total += weight * load_complex(x, i * ROW)
        total = total - load(d, i * LANES) * here - e * below
        store(out, i * ROW, total if outer == 1 else outer * total)
        above, here = conj(e) * here, below


@routine
def _tiles(depth: int, rounds: int) -> range:
    """The first rows of the tiles of a wave. Its last round is right on the strip's own rows."""
    return range(_MARGIN - rounds + 1, _MARGIN + depth + rounds - 1, _TILE)


@routine
def _rows(tiles: range, tile: int, lag: int) -> tuple[int, int]:
    """Of one round of a wave. Each is right on one row fewer at either end than the last."""
    return max(tile - lag, tiles.start + lag), min(tile + _TILE, tiles.stop) - lag


@routine
def _add_slope_term(
    slope_sums: SlopeSums, c: Array, power: int, is_first: bool, last: Array, start: int, stop: int
) -> None:
    """Add a term of the slopes, on the strip's own rows among these."""
    wanted, powers, scale, sums = slope_sums
    if scale != 0:  # Else the powers do not exist yet.
        weight = c[power + 1] if is_first else 1.0 if power else 0.5
        weight *= -scale if power % 2 else scale  # They are powers of −K.
        start, stop = max(start, _MARGIN), min(stop, _MARGIN + wanted.depth)
        correlate(wanted, weight, last, powers[power], start, stop, sums)


@routine
def _clenshaw(
    formed: Array,
    imag_coupling: Array | None,
    work: Array,
    depth: int,
    expansion: tuple[Series, Array, int, complex],
    slope_sums: SlopeSums | None,
) -> None:
    """Sum the series on work[2]. An adjoint meets the powers in `pulled`, unless its scale is 0."""
    (series, c, rounds, phase), x = expansion, work[2]
    for first in range(0, rounds, _MARGIN):
        for vector in work[:3] if first else work[2:3]:
            _fill_margins(vector, ROW, depth)
        end = min(first + _MARGIN, rounds)
        tiles = _tiles(depth, end - first)
        for tile in tiles:
            for n in range(first, end):
                start, stop = _rows(tiles, tile, n - first)
                last, before = work[(n + 1) % 2] if n else x, work[n % 2] if n > 1 else x
                if slope_sums is not None:
                    _add_slope_term(slope_sums, c, rounds - 1 - n, n == 0, last, start, stop)
                vectors = x, before, last, x if n == rounds - 1 else work[n % 2]
                step = factors(series, c, rounds, n, phase)
                if 1 < n < rounds - 1:  # As constants, the ones cost nothing.
                    _round(formed, imag_coupling, (1 + 0j, step[1], 1.0), vectors, start, stop)
                else:
                    _round(formed, imag_coupling, step, vectors, start, stop)


@routine
def _powers(
    formed: Array, imag_coupling: Array | None, powers: Array, depth: int, count: int
) -> None:
    """Chebyshev's φₙ from φ₀, each right one row beyond the strip."""
    _fill_margins(powers[0], ROW, depth)
    for first in range(1, count, _MARGIN):
        end = min(first + _MARGIN, count)
        tiles = _tiles(depth, end - first)
        for tile in tiles:
            for n in range(first, end):
                (start, stop), last = _rows(tiles, tile, n - first), powers[n - 1]
                vectors = last, powers[max(n - 2, 0)], last, powers[n]
                if n > 1:
                    _round(formed, imag_coupling, (1 + 0j, 0.0, 1.0), vectors, start, stop)
                else:
                    _round(formed, imag_coupling, (0.5 + 0j, 0.0, 0.0), vectors, start, stop)
        for vector in powers[end - 2 : end]:
            _fill_margins(vector, ROW, depth)


@routine
def _form(chain: Chain, w: Array, scale: float, center: float, formed: Array) -> None:
    form(chain, w, scale, center, formed, _MARGIN)
    for plane in formed:
        _fill_margins(plane, LANES, chain.depth)


@kernel
def _run(
    chain: Chain,
    formed: Array,
    imag_coupling: Array | None,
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
            _form(chain, weights[k], scale, series.centers[k], formed)
            for part in range(parts):
                phase = series.phases[k] if part == 0 else 1 + 0j
                _clenshaw(formed, imag_coupling, work, depth, (series, c, rounds, phase), None)
            if k + 1 == stops[frame]:
                gather(chain, x[_MARGIN * ROW :], 0.0, out[frame, column])
                frame += 1


@kernel
def _undo(
    chain: Chain,
    formed: Array,
    imag_coupling: Array | None,
    both: Array,
    weights: Array,
    series: Series,
    wanted: Chain,
    works: tuple[Array, Array],
    sums: Array,
    slopes: Array,
) -> None:
    c, depth, powers = np.empty(MOST_TERMS), chain.depth, works[0][2:]
    for column in range(both.shape[1]):
        for side, work in enumerate(works):
            scatter(chain, both[side, column], work[2, _MARGIN * ROW :])
        for k in range(len(weights)):
            rounds, scale = expand_for_slopes(series, k, c)
            _form(chain, weights[k], scale, series.centers[k], formed)
            expansion = series, c, rounds, 1 + 0j  # The phase is common to both, and cancels.
            for side, work in enumerate(works):  # One call for both halves the time to compile.
                if side:
                    _powers(formed, imag_coupling, powers, depth, rounds)
                slope_sums = wanted, powers, scale * side, sums
                _clenshaw(formed, imag_coupling, work, depth, expansion, slope_sums)
            collect(wanted, sums, _MARGIN, slopes[k])
        for side, work in enumerate(works):
            gather(chain, work[2, _MARGIN * ROW :], 0.0, both[side, column])
