"""The Lindblad equation as the engine sees it: a linear system for ρ, flat in C order."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import Self

import numpy as np

from qcm.arrays import Array, SparseArray
from qcm.coefficients.base import Slope, Traits, merge_traits
from qcm.equations.dissipators import Dissipator, Jump
from qcm.equations.equation import Equation
from qcm.equations.growth import Growth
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
    """`hamiltonian` is in the user's basis.

    The first operator holds the constant terms of H, and the constant jumps whose rates are not
    negative. Then come the operators of each other jump, and then the rest of the Hamiltonian's.
    """

    def __init__(self, hamiltonian: System, jumps: Sequence[Jump]) -> None:
        closed = hamiltonian.formed if hamiltonian.is_spectral else hamiltonian
        self._closed, self._jumps, self.levels = closed, jumps, closed.dim
        self.dim, self.varying, self.factor = closed.dim**2, closed.varying, closed.factor
        self.conserved = self.hermitian = False
        self.slack = closed.slack

        first, channels = int(closed.has_constant), list[tuple[int, SparseArray]]()
        constant, self._dissipators = closed.labels[:first], list[Dissipator]()
        for jump in (jump for jump in map(Jump.simplified, jumps) if jump.terms):
            if (matrix := jump.as_matrix()) is None:
                self._dissipators.append(Dissipator(jump))
            else:
                channels.append((0, matrix))
                constant.append(jump.label)
        owned = [(each, matrix) for each in self._dissipators for matrix in each.matrices]
        channels += [(k, matrix) for k, (_, matrix) in enumerate(owned, 1) if matrix.nnz]
        # The operators whose weights may make the flow amplify.
        self._signed = [k for k, (each, _) in enumerate(owned, 1) if each.jump.may_be_negative]
        self.contractive = closed.hermitian and not self._signed
        self.traits = self._merged_traits()

        h, shift = closed.operators, 1 + len(owned) - first
        member = np.where(h.term < first, 0, h.term + shift)
        hamiltonians = Operators(h.dim, h.count + shift, member, h.row, h.col, h.value, h.hermitian)
        self.operators = self._liouvillians = Liouvillians(hamiltonians, channels)
        self.real_channels, self._shift = closed.real_channels + shift, shift
        of_jumps = (each.label for each, _ in owned)
        self.labels = [", ".join(constant), *of_jumps, *closed.labels[first:]]

    def _merged_traits(self) -> Traits:
        return merge_traits([self._closed.traits, *(each.traits() for each in self._dissipators)])

    @cached_property
    def growth(self) -> Growth:
        """Under a Hermitian H only a negative rate amplifies, even once ℒ has been formed."""
        gains = None
        if self._signed and self._closed.hermitian:
            gains = np.zeros(self._liouvillians.count)
            gains[self._signed] = -self._liouvillians.bounds.low_gain[self._signed]
            gains = gains if self._members is None else gains[self._members]
        return Growth(self.operators, False, self.contractive, False, self.may_gain_unseen, gains)

    def with_terms(self, terms: Sequence[Term], slack: float) -> "OpenSystem":
        closed = self._closed.with_terms(terms, slack)
        return OpenSystem(closed, self._jumps).with_variations(self.variations)

    def traced(self, first: float, last: float) -> Equation:
        return traced_equation(self, first, last) if self.varying or self.traits.functions else self

    @property
    def term_lists(self) -> list[Sequence[Term | Varying]]:
        return [*self._closed.term_lists, [part for jump in self._jumps for part in jump.parts]]

    def with_term_lists(self, lists: Sequence[Sequence[Term | Varying]]) -> "OpenSystem":
        closed = self._closed.with_term_lists(lists)
        parts = (part for part in lists[1] if isinstance(part, Term))
        jumps = [jump.with_parts(parts) for jump in self._jumps]
        return OpenSystem(closed, jumps).with_variations(self.variations)

    def with_coefficients(self, change: Change, points: int = 0, checked: bool = True) -> Self:
        twin = self._twin()
        twin._closed = self._closed.with_coefficients(change, points, checked)
        twin._jumps = [jump.changed(change) for jump in self._jumps]
        twin._dissipators = [each.changed(change) for each in self._dissipators]
        twin.points = twin._closed.points
        twin.traits = self.traits if points else twin._merged_traits()
        return twin

    @property
    def moving(self) -> list[Term]:
        return [*(term for each in self._dissipators for term in each.moving), *self._closed.moving]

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
        is_few = is_few or (self.is_constant and len(entries) <= _FEW_ENTRIES)
        if self._closed.hermitian and is_few:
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
        closed = self._closed.weights(t)[self._closed.has_constant :]
        of_jumps = [weight for each in self._dissipators for weight in each.weights(t)]
        g = np.ones((1 + len(of_jumps) + len(closed), *closed.shape[1:]))
        for j, weight in enumerate(of_jumps, 1):
            g[j] = weight
        g[1 + len(of_jumps) :] = closed
        return g

    def _all_slopes(self, t: Array) -> Iterator[tuple[int, Slope]]:
        first = 1
        for each in self._dissipators:
            yield from ((first + m, slope) for m, slope in each.slopes(t))
            first += len(each.matrices)
        yield from ((j + self._shift, slope) for j, slope in self._closed.slopes(t))

    def check_slopes(self, t: Array) -> None:
        self._closed.check_slopes(t)

    def samples(self, t: Array) -> Operators:
        return self._closed.samples(t)

    def elements(self, t: Array) -> Array:
        return self._closed.elements(t)

    def bandwidth(self, t: Array) -> Array:
        rates = (each.bandwidth(t) for each in self._dissipators)
        return reduce(np.maximum, rates, self._closed.bandwidth(t))
