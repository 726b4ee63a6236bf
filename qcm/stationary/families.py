"""The two forms in which Liouvillians come: as H with jumps, or as one matrix.

Each can list its entries, for a factorisation, and act on an n × n matrix, for an iteration. Each
also says what follows from its pattern of zeros alone.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qcm.arrays import EPS, Array, SparseArray, require_memory
from qcm.equations.reach import reachable
from qcm.linalg.products.liouvillian import Liouvillians
from qcm.stationary.patterns import Pattern, common_end, narrow_order, reach_by_blocks

_DENSE_UP_TO = 32  # levels: below this, SciPy's sparse calls cost more than dense arithmetic
_FULL = 0.1  # of the entries: from here on a dense product is faster than a sparse one
_ENTRY_BYTES = 160.0  # for an entry of a superoperator, with the copies made on the way


class Action(NamedTuple):
    """ℒρ = Gρ + ρG† + the jumps' part, where G = −iH − ½Σ L†L moves the state between jumps."""

    apply: Callable[[Array], Array]
    generator: Array | SparseArray  # G

    def dense_generator(self, levels: Array) -> Array:
        """Return a copy of G among these levels."""
        whole = self.generator
        return (whole if isinstance(whole, np.ndarray) else whole.toarray())[np.ix_(levels, levels)]


class Entries(NamedTuple):
    """Entries of the members of a family. Those with the same row and column add up."""

    rows: Array  # places in ρ
    columns: Array  # positions in the list of places that was asked for
    members: Array
    values: Array


class Family(ABC):
    """Superoperators ℒ₀, ℒ₁, … on matrices of `levels` rows."""

    levels: int
    allowed: Array  # the levels that a state may occupy
    precision: float  # how well a residual can be known, relative to the terms that make it up
    links: Pattern  # the steps from level to level that a state can take
    # A level that lies in the support of every steady state, which proves that there is only one.
    common_level: int | None = None

    @abstractmethod
    def entries(self, places: Array) -> Entries:
        """Return the entries in the columns of these places."""

    @abstractmethod
    def entry_count(self) -> float:
        """Return about how many entries the whole superoperator has."""

    @abstractmethod
    def reach(self, seeds: Array) -> Array:
        """Return the rising places that these places lead to, themselves included."""

    @abstractmethod
    def action(self, weights: Array, dtype: type) -> Action: ...

    @cached_property
    def level_order(self) -> tuple[Array, int]:
        """A position for each level that makes the `links` short, and the longest link then."""
        return narrow_order(self.links, self.levels)

    @cached_property
    def analysis(self) -> dict[Hashable, Any]:
        """What solvers have derived from the pattern, for other weights to use again."""
        return {}


def _ranges(starts: Array, columns: Array) -> tuple[Array, Array]:
    """For each entry in these columns of a CSC matrix: its position in `columns`, and its index."""
    first, counts = starts[columns], starts[columns + 1] - starts[columns]
    owners = np.repeat(np.arange(len(columns)), counts)
    return owners, np.arange(len(owners)) + (first - counts.cumsum() + counts)[owners]


class _Columns(NamedTuple):
    """The nonzero entries of a matrix, ordered by column."""

    starts: Array
    rows: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, matrix: Array | SparseArray) -> "_Columns":
        if isinstance(matrix, np.ndarray):
            columns, rows = matrix.T.nonzero()
            values = matrix[rows, columns]
        else:
            entries = matrix.tocsc().tocoo()
            kept = entries.data != 0
            rows, columns = (index[kept].astype(np.intp) for index in entries.coords)
            values = entries.data[kept]
        return cls(columns.searchsorted(np.arange(matrix.shape[0] + 1)), rows, columns, values)


def _for_products(matrix: Array | SparseArray, dtype: type) -> Array | SparseArray:
    """Return the matrix in the format that multiplies a dense one fastest."""
    if isinstance(matrix, np.ndarray):
        return matrix.astype(dtype)
    is_full = matrix.nnz > _FULL * matrix.shape[0] ** 2
    return (matrix.toarray() if is_full else matrix.tocsr()).astype(dtype)


