"""The splitting on a spectral grid that has several surfaces, or a vector potential.

Part A is the first kinetic layer. Without a magnetic field that is all the kinetic energy, and part
B is the potential. In a magnetic field the motions along two axes do not commute, so B has several
layers, and no exponential of its own. A stage then goes through them and back again: the potential,
the motion along y, and the potential once more.

That keeps the order of the splitting. Any splitting of two parts is a composition of a method of
first order with its adjoint, and in that form it serves for any number of parts (McLachlan, SIAM J.
Sci. Comput. 16, 1995). The way in and the way out just have to share B's weight unevenly.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.products.matrix_free import density
from qcm.linalg.products.mixed import Layer, MixedOperators, is_coupled
from qcm.linalg.splits.blocks import Blocks
from qcm.linalg.splits.parts import NoSplitError, Parts
from qcm.linalg.transforms.phases import padded, turn

# `spread` sorts a layer's levels into this many bins, since it needs only a rough range.
_BINS = 1024
_NO_GAINS = np.zeros((0, 0))


class _Motion:
    """The exponential of a kinetic layer. Like the other two kinds, `advance` may overwrite x."""

    def __init__(self, layer: Layer) -> None:
        self.basis, self.levels = layer
        self._members = np.flatnonzero(layer.levels.any(axis=1))
        self._table = padded(layer.levels[self._members])

    def cost(self, columns: int) -> float:
        phases = self.basis.points * (1.5 + columns * self.basis.surfaces)
        return phases + 4e3 + 2 * self.basis.cost(columns)

    def advance(self, x: Array, weights: Array) -> Array:
        if not (weights := weights[self._members]).any():
            return x
        waves = self.basis.transform(x, overwrite=True)
        turn(waves.reshape(-1, self.basis.points), self._table, _NO_GAINS, weights)
        return self.basis.transform(waves, inverse=True, overwrite=True)

    def slopes(self, wanted: list[int], adjoint: Array, x: Array, weights: Array) -> Array:
        """Return dJ/dw, from the adjoint after the exponential and the state before it."""
        if not self.levels[wanted].any():
            return np.zeros(len(wanted))
        after = self.advance(x.copy(), weights)
        products = self.basis.transform(adjoint).conj() * self.basis.transform(after)
        return self.levels[wanted] @ products.imag.reshape(-1, self.basis.points).sum(axis=0)


class _Diagonal:
    """The exponential of a potential that couples no surfaces."""

    def __init__(self, blocks: Array) -> None:
        self._diagonals = diagonals = np.einsum("jssp->jsp", blocks).reshape(len(blocks), -1)
        self._table = padded(diagonals.real)
        self._gains = diagonals.imag.copy() if diagonals.imag.any() else _NO_GAINS

    def cost(self, columns: int) -> float:
        count, dim = self._diagonals.shape
        return dim * (1.5 + columns + 0.1 * count + 3 * bool(len(self._gains)))

    def advance(self, x: Array, weights: Array) -> Array:
        turn(x, self._table, self._gains, weights)
        return x

    def slopes(self, wanted: list[int], adjoint: Array, x: Array, weights: Array) -> Array:
        products = adjoint.conj() * self.advance(x.copy(), weights)
        return (self._diagonals[wanted] @ products.sum(axis=0)).imag


class _Coupled:
    """The exponential of a potential that couples surfaces."""

    def __init__(self, blocks: Array) -> None:
        self._blocks, self._is_present = Blocks(blocks), [each.any() for each in blocks]

    def cost(self, columns: int) -> float:
        return self._blocks.cost(columns)

    def advance(self, x: Array, weights: Array) -> Array:
        self._blocks.turn(x, weights)
        return x

    def slopes(self, wanted: list[int], adjoint: Array, x: Array, weights: Array) -> Array:
        def slope(member: int) -> float:
            return float(np.vdot(adjoint, self._blocks.derivative(x, weights, member)).real)

        return np.array([slope(j) if self._is_present[j] else 0.0 for j in wanted])


class _Factor(NamedTuple):
    """One exponential of B in a stage."""

    layer: int
    way: int  # 1 on the way in, −1 on the way out, and 0 for the innermost, which acts only once

    def share(self, imbalance: Array) -> Array:
        """Return its part of B's weight."""
        return 0.5 + self.way * imbalance if self.way else np.ones_like(imbalance)


