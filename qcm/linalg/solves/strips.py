"""Rational maps of a tridiagonal K, solved on eight strips at once.

Plain elimination is sequential, and waits for one division in every row. This solver uses a
partition method instead. The rows are cut into eight *strips*, one for each SIMD lane (see
`matrices/chain`), and row 0 of each strip is its *separator*. A map then takes four passes:

- `_eliminate` eliminates within all strips at once, as if the separators' unknowns were zero.
- `_carry_fill` adds the *fill-in*, which couples each row to the separator of its strip.
- `_solve_separators` solves the tridiagonal system of the eight separators.
- `_substitute` substitutes back, in all strips at once.

Each map is divided by its scale, so that its matrix is c + iK with Re c > 0, and the maps of one
exponential share their K. The Hermitian part is positive definite, so no pivoting is needed.

The kernels pass on two arrays. The rows of `work` hold the state, the right-hand sides, the inverse
pivots and the fill-in. The six rows of `ends` hold what each strip gives to the system of
separators: its separator's diagonal and right-hand side, the couplings below and above the
diagonal, and the corrections to the next separator's diagonal and right-hand side.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import kernel, routine
from qcm.linalg.kernels.lanes import (
    LANES,
    Lanes,
    abs2,
    aligned_empty,
    any_lane,
    conj,
    flush,
    join,
    load,
    load_complex,
    load_parts,
    reciprocal,
    splat,
    store,
    times_i,
)
from qcm.linalg.matrices.chain import (
    COUPLING,
    DIAGONAL,
    LOSS,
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
from qcm.linalg.solver import Solver
from qcm.linalg.solves.blocks import Blocks
from qcm.linalg.solves.rational import Rational, centred_slopes, dither

# Fill-in decays along a strip. Once |fill|² is below this it cannot change a digit, and is dropped.
_NEGLIGIBLE_FILL = 1e-40
# This fraction of the largest entry is added to each right-hand side. It keeps the tails of a
# wavefunction from becoming subnormal numbers, on which arithmetic is slow.
_FLOOR = 1e-150
# Entries below this multiple of the floor may consist of it alone, and are returned as zero.
_ZERO_BELOW = 1e20
_LONGEST = 2**17  # rows, which take about 12 MB. A longer chain is solved in blocks if it can be.


class _Matrix(NamedTuple):
    """K, as the planes that `form` fills."""

    depth: int
    d: Array
    loss: Array
    loss_stride: int  # 0 if there is no loss, so that one row of zeros serves
    real: Array
    imag_coupling: Array | None


class Strips(Solver[Rational]):
    """The solver for a family that is tridiagonal once each row i is moved to `place[i]`."""

    name = "tridiagonal"
    can_undo = True

    def __init__(self, operators: Operators, place: Array) -> None:
        self._operators, self._place = operators, place
        self._chain = lay_out(operators, place)
        self._blocks = Blocks(operators, place, _LONGEST)
        self._wanted: dict[tuple[int, ...], Chain] = {}  # the layouts of some members, and of I

    def run(self, x: Array, exponents: Exponents, rational: Rational) -> Array:
        if layout := self._blocks.layout(exponents, rational):
            return self._in_blocks(x, exponents, rational, *layout)
        chain, out = self._chain, np.empty((len(exponents.stops), *x.shape), complex)
        (formed, matrix), work = _buffers(chain), chain.buffers(4, ROW, 0)
        _run(chain, formed, matrix, x, x, *exponents, rational.maps, work, out)
        return out

    @cached_property
    def _planes_by_row(self) -> Array:
        """The chain's planes with their rows in order, so that a block is one stretch of each."""
        depth = self._chain.depth
        by_strip = self._chain.planes.reshape(-1, depth, LANES).transpose(0, 2, 1)
        return by_strip.copy().reshape(-1, LANES * depth)

    def _in_blocks(
        self, x: Array, exponents: Exponents, rational: Rational, halo: int, length: int
    ) -> Array:
        """Lay out each block in turn as a chain of its own. All of them use the same buffers."""
        depth, count = length // LANES, len(self._chain.planes)
        lane, i = np.divmod(np.arange(length), depth)
        planes = aligned_empty(count * length).reshape(count, length)
        chain = self._chain._replace(depth=depth, slots=i * ROW + lane, planes=planes)
        (formed, matrix), work = _buffers(chain), chain.buffers(4, ROW, 0)
        out = np.empty((len(exponents.stops), len(x), length), complex)
        parts = np.ascontiguousarray(x).view(float)
        peaks = np.maximum(parts.max(axis=1), -parts.min(axis=1))[:, None] + 0j

        def solve(part: Array, start: int) -> Array:
            _cut_into_strips(self._planes_by_row, start, planes)
            _run(chain, formed, matrix, part, peaks, *exponents, rational.maps, work, out)
            return out

        return self._blocks.run(solve, x, len(out), halo, length)

    def undo(
        self,
        both: Array,
        weights: Array,
        rational: Rational,
        wanted: tuple[int, ...],
        energies: Array,
    ) -> Array:
        if wanted not in self._wanted:
            some = self._operators.some(wanted, and_identity=True)
            self._wanted[wanted] = lay_out(some, self._place)
        chain, members, offsets = self._chain, self._wanted[wanted], weights @ energies
        both *= np.exp(1j * offsets.sum())  # The maps leave out this phase.
        inverses = -weights[::-1], -offsets[::-1]
        work = chain.buffers(8, ROW, 1).reshape(2, 4, -1), chain.buffers(4, LANES, 0)
        overlaps = np.zeros((len(weights), members.terms))
        _undo(chain, *_buffers(chain), both, *inverses, rational.maps, members, *work, overlaps)
        phase_slope = np.vdot(both[1], both[0]).imag
        return centred_slopes(overlaps[::-1], phase_slope, energies[list(wanted)])


