"""A family of sparse matrices H₀, H₁, … and its combinations K = Σ wⱼHⱼ − offset·I.

A run needs K for a great many sets of weights, and adding SciPy's matrices for each would cost more
than using the sum. `Operators` therefore keeps the entries of all members in one list that kernels
can read. It also holds what depends on the members alone, such as bounds on their norms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from qcm.arrays import Array, SparseArray
from qcm.linalg.kernels.jit import kernel, routine
from qcm.linalg.kernels.threads import over_columns

# BLAS beats the sparse kernels on a matrix with so many rows, and this fraction of nonzero entries.
_BLAS_FROM = 32
_FULL = 0.4
_NO_INDEX = np.zeros(0, np.intp)
NO_ENTRIES = (_NO_INDEX, _NO_INDEX, _NO_INDEX, np.zeros(0, complex))  # as a matrix-free family has


class Exponents(NamedTuple):
    """The matrices K of a product of (approximate) exponentials exp(−iK), first to act first."""

    weights: Array  # (exponentials, terms)
    offsets: Array  # (exponentials,)
    stops: Array  # rising counts of exponentials after which the state is wanted; the last is all
    first: int = 0  # the index of the first exponential, if these are a slice of a longer product


class Bounds(NamedTuple):
    """Bounds on the numerical range {⟨x|Hⱼ|x⟩ : ‖x‖ = 1} of each member."""

    center: Array  # of the real part
    radius: Array  # bounds ‖Hⱼ − center·I‖₂
    low_gain: Array  # the imaginary part lies between these two
    high_gain: Array


@dataclass(frozen=True, eq=False)
class Operators:
    """A family of `count` matrices of `dim` rows, as one list of entries.

    Entry e is H[term[e]][row[e], col[e]] = value[e], and the entries are ordered by member.
    """

    dim: int
    count: int
    term: Array
    row: Array
    col: Array
    value: Array
    hermitian: bool  # whether every member is exactly Hermitian

    @classmethod
    def of(cls, matrices: Sequence[SparseArray], dim: int, hermitian: bool) -> Self:
        """Build a family from CSR arrays without duplicate entries."""
        none = [np.zeros(0, np.intp)]
        rows = [np.repeat(np.arange(dim), np.diff(m.indptr)) for m in matrices]
        return cls(
            dim,
            len(matrices),
            np.repeat(np.arange(len(matrices)), [m.nnz for m in matrices]),
            np.concatenate(none + rows),
            np.concatenate(none + [m.indices for m in matrices]),
            np.concatenate(none + [m.data for m in matrices], dtype=complex),
            hermitian,
        )

    @classmethod
    def of_dense(cls, stack: Array, hermitian: bool) -> Self:
        """Build a family from a complex array (count, dim, dim)."""
        (count, dim, _), places = stack.shape, stack.astype(bool).ravel().nonzero()[0]
        rows, col = np.divmod(places, dim)
        term, row = np.divmod(rows, dim)
        return cls(dim, count, term, row, col, stack.ravel()[places], hermitian)

    @classmethod
    def of_sum(cls, places: Array, values: Array, dim: int, count: int) -> Self:
        """Build a family from flat indices into (count, dim, dim). Repeated ones add up."""
        places, which = np.unique(places, return_inverse=True)
        sums = np.bincount(which, values.real) + 1j * np.bincount(which, values.imag)
        rows, col = np.divmod(places[sums != 0], dim)
        return cls(dim, count, *np.divmod(rows, dim), col, sums[sums != 0], False)

    @cached_property
    def is_dense(self) -> bool:
        """Whether some matrix is large and full enough for BLAS."""
        if self.dim < _BLAS_FROM or len(self.row) < _FULL * self.dim**2:
            return False
        return bool(np.bincount(self.term).max() > _FULL * self.dim**2)

    @cached_property
    def identity(self) -> int:
        """A hash that is the same for families with equal entries."""
        return hash((self.value.tobytes(), self.row.tobytes(), self.col.tobytes()))

    @cached_property
    def analysis(self) -> dict[object, Any]:
        """What solvers have worked out for these matrices, for the next run to use."""
        return {}

    def __add__(self, other: "Operators") -> "Operators":
        """The two families as one."""
        return Operators(
            self.dim,
            self.count + other.count,
            np.concatenate([self.term, other.term + self.count]),
            np.concatenate([self.row, other.row]),
            np.concatenate([self.col, other.col]),
            np.concatenate([self.value, other.value]),
            self.hermitian and other.hermitian,
        )

    def first(self, count: int) -> "Operators":
        """Return the family of the first `count` members."""
        if (key := ("first", count)) not in self.analysis:
            end = np.searchsorted(self.term, count)
            term, row, col, value = (a[:end] for a in (self.term, self.row, self.col, self.value))
            self.analysis[key] = Operators(self.dim, count, term, row, col, value, self.hermitian)
        return self.analysis[key]

    def some(self, members: tuple[int, ...], and_identity: bool = False) -> "Operators":
        """Return the family of these members, given in rising order, with I appended if asked.

        The result has stored entries even if this family is matrix-free.
        """
        if (key := ("some", members, and_identity)) not in self.analysis:
            some = self.some(members) if and_identity else self._some(members)
            if and_identity:
                rows = np.arange(self.dim)
                some += Operators(self.dim, 1, 0 * rows, rows, rows, np.ones(self.dim) + 0j, True)
            self.analysis[key] = some
        return self.analysis[key]

    def _some(self, members: tuple[int, ...]) -> "Operators":
        kept = np.isin(self.term, members)
        entries = np.searchsorted(members, self.term[kept]), self.row[kept], self.col[kept]
        return Operators(self.dim, len(members), *entries, self.value[kept], self.hermitian)

    def on_rows(self, rows: Array) -> "Operators":
        """Return the matrices on these rising rows, which they must not lead out of."""
        place = np.full(self.dim, -1)
        place[rows] = np.arange(len(rows))
        kept = place[self.col] >= 0
        entries = self.term[kept], place[self.row[kept]], place[self.col[kept]], self.value[kept]
        return Operators(len(rows), self.count, *entries, self.hermitian)

    @property
    def adjoint(self) -> "Operators":
        """The family of the conjugate transposes."""
        return self if self.hermitian else self._adjoint

    @cached_property
    def _adjoint(self) -> "Operators":
        entries = self.term, self.col, self.row, self.value.conj()
        return Operators(self.dim, self.count, *entries, False)

    def matrix(self, weights: Array) -> SparseArray:
        """Σ wⱼHⱼ as a CSR array."""
        entries = (weights[self.term] * self.value, (self.row, self.col))
        matrix = sparse.csr_array(entries, shape=(self.dim, self.dim))
        matrix.eliminate_zeros()
        return matrix

    def stack(self) -> Array:
        """All the matrices, as one array (count, dim, dim)."""
        terms = np.zeros((self.count, self.dim, self.dim), complex)
        terms[self.term, self.row, self.col] = self.value
        return terms

    @cached_property
    def transposes(self) -> Array:
        """The transposed members, which multiply row vectors. The array is real if it can be."""
        terms = self.stack().mT
        return np.ascontiguousarray(terms if terms.imag.any() else terms.real)

    def dense(self, weights: Array) -> Array:
        """Σ wⱼHⱼ as a NumPy array, or a stack of them for rows of weights."""
        flat = weights @ self.stack().reshape(self.count, self.dim**2)
        return flat.reshape(*weights.shape[:-1], self.dim, self.dim)

    def matrices(self) -> list[SparseArray]:
        return [self.matrix(unit) for unit in np.eye(self.count)]

    @cached_property
    def skew_coupling(self) -> Array:
        """Per term, a bound on the norm of the anti-Hermitian part off the diagonal."""
        bounds = np.zeros(self.count)
        for j, matrix in enumerate([] if self.hermitian else self.matrices()):
            coupling = matrix - sparse.diags_array(matrix.diagonal())
            bounds[j] = abs(coupling - coupling.conj().T).sum(axis=1).max() / 2
        return bounds

    @cached_property
    def bounds(self) -> Bounds:
        """Bounds from Gershgorin's discs, tightened for dense Hermitian members."""
        table = np.zeros((4, self.count))
        _gershgorin(self.term, self.row, self.col, self.value, self.dim, table)
        if self.hermitian and self.is_dense:  # Gershgorin's discs are too wide by √dim there.
            for j, matrix in enumerate(self.stack()):
                if (disc := _centre_and_radius(matrix))[1] < table[1, j]:
                    table[:2, j] = disc
        if self.hermitian:
            return Bounds(*table)
        return Bounds(
            table[0], table[1], table[2] - self.skew_coupling, table[3] + self.skew_coupling
        )

    @cached_property
    def norms(self) -> Array:
        """A bound on the 2-norm of each matrix."""
        return np.abs(self.bounds.center) + self.bounds.radius

    @cached_property
    def frequencies(self) -> Array:
        """Per matrix, a bound on the frequencies at which it makes expectation values oscillate."""
        _, radius, low, high = self.bounds
        return 2 * (radius - np.maximum(-low, high) + self.skew_coupling)

    @cached_property
    def overlaps(self) -> Array:
        """The matrix G for which wᵀGw estimates the variance of the eigenvalues of Σ wⱼHⱼ.

        It is the covariance of the members in one generic vector. That vector's phases √2·n² are
        spread like random ones, but are the same in every run.
        """
        probe = np.exp(1j * np.arange(self.dim)[None] ** 2 * 2**0.5) / self.dim**0.5
        moved = np.concatenate([self.apply(unit, 0.0, probe) for unit in np.eye(self.count)])
        moved -= np.vecdot(probe, moved)[:, None] * probe
        return (moved.conj() @ moved.T).real

    def gain(self, weights: Array) -> Array:
        """For each row of weights, a bound on log ‖exp(−iK)‖₂."""
        low, high = weights * self.bounds.low_gain, weights * self.bounds.high_gain
        return np.maximum(low, high).sum(axis=-1)

    def apply(self, weights: Array, offset: float, x: Array) -> Array:
        """Return K times each column, with K = Σ wⱼHⱼ − offset·I."""

        def run(share: Array) -> Array:
            out = -offset * share
            _accumulate(self.term, self.row, self.col, self.value, weights, share, out)
            return out[None]

        # An entry takes about two nanoseconds for each column.
        return over_columns(run, x, 2 * len(self.row) * len(x))[0]

    def brackets(self, x: Array) -> Array:
        """⟨x|Σ Hⱼ|x⟩ for each column."""
        out = np.empty(len(x), complex)
        _brackets(self.row, self.col, self.value, x, out)
        return out

    def between(
        self, left: Array, right: Array, beside: tuple[Array, Array, Array] | None = None
    ) -> Array:
        """Return ⟨l|Hⱼ|r⟩ as (frames, members), summed over the columns.

        `left` and `right` are stacks of frames l and r. With `beside` = (l′, r′, w), the result is
        ⟨l + w̄l′|Hⱼ|r + wr′⟩ instead, which spares the caller a copy of both stacks.
        """
        if not self.is_dense:
            out = np.empty((len(left), self.count), complex)
            _between(self.term, self.row, self.col, self.value, left, right, beside, out)
            return out
        if beside:
            weight = beside[2][:, None, None]
            left, right = left + weight.conj() * beside[0], right + weight * beside[1]
        rows, flat = right.reshape(-1, self.dim), left.reshape(len(left), -1)
        moved = (times(rows, matrix).reshape(flat.shape) for matrix in self.transposes)
        return np.array([np.vecdot(flat, each) for each in moved]).T

    def survey(self, x: Array) -> tuple[Array, Array]:
        """Return the mean of each member in the state x, and the size of the terms in that mean.

        These are Re⟨x|Hⱼ|x⟩ and about Σₖₗ |x̄ₖ·(Hⱼ)ₖₗ·xₗ|, both summed over the columns and divided
        by ⟨x|x⟩. The second sets the scale of the rounding errors in Hⱼx.
        """

        def run(share: Array) -> Array:
            table = np.zeros((2, len(share), self.count))
            _averages(self.term, self.row, self.col, self.value, share, table)
            return table

        table = over_columns(run, x, 2 * len(self.row) * len(x))
        table = table.sum(axis=1) if len(x) > 1 else table[:, 0]
        table /= np.vdot(x, x).real + 1e-300
        return table[0], table[1]


