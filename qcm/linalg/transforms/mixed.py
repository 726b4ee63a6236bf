"""Kinetic energies on a spectral grid that has several surfaces, or a vector potential.

Suppose that A does not depend on x. Then (pₓ − A(y))² is diagonal in a *mixed basis*, which has
waves along x and points along y. Any dependence of A on x is the gradient of a phase χ, so it only
multiplies those waves by exp(iχ).
"""

import copy
import math
from collections.abc import Collection, Sequence
from typing import Self

import numpy as np
from scipy import sparse

from qcm.arrays import Array, SparseArray, require_memory
from qcm.linalg.transforms.spectral import Spectral

_BYTES = 80.0  # for each entry of the matrix, with the copies that are made on the way


class MixedSpectral(Spectral):
    """An operator that is diagonal in a mixed basis, and acts alike on every surface.

    The constructor gives the basis, with the operator 0. `with_levels` then gives the operators.

    Args:
        values: for each axis, any function of the wave number that has the operators' symmetry. An
            even one allows real waves.
        along: the axes that are transformed.
        gauge: the factor exp(iχ) of the waves, as a flat array on the grid; or None.
    """

    def __init__(
        self,
        values: Sequence[Array],
        periodic: Sequence[bool],
        along: Collection[int],
        gauge: Array | None,
        surfaces: int,
    ) -> None:
        super().__init__(values, periodic, along)
        self.points, self.surfaces = math.prod(self.grid), surfaces
        self.shape = (surfaces * self.points,) * 2
        self._gauge = None if gauge is None else (gauge, gauge.conj())
        self._axis, self.levels = min(along), np.zeros(self.points)

    def with_levels(self, axis: int, levels: Array) -> Self:
        """Return the operator with these eigenvalues, which must move a state along `axis` alone.

        They are given as an array that broadcasts to the grid.
        """
        operator = copy.copy(self)
        operator._axis, operator.levels = axis, np.broadcast_to(levels, self.grid).ravel()
        return operator

    def shares_basis(self, other: "MixedSpectral") -> bool:
        """Whether the two come from one call of the constructor."""
        return self.values is other.values

    @property
    def eigenvalues(self) -> Array:
        return np.tile(self.levels, self.surfaces)

    def transform(self, x: Array, inverse: bool = False, overwrite: bool = False) -> Array:
        if self._gauge is None:
            return super().transform(x, inverse, overwrite)
        rows = x.reshape(-1, self.points)
        if inverse:
            rows = super().transform(rows, True, overwrite)
            rows *= self._gauge[0]
        else:
            rows = super().transform(rows * self._gauge[1], overwrite=True)
        return rows.reshape(x.shape)

    def __mul__(self, factor: float) -> Self:
        return self.with_levels(self._axis, factor * self.levels.reshape(self.grid))

    def tocsr(self) -> SparseArray:
        """The matrix, which is dense along its axis."""
        count = self.grid[self._axis]
        size = _BYTES * self.shape[0] * count
        require_memory(size, "the matrix of a spectral grid", "use fewer points")
        # The lines along the axis do not interact, so one product gives a column of each line.
        stride, rows = math.prod(self.grid[self._axis + 1 :]), np.arange(self.points)
        steps, places = rows // stride % count, np.arange(count)[:, None]
        waves = self.transform((steps == places) + 0j) * self.levels
        entries = self.transform(waves, inverse=True, overwrite=True).T
        if np.abs(entries.imag).max() <= count * np.spacing(np.abs(self.levels).max()):
            entries = entries.real  # What is left out is the rounding of the transforms.
        columns = (rows + (places - steps) * stride).T
        starts = count * np.arange(self.points + 1)
        matrix = sparse.csr_array((entries.ravel(), columns.ravel(), starts))
        return sparse.csr_array(sparse.block_diag([(matrix + matrix.conj().T) / 2] * self.surfaces))
