"""Rational maps by a banded or a sparse LU factorisation.

A run needs a great many factorisations with one pattern, and calling a library for each would cost
more than the arithmetic. This solver runs the whole product in one kernel. It forms and factors
each map once, and applies it to every column. The factorisations themselves are in `banded`,
`band_lanes` and `sparse_lu`. A very long band is first divided by `blocks`.
"""

from functools import cached_property, partial

import numpy as np

from qcm.arrays import Array, require_memory
from qcm.linalg.kernels.jit import kernel, routine
from qcm.linalg.kernels.lanes import LANES, aligned_zeros, less_product, plus_product, product
from qcm.linalg.kernels.variants import Variants
from qcm.linalg.matrices.operators import Exponents, Operators
from qcm.linalg.solver import Solver
from qcm.linalg.solves.band_lanes import BandLanes
from qcm.linalg.solves.banded import UNROLLED, Band, factor_band, map_band
from qcm.linalg.solves.blocks import Blocks
from qcm.linalg.solves.elements import from_lanes, to_lanes
from qcm.linalg.solves.rational import Rational, SingularMapError, dither
from qcm.linalg.solves.sparse_lu import Fill, factor_fill, map_fill

LANES_GAIN = 4  # Factoring eight band matrices at once is about this many times as fast.
# Factors are renewed after this many uses, since the same rounding error adds up at each use.
_REUSES = 64


class Factored(Solver[Rational]):
    """Applies maps by LU factors that are stored as `layout` says.

    `place` gives each row's position in that layout. With `in_lanes`, eight columns are solved at
    once, one in each lane.
    """

    def __init__(
        self, operators: Operators, place: Array, layout: Band | Fill, in_lanes: bool
    ) -> None:
        self._operators, self._place, self._order = operators, place, np.argsort(place)
        self._layout, self._in_lanes = layout, in_lanes
        self._is_reordered = bool((place != np.arange(len(place))).any())
        longest = layout.longest_in_lanes if isinstance(layout, Band) else 0
        self._blocks = Blocks(operators, place, longest) if longest else None
        self._fits_lanes = isinstance(layout, Band) and layout.factors_in_lanes
        if isinstance(layout, Fill):
            self.name = "sparse LU"
        elif layout.pivoted:
            self.name = "banded, pivoted"
        else:
            self.name = "tridiagonal columns" if in_lanes and layout.below == 1 else "banded"

    @cached_property
    def _entries(self) -> tuple[Array, Array, Array, Array]:
        """Each entry's member, its slot and its value times i; and the slots of the diagonal."""
        operators, place, rows = self._operators, self._place, np.arange(len(self._place))
        slots = self._layout.slots(place[operators.row], place[operators.col])
        return operators.term, slots, 1j * operators.value, self._layout.slots(rows, rows)

    @cached_property
    def _band_lanes(self) -> BandLanes:
        assert isinstance(self._layout, Band)
        return BandLanes(self._operators, self._place, self._layout)

    def run(self, x: Array, exponents: Exponents, rational: Rational) -> Array:
        blocks = self._blocks if self._blocks and not _are_reused(exponents.weights) else None
        if blocks and (layout := blocks.layout(exponents, rational)):
            solve = partial(self._eight_at_once, exponents, rational)
            return blocks.run(solve, x, len(exponents.stops), *layout)
        placed = x.take(self._order, axis=1) if self._is_reordered else x.copy()
        if blocks and self._fits_lanes:
            frames = self._eight_at_once(exponents, rational, placed, 0)
        else:
            frames = self._one_by_one(exponents, rational, placed)
        if self._is_reordered:
            return frames.take(self._place, axis=2)
        return np.ascontiguousarray(frames)

    def _eight_at_once(
        self, exponents: Exponents, rational: Rational, x: Array, start: int
    ) -> Array:
        """Factor eight maps at a time, for the rows from `start` on that x holds. x is spoilt."""
        state = to_lanes(x) if self._in_lanes else x
        out = np.empty((len(exponents.stops), *state.shape), state.dtype)
        self._band_lanes.run(state, start, exponents, rational, out)
        return from_lanes(out, len(x)) if self._in_lanes else out

    def _one_by_one(self, exponents: Exponents, rational: Rational, x: Array) -> Array:
        """Factor each map on its own, and reuse the factors where K repeats. x is spoilt."""
        layout, state = self._layout, to_lanes(x) if self._in_lanes else x
        require_memory(16.0 * len(rational) * layout.size, "the LU factors", 'use method="cf6"')
        out = np.empty((len(exponents.stops), *state.shape), state.dtype)
        length = (len(self._place) + 2 * UNROLLED) * 2 * (LANES if self._in_lanes else 1)
        y = aligned_zeros(length).view(state.dtype)
        lu = np.empty((len(rational), layout.size), complex)
        rest = self._entries, state, *exponents, rational.maps, lu, y, out
        if isinstance(layout, Band):
            shape = layout.overrun, state.dtype
            saving = layout.saving(len(exponents.weights) * len(rational) * len(state))
            singular = _VARIANTS.run(shape, saving, layout, layout.special(), None, *rest)
        else:
            singular = _run(None, layout, *rest)
        if singular >= 0:
            raise SingularMapError(singular)
        return from_lanes(out, len(x)) if self._in_lanes else out


