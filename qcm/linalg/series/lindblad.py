"""The matrices of the Lindblad equation ρ' = Gρ + ρG† + Σ LρL†, with G = −iH − ½Σ L†L.

As a matrix on ρ, the right-hand side has n² rows for n levels. Multiplying ρ by the n × n matrices
instead needs far less memory. This module lays those matrices out for the kernel in
`lindblad_steps`, which describes the layout, and calls that kernel.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qcm.arrays import EPS, Array, SparseArray
from qcm.linalg.kernels.lanes import LANES, aligned_zeros
from qcm.linalg.series.lindblad_steps import Factors, take_steps

# ρ counts as Hermitian if ρ − ρ† is below this fraction of its largest entry, as rounding leaves
# it.
_SKEW_FROM_ROUNDING = (
    4 * EPS
)  # of the largest entry: less skew than this is the rounding of a product


class Tableau(NamedTuple):
    """An explicit Runge–Kutta method.

    The rows of `weights` combine the stages' derivatives. They give each stage after the first, and
    then the step. Two more rows may follow, for the errors of two embedded lower orders.
    """

    nodes: Array  # the times of the stages, in steps from the middle of the step
    weights: Array  # (stages, stages), or two rows more
    keep: Array  # the weight of ρ itself in each of the first rows


class LindbladKernel:
    """Takes explicit Runge–Kutta steps of a density matrix.

    `generators` has each member's G, and `jumps` has pairs (member, L). Steps are taken in the
    interaction picture of diag(energies), which the generators must not include.
    """

    def __init__(
        self,
        generators: Sequence[SparseArray],
        jumps: Sequence[tuple[int, SparseArray]],
        energies: Array,
    ) -> None:
        self._dim = dim = len(energies)
        self._energies, self._blocks = energies, -(-dim // LANES)
        dephasing = [m.diagonal() for j, m in jumps if j == 0 and _is_diagonal(m)]
        # Constant diagonal jumps multiply each entry of ρ by a number, so one table serves them
        # all.
        self._table = np.zeros(0)
        if dephasing:
            self._table = self._laid_out(np.transpose(dephasing) @ np.conj(dephasing))
            jumps = [(j, m) for j, m in jumps if not (j == 0 and _is_diagonal(m))]
        self._factors = _gather(generators, jumps, dim, self._blocks)
        segments = np.count_nonzero(self._factors.sources)
        # This measures the work of one derivative, as a number of passes over ρ.
        self.passes = (len(self._factors.col) + segments * LANES) / dim

    def _laid_out(self, matrix: Array) -> Array:
        """Return a matrix in the kernel's full layout."""
        vector = aligned_zeros(2 * self._dim * (self._blocks + 2) * LANES)
        planes = vector.reshape(self._dim, 2, -1)[:, :, LANES : LANES + self._dim]
        planes[:, 0], planes[:, 1] = matrix.real, matrix.imag
        return vector

    def run(
        self,
        x: Array,
        weights: Array,
        sizes: Array,
        stops: Array,
        tableau: Tableau,
        seen: Array | None = None,
    ) -> tuple[Array, float]:
        """Return the states after `stops` steps, and the summed error estimates in the trace norm.

        `weights` is (steps, stages, members), and includes the step size. If `seen` is given, it
        receives the value of each stage, in the Schrödinger picture, as (steps·stages, columns,
        dim²).
        """
        dim = self._dim
        given = self._factors, self._table, self._energies, weights, sizes, stops, *tableau
        frames, squares = np.empty((len(stops), len(x), dim, dim), complex), 0.0
        seen = frames[:0] if seen is None else seen.reshape(-1, *frames.shape[1:])
        right = aligned_zeros(2 * LANES * len(self._factors.sources))
        for column, state in enumerate(x.reshape(-1, dim, dim)):
            is_hermitian = (
                np.abs(state - state.conj().T).max() <= _SKEW_FROM_ROUNDING * np.abs(state).max()
            )
            widths = np.arange(dim) // LANES + 1 if is_hermitian else np.full(dim, self._blocks)
            # An odd length keeps the slopes from competing for the same sets of the cache.
            work = aligned_zeros((len(tableau.nodes) + 1) * (2 * widths.sum() + 1) * LANES)
            arrays = self._laid_out(state), work.reshape(len(tableau.nodes) + 1, -1), right
            error = take_steps(*given, bool(is_hermitian), widths, *arrays, frames, seen, column)
            squares += error**2
        return frames.reshape(len(stops), *x.shape), squares**0.5


def _is_diagonal(matrix: SparseArray) -> bool:
    return np.count_nonzero(matrix.diagonal()) == matrix.count_nonzero()


def _lists(owner: Array, owners: int, values: Array) -> tuple[Array, Array, Array]:
    """Pack one list of values for each owner into a single table, with a zero after each list.

    `owner` says to which list each value belongs, in rising order. Returns the start of each list,
    the table, and the index of each value in it.
    """
    places, table = np.arange(len(owner)) + owner, np.zeros(len(owner) + owners, np.uint32)
    table[places] = values
    return (
        (owner.searchsorted(np.arange(owners)) + np.arange(owners)).astype(np.uint32),
        table,
        places,
    )


def _gather(
    generators: Sequence[SparseArray],
    jumps: Sequence[tuple[int, SparseArray]],
    dim: int,
    blocks: int,
) -> Factors:
    """Lay out the entries of the generators and jumps for the kernel."""
    parts, count = (
        [sparse.coo_array(m) for m in (*generators, *(m for _, m in jumps))],
        len(jumps) + 1,
    )
    member = np.repeat(np.arange(len(parts)), [m.nnz for m in parts])
    factor = np.maximum(member - len(generators) + 1, 0)
    row, col = (np.concatenate([m.coords[k] for m in parts]).astype(np.intp) for k in (0, 1))
    data, in_g = np.concatenate([m.data for m in parts]), factor == 0
    keys, entry = np.unique((factor * dim + row) * dim + col, return_inverse=True)
    values = np.zeros(len(keys), complex)
    table = np.zeros((len(generators), keys.searchsorted(dim * dim)), complex)
    table[member[in_g], entry[in_g]], values[entry[~in_g]] = data[in_g], data[~in_g]

    line, col = np.divmod(keys, dim)
    factor, row = np.divmod(line, dim)
    rows, reads, lefts = _lists(line, count * dim, 2 * (blocks + 2) * LANES * col + 1)
    block, lane = np.divmod(row, LANES)
    keys = (factor * blocks + block) * (dim + LANES) + col - lane + LANES
    keys, segment = np.unique(keys, return_inverse=True)
    owner, source = np.divmod(keys, dim + LANES)
    firsts, sources, places = _lists(owner, count * blocks, source)
    members = np.array([0, *(j for j, _ in jumps)])[factor]
    entries = row, col, members, values, table, lefts, 2 * LANES * places[segment] + lane
    reach = int(np.abs(row - col).max(initial=0))
    return Factors(
        *entries, rows.reshape(count, dim), reads, firsts.reshape(count, blocks), sources, reach
    )
