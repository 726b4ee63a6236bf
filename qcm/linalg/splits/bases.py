"""A splitting into two parts that are each diagonal in some basis.

Kinetic and potential energy do not commute, but each has an exponential of mere phases in its own
basis. A stage therefore changes basis twice, as in the split-operator method. The change is a fast
transform on a spectral grid, and otherwise a product with a matrix of eigenvectors. Most periodic
grids are handed to `split_operator`. Those with walls, or with a large prime in a size, use SciPy.

Part A is the Hermitian part of one member, or on a grid its kinetic energy. Part B is all the rest,
including any loss.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from qcm.arrays import Array, SparseArray
from qcm.linalg.matrices.norms import polished
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.products.matrix_free import SpectralOperators, density
from qcm.linalg.splits.parts import NoSplitError, Parts
from qcm.linalg.splits.split_operator import SplitOperator
from qcm.linalg.transforms.phases import alternate, as_planes, padded, turn
from qcm.linalg.transforms.spectral import Spectral

_LARGEST = 2048  # Beyond this many rows, a dense matrix of eigenvectors is too costly.
_MATRIX_UP_TO = 256  # points: a product with the transform's matrix beats the call of SciPy's FFT
_BINS = 1024  # `spread` sorts A's levels into this many bins, since it needs only a rough range.


class TwoBases(Parts):
    """The parts of a family on a spectral grid, or of one that two diagonalisations cover.

    B is usually diagonal as given. If it is not, `_outer` takes states to its eigenbasis first.
    """

    def __init__(self, operators: Operators) -> None:
        # This takes states from B's basis to A's. A matrix multiplies them as rows.
        basis: Spectral | Array
        if isinstance(operators, SpectralOperators):
            basis, diagonals = operators.kinetic, operators.diagonals
            self._member, levels, self._outer = 0, basis.eigenvalues, None
        else:
            self._member, levels, diagonals, basis, self._outer = _by_diagonalising(operators)
        self._operators, self._levels = operators, levels
        self._is_trivial = np.isrealobj(diagonals) and not np.ptp(diagonals, axis=1).any()
        self._gains = diagonals.imag.copy() if np.iscomplexobj(diagonals) else np.zeros((0, 0))
        self._in_lanes = None
        if isinstance(basis, Spectral) and SplitOperator.suits(basis):
            self._in_lanes = SplitOperator(basis, diagonals.real, self._gains)
        else:
            self._a, self._b = padded(levels[None]), padded(diagonals.real)
            if isinstance(basis, Spectral) and len(levels) <= _MATRIX_UP_TO:
                basis = basis.eigenvectors()
        self._basis = basis
        self.name = "spectral transform" if isinstance(basis, Spectral) else "dense transform"

    def cost(self, columns: int, weights: Array) -> float:
        if self._in_lanes:
            return self._in_lanes.cost(columns)
        dim = self._levels.size
        # A stage computes the phases at each point, and changes basis twice.
        turns = dim * (1.5 + columns + 0.1 * len(self._b) + 3 * bool(len(self._gains)))
        if isinstance(self._basis, Spectral):
            return turns + 4e3 + 2 * self._basis.cost(columns)
        return turns + 100 + 0.15 * dim**2 * columns * len(self._planes[0])

    @cached_property
    def _bins(self) -> tuple[Array, Array]:
        """The bin of each of A's levels, and the bins' edges.

        The bins are evenly spaced in the square root of the level, as momenta are.
        """
        low, width = self._levels.min(), np.ptp(self._levels) or 1
        bins = np.sqrt((self._levels - low) / width) * (_BINS - 1)
        return bins.astype(np.uint16), low + width * (np.arange(_BINS + 1) / (_BINS - 1)) ** 2

    def spread(self, x: Array, weights: Array, faint: float) -> float:
        """Return the range of A's levels in x, which on a grid are its kinetic energies."""
        if self._is_trivial:
            return 0.0
        y, (bins, edges) = x if self._outer is None else x @ self._outer, self._bins
        y = self._basis.transform(y) if isinstance(self._basis, Spectral) else y @ self._basis
        held = np.bincount(bins, density(y), _BINS)
        low, high = (np.cumsum(w).searchsorted(faint**2 * held.sum()) for w in (held, held[::-1]))
        return (
            float(abs(weights[self._member]) * (edges[_BINS - high] - edges[low]))
            if held.any()
            else 0.0
        )

    def run(self, x: Array, a: Array, b: Array, stops: Array, closing: Array) -> Array:
        a, closing = (weights[:, [self._member]] for weights in (a, closing))
        if self._in_lanes:
            return self._in_lanes.alternate(x, a, b, stops, closing)
        frames, basis = np.empty((len(stops), *x.shape), complex), self._basis
        if not isinstance(basis, Spectral):
            y = np.ascontiguousarray(x if self._outer is None else x @ self._outer)
            alternate(*self._planes, self._a, self._b, self._gains, y, a, b, stops, closing, frames)
            return frames if self._outer is None else frames @ self._outer.conj().T
        waves, done, none = basis.transform(x), 0, np.zeros((0, 0))
        for k in range(len(b)):
            turn(waves, self._a, none, a[k])
            y = basis.transform(waves, inverse=True, overwrite=True)
            turn(y, self._b, self._gains, b[k])
            if is_stop := k + 1 == stops[done]:
                frames[done] = y
            waves = basis.transform(y, overwrite=True)
            if is_stop and closing[done]:
                frames[done] = waves
                turn(frames[done], self._a, none, closing[done])
                frames[done] = basis.transform(frames[done], True, True)
            done += is_stop
        return frames

    def slopes(
        self, wanted: tuple[int, ...], adjoints: Array, states: Array, b: Array
    ) -> tuple[Array, Array]:
        """See `Parts.slopes`. The members of each part commute, so a slope is Im⟨λ|member|x⟩."""
        in_b = self._operators.some(wanted).between(adjoints, states).imag
        in_a = np.zeros_like(in_b)
        if self._member in wanted:  # Its loss is in B, and the rest in A.
            k, gain = (
                wanted.index(self._member),
                self._gains[self._member] if len(self._gains) else 0,
            )
            lost = np.vecdot(adjoints, gain * states).real.sum(axis=1)
            in_a[:, k], in_b[:, k] = in_b[:, k] - lost, lost
        return in_a, in_b

    @cached_property
    def _planes(self) -> tuple[Array, Array]:
        """The dense change of basis and its inverse, laid out for `alternate`."""
        assert not isinstance(self._basis, Spectral)
        return as_planes(self._basis), as_planes(self._basis.conj().T)