def _buffers(chain: Chain) -> tuple[Array, _Matrix]:
    """Allocate the planes of K, and return them both as one array and as a `_Matrix`."""
    formed = chain.buffers(4, LANES, 1)
    stride = LANES * int(chain.first[LOSS] < chain.first[COUPLING])
    planes = formed[DIAGONAL], formed[LOSS], stride, formed[COUPLING], chain.imag_coupling(formed)
    return formed, _Matrix(chain.depth, *planes)


@kernel
def _cut_into_strips(by_row: Array, start: int, planes: Array) -> None:
    """Fill each plane with the rows from `start` on."""
    depth = planes.shape[1] // LANES
    for p in range(len(planes)):
        source, plane = by_row[p, start:], planes[p]
        for i in range(depth):
            for lane in range(LANES):
                plane[np.uintp(i * LANES + lane)] = source[np.uintp(lane * depth + i)]


@routine
def _diagonal(matrix: _Matrix, c: complex, i: int) -> Lanes:
    return c + join(load(matrix.loss, i * matrix.loss_stride), load(matrix.d, i * LANES))


@routine
def _coupling(matrix: _Matrix, i: int) -> Lanes:
    return load_parts(matrix.real, matrix.imag_coupling, i * LANES)


@routine
def _eliminate(matrix: _Matrix, c: complex, floor: float, work: Array, ends: Array) -> None:
    """Leave row i as yᵢ + i·inverseᵢ·eᵢ·yᵢ₊₁ = rhsᵢ, as if the separators were zero."""
    x, rhs, inverses = work[0], work[1], work[2]
    pivot, carried = _diagonal(matrix, c, 1), splat(0j)
    for i in range(1, matrix.depth):
        e, scale = _coupling(matrix, i), reciprocal(abs2(pivot))
        inverse = conj(pivot) * scale
        # In this order, one multiply-add is all that waits on the division.
        pivot = _diagonal(matrix, c, i + 1) + (abs2(e) * conj(pivot)) * scale
        solved = inverse * (load_complex(x, i * ROW) + floor - times_i(carried))
        store(inverses, i * ROW, inverse)
        store(rhs, i * ROW, solved)
        carried = conj(e) * solved
    last = matrix.depth - 1
    store(ends, 4 * ROW, abs2(_coupling(matrix, last)) * load_complex(inverses, last * ROW))
    store(ends, 5 * ROW, times_i(carried))


@routine
def _carry_fill(matrix: _Matrix, c: complex, work: Array, ends: Array) -> int:
    """Add fillᵢ·y₀ to the left of each row; return the first row with no fill.

    This is a pass of its own because one loop would need more registers than AVX2 has.
    """
    x, rhs, inverses, fills = work[0], work[1], work[2], work[3]
    corner, corner_rhs, e = _diagonal(matrix, c, 0), load_complex(x, 0), _coupling(matrix, 0)
    down, across = times_i(conj(e)), times_i(e)  # the separator's column and row
    filled = 1
    while filled < matrix.depth and any_lane(down):
        # Testing whether the fill-in has died out is costly, so it is done only every eight rows.
        first, filled = filled, min(filled + 8, matrix.depth)
        for i in range(first, filled):
            e, inverse = _coupling(matrix, i), load_complex(inverses, i * ROW)
            fill = inverse * down
            store(fills, i * ROW, fill)
            corner -= across * fill
            corner_rhs -= across * load_complex(rhs, i * ROW)
            down = times_i(-1.0 * conj(e) * fill)
            across = (
                down if matrix.imag_coupling is None else times_i(-1.0 * e * (inverse * across))
            )
        down, across = flush(down, _NEGLIGIBLE_FILL), flush(across, _NEGLIGIBLE_FILL)
    for k, value in enumerate((corner, corner_rhs, down, across)):
        store(ends, k * ROW, value)
    return filled


@routine
def _end(ends: Array, k: int, lane: int) -> complex:
    return complex(ends[k * ROW + lane], ends[k * ROW + LANES + lane])


@routine
def _solve_separators(ends: Array, small: Array) -> None:
    """Solve for the separators' unknowns.

    Row 0 of `ends` receives that of each strip's own separator, and row 1 that of the next strip's.
    """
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
        ends[ROW + lane], ends[ROW + LANES + lane] = y.real, y.imag
        y = small[0, lane] - small[1, lane] * y
        ends[lane], ends[LANES + lane] = y.real, y.imag


