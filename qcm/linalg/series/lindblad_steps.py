"""Explicit Runge–Kutta steps of ρ' = Gρ + ρG† + Σ LρL†, from the n × n matrices alone.

Sparse products on both sides of ρ must be vectorised in two different ways. A matrix on the left
mixes whole rows of ρ, so it is stored as a list of entries for each row. A matrix on the right acts
within a row, so it is stored in *segments*, each of eight consecutive entries of one of its
diagonals. A zero ends each list, since LLVM would unroll a loop of known length, and slow these
short ones. A *factor* is G or one of the L, and a *slope* is the derivative ρ' at one stage.

There are two layouts for ρ, both in *blocks* of eight entries. A stage is read from the *full*
layout, where each row is its real parts and then its imaginary parts, each with a block of zeros on
either side. The state and the slopes are *packed*, with `widths[i]` blocks in row i. Of a Hermitian
ρ, only the half up to the diagonal is packed and computed.

Each step is taken in the interaction picture of the diagonal of H, as in Lawson's methods, so that
large energies need not limit it. That puts a phase on each entry of G and L, and keeps the trace.
"""

from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import kernel, routine
from qcm.linalg.kernels.lanes import (
    LANES,
    Lanes,
    abs2,
    imag_part,
    join,
    load,
    load_complex,
    real_part,
    splat,
    store,
)

_BLOCK = 2 * LANES  # doubles in a packed block
# As in Hairer's DOP853, the error of order 8 is estimated from those of orders 5 and 3, as this
# factor times e₅²/e₃.
_EXTRAPOLATION = 10


class Factors(NamedTuple):
    """The entries of G and of each L. The first seven fields are by entry, with G's first."""

    row: Array
    col: Array
    member: Array  # the member whose weight multiplies an entry of an L
    value: Array  # the value of an entry of an L
    generators: Array  # (members, entries of G)
    left: Array  # the entry's index in the lists of rows
    right: Array  # the entry's index among the segments' lanes
    rows: Array  # (factors, n): where each row's list starts
    reads: Array  # the rows' lists: for each entry, 1 + the start of the row of ρ that it reads
    blocks: Array  # (factors, blocks): where each block's list starts
    sources: Array  # the blocks' lists: for each segment, where it reads within a row of ρ
    reach: int  # the largest distance of any entry from the diagonal


@routine
def _read(vector: Array, at: int | np.intp, plane: int) -> Lanes:
    return join(load(vector, at), load(vector, at + plane))


@routine
def _form(factors: Factors, w: Array, phases: Array, left: Array, right: Array) -> None:
    """Form the factors of one stage, in the interaction picture.

    `left` gets the entries for multiplying from the left, and `right` their conjugates in segments.
    """
    for e in range(len(factors.row)):
        value, rate = factors.value[e], w[np.uintp(factors.member[e])]
        if e < factors.generators.shape[1]:
            rate = 1.0
            for j in range(len(w)):
                z = factors.generators[j, e]
                value += complex(w[j] * z.real, w[j] * z.imag)
        value *= phases[np.uintp(factors.row[e])] * phases[np.uintp(factors.col[e])].conjugate()
        left[np.uintp(factors.left[e])] = complex(rate * value.real, rate * value.imag)
        slot = np.uintp(factors.right[e])
        right[slot], right[slot + np.uintp(LANES)] = value.real, -value.imag


@routine
def _from_the_right(
    sources: Array, s: int, right: Array, y: Array, row: int | np.intp, plane: int
) -> Lanes:
    """Return one block of a row of y times a factor's adjoint, whose segments are listed from s."""
    total, k = splat(0j), np.uintp(s)
    while sources[k]:
        total = total + load_complex(right, _BLOCK * np.intp(k)) * _read(
            y, row + np.intp(sources[k]), plane
        )
        k += np.uintp(1)
    return total


@routine
def _slope(
    factors: Factors,
    table: Array,
    rate: float,
    left: Array,
    right: Array,
    widths: Array,
    y: Array,
    out: Array,
) -> None:
    """Compute Gy + yG† + Σ LyL† from y in the full layout, and pack it into `out`."""
    rows, reads, blocks, sources = factors.rows, factors.reads, factors.blocks, factors.sources
    plane, packed, one = len(y) // (2 * len(widths)), 0, np.uintp(1)
    for i in range(len(widths)):
        row = 2 * plane * i
        for block in range(widths[i]):
            at = LANES * (block + 1)
            total = _from_the_right(sources, blocks[0, block], right, y, row, plane)
            if len(table):
                total = total + rate * _read(table, row + at, plane) * _read(y, row + at, plane)
            e = np.uintp(rows[0, i])
            while reads[e]:
                total, e = total + left[e] * _read(y, np.intp(reads[e]) - 1 + at, plane), e + one
            f = one
            while f < np.uintp(len(rows)):
                e, s = np.uintp(rows[f, i]), blocks[f, block]
                while reads[e]:
                    moved = _from_the_right(sources, s, right, y, np.intp(reads[e]) - 1, plane)
                    total, e = total + left[e] * moved, e + one
                f += one
            store(out, packed, total)
            packed += _BLOCK


@routine
def _choose(weights: Array, length: int, starts: Array, chosen: Array) -> None:
    """List the slopes whose weight is not zero. Slope r is row r + 1 of the work space."""
    count = 0
    for r in range(len(weights)):
        starts[count], chosen[count] = (r + 1) * length, weights[r]
        count += weights[r] != 0
    starts[count] = 0


