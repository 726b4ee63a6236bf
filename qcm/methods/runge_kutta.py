"""Implicit Runge–Kutta methods, by collocation.

The s stage vectors solve one system (I + iK)Y = (x, …, x), with K = Σₗ iA(tₗ)h ⊗ aₗeₗᵀ for the
columns aₗ of the Butcher matrix. Stages are interleaved, so K is banded wherever H is.
"""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.polynomial import Legendre
from scipy import sparse

from qcm.arrays import Array
from qcm.linalg.matrices.operators import Exponents, Operators
from qcm.linalg.matrices.structure import Solver, Structure
from qcm.linalg.products.adjoints import Cotangent, PulledBack
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.solves.rational import Rational, SingularMapError
from qcm.methods.base import Candidate, Family, Mode, Situation, Stepped
from qcm.methods.evidence import Snapshot
from qcm.methods.product import states_at_starts
from qcm.methods.rational import RationalMethod, approximant
from qcm.schemes.quadrature import Quadrature, real_roots

_SOLVE = Rational(np.ones(1), np.zeros(1), np.ones(1, complex), np.zeros(1, complex))
_ONCE = np.zeros(1), np.ones(1, np.intp)


_IMPLICIT = 2.0  # its step over that of the explicit method, whose error constant is larger


@dataclass(frozen=True, eq=False)
class Collocation(RationalMethod):
    """A method with `alphas` stages. Under a constant H, its step is a Padé approximant."""

    name: str
    order: int
    alphas: int
    rational: Rational
    _weights: Array  # of its quadrature rule
    _butcher: Array
    _update: Array  # from the stages' increments to that of the step
    _at_nodes: Array  # from the α's to the values of H at the nodes

    maps, factors = 1, (1.0,)

    def cost(self, snapshot: Snapshot, step: float) -> float:
        """Python goes over the steps, and the system is wider by the number of stages."""
        return 3e4 + 10 * self.alphas**2 * snapshot.family.solve_cost()

    def _wide(self, operators: Operators) -> Operators:
        """Return the operators of K: for each node, each operator of H and then I."""
        if self.name not in operators.analysis:
            matrices = [*operators.matrices(), sparse.eye_array(operators.dim)]
            couplings = [sparse.csr_array(self._butcher * unit) for unit in np.eye(self.alphas)]
            blocks = [sparse.kron(m, a, format="csr") for a in couplings for m in matrices]
            operators.analysis[self.name] = Operators.of(blocks, operators.dim * self.alphas, False)
        return operators.analysis[self.name]

    def _exponents(self, rates: Array, sizes: Array, energies: Array) -> tuple[Array, Array]:
        """Return for each step the weights of K, and the phase that centring leaves out."""
        samples = np.einsum("la,ajs->slj", self._at_nodes, rates * sizes)
        offsets = samples @ energies
        weights = np.dstack([samples, -offsets]).reshape(len(samples), 1, -1)
        return weights, np.exp(-1j * offsets @ self._weights)

    def _step(self, solver: Solver, x: Array, weights: Array) -> tuple[Array, Array]:
        """Return the new state, and the stages."""
        copies = x.repeat(self.alphas, axis=1)
        stages = solver.run(copies, Exponents(weights, *_ONCE), _SOLVE)[0]
        return x + (stages - copies).reshape(*x.shape, -1) @ self._update, stages

    def run(
        self, family: Exponentials, x: Array, rates: Array, sizes: Array, stops: Array, mode: Mode
    ) -> Stepped:
        solver, frames = _solver(self._wide(family.operators), family.columns), list[Array]()
        energies = self.energies(family, x) * mode.centred
        weights, phases = self._exponents(rates, sizes, energies)
        for step, phase in enumerate(phases):
            try:
                x = phase * self._step(solver, x, weights[step])[0]
            except SingularMapError:
                raise SingularMapError(step) from None
            if step + 1 == stops[len(frames)]:
                frames.append(x)
        return Stepped(np.array(frames), solver.name)

    def pull_back(
        self, family: Exponentials, rates: Array, sizes: Array, back: Cotangent
    ) -> PulledBack:
        wide, adjoint = self._wide(family.operators), back.adjoint
        solver, transposed = (_solver(each, family.columns) for each in (wide, wide.adjoint))
        starts, slopes = states_at_starts(self, family, rates, sizes, back), np.zeros_like(rates)
        sources = back.sources(starts) if back.sources else np.zeros(len(starts))
        energies = np.zeros(rates.shape[1]) if back.energies is None else back.energies
        weights, phases = self._exponents(rates, sizes, energies)
        for k, x, source in zip(range(len(sizes) - 1, -1, -1), starts, sources, strict=True):
            end, stages = self._step(solver, x, weights[k])
            adjoint = phases[k].conjugate() * adjoint
            pushed = (adjoint[..., None] * self._update).reshape(stages.shape)
            costages = transposed.run(pushed, Exponents(-weights[k], *_ONCE), _SOLVE)
            overlaps = wide.between(costages, stages[None]).imag.reshape(self.alphas, -1)
            turning = self._weights * np.vdot(adjoint, end).imag - overlaps[:, -1]
            found = overlaps[:, :-1] + np.outer(turning, energies)
            slopes[:, :, k] = sizes[k] * self._at_nodes.T @ found
            adjoint = adjoint + (costages - pushed).reshape(*x.shape, -1).sum(axis=-1) + source
        return PulledBack(starts[-1].copy(), adjoint, slopes)


def _solver(wide: Operators, columns: int) -> Solver:
    if columns not in wide.analysis:
        wide.analysis[columns] = Structure(wide).solver(wide, columns, pivoted=True)
    return wide.analysis[columns]


@cache
def collocation(stages: int, damped: bool = False) -> Collocation:
    """Return Gauss–Legendre, which is unitary; or if `damped`, Radau IIA for stiff loss."""
    order, rule = 2 * stages - damped, Quadrature.gauss(stages)
    if damped:
        roots = real_roots(Legendre.basis(stages) - Legendre.basis(stages - 1))
        rule = Quadrature._through(roots.clip(-1, 1))
    nodes, weights = np.array(rule.nodes), np.array(rule.weights)
    powers = np.vander(nodes, increasing=True)
    butcher = powers * nodes[:, None] / np.arange(1, stages + 1) @ np.linalg.inv(powers)
    tableau = weights, butcher, np.linalg.solve(butcher.T, weights)
    name, at_nodes = (
        f"{'radau' if damped else 'rkgl'}{order}",
        np.vander(nodes - 0.5, increasing=True),
    )
    return Collocation(name, order, stages, approximant(stages, damped), *tableau, at_nodes)


def _propose(situation: Situation) -> list[Candidate]:
    """Radau's method takes over where stability makes explicit steps dearer than solves."""
    if situation.is_open and not situation.is_constant:
        return [Candidate(collocation(5, damped=True), _IMPLICIT)]
    return []


FAMILY = Family({f"rkgl{2 * s}": partial(collocation, s) for s in (2, 3)}, _propose)
