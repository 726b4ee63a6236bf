"""Rational maps of a very long band matrix, applied to one block of rows at a time.

A solve sweeps over all rows and back. Once they no longer fit in the cache, every map waits for
memory. But a product of maps, like the evolution that it stands for, spreads a state at a limited
speed, with tails that fall off exponentially. A block of rows can therefore take all the maps on
its own, in the cache, if it has a *halo* of further rows on each side that are then thrown away.

The halo is made so wide that its cut ends cannot change a digit in the block. The bound for that is
Combes and Thomas's, and holds for any matrix and state. Weight row n by exp(μn). That changes K by
at most σ = Σ 2·m_d·sinh(μd), where m_d is its largest entry at a distance d from the diagonal. The
Hermitian part of I + i·scale·K then stays above 1 − s, with s = |scale|·σ plus any gain. By von
Neumann's inequality, the weighted norm of a map is at most |β + ρα/2| + |ρα/2|, with ρ = 1/(1 − s).
What crosses a halo of h rows is thus bounded by exp(−μh) times the product of those norms.

A stiff K spreads a state too far for any useful halo, and is solved whole.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.lanes import LANES
from qcm.linalg.matrices.operators import Exponents, Operators
from qcm.linalg.solves.rational import Rational

# What crosses a halo must be below this fraction of the state. It is far below rounding, to cover
# the factors that the bound leaves out: ρ², and the sum over the blocks.
_NEGLIGIBLE = 1e-20
_RATES = np.geomspace(4e-3, 4, 40)  # the values of μ·width that are tried
_MOST_SHIFT = 0.75  # the largest s that is used, so that ρ is at most 4
_HALOS_PER_BLOCK = 16  # A block is at least so many halos long, which limits the wasted work.
# The usual block is this fraction of the longest. It then fits in a core's own cache, as the
# longest does in the shared one.
_USUAL = 1 / 16


class Blocks:
    """Divides the rows of a family that is banded once each row i is moved to `place[i]`.

    `longest` is the number of rows up to which a solver does well without blocks.
    """

    def __init__(self, operators: Operators, place: Array, longest: int) -> None:
        self._operators, self._place, self._longest = operators, place, longest

    @cached_property
    def _couplings(self) -> Array:
        """The largest entry of each member at each distance from the diagonal, from 0 on."""
        operators, place = self._operators, self._place
        distance = np.abs(place[operators.row] - place[operators.col])
        largest = np.zeros((operators.count, distance.max(initial=1) + 1))
        np.maximum.at(largest, (operators.term, distance), np.abs(operators.value))
        return largest

    @cached_property
    def _order(self) -> Array | None:
        """The row that each position holds, or None if no row moves."""
        return np.argsort(self._place) if (np.diff(self._place) < 0).any() else None

    def reach(self, exponents: Exponents, rational: Rational) -> float:
        """Return the number of rows beyond which this product carries nothing. It may be inf."""
        weights, scale, width = exponents.weights, rational.scale, self._couplings.shape[1] - 1
        rates = _RATES / width
        changes = 2 * self._couplings @ np.sinh(np.outer(np.arange(width + 1), rates))
        # The axes of s are the exponentials, their maps and the rates.
        s = (np.abs(weights) @ changes)[:, None] * np.abs(scale)[:, None]
        if not self._operators.hermitian:
            gains = [self._operators.gain(np.sign(each) * weights) * abs(each) for each in scale]
            s += np.maximum(gains, 0).T[:, :, None]
        turns = (exponents.first * len(scale) + np.arange(s[..., 0].size)) % len(rational.alpha)
        usable = (s <= _MOST_SHIFT).all(axis=(0, 1))
        radii = rational.alpha[turns, None] / (2 - 2 * s.reshape(len(turns), -1)[:, usable])
        norms = np.abs(rational.beta[turns, None] + radii) + np.abs(radii)
        exponent = np.log(np.maximum(norms, 1)).sum(axis=0) - math.log(_NEGLIGIBLE)
        return width + float((exponent / rates[usable]).min(initial=math.inf))

    def layout(self, exponents: Exponents, rational: Rational) -> tuple[int, int] | None:
        """Return the halo and the length of a block with its halos, or None to solve whole."""
        if self._operators.dim <= self._longest:
            return None
        halo = math.ceil(min(self.reach(exponents, rational), self._longest))
        length = max(_HALOS_PER_BLOCK * halo, int(_USUAL * self._longest)) + 2 * halo
        length += -length % LANES
        return (halo, length) if length <= self._longest else None

    def run(
        self, solve: Callable[[Array, int], Array], x: Array, outputs: int, halo: int, length: int
    ) -> Array:
        """Return the frames of the whole state.

        `solve(part, start)` gives the frames of `length` rows from position `start` on, as if there
        were no other rows.
        """
        dim, done = x.shape[1], 0
        placed = x if self._order is None else x.take(self._order, axis=1)
        frames = np.empty((outputs, *x.shape), complex)
        while done < dim:
            start = min(max(done - halo, 0), dim - length)
            stop = dim if start + length == dim else start + length - halo
            part = solve(placed[:, start : start + length].copy(), start)
            frames[:, :, done:stop], done = part[:, :, done - start : stop - start], stop
        return frames if self._order is None else frames.take(self._place, axis=2)
