"""What the search for a steady state asks of a linear solver, and what that search returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.equations.density import hermitian_parts
from qcm.stationary.coordinates import Coordinates
from qcm.stationary.families import Action
from qcm.stationary.liouvillian import Liouvillian

# It is told the fraction of a long solve that is done, and may raise an exception to stop it.
Watcher = Callable[[float], None]
Resolvent = Callable[[Array, float], tuple[Array, float]]

WORST_ERROR = 2**0.5  # No two density matrices are further apart than this.


def unwatched(fraction: float) -> None:
    """The `Watcher` that does nothing."""


class NotUniqueError(ValueError):
    """There are several steady states, and no initial state to choose among them."""

    def __init__(self, reason: str, kind: str = "steady") -> None:
        self.finding = f"the {kind} state is not unique: {reason}"
        super().__init__(f"{self.finding}. Give an initial state, to get the one that it tends to")


class Solution(NamedTuple):
    state: Array  # ρ
    error: float  # estimated, in the Frobenius norm
    solver: str
    unknowns: int
    iterations: int

    @classmethod
    def of(
        cls, coordinates: Coordinates, x: Array, error: float, solver: str, iterations: int
    ) -> "Solution":
        """If nothing is known of the error, the state is at least made a density matrix."""
        rho = coordinates.matrix(x)
        if error >= WORST_ERROR:
            populations, vectors = np.linalg.eigh(rho)
            populations = populations.clip(0)
            rho = hermitian_parts(vectors * (populations / populations.sum()) @ vectors.conj().T)
        return cls(rho, min(error, WORST_ERROR), solver, coordinates.size, iterations)


class Approximation(NamedTuple):
    """A first solution of ℒx = 0 with trace 1, in real coordinates."""

    x: Array
    # An estimate of ‖ℒ⁻¹‖ on traceless matrices, which is at least the longest relaxation time.
    sensitivity: float
    error: float


class Solver(ABC):
    """Solves equations with ℒ, for the matrices that `coordinates` describe."""

    name: str
    liouvillian: Liouvillian
    coordinates: Coordinates
    norm: float  # a bound on ‖ℒ‖
    iterations = 0  # so far

    @abstractmethod
    def approximate(self, tol: float) -> Approximation:
        """Return the steady state, on the assumption that it is unique.

        If it is not, the sensitivity is of the order 1/(ε‖ℒ‖), or infinite.
        """

    @abstractmethod
    def correction(self, residual: Array, x: Array, target: float) -> tuple[Array, float]:
        """After `approximate`, solve −ℒd = residual for a traceless d. x is the state so far.

        An iteration stops when its own residual is below `target`, and returns that residual too.
        """

    @abstractmethod
    def resolvent(self, shift: float) -> Resolvent:
        """Return a function (b, target) → (σ − ℒ)⁻¹b, with a residual as for `correction`."""

    @cached_property
    def _extended(self) -> Action:
        return self.liouvillian.action(np.clongdouble)

    def residual(self, x: Array) -> Array:
        """Return ℒx in extended precision, since its terms cancel almost completely."""
        rho = self.coordinates.matrix(x.astype(np.longdouble))
        return self.coordinates.vector(self._extended.apply(rho))

    def term_size(self, x: Array) -> float:
        """Return the size of the terms that cancel in ℒx, to which its rounding is proportional."""
        return 2 * float(
            np.linalg.norm(abs(self._extended.generator) @ abs(self.coordinates.matrix(x)))
        )
