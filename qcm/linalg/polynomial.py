"""exp(−iK)x from products with K alone: Chebyshev's series if K is Hermitian, Taylor's if not.

K is stored as short diagonals. A segment holds the entries (r + l, c + l) for the eight rows
r + l of a block, so it multiplies eight consecutive elements of x. Stencils, chains and tensor
products fill their segments; a matrix with no such structure costs one segment an entry. Real and
imaginary parts have separate segments, so a real matrix takes real arithmetic.

A vector is its real parts, then its imaginary parts, each with a block of zeros on either side.
"""

import math
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.linalg.jit import kernel, routine
from qcm.linalg.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    imag_part,
    join,
    load,
    real_part,
    splat,
    store,
    times_i,
)
from qcm.linalg.operators import Exponents, Operators

ROUNDING = 5e-17  # a series cut here is exact to the last digit
# Larger exponents are applied in equal parts: Taylor's terms would cancel, Chebyshev's pile up.
_TAYLOR_REACH, _CHEBYSHEV_REACH = 2.0, 256.0
_MOST_TERMS = 400


class _Segments(NamedTuple):
    starts: Array  # block b has real segments from starts[2b], imaginary ones from starts[2b + 1]
    source: Array  # where in a vector each segment's eight elements begin
    diagonal: Array  # each block's segment on the real diagonal
    cells: Array  # where each segment's cells begin; a cell is one term's share of a segment
    term: Array
    data: Array  # (cells, lanes), flat


def products(size: float, hermitian: bool) -> float:
    """About how many products with K an exponential takes, given ‖K − center‖."""
    if hermitian:
        return size + 11 * size ** (1 / 3) + 2
    return 12 * size + 8


