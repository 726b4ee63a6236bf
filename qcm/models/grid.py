"""The points of a uniform grid, and the derivatives on it. Vectors are flat, in C order."""

import math
from functools import reduce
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
    """Where a method takes `walls`, they are a mask of `shape`, or None."""

    axes: tuple[Axis, ...]
    hbar: float
    accuracy: Any  # an even order, or SPECTRAL

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.points for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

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

    def unit(self, axis: Axis) -> float:
        """The energy ħ²/2m·dx²."""
        with np.errstate(all="ignore"):
            return float(numbers((self.hbar / axis.spacing) ** 2 / (2 * axis.mass), "ħ²/2m·dx²"))

    def position(self, a: int) -> sparse.csr_array:
        values = np.broadcast_to(self.mesh[self.names[a]], self.shape).flatten()
        return sparse.diags_array(values, format="csr")

    def momentum(self, a: int, walls: Array | None) -> Any:
        axis = self.axes[a]
        if self.is_spectral:
            scale = self.hbar / axis.spacing
            return SpectralMomentum(grid=self.shape, axis=a, periodic=axis.periodic, scale=scale)
        ahead = self._shifts(a, _first_derivative(self.accuracy), walls)
        return sparse.csr_array(-1j * self.hbar / axis.spacing * (ahead - ahead.T))

    def kinetic(self, walls: Array | None) -> Any:
        """A `Spectral`, or a CSR array in which a point of a wall is coupled to nothing."""
        if self.is_spectral:
            energies = [self.unit(axis) * axis.angles**2 for axis in self.axes]
            return Spectral(energies, [axis.periodic for axis in self.axes])
        weights = 2 * _first_derivative(self.accuracy) / np.arange(1, self.accuracy // 2 + 1)
        centre = 2 * weights.sum() * sparse.eye_array(self.size)

        def along(a: int) -> SparseArray:
            unit, ahead = self.unit(self.axes[a]), self._shifts(a, weights, walls)
            return unit * (centre - ahead - ahead.T)

        return sparse.csr_array(reduce(add, map(along, range(len(self.axes)))))

    def _shifts(self, a: int, weights: Array, walls: Array | None) -> sparse.csr_array:
        """Σ weights[k − 1]·ψ(x + k·dx) along axis a. No term reaches into a wall, or across it."""
        axis, index = self.axes[a], np.arange(self.size).reshape(self.shape)
        steps = np.indices(self.shape, sparse=True)[a]
        is_open, rows, cols = np.ones(self.shape, bool), [], []
        for k in range(1, len(weights) + 1):
            is_open &= (steps + k < axis.points) | axis.periodic
            if walls is not None:
                is_open &= ~(walls | np.roll(walls, -k, a))
            rows.append(index[is_open])
            cols.append(np.roll(index, -k, a)[is_open])
        values = weights.repeat(list(map(len, rows)))
        entries = values, (np.concatenate(rows), np.concatenate(cols))
        return sparse.csr_array(entries, shape=(self.size, self.size))


def _first_derivative(accuracy: int) -> Array:
    """The weights of the neighbours 1, 2, … to the right."""
    m, factorial = accuracy // 2, math.factorial
    ways = [factorial(m) ** 2 / (factorial(m - k) * factorial(m + k)) for k in range(1, m + 1)]
    return -((-1.0) ** np.arange(1, m + 1)) * ways / np.arange(1, m + 1)
