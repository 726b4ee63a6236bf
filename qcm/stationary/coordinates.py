"""Hermitian matrices as real vectors.

The map ρ → Re ρ + Im ρ takes a Hermitian matrix to a real one, whose symmetric part is Re ρ and
whose antisymmetric part is Im ρ. It keeps the Frobenius norm and the trace. A Liouvillian is real
in these coordinates, which makes its factors half as large and four times as cheap.
"""

from functools import cached_property

import numpy as np

from qcm.arrays import Array

PROBES = 2  # If one is nearly orthogonal to the slowest mode, the other will hardly be so too.


class Coordinates:
    """For matrices that vanish outside some rising `places`, which include their mirror images."""

    def __init__(self, places: Array, levels: int) -> None:
        self.places, self.levels, self.size = places, levels, len(places)
        self.rows, self.columns = np.divmod(places, levels)
        self.position = np.full(levels**2, -1)  # of each place among the coordinates
        self.position[places] = np.arange(self.size)
        self.mirror = self.position[self.columns * levels + self.rows]
        self.diagonal = np.flatnonzero(self.rows == self.columns)

    def vector(self, rho: Array) -> Array:
        entries = rho.ravel()[self.places]
        return entries.real + entries.imag

    def matrix(self, x: Array) -> Array:
        """Return the matrix, which is Hermitian to the last bit."""
        mirrored = x[self.mirror]
        rho = np.zeros(self.levels**2, np.result_type(x, 1j))
        rho.real[self.places], rho.imag[self.places] = (x + mirrored) / 2, (x - mirrored) / 2
        return rho.reshape(self.levels, self.levels)

    def trace(self, x: Array) -> Array:
        return x[..., self.diagonal].sum(axis=-1)

    @cached_property
    def mixed(self) -> Array:
        """The state with equal populations and no coherences."""
        x = np.zeros(self.size)
        x[self.diagonal] = 1 / len(self.diagonal)
        return x

    @cached_property
    def probes(self) -> Array:
        """Rows of traceless noise, which have a component of about 1 along every mode."""
        noise = np.random.default_rng(0).standard_normal((PROBES, self.size))
        return noise - np.outer(self.trace(noise), self.mixed)
