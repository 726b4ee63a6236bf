"""The Lindblad equation as the engine sees it: a linear system for ρ, flat in C order."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Self

import numpy as np

from qcm.arrays import Array, SparseArray
from qcm.coefficients.base import Constant, Slope, Traits, merge_traits
from qcm.equations.equation import Equation
from qcm.equations.sectors import Sector, sector_of
from qcm.equations.system import System
from qcm.equations.terms import Change, Term, Varying
from qcm.equations.tracing import traced_equation
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.products.liouvillian import Liouvillians

_FORMED_COST = 4  # A step costs about so many times as much for an entry of a formed superoperator.
_FEW_ENTRIES = 64  # of ρ, up to which a constant equation is exponentiated, and so formed anyway


class OpenSystem(Equation):
    """Each jump is a `Term` g(t)·L, with the rate |g|². `hamiltonian` is in the user's basis.

    The first operator holds all that is constant. Then comes one for each jump that varies, and
    then the rest of the Hamiltonian's.
    """

    def __init__(self, hamiltonian: System, jumps: Sequence[Term]) -> None:
        closed = hamiltonian.formed if hamiltonian.is_spectral else hamiltonian
        self._closed, self._jumps, self.levels = closed, jumps, closed.dim
        self.dim, self.varying, self.factor = closed.dim**2, closed.varying, closed.factor
        self.conserved = self.hermitian = False
        self.contractive = closed.hermitian
        self.slack = closed.slack
        jumps = [jump for jump in jumps if jump.matrix.nnz]
        fixed = [jump for jump in jumps if isinstance(jump.coefficient, Constant)]
        self._moving = [jump for jump in jumps if not isinstance(jump.coefficient, Constant)]
        self.traits = self._merged_traits()

        h, first, shift = closed.operators, int(closed.has_constant), len(self._moving)
        member = np.where(h.term < first, 0, h.term + 1 + shift - first)
        count = h.count + 1 + shift - first
        channels = [(0, _scaled(jump)) for jump in fixed]
        channels += [(k, jump.matrix) for k, jump in enumerate(self._moving, 1)]
        hamiltonians = Operators(h.dim, count, member, h.row, h.col, h.value, h.hermitian)
        self.operators = Liouvillians(hamiltonians, channels)
        self.real_channels = closed.real_channels + 1 + shift - first
        constant = ", ".join([*closed.labels[:first], *(jump.label for jump in fixed)])
        self.labels = [constant, *(jump.label for jump in self._moving), *closed.labels[first:]]

    def _merged_traits(self) -> Traits:
        amplitudes = (jump.coefficient._traits() for jump in self._moving)
        rates = (traits._replace(degree=2 * traits.degree) for traits in amplitudes)
        return merge_traits([self._closed.traits, *rates])

    def with_terms(self, terms: Sequence[Term], slack: float) -> "OpenSystem":
        closed = self._closed.with_terms(terms, slack)
        return OpenSystem(closed, self._jumps).with_variations(self.variations)

    def traced(self, first: float, last: float) -> Equation:
        return traced_equation(self, first, last) if self.varying or self.traits.functions else self

    @property
    def term_lists(self) -> list[Sequence[Term | Varying]]:
        return [*self._closed.term_lists, self._jumps]

    def with_term_lists(self, lists: Sequence[Sequence[Term | Varying]]) -> "OpenSystem":
        closed = self._closed.with_term_lists(lists)
        jumps = [jump for jump in lists[1] if isinstance(jump, Term)]
        return OpenSystem(closed, jumps).with_variations(self.variations)

    def with_coefficients(self, change: Change, points: int = 0, checked: bool = True) -> Self:
        twin = self._twin()
        twin._closed = self._closed.with_coefficients(change, points, checked)
        twin._jumps, twin._moving = (
            [jump.changed(change) for jump in jumps] for jumps in (self._jumps, self._moving)
        )
        twin.points = twin._closed.points
        twin.traits = self.traits if points else twin._merged_traits()
        return twin

    @property
    def moving(self) -> list[Term]:
        return [*self._moving, *self._closed.moving]

    @property
    def may_gain_unseen(self) -> bool:
        return self._closed.may_gain_unseen

    @property
    def may_have_far_levels(self) -> bool:
        """Never, since the explicit method integrates the diagonal of H exactly."""
        return False

    def energy_spread(self, family: Exponentials, weights: Array, x: Array) -> float:
        """Return 0. The spread may come from a fast decay, which a damping method steps over."""
        return 0.0

    def _sector(self, seeds: Array) -> Sector:
        assert isinstance(self.operators, Liouvillians)
        found = sector_of(self.operators, seeds) if 0 < len(seeds) < self.dim else None
        return found or Sector(np.arange(self.operators.hamiltonians.dim), np.arange(self.dim))

    def _formed_on(self, entries: Array) -> "OpenSystem":
        assert isinstance(self.operators, Liouvillians)
        return self._on(self.operators.on_entries(tuple(range(self.operators.count)), entries))

    def _restricted(self, seeds: Array) -> tuple[Equation, Array | None]:
        """Form the superoperator if few entries are reached, and otherwise drop unused levels."""
        assert isinstance(self.operators, Liouvillians)
        levels, entries = self._sector(seeds)
        # With loss in H, only the matrices of H can show that nothing is amplified.
        is_few = len(entries) * _FORMED_COST <= len(levels) ** 2
        if self.contractive and (is_few or (self.is_constant and len(entries) <= _FEW_ENTRIES)):
            return self._formed_on(entries), entries if len(entries) < self.dim else None
        if len(levels) == self.levels:
            return self, None
        rows = (levels[:, None] * self.levels + levels).ravel()
        return self._on(self.operators.on_levels(levels), keeps_all=True), rows

    def with_entries(self, x: Array, most: int) -> tuple[Equation | None, Array | None]:
        if not self.is_matrix_free:
            return super().with_entries(x, most)
        if self.dim > most * _FORMED_COST:  # A smaller part would have been formed already.
            return None, None

        def build() -> tuple[Equation | None, Array | None]:
            entries = self._sector(np.flatnonzero(is_seed)).entries
            formed = self._formed_on(entries) if len(entries) <= most else None
            return formed, entries if len(entries) < self.dim else None

        is_seed = x.any(axis=0)
        return self.kept("with entries", is_seed.tobytes(), build, 2)

    def _all_weights(self, t: Array) -> Array:
        closed, first = self._closed.weights(t)[self._closed.has_constant :], 1 + len(self._moving)
        g = np.ones((first + len(closed), *closed.shape[1:]))
        for j, jump in enumerate(self._moving, 1):
            g[j] = np.abs(jump.values(t)) ** 2
        g[first:] = closed
        return g

    def _all_slopes(self, t: Array) -> Iterator[tuple[int, Slope]]:
        for j, jump in enumerate(self._moving, 1):
            for slope in jump.slopes(t):
                yield j, slope._replace(factor=2 * (jump.values(t).conj() * slope.factor).real)
        shift = 1 + len(self._moving) - self._closed.has_constant
        yield from ((j + shift, slope) for j, slope in self._closed.slopes(t))

    def check_slopes(self, t: Array) -> None:
        self._closed.check_slopes(t)

    def samples(self, t: Array) -> Operators:
        return self._closed.samples(t)

    def elements(self, t: Array) -> Array:
        return self._closed.elements(t)

    def bandwidth(self, t: Array) -> Array:
        rates = (2 * jump.coefficient._bandwidth(t) for jump in self._moving)
        return reduce(np.maximum, rates, self._closed.bandwidth(t))


def _scaled(jump: Term) -> SparseArray:
    """Return a constant jump as one matrix."""
    assert isinstance(jump.coefficient, Constant)
    size = abs(jump.coefficient.value)
    return jump.matrix if size == 1 else size * jump.matrix