class Layers(Parts):
    """The parts of a `MixedOperators`.

    Each row of the weights `b` has one more entry at its end, the *imbalance*: the way in takes ½
    plus that much of B's weight, and the way out takes the rest.
    """

    name = "spectral transform"

    def __init__(self, operators: Operators) -> None:
        if not isinstance(operators, MixedOperators):
            raise NoSplitError("it is no spectral grid with surfaces or a vector potential")
        self._operators, blocks = operators, operators.blocks
        self._motions = [_Motion(layer) for layer in operators.layers]
        potential = (_Coupled if is_coupled(blocks) else _Diagonal)(blocks)
        self._a = self._motions[0]
        # The potential is the cheapest layer, so it is the outermost, which acts twice.
        self._b: list[_Motion | _Diagonal | _Coupled] = [potential, *self._motions[1:]]
        outer = range(len(self._b) - 1)
        self._factors = [_Factor(n, 1) for n in outer] + [_Factor(len(outer), 0)]
        self._factors += [_Factor(n, -1) for n in reversed(outer)]
        self._is_trivial = len(self._b) == 1 and bool((blocks == blocks[..., :1]).all())

    def cost(self, columns: int, weights: Array) -> float:
        in_b = (self._b[factor.layer].cost(columns) + 2e3 for factor in self._factors)
        return self._a.cost(columns) + sum(in_b)

    def spread(self, x: Array, weights: Array, faint: float) -> float:
        """Return the range of the kinetic energies in x, summed over the layers."""
        total = 0.0
        for motion in [] if self._is_trivial else self._motions:
            levels = weights @ motion.levels
            width = np.ptp(levels) or 1
            # The bins are evenly spaced in the square root of the level, as momenta are.
            bins = (np.sqrt((levels - levels.min()) / width) * (_BINS - 1)).astype(np.intp)
            waves = motion.basis.transform(x).reshape(-1, len(levels))
            held = np.bincount(bins, density(waves), _BINS)
            if held.any() and levels.any():
                tail = faint**2 * held.sum()
                low, high = (np.cumsum(each).searchsorted(tail) for each in (held, held[::-1]))
                total += width * ((_BINS - high) ** 2 - low**2) / (_BINS - 1) ** 2
        return float(total)

    def run(self, x: Array, a: Array, b: Array, stops: Array, closing: Array) -> Array:
        frames, done = np.empty((len(stops), *x.shape), complex), 0
        y = np.array(x, complex, order="C")
        weights = [b[:, :-1] * f.share(b[:, -1:]) for f in self._factors]
        for k in range(len(b)):
            y = self._a.advance(y, a[k])
            for factor, rows in zip(self._factors, weights, strict=True):
                y = self._b[factor.layer].advance(y, rows[k])
            if k + 1 == stops[done]:
                frames[done] = self._a.advance(y.copy(), closing[done])
                done += 1
        return frames

    def slopes(
        self, wanted: tuple[int, ...], adjoints: Array, states: Array, b: Array
    ) -> tuple[Array, Array]:
        """See `Parts.slopes`. Each frame is taken on through the factors of its stage."""
        members, (in_a, in_b) = list(wanted), np.zeros((2, len(b), len(wanted)))
        for k, row in enumerate(b):
            adjoint, x = adjoints[k].copy(), states[k].copy()
            in_a[k] = self._a.slopes(members, adjoint, x, 0 * row[:-1])
            for n, factor in enumerate(self._factors, 1):
                share, layer = factor.share(row[-1]), self._b[factor.layer]
                weights = share * row[:-1]
                # An adjoint goes back by exp(−iK)†, and so goes forwards by exp(−iK†).
                adjoint = self._adjoint._b[factor.layer].advance(adjoint, weights)
                in_b[k] += share * layer.slopes(members, adjoint, x, weights)
                if n < len(self._factors):
                    x = layer.advance(x, weights)
        return in_a, in_b

    @cached_property
    def _adjoint(self) -> "Layers":
        return Layers.of(self._operators.adjoint)