def _by_diagonalising(operators: Operators) -> tuple[int, Array, Array, Array, Array | None]:
    """Split a family in which at most one member is not diagonal, or which has just two members.

    Returns the index of A's member, its levels, the diagonals of B, the change from B's basis to
    A's, and the change from the given basis to B's (None if they are the same).
    """
    coupling = np.unique(operators.term[operators.row != operators.col]).tolist() or [0]
    if len(coupling) > 2 or (
        len(coupling) == 2 and (operators.count > 2 or not operators.hermitian)
    ):
        raise NoSplitError("all terms of H but one must be diagonal, or H must have just two")
    if operators.skew_coupling.any():
        raise NoSplitError("any loss or gain must be on the diagonal of H")
    if operators.dim > _LARGEST:
        raise NoSplitError(f"a matrix is diagonalised only up to {_LARGEST} rows")
    matrices = operators.matrices() or [sparse.csr_array((operators.dim,) * 2)]
    diagonals, member = np.array([m.diagonal() for m in matrices]), coupling[0]
    levels, basis = eigenvectors(matrices[member])
    diagonals[member] -= diagonals[member].real
    if len(coupling) == 1:
        return member, levels, diagonals if diagonals.imag.any() else diagonals.real, basis, None
    diagonals[1], outer = eigenvectors(matrices[1])
    return member, levels, diagonals.real, polished(outer.conj().T @ basis), outer


def eigenvectors(matrix: SparseArray) -> tuple[Array, Array]:
    """The eigenvalues of the Hermitian part, and the matrix that takes rows to their basis."""
    dense = (matrix + matrix.conj().T).toarray() / 2
    levels, vectors = np.linalg.eigh(dense if dense.imag.any() else dense.real)
    return levels, polished(vectors.conj()) + 0j
