"""Products of exponentials of a family of matrices.

A method knows which exponentials it wants, but should not have to know which solver suits the
matrices. `Exponentials` stands between the two. It chooses and builds the solver, estimates costs
for the choice of a method, and cuts long products into short calls that threads can share.
"""

import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import kernel
from qcm.linalg.kernels.lanes import LANES
from qcm.linalg.kernels.threads import over_columns
from qcm.linalg.matrices.operators import Exponents, Operators
from qcm.linalg.matrices.structure import Structure
from qcm.linalg.series.expansion import ROUNDING, products
from qcm.linalg.series.pieces import MOST_LEVELS, Pieces
from qcm.linalg.solver import Solver
from qcm.linalg.solves.pairs import Pairs
from qcm.linalg.solves.rational import Rational, SingularMapError

T = TypeVar("T")

# The nanoseconds of work in one compiled call. Ctrl-C is noticed only between calls.
_SLICE = 1e8
# A call with fewer exponentials than this would spend much of its time on copying the state, and
# would leave empty some of the lanes in which a band is factored.
_FEW = 16
# I + i·scale·K has a positive definite Hermitian part while scale times the gain of K is below 1.
# Pivoting starts at half of that, which leaves a margin.
_PIVOT_FROM_GAIN = 0.5


class Exponentials:
    """Applies exp(−iK), or a rational approximation of it, to states of `columns` columns.

    Solvers are built when first needed, and kept with the operators. `like` is an earlier family
    whose structure may serve.
    """

    def __init__(
        self, operators: Operators, columns: int, like: "Exponentials | None" = None
    ) -> None:
        self.operators, self.columns = operators, columns
        if like is not None and like.structure.holds(operators):
            operators.analysis["structure"] = like.structure
        self.structure: Structure = self._kept("structure", lambda: Structure(operators))
        self.solver_name = ""  # of the latest run
        self.workspace: dict[Hashable, Any] = {}  # what methods keep for the length of one run
        # Costs steer the choice of steps, so they must not depend on what an earlier run has left
        # with the operators. They consult only the series solver that this object has itself used.
        self._series: Solver[float] | None = None
        self._costs: dict[tuple[Rational, bool], float] = {}
        self._surveyed: tuple[Array, tuple[Array, Array]] | None = None

    def _kept(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return what is cached with the operators under this key, building it if need be."""
        analysis = self.operators.analysis
        return analysis[key] if key in analysis else analysis.setdefault(key, build())

    @property
    def with_entries(self) -> "Exponentials":
        """The object that does the work: this one, unless its matrices must first be formed."""
        return self

    @cached_property
    def is_chain(self) -> bool:
        """Whether the matrices are real and tridiagonal, in the order of `structure.place`."""
        return not self.operators.value.imag.any() and self.structure.bandwidth <= 1

    @cached_property
    def pairs(self) -> Pairs | None:
        """The solver for decoupled two-level systems, if the family consists of those."""
        return self._kept("pairs", lambda: Pairs.find(self.operators))

    @cached_property
    def _pieces(self) -> Pieces | None:
        if self.operators.dim > MOST_LEVELS or not self.operators.count:
            return None
        return self._kept("pieces", lambda: Pieces(self.operators))

    def size(self, weights: Array) -> float:
        """Return a bound on ‖K − center‖, where center is the middle of the range of K."""
        return float(np.abs(weights) @ self.operators.bounds.radius)

    def cost(self, rational: Rational | None, size: float, reused: bool = False) -> float:
        """Return the nanoseconds for one exponential with ‖K − center‖ = size.

        It is exact if `rational` is None. `reused` says that many steps have the same K.
        """
        if rational is None:
            return min(
                self._series_cost(size), self._pieces.cost(size) if self._pieces else math.inf
            )
        if (known := self._costs.get((rational, reused))) is not None:
            return known
        if self.pairs:
            # Eight pairs take about 12 ns together, and one more for each degree.
            cost = -(-self.operators.dim // (2 * LANES)) * (12.0 + len(rational))
        else:
            cost = len(rational) * self.structure.map_cost(self.columns, reused)
        return self._costs.setdefault((rational, reused), cost)

    def _series_cost(self, size: float) -> float:
        """Return the nanoseconds for one exponential by a series.

        A product with K has an overhead, and a cost for each row or entry that depends on the
        layout. Forming K counts as two products.
        """
        dim = self.operators.dim
        if not self.pairs and self.structure.suits_stencil(self.operators):
            product = 60 + 0.6 * dim
        elif self.operators.is_dense:
            product = 100 + 0.15 * dim**2 / self.columns**0.5
        elif self._series and self._series.product_cost:
            product = self._series.product_cost
        else:
            product = 25 + 1.8 * len(self.operators.row) / LANES + 0.3 * dim
        return 150 + product * (2 + self.columns * products(size, self.operators.hermitian))

    def solve_cost(self) -> float:
        """Nanoseconds for one solve, with its factorisation."""
        return self.structure.map_cost(self.columns)

    def _pairs_for(self, rational: Rational | None, centred: bool) -> Pairs | None:
        """Return `pairs` if it can apply these maps.

        It needs a unitary approximation. It also always subtracts the mean level of each member, so
        unless those are zero the caller must have asked for centring.
        """
        pairs = self.pairs if rational is not None and rational.numerator is not None else None
        return pairs if pairs and (centred or not pairs.means.any()) else None

    def undoer(self, rational: Rational | None, centred: bool) -> Solver | None:
        """Return the solver of these exponentials if they are unitary and it can `undo` them."""
        if not self.operators.hermitian or (rational and rational.numerator is None):
            return None
        solver: Solver
        if rational is None:
            solver = self._series_solver()
        else:
            solver = self._pairs_for(rational, centred) or self._solver(np.zeros(0), rational)
        return solver if solver.can_undo else None

    def energies(self, x: Array, rational: Rational | None) -> Array:
        """What `run` subtracts from each Hⱼ when it centres them for this state."""
        pairs = self._pairs_for(rational, centred=True)
        return pairs.means if pairs else self.survey(x)[0]

    def survey(self, x: Array) -> tuple[Array, Array]:
        """Return `Operators.survey(x)`. It is cached, since step control asks for it often."""
        if (known := self._surveyed) is None or known[0] is not x:
            self._surveyed = known = x, self.operators.survey(x)
        return known[1]

    def run(
        self,
        x: Array,
        weights: Array,
        stops: Array,
        rational: Rational | None,
        centred: bool = False,
        cut: float = ROUNDING,
    ) -> Array:
        """Apply exp(−iΣ wⱼHⱼ) for each row of weights, and return the states at the `stops`.

        Args:
            rational: the approximation to the exponential, or None to sum its series.
            centred: whether to subtract the state's mean energy from K before approximating, and to
                put its phase back exactly. A rational approximation is best near K = 0.
            cut: the size of the terms at which a series is cut off.
        """
        if not np.count_nonzero(weights):
            return x[None].repeat(len(stops), axis=0)
        pairs, is_centred = self._pairs_for(rational, centred), centred and rational is not None
        offsets = weights @ self.energies(x, rational) if is_centred else np.zeros(len(weights))
        frames = self._run(x, Exponents(weights, offsets, stops), rational, pairs, cut)
        if is_centred:
            _restore_phases(frames, offsets, stops)
        return frames

    def solve(self, x: Array, exponents: Exponents, rational: Rational) -> Array:
        """Apply rational maps with the given offsets, and do not restore the offsets' phase."""
        return self._run(x, exponents, rational, None, ROUNDING)

    def filter(self, x: Array, weights: Array, offset: float, rational: Rational) -> Array:
        """Apply a rational function of K = Σ wⱼHⱼ − offset·I to x. It need not approximate exp."""
        exponents = Exponents(weights[None], np.array([offset]), np.ones(1, np.intp))
        return self._solver(exponents.weights, rational).run(x, exponents, rational)[0]

    def _run(
        self,
        x: Array,
        exponents: Exponents,
        rational: Rational | None,
        pairs: Pairs | None,
        cut: float,
    ) -> Array:
        if rational is None:
            size = _largest_size(
                np.ascontiguousarray(exponents.weights), self.operators.bounds.radius
            )
            pieces, count = self._pieces, len(exponents.weights)
            # `Pieces` fills eight lanes with exponentials, so fewer than eight cost it as much.
            if pieces and pieces.cost(size) * max(count, LANES) < self._series_cost(size) * count:
                self.solver_name = pieces.name
                return _in_slices(pieces, x, exponents, cut, pieces.cost(size), shared=False)
            self._series = series = self._series_solver()
            self.solver_name = series.name
            parts = max(1, min(math.ceil(self.cost(None, size) / _SLICE), int(size)))
            if parts > 1:  # One exponential outlasts a slice, so apply it in equal parts.
                weights, offsets = (np.repeat(a / parts, parts, axis=0) for a in exponents[:2])
                exponents = Exponents(weights, offsets, exponents.stops * parts)
            return _in_slices(series, x, exponents, cut, self.cost(None, size / parts))
        solver = pairs or self._solver(exponents.weights, rational)
        self.solver_name = solver.name
        cost = self.cost(rational, 0) if pairs else len(rational) * self.structure.map_cost(len(x))
        return _in_slices(solver, x, exponents, rational, cost, shared=not pairs)

    def _series_solver(self) -> Solver[float]:
        return self._kept("series", lambda: self.structure.series(self.operators))

    def _solver(self, weights: Array, rational: Rational) -> Solver[Rational]:
        pivoted = not self.operators.hermitian and bool(
            self.operators.gain(weights).max() * rational.scale.max() > _PIVOT_FROM_GAIN
        )
        key = self.columns, pivoted
        return self._kept(key, lambda: self.structure.solver(self.operators, *key))


@kernel
def _largest_size(weights: Array, radii: Array) -> float:
    """Return the largest bound Σ |wⱼ|·radiusⱼ among the rows of weights."""
    largest = 0.0
    for k in range(len(weights)):
        size = 0.0
        for j in range(len(radii)):
            size += abs(weights[k, j]) * radii[j]
        largest = max(largest, size)
    return largest


@kernel
def _restore_phases(frames: Array, offsets: Array, stops: Array) -> None:
    """Multiply each frame by exp(−iΣ offsets), summed up to its stop.

    The sum is compensated, as by Kahan, since a long phase adds up many nearly equal terms.
    """
    angle, lost, done = 0.0, 0.0, 0
    for k in range(len(stops)):
        for offset in offsets[done : stops[k]]:
            term = offset - lost
            total = angle + term
            angle, lost = total, (total - angle) - term
        phase, done = complex(math.cos(angle), -math.sin(angle)), stops[k]
        for column in range(frames.shape[1] if angle else 0):
            for i in range(frames.shape[2]):
                frames[k, column, i] *= phase


def _in_slices(
    solver: Solver[T],
    x: Array,
    exponents: Exponents,
    rule: T,
    cost: float,
    shared: bool = True,
) -> Array:
    """Run a product in calls of a fraction of a second each.

    `cost` is that of one exponential. If `shared`, the columns are divided among threads.
    """

    def call(x: Array, part: Exponents) -> Array:
        return over_columns(
            lambda y: solver.run(y, part, rule), x, shared * cost * len(part.weights)
        )

    weights, offsets, stops, _ = exponents
    # A call with many columns, or with few exponentials, may last up to three times as long.
    length = max(1, int(min(max(_SLICE * len(x) / cost, _FEW), 3 * _SLICE / cost)))
    if len(weights) <= length:
        return call(x, exponents) if len(x) > 1 else solver.run(x, exponents, rule)
    frames = []
    for start in range(0, len(weights), length):
        end = min(start + length, len(weights))
        wanted = stops[(stops > start) & (stops <= end)]
        ends = np.union1d(wanted, end) - start
        part = Exponents(weights[start:end], offsets[start:end], ends, start)
        try:
            out = call(x, part)
        except SingularMapError as error:
            raise SingularMapError(start + error.index) from None
        x = out[-1]
        frames.append(out[: len(wanted)].copy())
    return np.concatenate(frames)
