"""Explicit Runge–Kutta steps of ρ' = Gρ + ρG† + Σ LρL†, from the n × n matrices alone.

A matrix on the left mixes whole rows of ρ. One on the right acts within a row, in segments: eight
consecutive entries of one of its diagonals. A row of ρ is its real parts, then its imaginary parts,
each with a block of zeros on either side.

Each step is taken in the frame that turns with some `energies`, as in Lawson's methods. That puts
a phase on each entry of G and L, and keeps the trace.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qcm.arrays import Array
from qcm.linalg.jit import kernel, routine
from qcm.linalg.lanes import (
    LANES,
    Lanes,
    abs2,
    aligned_zeros,
    imag_part,
    join,
    load,
    real_part,
    splat,
    store,
)

_EXTRAPOLATION = 10  # Hairer's estimate of the error of order 8 is this times e₅²/e₃.


class Tableau(NamedTuple):
    """Rows of `weights` give the stages after the first, the step, and two lower orders' errors."""

    nodes: Array  # from the middle of the step
    weights: Array  # (stages, stages), or two rows more
    keep: float = 1.0  # the weight of ρ itself in the step


class _Factors(NamedTuple):
    """G, then each L, as rows of entries. Only G's own values depend on the weights."""

    rows: Array  # (factors, n + 1): where each row's entries start
    col: Array
    values: Array  # of the L's, after as many zeros as G has entries
    generators: Array  # (members, entries of G)
    members: Array  # whose weight multiplies each L
    slots: Array  # of each entry, among the segments' lanes
    firsts: Array  # (factors + 1,): where each factor's segments start
    segments: Array  # (segments, 2): the offsets in a row of the result, and of the source


