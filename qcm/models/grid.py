"""The points of a uniform grid, and the derivatives on it. Vectors are flat, in C order.

A state on several surfaces lists all the points of surface 0, then those of surface 1, and so on.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qcm.arrays import Array, SparseArray, numbers
from qcm.equations.momentum import SpectralMomentum
from qcm.linalg.transforms.spectral import Spectral

SPECTRAL = "spectral"


class Axis(NamedTuple):
    name: str
    low: float
    high: float
    points: int
    periodic: bool
    mass: float

    @property
    def coordinates(self) -> Array:
        x = np.linspace(self.low, self.high, self.points, endpoint=not self.periodic)
        x.flags.writeable = False
        return x

    @property
    def spacing(self) -> np.float64:
        return np.float64(self.high - self.low) / (self.points - (not self.periodic))

    @property
    def angles(self) -> Array:
        """k·dx for each Fourier wave, or for each sine."""
        if self.periodic:
            return 2 * np.pi * np.fft.fftfreq(self.points)
        return np.pi * np.arange(1, self.points + 1) / (self.points + 1)


class Grid(NamedTuple):
    """Where a method takes `walls`, they are None or a mask: of `shape` if it is about one
    surface, and otherwise of `layout`. `phases` are ∫A·dx/ħ from each point to the next.
    """

    axes: tuple[Axis, ...]
    hbar: float
    accuracy: Any  # an even order, or SPECTRAL
    surfaces: int = 1

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.points for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def layout(self) -> tuple[int, ...]:
        """The shape of a state: that of the points, after an axis for any surfaces."""
        return self.shape if self.surfaces == 1 else (self.surfaces, *self.shape)

    @property
    def dim(self) -> int:
        return self.surfaces * self.size

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def is_spectral(self) -> bool:
        return bool(self.accuracy == SPECTRAL)

    @property
    def mesh(self) -> dict[str, Array]:
        """The coordinates by name, shaped to broadcast against each other."""
        return dict(zip(self.names, np.ix_(*(a.coordinates for a in self.axes)), strict=True))

    def flat(self, values: Any) -> Array:
        return np.broadcast_to(values, self.shape).ravel()

    def place(self, index: int) -> str:
        """A point in words: "x = 1, y = 2"."""
        indices = zip(self.axes, np.unravel_index(index, self.shape), strict=True)
        return ", ".join(f"{axis.name} = {axis.coordinates[k]:.6g}" for axis, k in indices)

    def site(self, index: int) -> str:
        """An entry of a state in words: "x = 1 on surface 0"."""
        surface, point = divmod(index, self.size)
        return self.place(point) + f" on surface {surface}" * (self.surfaces > 1)

    def on_surfaces(
        self, matrix: Callable[[Array | None], SparseArray], walls: Array | None
    ) -> sparse.csr_array:
        """Return the operator that is `matrix(its walls)` on each surface."""
        if self.surfaces == 1:
            return sparse.csr_array(matrix(walls))
        each = [matrix(None)] * self.surfaces if walls is None else list(map(matrix, walls))
        return sparse.csr_array(sparse.block_diag(each, format="csr"))

    def unit(self, axis: Axis) -> float:
        """The energy ħ²/2m·dx²."""
        with np.errstate(all="ignore"):
            return float(numbers((self.hbar / axis.spacing) ** 2 / (2 * axis.mass), "ħ²/2m·dx²"))

    def position(self, a: int) -> sparse.csr_array:
        values = np.broadcast_to(self.mesh[self.names[a]], self.layout).flatten()
        return sparse.diags_array(values, format="csr")

    def momentum(self, a: int, walls: Array | None) -> Any:
        axis = self.axes[a]
        if self.is_spectral:
            scale, place = self.hbar / axis.spacing, a + (self.surfaces > 1)
            return SpectralMomentum(
                grid=self.layout, axis=place, periodic=axis.periodic, scale=scale
            )
        ahead = self.on_surfaces(partial(self._shifts, a, _first_derivative(self.accuracy)), walls)
        return sparse.csr_array(-1j * self.hbar / axis.spacing * (ahead - ahead.T))

    def kinetic(self, walls: Array | None) -> Any:
        """p²/2m on one surface: a `Spectral`, or a CSR array that couples nothing to a wall."""
        if self.is_spectral:
            energies = [self.unit(axis) * axis.angles**2 for axis in self.axes]
            return Spectral(energies, [axis.periodic for axis in self.axes])
        along = (self.stencil(a, walls) for a in range(len(self.axes)))
        return sparse.csr_array(reduce(add, along))

    def stencil(self, a: int, walls: Array | None, phases: Array | None = None) -> SparseArray:
        """(p − A)²/2m along axis a on one surface, by finite differences."""
        weights = _second_derivative(self.accuracy)
        centre = 2 * weights.sum() * sparse.eye_array(self.size)
        ahead = self._shifts(a, weights, walls, phases)
        return self.unit(self.axes[a]) * (centre - ahead - ahead.conj().T)

    def hops(self, a: int, reach: int, walls: Array | None, phases: Array) -> SparseArray:
        """Minus the part of `stencil` that takes ψ from `reach` points ahead."""
        weights = _second_derivative(self.accuracy)[:reach] * np.eye(reach)[-1]
        ahead = self._shifts(a, weights, walls, phases)
        ahead.eliminate_zeros()
        return self.unit(self.axes[a]) * ahead

    def _shifts(
        self, a: int, weights: Array, walls: Array | None, phases: Array | None = None
    ) -> sparse.csr_array:
        """Σ weights[k − 1]·ψ(x + k·dx) along axis a. No term reaches into a wall, or across it."""
        axis, index = self.axes[a], np.arange(self.size).reshape(self.shape)
        steps = np.indices(self.shape, sparse=True)[a]
        is_open, rows, cols, values = np.ones(self.shape, bool), [], [], []
        turned = np.zeros(self.shape)
        for k in range(1, len(weights) + 1):
            is_open &= (steps + k < axis.points) | axis.periodic
            if walls is not None:
                is_open &= ~(walls | np.roll(walls, -k, a))
            rows.append(index[is_open])
            cols.append(np.roll(index, -k, a)[is_open])
            values.append(np.full(len(rows[-1]), weights[k - 1]))
            if phases is not None:
                turned += np.roll(phases, 1 - k, a)
                values[-1] = values[-1] * np.exp(-1j * turned[is_open])
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(cols))
        return sparse.csr_array(entries, shape=(self.size, self.size))


def _second_derivative(accuracy: int) -> Array:
    """The weights of the neighbours 1, 2, … on either side."""
    return 2 * _first_derivative(accuracy) / np.arange(1, accuracy // 2 + 1)


def _first_derivative(accuracy: int) -> Array:
    """The weights of the neighbours 1, 2, … to the right."""
    m, factorial = accuracy // 2, math.factorial
    ways = [factorial(m) ** 2 / (factorial(m - k) * factorial(m + k)) for k in range(1, m + 1)]
    return -((-1.0) ** np.arange(1, m + 1)) * ways / np.arange(1, m + 1)