def times(x: Array, matrix: Array) -> Array:
    """x @ matrix for complex x, without making a complex copy of a large real matrix."""
    if np.iscomplexobj(matrix) or len(matrix) <= _BLAS_FROM:
        return x @ matrix
    parts = np.concatenate([x.real, x.imag]) @ matrix
    return parts[: len(x)] + 1j * parts[len(x) :]


def _centre_and_radius(matrix: Array) -> tuple[float, float]:
    """Enclose a Hermitian spectrum, by ‖A‖₂ ≤ ‖A⁸‖^(1/8) with the Frobenius norm on the right."""
    centre = float(matrix.trace().real) / len(matrix)
    power = (matrix if matrix.imag.any() else matrix.real) - centre * np.eye(len(matrix))
    power /= (size := float(np.abs(power).max()) or 1.0)
    for _ in range(3):
        power = power @ power
    return centre, size * float(np.linalg.norm(power)) ** (1 / 8)


@kernel
def _gershgorin(term: Array, row: Array, col: Array, value: Array, dim: int, table: Array) -> None:
    """Fill the four rows of `table` with the fields of `Bounds`, from Gershgorin's discs."""
    diagonal, reach = np.empty(dim, np.complex128), np.empty(dim)
    e = 0
    for j in range(table.shape[1]):
        for i in range(dim):
            diagonal[i], reach[i] = 0, 0
        while e < len(term) and term[e] == j:
            z = value[e]
            if row[e] == col[e]:
                diagonal[row[e]] += z
            else:  # The mean of the row and column sums bounds the numerical range.
                size = abs(z.real) if z.imag == 0 else abs(z)
                reach[row[e]] += size / 2
                reach[col[e]] += size / 2
            e += 1
        low, high, low_gain, high_gain = np.inf, -np.inf, np.inf, -np.inf
        for i in range(dim):
            low, high = (
                min(low, diagonal[i].real - reach[i]),
                max(high, diagonal[i].real + reach[i]),
            )
            low_gain, high_gain = min(low_gain, diagonal[i].imag), max(high_gain, diagonal[i].imag)
        table[0, j] = (low + high) / 2
        table[1, j] = (high - low) / 2 + max(-low_gain, high_gain)
        table[2, j], table[3, j] = low_gain, high_gain


