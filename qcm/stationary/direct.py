"""Steady states by a dense, banded or sparse LU factorisation of the real form of ℒ.

The usual way to make ℒ regular is to put the trace in one of its rows, but that row would spoil the
band. This solver factors σ − ℒ instead, with a shift σ below the rounding of ℒ. A solve with it is
a step of inverse iteration, and returns a huge multiple of the steady state. With a traceless right
side that multiple stays moderate, and is then removed by its trace.
"""

from collections.abc import Callable

import numpy as np
from numpy.linalg import norm
from scipy import sparse
from scipy.linalg import lapack

from qcm.arrays import EPS, Array, distinct, require_memory
from qcm.linalg.kernels.lanes import LANES
from qcm.stationary.band import factor_band
from qcm.stationary.coordinates import Coordinates
from qcm.stationary.families import Family
from qcm.stationary.liouvillian import Liouvillian
from qcm.stationary.orderings import banded, dissected, is_plane, plane_width
from qcm.stationary.patterns import Pattern
from qcm.stationary.solver import Approximation, Resolvent, Solver

Solve = Callable[[Array], Array]  # from a right side, or columns of them, to the solution

LEAST_SHIFT = EPS / 64  # of ‖ℒ‖
_DENSE, _BANDED, _SPARSE = "dense LU", "banded LU", "sparse LU"
_DENSE_UP_TO = 64  # unknowns, for which a search for a band takes longer than it saves
_WIDE = 0.3  # of the unknowns: a band of this half-width takes as much work as a full matrix
_BANDED_UP_TO = 80  # diagonals below the main one; beyond, sparse factors are faster and smaller
# SuperLU keeps a diagonal pivot that is this fraction of the largest in its column. Every exchange
# of rows adds fill, and the residual shows whether the factors were good enough.
_PIVOT_THRESHOLD = 1e-3
_SAFETY = 10  # The probes underestimate ‖ℒ⁻¹‖ by this factor for under 1 % of all matrices.


def require_room(size: int, width: int) -> None:
    """Refuse a factorisation that would not fit, for so many unknowns in a band of this width."""
    # Measured on one mode, sparse factors have about a hundred entries for each width².
    entries = min(size**2, 100 * size + 100 * width**2)
    require_memory(12.0 * entries, "the LU factors of the Liouvillian", "use fewer levels")


class RealForm:
    """The real matrices of a family's members, on one pattern that includes the diagonal."""

    def __init__(self, family: Family, coordinates: Coordinates) -> None:
        self.coordinates, size = coordinates, coordinates.size
        places, columns, members, values = family.entries(coordinates.places)
        # For x = Re ρ + Im ρ, the coordinates of ℒρ are (Re ℒ)x + (Im ℒ)xᵀ.
        rows, values = np.tile(coordinates.position[places], 2), np.append(values.real, values.imag)
        keys = np.append(columns, coordinates.mirror[columns]) * size + rows
        kept = np.flatnonzero(values)
        every = np.append(keys[kept], np.arange(size) * (size + 1))
        slots = (keys := distinct(every)).searchsorted(every)
        self.columns, self.rows = np.divmod(keys, size)
        self.diagonal, self.members = slots[len(kept) :], int(members.max(initial=0)) + 1
        cells = np.tile(members, 2)[kept] * len(keys) + slots[: len(kept)]
        table = np.bincount(cells, values[kept], self.members * len(keys))
        self.table = table.reshape(self.members, -1)  # the entries of each member

        self.width = size  # the number of diagonals below the main one
        if is_plane(coordinates) and plane_width(family) > _BANDED_UP_TO:
            self.width = plane_width(family)
        elif size > _DENSE_UP_TO:
            pattern = Pattern(self.rows, self.columns)
            self._position, self.width, self._above = banded(family, coordinates, pattern)
        if self.width > _WIDE * size:
            self.name = _DENSE
            return
        if self.width <= _BANDED_UP_TO:
            self.name = _BANDED
            rows, columns = self._position[self.rows], self._position[self.columns]
            # LAPACK keeps each column of the band together, below some room for pivoting.
            self._height = 2 * self.width + self._above + 1
            self._cells = columns * self._height + self.width + self._above + rows - columns
        else:
            self.name = _SPARSE
            if is_plane(coordinates):
                self._position = dissected(family, coordinates)
        self._order = self._position.argsort()

    def factor(self, entries: Array, is_repeated: bool) -> Solve | None:
        """Factor the matrix with these entries on the pattern. Return None if a pivot is zero."""
        if self.name == _BANDED:
            return self._banded(entries, is_repeated)
        return self._dense(entries) if self.name == _DENSE else self._sparse(entries)

    def _dense(self, entries: Array) -> Solve | None:
        matrix = np.zeros((self.coordinates.size,) * 2, order="F")
        matrix[self.rows, self.columns] = entries
        factors, pivots, singular = lapack.dgetrf(matrix, overwrite_a=True)
        return None if singular else lambda b: lapack.dgetrs(factors, pivots, b)[0]

    def _banded(self, entries: Array, is_repeated: bool) -> Solve | None:
        size, widths = self.coordinates.size, (self.width, self._above)
        padded = np.zeros(size * self._height + LANES)
        padded[self._cells] = entries
        factors = padded[:-LANES].reshape(size, self._height).T
        if is_repeated:
            pivots, room = np.empty(size, np.int32), np.empty(self.width + LANES)
            singular = not factor_band(padded, self._height, self.width, pivots, room)
        else:
            factors, pivots, singular = lapack.dgbtrf(factors, *widths, overwrite_ab=True)

        def solve(b: Array) -> Array:
            return lapack.dgbtrs(factors, *widths, b[self._order], pivots)[0][self._position]

        return None if singular else solve

    def _sparse(self, entries: Array) -> Solve | None:
        from scipy.sparse.linalg import splu

        position, size = self._position, self.coordinates.size
        cells = position[self.rows], position[self.columns]
        matrix = sparse.csc_array((entries, cells), shape=(size, size))
        ordering = "NATURAL" if is_plane(self.coordinates) else "MMD_AT_PLUS_A"
        try:
            factors = splu(matrix, ordering, _PIVOT_THRESHOLD, options={"SymmetricMode": True})
        except RuntimeError as error:
            if "singular" in str(error):
                return None
            raise
        return lambda b: factors.solve(b[self._order])[position]