def _are_reused(weights: Array) -> bool:
    """Whether K changes so seldom that reusing factors beats factoring eight maps at once."""
    changes = int((weights[1:] != weights[:-1]).any(axis=1).sum())
    return LANES_GAIN * changes < len(weights) - 1


@routine
def _repeats(weights: Array, offsets: Array, k: int) -> bool:
    """Whether exponential k may use the factors of the one before it."""
    same = k % _REUSES > 0 and offsets[k] == offsets[k - 1]
    for j in range(weights.shape[1]):
        same = same and weights[k, j] == weights[k - 1, j]
    return same


@routine
def _form(entries: tuple[Array, ...], w: Array, scale: float, lu: Array) -> None:
    """Fill each row of lu, one for each map, with the entries of i·scale·Σ wⱼHⱼ."""
    (term, slots, values, _), first = entries, lu[0]
    for e in range(len(first)):
        first[e] = 0
    for e in range(len(term)):
        slot = np.uintp(slots[e])
        first[slot] = plus_product(first[slot], scale * w[np.uintp(term[e])], values[e])
    for m in range(1, len(lu)):
        for e in range(len(first)):
            lu[m, e] = first[e]


@kernel
def _run(
    band: Band | None,
    fill: Fill | None,
    entries: tuple[Array, ...],
    state: Array,
    weights: Array,
    offsets: Array,
    stops: Array,
    first: int,
    maps: tuple[Array, Array, Array, Array],
    lu: Array,
    y: Array,
    out: Array,
) -> int:
    """Apply the maps. Return the index of the first singular exponential, or else −1."""
    scale, shift, alpha, beta = maps
    dim = len(entries[3])
    swaps, row = np.empty((len(scale), dim), np.intp), np.empty(dim, np.complex128)
    frame, dithered, turn = 0, 1.0, first * len(scale) % len(alpha)
    for k in range(len(weights)):
        is_new = not _repeats(weights, offsets, k)
        if is_new:
            dithered = dither(first + k)
            _form(entries, weights[k], dithered, lu)
        for m in range(len(scale) if is_new else 0):
            # The maps are divided by their scales, and so share their K.
            real = dithered / scale[m]
            diagonal = complex(real, less_product(real * shift[m], dithered, offsets[k]))
            for e in entries[3]:
                lu[m, np.uintp(e)] += diagonal
            if band is not None:  # noqa: SIM102 (Numba prunes only a bare test for None)
                if not factor_band(band, lu[m], swaps[m]):
                    return k
            if fill is not None:
                factor_fill(fill, lu[m], row)
        for c in range(len(state)):  # One vector takes all the maps while it is in cache.
            for m in range(len(scale)):
                factor = product(dithered / scale[m], alpha[turn + m])
                if band is not None:
                    map_band(band, lu[m], swaps[m], state[c], y, factor, beta[turn + m])
                if fill is not None:
                    map_fill(fill, lu[m], state[c], y, factor, beta[turn + m])
        turn = turn + len(scale) if turn + len(scale) < len(alpha) else 0
        if k + 1 == stops[frame]:
            for c in range(len(state)):
                for i in range(state.shape[1]):
                    out[frame, c, i] = state[c, i]
            frame += 1
    return -1


_VARIANTS = Variants(_run)