@kernel
def _accumulate(
    term: Array, row: Array, col: Array, value: Array, weights: Array, x: Array, out: Array
) -> None:
    """Add Σ wⱼHⱼx to `out`."""
    for c in range(len(x)):
        e, one, end = np.uintp(0), np.uintp(1), np.uintp(len(term))
        while e < end:  # A row's sum stays in a register.
            j, i, total = term[e], row[e], 0j
            while e < end and row[e] == i and term[e] == j:
                total, e = total + value[e] * x[c, np.uintp(col[e])], e + one
            weight = weights[np.uintp(j)]
            out[c, np.uintp(i)] += complex(weight * total.real, weight * total.imag)


@kernel
def _brackets(row: Array, col: Array, value: Array, x: Array, out: Array) -> None:
    for c in range(len(x)):
        total = 0j
        for e in range(len(row)):
            total += x[c, np.uintp(row[e])].conjugate() * value[e] * x[c, np.uintp(col[e])]
        out[c] = total


@routine
def _find_ends(term: Array, ends: Array) -> None:
    """Set `ends[j]` to the first entry of member j, as `np.searchsorted` would.

    That function alone would take longer to compile than the kernels that call this one.
    """
    for j in range(len(ends)):
        low, high = 0, len(term)
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if term[middle] < j else (low, middle)
        ends[j] = low