class Direct(Solver):
    def __init__(self, liouvillian: Liouvillian, form: RealForm, is_repeated: bool) -> None:
        require_room(form.coordinates.size, form.width)
        self.liouvillian, self.coordinates, self.name = liouvillian, form.coordinates, form.name
        self._form, self._entries = form, liouvillian.weights[: form.members] @ form.table
        self._is_repeated = is_repeated
        self.norm = float(np.bincount(form.rows, np.abs(self._entries)).max()) or 1.0

    def _factored(self, shift: float) -> Solve:
        """Return the inverse of (σ − ℒ)/‖ℒ‖. The scaling keeps any units clear of overflow."""
        while True:
            entries = self._entries / -self.norm
            entries[self._form.diagonal] += shift / self.norm
            if solve := self._form.factor(entries, self._is_repeated):
                return solve
            shift *= 8  # It was lost in rounding.

    def approximate(self, tol: float) -> Approximation:
        coordinates, form = self.coordinates, self._form
        self._solve = self._factored(LEAST_SHIFT * self.norm)
        solved = self._solve(np.vstack([coordinates.mixed, coordinates.probes]).T).T
        with np.errstate(all="ignore"):  # If ℒ is singular to rounding, the trace may be anything.
            traces = coordinates.trace(solved)
            x = solved[0] / traces[0]
            responses = solved[1:] - traces[1:, None] * x
            sensitivity = float(np.vecdot(responses, responses).max()) ** 0.5 / self.norm
            terms = self._entries / self.norm * x[form.columns]
            # The residual is known only up to the rounding of its terms.
            residual = float(norm(np.bincount(form.rows, terms)) + 2 * EPS * norm(terms))
            error = _SAFETY * sensitivity * self.norm * residual
        if not np.isfinite(error):
            return Approximation(coordinates.mixed, np.inf, np.inf)
        return Approximation(x, sensitivity, error + EPS)

    def correction(self, residual: Array, x: Array, target: float) -> tuple[Array, float]:
        self.iterations += 1
        step = self._solve(residual / self.norm)
        return step - self.coordinates.trace(step) * x, 0.0

    def resolvent(self, shift: float) -> Resolvent:
        solve = self._factored(shift)

        def resolve(b: Array, target: float) -> tuple[Array, float]:
            self.iterations += 1
            return solve(b / self.norm), 0.0

        return resolve