class LindbladKernel:
    """`generators` has each member's G, and `jumps` pairs (member, L)."""

    def __init__(
        self, generators: Sequence[Any], jumps: Sequence[tuple[int, Any]], energies: Array
    ) -> None:
        self._dim = dim = len(energies)
        self._energies, self._half = energies, (-(-dim // LANES) + 2) * LANES
        dephasing = [m for j, m in jumps if j == 0 and _is_diagonal(m)]
        self._table = np.zeros(0)  # All constant diagonal jumps at once, entry by entry.
        if len(dephasing) > 1:
            diagonals = np.array([m.diagonal() for m in dephasing])
            self._table = self._laid_out(diagonals.T @ diagonals.conj())
            jumps = [(j, m) for j, m in jumps if not (j == 0 and _is_diagonal(m))]
        self._factors = _gather(generators, jumps, dim)
        self.passes = len(self._factors.col) / dim + len(self._factors.segments) * LANES / dim

    def _planes(self, vector: Array) -> Array:
        return vector.reshape(self._dim, 2, self._half)[:, :, LANES : LANES + self._dim]

    def _laid_out(self, matrix: Array) -> Array:
        vector = aligned_zeros(2 * self._dim * self._half)
        planes = self._planes(vector)
        planes[:, 0], planes[:, 1] = matrix.real, matrix.imag
        return vector

    def run(
        self, x: Array, weights: Array, sizes: Array, stops: Array, tableau: Tableau
    ) -> tuple[Array, float]:
        """The states after `stops` steps, and the summed error estimates, in the trace norm.

        `weights` is (steps, stages, members), with the step's size in it.
        """
        dim, length = self._dim, 2 * self._dim * self._half
        frames, squares = np.empty((len(stops), len(x), dim, dim), complex), 0.0
        work = aligned_zeros((len(tableau.nodes) + 1) * length).reshape(-1, length)
        spare = aligned_zeros(2 * self._half + 2 * LANES * len(self._factors.segments))
        for column, state in enumerate(x):
            vector, steps = self._laid_out(state.reshape(dim, dim)), (weights, sizes, stops)
            arrays = vector, work, spare[: 2 * self._half], spare[2 * self._half :]
            model = self._factors, self._table, self._energies
            squares += _run(*model, *steps, *tableau, *arrays, frames, column) ** 2
        return frames.reshape(len(stops), *x.shape), squares**0.5


def _is_diagonal(matrix: Any) -> bool:
    return np.count_nonzero(matrix.diagonal()) == matrix.count_nonzero()


def _gather(generators: Sequence[Any], jumps: Sequence[tuple[int, Any]], dim: int) -> _Factors:
    parts = [sparse.coo_array(matrix) for matrix in (*generators, *(m for _, m in jumps))]
    factor = np.repeat([0] * len(generators) + [*range(1, len(jumps) + 1)], [m.nnz for m in parts])
    member = np.repeat(np.arange(len(parts)), [m.nnz for m in parts])
    row, col = (np.concatenate([m.coords[k] for m in parts]).astype(np.intp) for k in (0, 1))
    data, in_g = np.concatenate([m.data for m in parts]), factor == 0
    places, entry = np.unique((factor * dim + row) * dim + col, return_inverse=True)
    values = np.zeros(len(places), complex)
    table = np.zeros((len(generators), places.searchsorted(dim * dim)), complex)
    table[member[in_g], entry[in_g]], values[entry[~in_g]] = data[in_g], data[~in_g]

    lines, col = np.divmod(places, dim)
    factor, row = np.divmod(lines, dim)
    rows = lines.searchsorted(np.add.outer(dim * np.arange(len(jumps) + 1), np.arange(dim + 1)))
    block, lane = np.divmod(row, LANES)
    keys, segment = np.unique(
        (factor * 2 * dim + col - row + dim) * dim + block, return_inverse=True
    )
    diagonal, block = np.divmod(keys, dim)
    factor, offset = np.divmod(diagonal, 2 * dim)
    segments = (np.column_stack([block, block]) + 1) * LANES + np.outer(offset - dim, [0, 1])
    members = np.array([0, *(j for j, _ in jumps)])
    firsts = factor.searchsorted(np.arange(len(jumps) + 2))
    return _Factors(rows, col, values, table, members, 2 * LANES * segment + lane, firsts, segments)


@routine
def _read(vector: Array, at: int, half: int) -> Lanes:
    return join(load(vector, at), load(vector, at + half))


@routine
def _write(vector: Array, at: int, half: int, value: Lanes) -> None:
    store(vector, at, real_part(value))
    store(vector, at + half, imag_part(value))


@routine
def _form(factors: _Factors, w: Array, phases: Array, left: Array, right: Array) -> None:
    """The entries in the frame: `left` as they are, and `right` conjugated, in their segments."""
    for f in range(len(factors.rows)):
        rate = w[factors.members[f]] if f else 1.0
        for i in range(len(phases)):
            for e in range(factors.rows[f, i], factors.rows[f, i + 1]):
                value = factors.values[e]
                for j in range(0 if f else len(w)):
                    z = factors.generators[j, e]
                    value += complex(w[j] * z.real, w[j] * z.imag)
                value *= phases[i] * phases[np.uintp(factors.col[e])].conjugate()
                left[e], slot = (
                    complex(rate * value.real, rate * value.imag),
                    np.uintp(factors.slots[e]),
                )
                right[slot], right[slot + np.uintp(LANES)] = value.real, -value.imag


@routine
def _mix_rows(
    factors: _Factors,
    f: int,
    i: int,
    left: Array,
    x: Array,
    out: Array,
    at: int,
    half: int,
    add: bool,
) -> None:
    """Row i of factor f times x, into `out` from `at` on. Entries go two at a time."""
    e, end = factors.rows[f, i], factors.rows[f, i + 1]
    while e < end or not add:
        one, other = left[e] if e < end else 0j, left[e + 1] if e + 1 < end else 0j
        a = 2 * half * factors.col[e] if e < end else 0
        b = 2 * half * factors.col[e + 1] if e + 1 < end else a
        k = LANES
        while k < half - LANES:
            total = one * _read(x, a + k, half) + other * _read(x, b + k, half)
            _write(out, at + k, half, total + _read(out, at + k, half) if add else total)
            k += LANES
        e, add = e + 2, True


@routine
def _slope(
    factors: _Factors,
    table: Array,
    w0: float,
    left: Array,
    right: Array,
    x: Array,
    row: Array,
    out: Array,
) -> None:
    half = len(row) // 2
    for i in range(factors.rows.shape[1] - 1):
        at = 2 * half * i
        _mix_rows(factors, 0, i, left, x, out, at, half, False)
        for k in range(at + LANES, at + half - LANES if len(table) else 0, LANES):
            _write(
                out, k, half, _read(out, k, half) + w0 * _read(table, k, half) * _read(x, k, half)
            )
        for f in range(len(factors.rows)):
            source, start = x, at
            if f:
                if factors.rows[f, i] == factors.rows[f, i + 1]:
                    continue
                _mix_rows(factors, f, i, left, x, row, 0, half, False)
                source, start = row, 0
            for s in range(factors.firsts[f], factors.firsts[f + 1]):
                k, read = at + factors.segments[s, 0], start + factors.segments[s, 1]
                term = _read(right, 2 * LANES * s, LANES) * _read(source, read, half)
                _write(out, k, half, _read(out, k, half) + term)


@routine
def _combine(keep: float, x: Array, weights: Array, slopes: Array, out: Array) -> None:
    """keep·x + Σ weights·slopes, four slopes at a time."""
    r, source = 0, x
    while True:
        a, b, c, d = r, r, r, r
        wa = wb = wc = wd = 0.0
        for _ in range(4):
            while r < len(weights) and weights[r] == 0:
                r += 1
            if r < len(weights):
                a, b, c, d, wa, wb, wc, wd = r, a, b, c, weights[r], wa, wb, wc
                r += 1
        ka, kb, kc, kd = (
            slopes[a],
            slopes[b if wb else a],
            slopes[c if wc else a],
            slopes[d if wd else a],
        )
        for k in range(0, len(x), LANES):
            total = keep * load(source, k) + wa * load(ka, k) + wb * load(kb, k)
            store(out, k, total + wc * load(kc, k) + wd * load(kd, k))
        while r < len(weights) and weights[r] == 0:
            r += 1
        if r == len(weights):
            return
        keep, source = 1.0, out


@routine
def _turn(x: Array, phases: Array, row: Array) -> None:
    """ρᵢⱼ ← pᵢ·ρᵢⱼ·p̄ⱼ, with the diagonal left exactly as it is."""
    half = len(row) // 2
    for i in range(len(phases)):
        row[LANES + i], row[half + LANES + i] = phases[i].real, -phases[i].imag
    for i in range(len(phases)):
        at = 2 * half * i
        kept = x[at + LANES + i], x[at + half + LANES + i]
        for k in range(LANES, half - LANES, LANES):
            _write(x, at + k, half, phases[i] * (_read(row, k, half) * _read(x, at + k, half)))
        x[at + LANES + i], x[at + half + LANES + i] = kept


@routine
def _row_norms(x: Array, half: int, lanes: Array) -> float:
    """Their sum, which bounds the trace norm."""
    total = 0.0
    for at in range(0, len(x), 2 * half):
        squares = splat(0.0)
        for k in range(at + LANES, at + half - LANES, LANES):
            squares = squares + abs2(_read(x, k, half))
        store(lanes, 0, squares)
        square = 0.0
        for value in lanes:
            square += value
        total += np.sqrt(square)
    return total


@kernel
def _run(
    factors: _Factors,
    table: Array,
    energies: Array,
    weights: Array,
    sizes: Array,
    stops: Array,
    nodes: Array,
    tableau: Array,
    keep: float,
    x: Array,
    work: Array,
    row: Array,
    right: Array,
    frames: Array,
    column: int,
) -> float:
    stages, dim, half = len(nodes), len(energies), len(row) // 2
    phases, left = (
        np.empty((stages + 1, dim), np.complex128),
        np.empty(len(factors.col), np.complex128),
    )
    size, done, error, y, lanes = np.nan, 0, 0.0, work[stages], np.empty(LANES)
    norms = np.empty(2)
    for step in range(len(sizes)):
        if sizes[step] != size:  # The frame is the fixed one at the start of each step.
            size = sizes[step]
            for s in range(stages + 1):
                for i in range(dim):
                    angle = energies[i] * size * (nodes[s] + 0.5 if s < stages else -1.0)
                    phases[s, i] = complex(np.cos(angle), np.sin(angle))
        for s in range(stages):
            if s:
                _combine(1.0, x, tableau[s - 1, :s], work, y)
            _form(factors, weights[step, s], phases[s], left, right)
            _slope(factors, table, weights[step, s, 0], left, right, y if s else x, row, work[s])
        if len(tableau) > stages:
            for k in range(2):
                _combine(0.0, x, tableau[stages + k], work, y)
                norms[k] = _row_norms(y, half, lanes)
            error += norms[0] * min(_EXTRAPOLATION * norms[0] / (norms[1] + 1e-300), 1.0)
        _combine(keep, x, tableau[stages - 1], work, x)
        _turn(x, phases[stages], row)
        if step + 1 == stops[done]:
            for i in range(dim):
                for j in range(dim):
                    at = 2 * half * i + LANES + j
                    frames[done, column, i, j] = complex(x[at], x[at + half])
            done += 1
    return error