@routine
def _substitute(
    matrix: _Matrix,
    filled: int,
    work: Array,
    ends: Array,
    alpha: complex,
    beta: complex,
    solution: Array | None,
) -> None:
    """Substitute back for y, and set x ← αy + βx.

    If `solution` is given, it receives y, including the row of the next strip's separator.
    """
    x, rhs, inverses, fills = work[0], work[1], work[2], work[3]
    separator, y = load_complex(ends, 0), load_complex(ends, ROW)
    cayley = alpha.imag == 0 and beta == -1
    if solution is not None:
        store(solution, 0, separator)
        store(solution, matrix.depth * ROW, y)
    for i in range(matrix.depth - 1, 0, -1):
        known = load_complex(rhs, i * ROW)
        if i < filled:
            known -= load_complex(fills, i * ROW) * separator
        y = known - times_i(_coupling(matrix, i) * load_complex(inverses, i * ROW) * y)
        if solution is not None:
            store(solution, i * ROW, y)
        old = load_complex(x, i * ROW)
        store(x, i * ROW, alpha.real * y - old if cayley else alpha * y + beta * old)
    store(x, 0, alpha * separator + beta * load_complex(x, 0))


@routine
def _map(
    matrix: _Matrix,
    factors: tuple[complex, complex, complex],
    floor: float,
    work: Array,
    ends: Array,
    small: Array,
    solution: Array | None,
) -> None:
    """x ← αy + βx with y = (c + iK)⁻¹x, for `factors` = (c, α, β)."""
    c, alpha, beta = factors
    _eliminate(matrix, c, floor, work, ends)
    filled = _carry_fill(matrix, c, work, ends)
    _solve_separators(ends, small)
    _substitute(matrix, filled, work, ends, alpha, beta, solution)


@routine
def _floor(x: Array) -> float:
    floor = 0.0
    for z in x:
        floor = max(floor, _FLOOR * (abs(z.real) + abs(z.imag)))
    return floor


@kernel
def _run(
    chain: Chain,
    formed: Array,
    matrix: _Matrix,
    x: Array,
    peaks: Array,
    weights: Array,
    offsets: Array,
    stops: Array,
    first: int,
    maps: tuple[Array, Array, Array, Array],
    work: Array,
    out: Array,
) -> None:
    """Apply the maps to x. The largest entry in each row of `peaks` sets that column's floor."""
    scale, shift, alpha, beta = maps
    ends, small = np.empty(6 * ROW), np.empty((2, LANES), np.complex128)
    for column in range(len(x)):
        scatter(chain, x[column], work[0])
        floor, frame = _floor(peaks[column]), 0
        for k in range(len(weights)):
            dithered = dither(first + k)
            turn = (first + k) * len(scale) % len(alpha)
            form(chain, weights[k], dithered, 0.0, formed, 0)
            for m in range(len(scale)):
                real = dithered / scale[m]
                c = complex(real, real * shift[m] - dithered * offsets[k])
                factors = c, real * alpha[turn + m], beta[turn + m]
                _map(matrix, factors, floor, work, ends, small, None)
            if k + 1 == stops[frame]:
                gather(chain, work[0], _ZERO_BELOW * floor, out[frame, column])
                frame += 1


@kernel
def _undo(
    chain: Chain,
    formed: Array,
    matrix: _Matrix,
    both: Array,
    weights: Array,
    offsets: Array,
    maps: tuple[Array, Array, Array, Array],
    wanted: Chain,
    works: Array,
    sums: Array,
    slopes: Array,
) -> None:
    """Apply the inverse maps to a state and its adjoint, and sum the derivatives on the way.

    Undoing a Cayley map solves for a vector y from the state, and for μ from the adjoint. The map's
    derivative is dJ = 2·Im⟨μ|dK|y⟩, so it needs no further solve.
    """
    scale, shift, _, _ = maps
    ends, small = np.empty(6 * ROW), np.empty((2, LANES), np.complex128)
    for column in range(both.shape[1]):
        floors = _floor(both[0, column]), _floor(both[1, column])
        for side in range(2):
            scatter(chain, both[side, column], works[side, 0])
        for k in range(len(weights)):
            dithered = dither(k)
            form(chain, weights[k], dithered, 0.0, formed, 0)
            for m in range(len(scale)):
                real = dithered / scale[m]
                c = complex(real, real * shift[m] - dithered * offsets[k])
                cayley = c, 2 * real + 0j, -1 + 0j
                for side, work in enumerate(works):
                    _map(matrix, cayley, floors[side], work, ends, small, work[1])
                correlate(
                    wanted, 2 * dithered * real, works[1, 1], works[0, 1], 0, chain.depth, sums
                )
            collect(wanted, sums, 0, slopes[k])
        for side in range(2):
            gather(chain, works[side, 0], _ZERO_BELOW * floors[side], both[side, column])