@routine
def _combined(keep: float, work: Array, starts: Array, chosen: Array, packed: int) -> Lanes:
    """Return one block of keep·ρ plus the weighted slopes that `_choose` has listed."""
    total, k = keep * load_complex(work, packed), np.uintp(0)
    while starts[k]:
        total, k = total + chosen[k] * load_complex(work, starts[k] + packed), k + np.uintp(1)
    return total


@routine
def _unpack(value: Lanes, y: Array, at: int, plane: int) -> None:
    store(y, at, real_part(value))
    store(y, at + plane, imag_part(value))


@routine
def _mirror(y: Array, dim: int, reach: int) -> None:
    """Complete a Hermitian y above its diagonal, as far as factors of bandwidth `reach` read it."""
    plane = np.uintp(len(y) // (2 * dim))
    for i in range(dim):
        above = below = np.uintp(2 * np.intp(plane) * i + LANES + i)
        y[above + plane] = 0
        for _ in range(i + 1, min(dim, (i + reach) // LANES * LANES + LANES + reach)):
            above, below = above + np.uintp(1), below + plane + plane
            y[above], y[above + plane] = y[below], -y[below + plane]


@routine
def _record(y: Array, phases: Array, out: Array) -> None:
    """Copy y to the complex matrix `out`, and return it to the Schrödinger picture on the way."""
    plane = len(y) // (2 * len(out))
    for i in range(len(out)):
        for j in range(len(out)):
            at = 2 * plane * i + LANES + j
            out[i, j] = phases[i].conjugate() * phases[j] * complex(y[at], y[at + plane])


@routine
def _row_norms(work: Array, starts: Array, chosen: Array, widths: Array, spare: Array) -> float:
    """Return the sum of the rows' norms for a combination of slopes. It bounds the trace norm."""
    total, packed = 0.0, 0
    for width in widths:
        squares = splat(0.0)
        for _ in range(width):
            squares, packed = (
                squares + abs2(_combined(0.0, work, starts, chosen, packed)),
                packed + _BLOCK,
            )
        store(spare, 0, squares)
        square = 0.0
        for k in range(LANES):
            square += spare[k]
        total += np.sqrt(square)
    return total


@kernel
def take_steps(
    factors: Factors,
    table: Array,
    energies: Array,
    weights: Array,
    sizes: Array,
    stops: Array,
    nodes: Array,
    tableau: Array,
    keep: Array,
    is_hermitian: bool,
    widths: Array,
    y: Array,
    work: Array,
    right: Array,
    frames: Array,
    seen: Array,
    column: int,
) -> float:
    """Take the steps of `LindbladKernel.run` for one column, and return the error estimate.

    y holds ρ in the full layout. Row 0 of `work` takes the packed state, and the others the slopes.
    """
    stages, dim, length = len(nodes), len(energies), work.shape[1]
    plane, done, error, size = len(y) // (2 * dim), 0, 0.0, np.nan
    phases, left = (
        np.empty((stages + 1, dim), np.complex128),
        np.empty(len(factors.reads), np.complex128),
    )
    starts, chosen = np.empty(stages + 1, np.intp), np.empty(stages + 1)
    turns, norms, spare, packed = np.zeros(2 * plane), np.empty(2), np.empty(LANES), 0
    for i in range(dim):
        for block in range(widths[i]):
            store(work, packed, _read(y, 2 * plane * i + LANES * (block + 1), plane))
            packed += _BLOCK

    for step in range(len(sizes)):
        if sizes[step] != size:  # The two pictures coincide at the start of each step.
            size = sizes[step]
            for s in range(stages + 1):
                for i in range(dim):
                    angle = energies[i] * size * (nodes[s] + 0.5 if s < stages else -1.0)
                    phases[s, i] = complex(np.cos(angle), np.sin(angle))
            for i in range(dim):
                turns[LANES + i], turns[plane + LANES + i] = (
                    phases[stages, i].real,
                    -phases[stages, i].imag,
                )
        for s in range(stages):
            if len(seen):
                _record(y, phases[s], seen[step * stages + s, column])
            _form(factors, weights[step, s], phases[s], left, right)
            _slope(factors, table, weights[step, s, 0], left, right, widths, y, work[s + 1])
            is_last = s + 1 == stages
            for k in range(len(tableau) - stages if is_last else 0):
                _choose(tableau[stages + k], length, starts, chosen)
                norms[k] = _row_norms(work, starts, chosen, widths, spare) * (1 + is_hermitian)
                error += k * norms[0] * min(_EXTRAPOLATION * norms[0] / (norms[k] + 1e-300), 1.0)
            _choose(tableau[s, : s + 1], length, starts, chosen)
            packed = 0
            for i in range(dim):
                for block in range(widths[i]):
                    at = LANES * (block + 1)
                    value = _combined(keep[s], work, starts, chosen, packed)
                    if is_last:  # Leave the interaction picture, but do not round the diagonal.
                        store(work, packed, value)
                        lane = packed + i % LANES
                        real, imag = work[0, lane], work[0, lane + LANES]
                        store(work, packed, phases[stages, i] * (_read(turns, at, plane) * value))
                        if block == i // LANES:
                            work[0, lane], work[0, lane + LANES] = real, imag
                        value = load_complex(work, packed)
                    _unpack(value, y, 2 * plane * i + at, plane)
                    packed += _BLOCK
            if is_hermitian:
                is_read = len(seen) > 0 or (is_last and step + 1 == stops[done])
                _mirror(y, dim, dim if is_read else factors.reach)
        if step + 1 == stops[done]:
            for i in range(dim):
                for j in range(dim):
                    at = 2 * plane * i + LANES + j
                    frames[done, column, i, j] = complex(y[at], y[at + plane])
            done += 1
    return error
