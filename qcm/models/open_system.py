"""The Lindblad equation as the engine sees it: a linear system for ρ, flat in C order."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.base import Constant, merge_traits
from qcm.linalg.liouvillian import Liouvillians
from qcm.linalg.operators import Operators
from qcm.models.system import System
from qcm.models.terms import Term


class OpenSystem(System):
    """Each jump is a `Term` g(t)·L, with the rate |g|². `hamiltonian` is in the user's basis.

    The members are: all that is constant; each jump that varies; the rest of the Hamiltonian's.
    """

    is_open = True

    def __init__(self, hamiltonian: System, jumps: Sequence[Term]) -> None:
        closed = hamiltonian.formed if hamiltonian.is_spectral else hamiltonian
        self._closed, self._jumps, self.levels = closed, jumps, closed.dim
        self.dim, self.varying, self.factor = closed.dim**2, closed.varying, closed.factor
        self.conserved = self.hermitian = False
        self.form = self.basis = None
        jumps = [jump for jump in jumps if jump.matrix.count_nonzero()]
        fixed = [jump for jump in jumps if isinstance(jump.coefficient, Constant)]
        self._moving = [jump for jump in jumps if not isinstance(jump.coefficient, Constant)]
        self.traits = merge_traits(
            [closed.traits, *(j.coefficient._traits() for j in self._moving)]
        )

        h, first, shift = closed.operators, int(closed.has_constant), len(self._moving)
        member = np.where(h.term < first, 0, h.term + 1 + shift - first)
        count = h.count + 1 + shift - first
        channels = [(0, abs(jump.coefficient(0)) * jump.matrix) for jump in fixed]
        channels += [(k, jump.matrix) for k, jump in enumerate(self._moving, 1)]
        hamiltonians = Operators(h.dim, count, member, h.row, h.col, h.value, h.hermitian)
        self.operators = Liouvillians(hamiltonians, channels)
        self.real_channels = closed.real_channels + 1 + shift - first
        constant = ", ".join([*closed.labels[:first], *(jump.label for jump in fixed)])
        self.labels = [constant, *(jump.label for jump in self._moving), *closed.labels[first:]]

    def with_terms(self, terms: Sequence[Term]) -> "OpenSystem":
        return OpenSystem(self._closed.with_terms(terms), self._jumps)

    @property
    def may_gain_unseen(self) -> bool:
        return self._closed.may_gain_unseen

    def weights(self, t: Array) -> Array:
        rates = (np.abs(jump.values(t)) ** 2 for jump in self._moving)
        return np.vstack(
            [np.ones(len(t)), *rates, self._closed.weights(t)[self._closed.has_constant :]]
        )

    def samples(self, t: Array) -> Operators:
        return self._closed.samples(t)

    def _elements(self, t: Array) -> Array:
        return self._closed._elements(t)

    def bandwidth(self, t: Array) -> Array:
        rates = (2 * jump.coefficient._bandwidth(t) for jump in self._moving)
        return reduce(np.maximum, rates, self._closed.bandwidth(t))