class Polynomial:
    def __init__(self, operators: Operators) -> None:
        self.name = "Chebyshev" if operators.hermitian else "Taylor"
        self._operators = operators
        self._blocks = -(-operators.dim // LANES)
        first = np.searchsorted(
            operators.term * self._blocks + operators.row // LANES,
            np.arange(operators.count * self._blocks + 1),
        )
        entries = (first, operators.row, operators.col, operators.value)
        # The first pass only counts.
        segments, cells = _cut(*entries, self._blocks, self._allocate(0, 0))
        self._segments = self._allocate(segments, cells)
        _cut(*entries, self._blocks, self._segments)
        self.segments = segments

    def _allocate(self, segments: int, cells: int) -> _Segments:
        sizes = (2 * self._blocks + 1, segments, self._blocks, segments + 1, cells)
        starts, source, diagonal, firsts, term = (np.zeros(size, np.uint32) for size in sizes)
        return _Segments(starts, source, diagonal, firsts, term, aligned_zeros(cells * LANES))

    def run(self, x: Array, exponents: Exponents, cut: float = ROUNDING) -> Array:
        """Apply the exponentials, each series ending where its terms fall below `cut`."""
        weights, offsets, stops, _ = exponents
        hermitian, bounds = self._operators.hermitian, self._operators.bounds
        centers = weights @ bounds.center
        # The bounds hold for the numerical range, and a norm can be twice that.
        radii = np.abs(weights) @ bounds.radius * (1 if hermitian else 2)
        half = (self._blocks + 2) * LANES
        vectors = aligned_zeros((len(x) + 2) * 2 * half).reshape(-1, 2 * half)
        parts = vectors[2:].reshape(len(x), 2, half)[:, :, LANES : LANES + x.shape[1]]
        parts[:, 0], parts[:, 1] = x.real, x.imag
        matrix = aligned_zeros(self.segments * LANES)
        out = np.empty((len(stops), *x.shape), complex)
        series = (centers, radii, np.exp(-1j * (centers - offsets)), hermitian, cut)
        _run(self._segments, weights, series, stops, matrix, vectors, out)
        return out


@kernel
def _cut(
    first: Array, row: Array, col: Array, value: Array, blocks: int, out: _Segments
) -> tuple[int, int]:
    """Sort the entries into segments; `first` says where each (term, block) begins among them."""
    terms, write = (len(first) - 1) // blocks, len(out.source) > 0
    # All by the position in a vector at which a segment begins:
    members = np.zeros((blocks + 2) * LANES, np.intp)  # its cells so far
    latest = np.zeros((blocks + 2) * LANES, np.intp)  # the last term to add one, plus 1
    found = np.empty((blocks + 2) * LANES, np.intp)
    segments = cells = 0
    for group in range(2 * blocks):
        block, imaginary = group // 2, group % 2
        out.starts[group], out.diagonal[block] = segments, out.starts[2 * block]
        count = 1 - imaginary  # The real diagonal is always there: it takes the shift.
        found[0] = (block + 1) * LANES
        for placing in range(1 + write):
            for j in range(terms):
                for e in range(first[j * blocks + block], first[j * blocks + block + 1]):
                    part = value[e].imag if imaginary else value[e].real
                    if part == 0:
                        continue
                    lane = row[e] % LANES
                    at = col[e] - lane + LANES
                    if latest[at] != j + 1:
                        if not (placing or latest[at]) and (imaginary or at != found[0]):
                            found[count] = at
                            count += 1
                        members[at] += 1
                        latest[at] = j + 1
                    if placing:
                        out.term[members[at] - 1] = j
                        out.data[(members[at] - 1) * LANES + lane] = part
            for s in range(count):
                at, size = found[s], 0
                if not placing:
                    size = members[at]
                    if write:
                        out.source[segments + s], out.cells[segments + s + 1] = at, cells + size
                members[at], latest[at] = cells if write and not placing else 0, 0
                cells += size
        segments += count
    out.starts[2 * blocks] = segments
    return segments, cells


@routine
def _form(segments: _Segments, w: Array, center: float, scale: float, matrix: Array) -> None:
    """scale·(Σ wⱼHⱼ − center)."""
    for block in range(len(segments.diagonal)):
        for s in range(segments.starts[2 * block], segments.starts[2 * block + 2]):
            total = splat(-center if s == segments.diagonal[block] else 0.0)
            for cell in range(segments.cells[s], segments.cells[s + 1]):
                total += w[segments.term[cell]] * load(segments.data, cell * LANES)
            store(matrix, s * LANES, scale * total)


@routine
def _read(vector: Array, at: int) -> Lanes:
    return join(load(vector, at), load(vector, at + (len(vector) >> 1)))


@routine
def _recur(
    segments: _Segments,
    matrix: Array,
    c: complex,
    x: Array,
    ahead: complex,
    last: Array,
    behind: complex,
    before: Array,
    out: Array,
) -> None:
    """out ← c·x + ahead·matrix·last + behind·before, where out may be x or `before`."""
    starts, source = segments.starts, segments.source
    plain = ahead == 1 and behind == -1
    s = np.uintp(0)
    for block in range(len(segments.diagonal)):
        total = splat(0j)
        while s < starts[np.uintp(2 * block + 1)]:
            total += load(matrix, np.intp(s) * LANES) * _read(last, source[s])
            s += np.uintp(1)
        while s < starts[np.uintp(2 * block + 2)]:
            total += load(matrix, np.intp(s) * LANES) * times_i(_read(last, source[s]))
            s += np.uintp(1)
        at = (block + 1) * LANES
        total = total - _read(before, at) if plain else ahead * total + behind * _read(before, at)
        total += c * _read(x, at)
        store(out, at, real_part(total))
        store(out, at + (len(out) >> 1), imag_part(total))


@routine
def _chebyshev(size: float, cut: float, c: Array) -> int:
    """Fill c with 2Jₖ(size), by Miller's downward recurrence; return the last k that matters."""
    top = min(int(size + 14 * size ** (1 / 3)) + 8, len(c) - 2)
    c[top + 1], c[top], total = 0.0, 1e-200, 0.0
    for k in range(top, 0, -1):
        c[k - 1] = 2 * k / size * c[k] - c[k + 1]
        total += c[k] if k % 2 == 0 else 0.0
    total += c[0] / 2  # J₀ + 2J₂ + 2J₄ + … = 1
    for k in range(top + 1):
        c[k] /= total
    while top > 1 and abs(c[top]) < cut:
        top -= 1
    return top


@routine
def _taylor(size: float, cut: float, c: Array) -> int:
    """Fill c with sizeᵏ/k!; return the last k that matters."""
    c[0], c[1], top = 1.0, size, 1
    while c[top] * size / (top + 1) >= cut:
        c[top + 1] = c[top] * size / (top + 1)
        top += 1
    return top


@kernel
def _run(
    segments: _Segments,
    weights: Array,
    series: tuple[Array, Array, Array, bool, float],
    stops: Array,
    matrix: Array,
    vectors: Array,
    out: Array,
) -> None:
    centers, radii, phases, hermitian, cut = series
    c = np.empty(_MOST_TERMS)
    turns = (1 + 0j, -1j, -1 + 0j, 1j)  # powers of −i
    # Clenshaw's recurrence on 2K/radius for Chebyshev; Horner's on K/radius for Taylor.
    double, behind = (2.0, -1 + 0j) if hermitian else (1.0, 0j)
    half, frame = vectors.shape[1] // 2, 0
    for k in range(len(weights)):
        radius = max(radii[k], 1e-20)
        parts = math.ceil(radius / (_CHEBYSHEV_REACH if hermitian else _TAYLOR_REACH))
        top = _chebyshev(radius / parts, cut, c) if hermitian else _taylor(radius / parts, cut, c)
        _form(segments, weights[k], centers[k], double / radius, matrix)
        for column in range(2, len(vectors)):
            x = vectors[column]
            for part in range(parts):
                last, before, lead = x, x, turns[top % 4] * c[top]
                for n in range(top - 1, -1, -1):
                    # The first two rounds have lead·x in place of a stored vector.
                    ahead = lead if n == top - 1 else 1 + 0j
                    back = 0j if n == top - 1 else behind * lead if n == top - 2 else behind
                    weight, target = turns[n % 4] * c[n], vectors[n % 2]
                    if n == 0:
                        phase = phases[k] if part == 0 else 1 + 0j
                        ahead, back = ahead * phase / double, back * phase
                        weight, target = weight * phase / double, x if top > 1 else target
                    _recur(segments, matrix, weight, x, ahead, last, back, before, target)
                    last, before = target, last
                for i in range(len(x) if top == 1 else 0):
                    x[i] = last[i]
        if k + 1 == stops[frame]:
            for column in range(out.shape[1]):
                x = vectors[column + 2]
                for i in range(out.shape[2]):
                    out[frame, column, i] = complex(x[LANES + i], x[half + LANES + i])
            frame += 1
