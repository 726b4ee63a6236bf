"""Chebyshev's series in a Hermitian tridiagonal K, on eight strips at once.

On a long chain, each round of the series (see `expansion`) would pass over the whole state, and
memory would limit the speed. This solver instead takes many rounds on a few rows while those are in
the cache. The chain is laid out in strips, as `matrices/chain` describes.

A round needs only each row's two neighbours. So each strip copies a *margin* of rows from the
strips beside it, and can then take as many rounds as the margin has rows before it must copy again.
These rounds go down the strip together as a *wave*, each one row behind the one before. The wave
advances by one *tile* of rows at a time.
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

# Both count rows. A wider margin is copied less often, but more of its rows are computed twice. A
# tile, with the rows that the wave trails behind it, must fit in the first-level cache.
_MARGIN, _TILE = 16, 32
SHORTEST = 4 * _MARGIN * LANES  # On a shorter chain the margins cost too much.

# The wanted members, the state's terms φₙ (see `reverse`), the scale of K, and the running sums.
SlopeSums = tuple[Chain, Array, float, Array]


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
        """See `Solver.undo`. It uses the recurrences that `reverse` derives.

        The exponentials are exact, so the energies cancel against their phase and are not needed.
        """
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
    """Take one round on the rows from `start` up to `stop`. `out` may be x or `before`."""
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
    """Return the first row of each tile, for a wave that must end valid on the strip's own rows."""
    return range(_MARGIN - rounds + 1, _MARGIN + depth + rounds - 1, _TILE)


@routine
def _rows(tiles: range, tile: int, lag: int) -> tuple[int, int]:
    """Return the range of rows in one tile for the round that is `lag` behind a wave's first.

    Each round is valid on one row fewer at either end than the round before it.
    """
    return max(tile - lag, tiles.start + lag), min(tile + _TILE, tiles.stop) - lag


@routine
def _add_slope_term(
    slope_sums: SlopeSums, c: Array, power: int, is_first: bool, last: Array, start: int, stop: int
) -> None:
    """Add the term Re⟨bₙ, dN·φₙ₋₁⟩ of `reverse` to the sums, for these rows outside the margins."""
    wanted, powers, scale, sums = slope_sums
    if scale != 0:  # A zero scale marks the state's own pass, before the φₙ exist.
        weight = c[power + 1] if is_first else 1.0 if power else 0.5
        weight *= -scale if power % 2 else scale  # The stored φₙ are polynomials in −K.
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
    """Apply the series to work[2] in place, by Clenshaw's recurrence.

    If `slope_sums` is given with a scale that is not zero, the vector is an adjoint, and each round
    also adds its term to the derivatives.
    """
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
                if 1 < n < rounds - 1:  # Literal ones let the compiler drop their products.
                    _round(formed, imag_coupling, (1 + 0j, step[1], 1.0), vectors, start, stop)
                else:
                    _round(formed, imag_coupling, step, vectors, start, stop)


@routine
def _powers(
    formed: Array, imag_coupling: Array | None, powers: Array, depth: int, count: int
) -> None:
    """Compute Chebyshev's terms φₙ from φ₀. Each is valid up to one row beyond the strip."""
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
    """Form the planes of scale·(K − center), with their margins."""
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
            # The state goes first and then its adjoint. Sharing one call halves the time to
            # compile.
            for side, work in enumerate(works):
                if side:
                    _powers(formed, imag_coupling, powers, depth, rounds)
                slope_sums = wanted, powers, scale * side, sums
                _clenshaw(formed, imag_coupling, work, depth, expansion, slope_sums)
            collect(wanted, sums, _MARGIN, slopes[k])
        for side, work in enumerate(works):
            gather(chain, work[2, _MARGIN * ROW :], 0.0, both[side, column])
