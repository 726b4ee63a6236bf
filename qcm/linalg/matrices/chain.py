"""Tridiagonal matrices, laid out in eight strips.

The chain is cut into eight strips of `depth` rows, one for each SIMD lane: chain row
`lane·depth + i` is row i of its lane. A row's neighbours are then in the same lane, and a loop
down the rows works on all strips at once.

K has a diagonal d − i·loss, e above it and ē below it. A plane is one of d, loss, Re e and Im e.
"""

from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import routine
from qcm.linalg.kernels.lanes import (
    LANES,
    aligned_empty,
    aligned_zeros,
    conj,
    imag_part,
    load,
    load_complex,
    real_part,
    real_sum,
    splat,
    store,
)
from qcm.linalg.matrices.operators import Operators

ROW = 2 * LANES  # doubles in one row of complex lanes
DIAGONAL, LOSS, COUPLING, IMAG_COUPLING = range(4)


class Chain(NamedTuple):
    depth: int
    slots: Array  # where each element of a state has its real part
    planes: Array  # (planes, depth·lanes): those that the terms have, ordered by kind
    term: Array  # the term that each plane belongs to
    first: Array  # the first plane of each kind, and their number
    terms: int  # in the family, with planes or without

    def buffers(self, count: int, width: int, margin: int, zeroed: bool = True) -> Array:
        """Arrays of `width` doubles a row, with spare rows at both ends.

        An odd number of rows keeps the arrays from competing for the same sets of the cache.
        """
        size = count * (self.depth + 2 * margin | 1) * width
        return (aligned_zeros if zeroed else aligned_empty)(size).reshape(count, -1)

    def imag_coupling(self, formed: Array) -> Array | None:
        """The plane of Im e, or None: then the kernels compile to real arithmetic for e."""
        return formed[IMAG_COUPLING] if self.first[IMAG_COUPLING] < len(self.term) else None


def lay_out(operators: Operators, place: Array) -> Chain:
    depth, row = -(-operators.dim // LANES), place[operators.row]
    above, value = place[operators.col] - row, operators.value
    kinds = (0, value.real), (0, -value.imag), (1, value.real), (1, value.imag)
    entries = [np.flatnonzero((above == offset) & (part != 0)) for offset, part in kinds]
    terms = [np.flatnonzero(np.bincount(operators.term[e])) for e in entries]
    first = np.cumsum([0, *map(len, terms)])
    planes = aligned_zeros(first[-1] * depth * LANES).reshape(-1, depth * LANES)
    for k, e in enumerate(entries):
        lane, i = np.divmod(row[e], depth)
        plane = first[k] + terms[k].searchsorted(operators.term[e])
        planes[plane, i * LANES + lane] = kinds[k][1][e]
    lane, i = np.divmod(place, depth)
    return Chain(depth, i * ROW + lane, planes, np.concatenate(terms), first, operators.count)


@routine
def form(chain: Chain, w: Array, scale: float, center: float, formed: Array, margin: int) -> None:
    """The planes of scale·(Σ wⱼHⱼ − center), from two planes at a time."""
    for kind in range(4):
        first, last, out = chain.first[kind], chain.first[kind + 1], formed[kind]
        shift = scale * center if kind == DIAGONAL else 0.0
        for p in range(first, last, 2):
            q = min(p + 1, last - 1)
            a, b = scale * w[chain.term[p]], scale * w[chain.term[q]] * (q > p)
            one, other = chain.planes[p], chain.planes[q]
            for at in range(0, chain.depth * LANES, LANES):
                so_far = load(out, at + margin * LANES) if p > first else splat(-shift)
                store(out, at + margin * LANES, so_far + a * load(one, at) + b * load(other, at))


@routine
def correlate(
    chain: Chain, weight: float, left: Array, right: Array, start: int, stop: int, sums: Array
) -> None:
    """Add the derivatives of weight·Im⟨left|K|right⟩ by a Hermitian K's entries in these rows.

    Row `stop` is read too. Only the kinds of plane that the chain has are summed.
    """
    diagonal, real, imag_coupling = sums[DIAGONAL], sums[COUPLING], sums[IMAG_COUPLING]
    is_complex = chain.first[IMAG_COUPLING] < len(chain.term)
    for i in range(start, stop if chain.first[DIAGONAL] < chain.first[LOSS] else start):
        both = conj(load_complex(left, i * ROW)) * load_complex(right, i * ROW)
        store(diagonal, i * LANES, load(diagonal, i * LANES) + weight * imag_part(both))
    if chain.first[COUPLING] == len(chain.term) or start >= stop:
        return
    bra, ket = conj(load_complex(left, start * ROW)), load_complex(right, start * ROW)
    for i in range(start, stop):
        next_bra = conj(load_complex(left, (i + 1) * ROW))
        next_ket = load_complex(right, (i + 1) * ROW)
        above, below, bra, ket = bra * next_ket, next_bra * ket, next_bra, next_ket
        store(real, i * LANES, load(real, i * LANES) + weight * imag_part(above + below))
        if is_complex:
            store(
                imag_coupling,
                i * LANES,
                load(imag_coupling, i * LANES) + weight * real_part(above - below),
            )


@routine
def collect(chain: Chain, sums: Array, margin: int, slopes: Array) -> None:
    """The transpose of `form`: from derivatives by the entries to those by w. It clears `sums`."""
    end = chain.depth * LANES
    for kind in range(4):
        first, last, found = chain.first[kind], chain.first[kind + 1], sums[kind]
        for p in range(first, last):
            plane, total = chain.planes[p], splat(0.0)
            for at in range(0, end, LANES):
                total += load(plane, at) * load(found, at + margin * LANES)
            slopes[chain.term[p]] += real_sum(total)
        for at in range(0, end if first < last else 0, LANES):
            store(found, at + margin * LANES, splat(0.0))


@routine
def scatter(chain: Chain, x: Array, state: Array) -> None:
    for k in range(len(state)):
        state[k] = 0.0
    for i, slot in enumerate(chain.slots):
        state[np.uintp(slot)], state[np.uintp(slot + LANES)] = x[i].real, x[i].imag


@routine
def gather(chain: Chain, state: Array, least: float, x: Array) -> None:
    """The inverse of `scatter`, with zero for what is smaller than `least`."""
    for i, slot in enumerate(chain.slots):
        real, imag = state[np.uintp(slot)], state[np.uintp(slot + LANES)]
        x[i] = 0j if abs(real) + abs(imag) < least else complex(real, imag)