class LindbladFamily(Family):
    """The members of a model's `Liouvillians` that are `present`."""

    precision = float(np.finfo(np.longdouble).eps)

    def __init__(
        self, operators: Liouvillians, present: Array, allowed: Array, has_negative_rate: bool
    ) -> None:
        h = operators.hamiltonians
        self.levels, self.allowed, self.has_negative_rate = h.dim, allowed, has_negative_rate
        is_small = h.dim <= _DENSE_UP_TO
        hamiltonians = h.stack() if is_small else h.matrices()
        self._hamiltonians = {j: hamiltonians[j] for j in np.flatnonzero(present).tolist()}
        self._jumps = [
            (j, jump.toarray() if is_small else jump) for j, jump in operators.jumps if present[j]
        ]
        generators = {j: -1j * matrix for j, matrix in self._hamiltonians.items()}
        for j, jump in self._jumps:
            generators[j] = generators[j] - 0.5 * (jump.conj().T @ jump)
        self._generator_columns = [(j, _Columns.of(matrix)) for j, matrix in generators.items()]
        self._jump_columns = [(j, _Columns.of(jump)) for j, jump in self._jumps]

        self._couplings = Pattern.joined(m for _, m in self._generator_columns)
        self._jump_patterns = [Pattern(m.rows, m.columns) for _, m in self._jump_columns]
        self.links = Pattern.joined([self._couplings, *self._jump_patterns])
        if not has_negative_rate:
            self.common_level = common_end(self._jump_patterns, allowed, self.levels)

    def entry_count(self) -> float:
        from_jumps = sum(float(len(jump.rows)) ** 2 for jump in self._jump_patterns)
        return 2.0 * self.levels * len(self._couplings.rows) + from_jumps

    def entries(self, places: Array) -> Entries:
        n, parts = self.levels, []
        size = _ENTRY_BYTES * self.entry_count() * len(places) / n**2
        require_memory(size, "the Lindblad superoperator", "use fewer levels")
        left, right = np.divmod(places, n)
        for j, g in self._generator_columns:
            owners, k = _ranges(g.starts, left)  # Gρ
            parts.append((g.rows[k] * n + right[owners], owners, j, g.values[k]))
            owners, k = _ranges(g.starts, right)  # ρG†
            parts.append((left[owners] * n + g.rows[k], owners, j, g.values[k].conj()))
        for j, jump in self._jump_columns:  # LρL†
            owners, k = _ranges(jump.starts, left)
            inner, m = _ranges(jump.starts, right[owners])
            k, owners = k[inner], owners[inner]
            values = jump.values[k] * jump.values[m].conj()
            parts.append((jump.rows[k] * n + jump.rows[m], owners, j, values))
        rows, columns, members, values = zip(*parts, strict=True)
        return Entries(
            np.concatenate(rows),
            np.concatenate(columns),
            np.repeat(members, list(map(len, rows))),
            np.concatenate(values),
        )

    def reach(self, seeds: Array) -> Array:
        return reach_by_blocks(self._couplings, self._jump_patterns, self.levels, seeds)

    def action(self, weights: Array, dtype: type) -> Action:
        # G is formed anew from H and the jumps, to keep the trace as well as `dtype` allows.
        generator = sum(-1j * weights[j] * h.astype(dtype) for j, h in self._hamiltonians.items())
        jumps = [(weights[j], _for_products(jump, dtype)) for j, jump in self._jumps]
        for rate, jump in jumps:
            generator = generator - rate / 2 * (jump.conj().T @ jump)
        left = _for_products(generator, dtype)
        right, pairs = left.conj(), [(jump, rate * jump.conj()) for rate, jump in jumps]

        def apply(rho: Array) -> Array:
            # A sparse matrix multiplies fast only from the left, so XB† is formed as (B̄Xᵀ)ᵀ.
            transposed = right @ np.ascontiguousarray(rho.T)
            for jump, conjugate in pairs:
                transposed += conjugate @ np.ascontiguousarray((jump @ rho).T)
            return left @ rho + transposed.T

        return Action(apply, left)


class MatrixFamily(Family):
    """One superoperator, given by its entries."""

    precision = EPS  # Its entries are rounded already, and so keep the trace no better than this.

    def __init__(self, matrix: sparse.csc_array) -> None:
        self.matrix, self.levels = matrix, math.isqrt(matrix.shape[0])
        self.allowed, self._columns = np.arange(self.levels), _Columns.of(matrix)
        rows, columns = self._columns.rows, self._columns.columns
        steps = np.unique(rows // self.levels * self.levels + columns // self.levels)
        self.links = Pattern(*np.divmod(steps, self.levels))

    def entry_count(self) -> float:
        return float(self.matrix.nnz)

    def entries(self, places: Array) -> Entries:
        owners, k = _ranges(self._columns.starts, places)
        return Entries(self._columns.rows[k], owners, np.zeros_like(k), self._columns.values[k])

    def reach(self, seeds: Array) -> Array:
        return reachable(self._columns.rows, self._columns.columns, self.levels**2, seeds)

    def action(self, weights: Array, dtype: type) -> Action:
        # With traceless jumps, the partial trace of ℒ over its second factor is n·G + tr(Ḡ)·I.
        n, (_, rows, columns, values) = self.levels, self._columns
        kept = rows % n == columns % n
        entries = values[kept] / n, (rows[kept] // n, columns[kept] // n)
        partial = sparse.csr_array(entries, shape=(n, n))
        generator = partial - partial.trace().real / (2 * n) * sparse.eye_array(n)
        matrix = self.matrix.tocsr().astype(dtype)
        return Action(lambda rho: (matrix @ rho.ravel()).reshape(n, n), generator)
