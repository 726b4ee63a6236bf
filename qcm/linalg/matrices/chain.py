"""The memory layout of tridiagonal matrices.

A *chain* is a family of tridiagonal matrices. Each row of one depends on its neighbours, so eight
consecutive rows cannot be worked on at once. The chain is therefore cut into eight *strips* of
`depth` consecutive rows, one for each SIMD lane: row `lane·depth + i` of the chain is row i of its
strip. A row's neighbours are then in the same lane, and a loop down the rows works on all strips at
once.

K has d − i·loss on its diagonal, the coupling e above it and ē below it. A *plane* is a real array
in this layout. There are four kinds of plane, which hold d, the loss, Re e and Im e.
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
    """A tridiagonal family in strips. Each member stores only those planes that are not zero."""

    depth: int
    slots: Array  # for each element of a state, the index of its real part in this layout
    planes: Array  # (planes, depth·lanes): the planes of all members, ordered by kind
    term: Array  # the member that each plane belongs to
    first: Array  # the index of the first plane of each kind, and then the number of planes
    terms: int  # the number of members, including any that have no planes

    def buffers(self, count: int, width: int, margin: int, zeroed: bool = True) -> Array:
        """Allocate `count` arrays of `width` doubles a row, with `margin` spare rows at each end.

        An odd number of rows keeps the arrays from competing for the same sets of the cache.
        """
        size = count * (self.depth + 2 * margin | 1) * width
        return (aligned_zeros if zeroed else aligned_empty)(size).reshape(count, -1)

    def imag_coupling(self, formed: Array) -> Array | None:
        """Return the plane of Im e, or None if e is real. Kernels then compile to cheaper code."""
        return formed[IMAG_COUPLING] if self.first[IMAG_COUPLING] < len(self.term) else None


def lay_out(operators: Operators, place: Array) -> Chain:
    """Lay out a family that is tridiagonal once each row i is moved to `place[i]`."""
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
    """Fill `formed` with the four planes of scale·(Σ wⱼHⱼ − center), adding two members a pass."""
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
    """Add to `sums` the derivatives of weight·Im⟨left|K|right⟩ by the entries of a Hermitian K.

    This covers the rows from `start` up to `stop`, and reads row `stop` too. Only the kinds of
    plane that the chain has are summed.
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
    """Turn derivatives by the entries of K into derivatives by the weights, and clear `sums`.

    This is the transpose of `form`. The results are added to `slopes`.
    """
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
    """Copy the complex vector x into `state`, in the layout of the strips."""
    for k in range(len(state)):
        state[k] = 0.0
    for i, slot in enumerate(chain.slots):
        state[np.uintp(slot)], state[np.uintp(slot + LANES)] = x[i].real, x[i].imag


@routine
def gather(chain: Chain, state: Array, least: float, x: Array) -> None:
    """Copy `state` back into the vector x, with zero for entries smaller than `least`."""
    for i, slot in enumerate(chain.slots):
        real, imag = state[np.uintp(slot)], state[np.uintp(slot + LANES)]
        x[i] = 0j if abs(real) + abs(imag) < least else complex(real, imag)
