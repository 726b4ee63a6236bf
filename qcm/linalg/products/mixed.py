"""Families on a spectral grid that has several surfaces, or a vector potential.

Each member is a sum of *layers*. A kinetic layer is diagonal in one of a few mixed bases, which
`transforms/mixed` explains. The potential is the last layer: a k × k *block* at each point, for k
surfaces. A state lists all the points of surface 0, then those of surface 1, and so on.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qcm.arrays import Array, SparseArray
from qcm.linalg.matrices.norms import frobenius
from qcm.linalg.matrices.operators import NO_ENTRIES, Bounds, Operators
from qcm.linalg.products.matrix_free import MatrixFreeOperators, density
from qcm.linalg.transforms.mixed import MixedSpectral


class Layer(NamedTuple):
    """The parts of all members that are diagonal in one mixed basis."""

    basis: MixedSpectral
    levels: Array  # (members, points), real


def block_matrix(blocks: Array) -> sparse.csr_array:
    """Return the matrix of blocks (k, k, points)."""
    surfaces, _, points = blocks.shape
    by_row = blocks.transpose(0, 2, 1).reshape(-1, surfaces)
    rows, sources = by_row.nonzero()
    starts = rows.searchsorted(np.arange(len(by_row) + 1))
    entries = by_row[rows, sources], sources * points + rows % points, starts
    return sparse.csr_array(entries, shape=(len(by_row),) * 2)


def blocks_of(operators: Operators, surfaces: int) -> Array:
    """Return (members, k, k, points), for a family whose entries each stay at one point."""
    points = operators.dim // surfaces
    (to, point), source = np.divmod(operators.row, points), operators.col // points
    assert np.array_equal(point, operators.col % points)
    blocks = np.zeros((operators.count, surfaces, surfaces, points), complex)
    blocks[operators.term, to, source, point] = operators.value
    return blocks if blocks.imag.any() else blocks.real.copy()


def adjoint_blocks(blocks: Array) -> Array:
    return blocks.swapaxes(-3, -2).conj()


def is_coupled(blocks: Array) -> bool:
    """Whether any entry lies off the diagonal."""
    return bool(blocks[..., ~np.eye(blocks.shape[-2], dtype=bool), :].any())


class MixedOperators(MatrixFreeOperators):
    """Hⱼ is `blocks[j]`, plus what `levels[j]` stands for in each of the kinetic `layers`.

    The constructor takes the kinetic terms as `motions`, each with the index of its member, and
    sorts them into layers.
    """

    layers: tuple[Layer, ...]
    blocks: Array  # (members, k, k, points)
    _motions: tuple[tuple[int, MixedSpectral], ...]

    def __init__(
        self, motions: Sequence[tuple[int, MixedSpectral]], blocks: Array, hermitian: bool
    ) -> None:
        count, surfaces, _, points = blocks.shape
        super().__init__(surfaces * points, count, *NO_ENTRIES, hermitian)
        layers: list[Layer] = []
        for member, motion in motions:
            layer = next((each for each in layers if motion.shares_basis(each.basis)), None)
            if layer is None:
                layers.append(layer := Layer(motion, np.zeros((count, points))))
            layer.levels[member] += motion.levels
        vars(self).update(layers=tuple(layers), blocks=blocks, _motions=tuple(motions))

    @property
    def surfaces(self) -> int:
        return self.blocks.shape[1]

    def __add__(self, other: Operators) -> "MixedOperators":
        """Return this family with further members, which must be Hermitian blocks."""
        blocks = np.concatenate([self.blocks, blocks_of(other, self.surfaces)])
        return MixedOperators(self._motions, blocks, self.hermitian)

    def first(self, count: int) -> Operators:
        return self.some(tuple(range(count)))

    def _some(self, members: tuple[int, ...]) -> "MixedOperators":
        motions = [(members.index(j), motion) for j, motion in self._motions if j in members]
        return MixedOperators(motions, self.blocks[list(members)], self.hermitian)

    @cached_property
    def _adjoint(self) -> "MixedOperators":
        return MixedOperators(self._motions, adjoint_blocks(self.blocks), False)

    @cached_property
    def identity(self) -> int:
        return hash((*((j, id(motion)) for j, motion in self._motions), self.blocks.tobytes()))

    def matrix(self, weights: Array) -> SparseArray:
        moving = (weights[j] * motion.tocsr() for j, motion in self._motions if weights[j])
        return sparse.csr_array(sum(moving, block_matrix(self._block_sum(weights) + 0j)))

    def stack(self) -> Array:
        return np.array([matrix.toarray() for matrix in self.matrices()])

    def _block_sum(self, weights: Array) -> Array:
        return (weights @ self.blocks.reshape(self.count, -1)).reshape(self.blocks.shape[1:])

    @cached_property
    def skew_coupling(self) -> Array:
        return _radii((self.blocks - adjoint_blocks(self.blocks)) / 2).max(axis=(1, 2))

    @cached_property
    def bounds(self) -> Bounds:
        """Gershgorin's discs enclose the blocks, and the layers' ranges add to theirs."""
        centres, radii = np.einsum("jssp->jsp", self.blocks), _radii(self.blocks)
        low, high = (centres.real - radii).min(axis=(1, 2)), (centres.real + radii).max(axis=(1, 2))
        for layer in self.layers:
            low, high = low + layer.levels.min(axis=1), high + layer.levels.max(axis=1)
        least, most = centres.imag.min(axis=(1, 2)), centres.imag.max(axis=(1, 2))
        radius = (high - low) / 2 + np.maximum(-least, most)
        skew = self.skew_coupling
        return Bounds((low + high) / 2, radius, least - skew, most + skew)

    def product_cost(self, columns: int) -> float:
        transforms = sum(2 * layer.basis.cost(columns) + 4e3 for layer in self.layers)
        return transforms + self.surfaces * (4e3 + 2 * columns * self.dim)

    def multiplier(self, weights: Array, offset: float) -> Callable[[Array], Array]:
        surfaces, blocks = self.surfaces, self._block_sum(weights) + 0j
        blocks[range(surfaces), range(surfaces)] -= offset
        sums = ((basis, weights @ levels + 0j) for basis, levels in self.layers)
        layers = [(basis, levels) for basis, levels in sums if levels.any()]

        def times(x: Array) -> Array:
            states = x.reshape(-1, surfaces, blocks.shape[-1])
            out = blocks[:, 0] * states[:, :1]
            for source in range(1, surfaces):
                out += blocks[:, source] * states[:, source, None]
            for basis, levels in layers:
                waves = basis.transform(states)
                waves *= levels
                out += basis.transform(waves, inverse=True, overwrite=True)
            return out.reshape(x.shape)

        return times

    def apply(self, weights: Array, offset: float, x: Array) -> Array:
        return self.multiplier(weights, offset)(x)

    def between(
        self, left: Array, right: Array, beside: tuple[Array, Array, Array] | None = None
    ) -> Array:
        assert beside is None  # It serves rational maps, which need stored entries.
        moved = (self.apply(unit, 0.0, right) for unit in np.eye(self.count))
        return np.array([np.vecdot(left, each).sum(axis=1) for each in moved]).T

    def survey(self, x: Array) -> tuple[Array, Array]:
        """As `Operators.survey`. An FFT's rounding scales with ‖T‖ however smooth the state is."""
        states = x.reshape(len(x), self.surfaces, -1)
        coherences = (states.conj()[:, :, None] * states[:, None]).sum(axis=0)
        means = (self.blocks.reshape(self.count, -1) @ coherences.ravel()).real
        for basis, levels in self.layers:
            means = means + levels @ density(basis.transform(x).reshape(-1, basis.points))
        return means / (float(frobenius(x)) ** 2 + 1e-300), self.norms


def _radii(blocks: Array) -> Array:
    """Return the means of the row and column sums off the diagonal, as (members, k, points)."""
    sizes = np.abs(blocks) * (1 - np.eye(blocks.shape[1]))[:, :, None]
    return (sizes.sum(axis=1) + sizes.sum(axis=2)) / 2