@kernel
def _between(
    term: Array,
    row: Array,
    col: Array,
    value: Array,
    left: Array,
    right: Array,
    beside: tuple[Array, Array, Array] | None,
    out: Array,
) -> None:
    ends = np.empty(out.shape[1] + 1, np.intp)
    _find_ends(term, ends)
    bra, ket = np.empty(left.shape[2], np.complex128), np.empty(left.shape[2], np.complex128)
    for k in range(len(left)):
        out[k] = 0
        for c in range(left.shape[1]):
            for i in range(len(bra)):
                bra[i], ket[i] = left[k, c, i].conjugate(), right[k, c, i]
                if beside is not None:
                    bra[i] += beside[2][k] * beside[0][k, c, i].conjugate()
                    ket[i] += beside[2][k] * beside[1][k, c, i]
            for j in range(out.shape[1]):
                total = 0j
                for e in range(np.uintp(ends[j]), np.uintp(ends[j + 1])):
                    total += bra[np.uintp(row[e])] * value[e] * ket[np.uintp(col[e])]
                out[k, j] += total


@kernel
def _averages(term: Array, row: Array, col: Array, value: Array, x: Array, table: Array) -> None:
    ends = np.empty(table.shape[2] + 1, np.intp)
    _find_ends(term, ends)
    for c in range(len(x)):
        for j in range(table.shape[2]):
            mean, size = 0.0, 0.0
            for e in range(np.uintp(ends[j]), np.uintp(ends[j + 1])):
                z = x[c, np.uintp(row[e])].conjugate() * value[e] * x[c, np.uintp(col[e])]
                mean += z.real
                size += abs(z.real) + abs(z.imag)
            table[0, c, j], table[1, c, j] = mean, size
