"""The choice of a solver from the sparsity pattern of a family, and the estimate of its cost.

A matrix may be tridiagonal or banded in an order other than the one that the user wrote. The rows
are therefore first reordered to make the band narrow. The bandwidth, the density and the number of
columns then decide which solver is fastest.

Costs are rough nanoseconds on one core, and their constants are empirical.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from qcm.arrays import Array
from qcm.linalg.kernels.lanes import LANES
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.series.dense import DenseSeries
from qcm.linalg.series.segments import Segments
from qcm.linalg.series.stencil import SHORTEST, Stencil
from qcm.linalg.solver import Solver
from qcm.linalg.solves.banded import Band
from qcm.linalg.solves.dense import DenseLU
from qcm.linalg.solves.factored import LANES_GAIN, Factored
from qcm.linalg.solves.rational import Rational
from qcm.linalg.solves.sparse_lu import Fill, analyse_fill
from qcm.linalg.solves.strips import Strips
from qcm.linalg.solves.superlu import SuperLU

_SHORT_CHAIN = 8  # Up to this many rows, each strip would hold nothing but its separator.
_MANY_COLUMNS = 4  # From this many columns, giving each a lane beats solving them one by one.
_MANY_CHAINS = 12  # From this many columns, giving each a lane beats the strips as well.
_NARROW = 24  # A band up to this wide beats a sparse LU, however few entries it has.


class Structure:
    """The union of the matrices' patterns, reordered to a narrow band."""

    def __init__(self, operators: Operators) -> None:
        self._operators = operators
        self.dim = operators.dim

    @cached_property
    def _graph(self) -> sparse.csr_array:
        row, col = self._operators.row, self._operators.col
        graph = sparse.csr_array((np.ones(len(row)), (row, col)), shape=(self.dim, self.dim))
        graph = graph - sparse.diags_array(graph.diagonal())  # Loops would hide a chain's ends.
        return sparse.csr_array(graph + graph.T)

    def _width(self, operators: Operators, place: Array) -> int:
        return int(np.abs(place[operators.row] - place[operators.col]).max(initial=0))

    @cached_property
    def place(self) -> Array:
        """The new position of each row, in the order that gives the narrowest band.

        The candidates are the given order, reverse Cuthill–McKee (which also lays decoupled blocks
        one after another), and the order that folds a ring into a band of width 2.
        """
        given = np.arange(self.dim)
        width = self._width(self._operators, given)
        if width <= 1 or self.dim <= 3 or self._operators.is_dense:
            return given
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        reverse = np.argsort(reverse_cuthill_mckee(self._graph, symmetric_mode=True))
        folded = np.minimum(2 * given, 2 * (self.dim - given) - 1)  # the best order for a ring
        return min((given, reverse, folded), key=lambda place: self._width(self._operators, place))

    @cached_property
    def bandwidth(self) -> int:
        return self._width(self._operators, self.place)

    @cached_property
    def _fill(self) -> tuple[Array, Fill]:
        return analyse_fill(self._graph)

    @cached_property
    def _is_banded(self) -> bool:
        entries = len(self._operators.row)
        # A wider band is still worth storing whole if the entries exceed a quarter of one side of
        # it.
        return self.bandwidth <= _NARROW or 4 * entries > self.dim * self.bandwidth

    def holds(self, operators: Operators) -> bool:
        """Whether another family fits this order and pattern, so that it needs no new analysis."""
        if self._is_banded:
            return self._width(operators, self.place) <= self.bandwidth
        mine = self._operators
        return np.array_equal(operators.row, mine.row) and np.array_equal(operators.col, mine.col)

    def _in_strips(self, columns: int) -> bool:
        return self.bandwidth <= 1 and self.dim > _SHORT_CHAIN and columns < _MANY_CHAINS

    def solver(self, operators: Operators, columns: int, pivoted: bool) -> Solver[Rational]:
        """Build the fastest solver for rational maps.

        Unless `pivoted` is set, the Hermitian part of I + iK must be positive definite.
        """
        in_lanes = columns >= _MANY_COLUMNS
        if operators.is_dense:
            return DenseLU(operators)
        if self._in_strips(columns) and not pivoted and not operators.skew_coupling.any():
            return Strips(operators, self.place)
        if self._is_banded:
            band = Band.of(self.dim, self.bandwidth, pivoted)
            return Factored(operators, self.place, band, in_lanes)
        return SuperLU(operators) if pivoted else Factored(operators, *self._fill, in_lanes)

    def suits_stencil(self, operators: Operators) -> bool:
        """Whether the family is a Hermitian chain that is long enough for `Stencil`."""
        # Counting the entries first spares the reordering where they cannot be tridiagonal.
        is_sparse = len(operators.row) <= 3 * self.dim * operators.count
        return operators.hermitian and self.dim >= SHORTEST and is_sparse and self.bandwidth <= 1

    def series(self, operators: Operators) -> Solver[float]:
        """Build the fastest solver that sums a series in K."""
        if self.suits_stencil(operators):
            return Stencil(operators, self.place)
        return DenseSeries(operators) if operators.is_dense else Segments.of(operators)

    @cached_property
    def _lu_costs(self) -> tuple[float, float]:
        """The nanoseconds for one LU factorisation, and for one solve with its factors."""
        dim, width = self.dim, self.bandwidth
        if self._operators.is_dense:
            return 1e4 + 8 * dim**2 + 0.05 * dim**3, 3e3 + 0.4 * dim**2
        if self._is_banded:
            factor = dim * (14 + 5 * width + 0.8 * width**2)
            in_lanes = Band.of(dim, width, pivoted=False).factors_in_lanes
            return factor / (LANES_GAIN if in_lanes else 1), dim * (5 + 1.5 * width)
        # A sparse LU gets the lower of two estimates. Fill-in stays within the envelope of the
        # rows, where elimination costs the sum of the squared column heights. On a mesh, nested
        # dissection does better: its cost is the cube of a separator's length, which is about the
        # bandwidth.
        row, col = self.place[self._operators.row], self.place[self._operators.col]
        reach = np.zeros(dim, np.intp)
        np.maximum.at(reach, row, np.abs(row - col) * (row > col))
        height = np.cumsum(np.bincount(np.arange(dim) - reach, minlength=dim) - 1)
        factor = min(float(height @ height.astype(float)), 25.0 * width**3 + 100 * dim)
        return factor + 5 * len(row), 3 * min(reach.sum(), 30.0 * width**2 + 10 * dim)

    def map_cost(self, columns: int, reused: bool = False) -> float:
        """Return the nanoseconds for one map on all columns.

        `reused` says that the matrix stays the same for many steps, which then share its factors.
        """
        if self._in_strips(columns):
            return columns * (130 + 2.4 * self.dim)
        factor, solve = self._lu_costs
        # Eight columns in the lanes cost about as much as one and a half on their own. Factors that
        # are reused are charged at a tenth.
        vectors = columns if columns < _MANY_COLUMNS else 1.5 * -(-columns // LANES)
        return 20 + factor * (0.1 if reused else 1) + solve * vectors
