"""Implicit Runge–Kutta methods, by collocation.

The s stage vectors solve one system (I + iK)Y = (x, …, x), with K = Σₗ iA(tₗ)h ⊗ aₗeₗᵀ for the
columns aₗ of the Butcher matrix. Stages are interleaved, so K is banded wherever H is.
"""

import numpy as np
from numpy.polynomial import Legendre
from scipy import sparse

from qcm.arrays import Array
from qcm.linalg.exponentials import Exponentials
from qcm.linalg.operators import Exponents, Operators
from qcm.linalg.solves.rational import Rational, SingularMapError
from qcm.linalg.structure import Solver, Structure
from qcm.methods.product import Mode, approximant
from qcm.methods.response import Response
from qcm.schemes.quadrature import Quadrature

_SOLVE = Rational(np.ones(1), np.zeros(1), np.ones(1, complex), np.zeros(1, complex))
_ONCE = np.zeros(1), np.ones(1, np.intp)


class Collocation:
    """Gauss–Legendre, which is unitary; or if `damped` Radau IIA, which follows a stiff loss."""

    maps = 1

    def __init__(self, stages: int, damped: bool = False) -> None:
        self.order, self.alphas, self.solver = 2 * stages - damped, stages, ""
        self.name = f"{'radau' if damped else 'rkgl'}{self.order}"
        self.response = Response((1.0,), approximant(stages, damped))
        rule = Quadrature.gauss(stages)
        if damped:
            rule = Quadrature._through(
                (Legendre.basis(stages) - Legendre.basis(stages - 1)).roots().clip(-1, 1)
            )
        nodes, self._weights = np.array(rule.nodes), np.array(rule.weights)
        powers = np.vander(nodes, increasing=True)
        self._butcher = powers * nodes[:, None] / np.arange(1, stages + 1) @ np.linalg.inv(powers)
        self._update = np.linalg.solve(self._butcher.T, self._weights)
        self._at_nodes = np.vander(nodes - 0.5, increasing=True)
        self._known: tuple[Exponentials, Solver] | None = None

    def cost(self, family: Exponentials, size: float) -> float:
        return 3e4 + 10 * self.alphas**2 * family.solve_cost()

    def _solver(self, family: Exponentials) -> Solver:
        if self._known is None or self._known[0] is not family:
            dim = family.operators.dim
            matrices = [*family.operators.matrices(), sparse.eye_array(dim)]
            couplings = [sparse.csr_array(self._butcher * unit) for unit in np.eye(self.alphas)]
            blocks = [sparse.kron(m, a, format="csr") for a in couplings for m in matrices]
            wide = Operators.of(blocks, dim * self.alphas, hermitian=False)
            self._known = family, Structure(wide).solver(wide, family.columns, pivoted=True)
        return self._known[1]

    def run(
        self, family: Exponentials, x: Array, rates: Array, sizes: Array, stops: Array, mode: Mode
    ) -> Array:
        alphas = rates * sizes
        solver, frames = self._solver(family), list[Array]()
        self.solver = solver.name
        samples = np.einsum("la,ajs->slj", self._at_nodes, alphas)
        energies = family.energies(x, self.response.rational) * mode.centred
        offsets = samples @ energies
        phases = np.exp(-1j * offsets @ self._weights)
        weights = np.dstack([samples, -offsets]).reshape(len(samples), 1, -1)
        for step, phase in enumerate(phases):
            copies = x.repeat(self.alphas, axis=1)
            try:
                stages = solver.run(copies, Exponents(weights[step], *_ONCE), _SOLVE)[0]
            except SingularMapError:
                raise SingularMapError(step) from None
            x = phase * (x + (stages - copies).reshape(*x.shape, -1) @ self._update)
            if step + 1 == stops[len(frames)]:
                frames.append(x)
        return np.array(frames)
