"""Steady states by GMRES, preconditioned with the motion between jumps.

The equation is Aρ = γ·I/n, with Aρ = −ℒρ + γ·tr(ρ)·I/n and a typical decay rate γ. It is regular if
the steady state is unique. No superoperator is formed.

A small residual proves nothing if some mode relaxes very slowly. So a second equation, with noise
on its right side, measures ‖A⁻¹‖. It costs little: A keeps matrices Hermitian, so that the two
equations are the Hermitian and the anti-Hermitian part of a single complex one.
"""

import numpy as np

from qcm.arrays import EPS, Array, require_memory
from qcm.stationary.coordinates import Coordinates
from qcm.stationary.gmres import Map, Outcome, gmres, work_bytes
from qcm.stationary.liouvillian import Liouvillian
from qcm.stationary.lyapunov import Lyapunov
from qcm.stationary.solver import Approximation, Resolvent, Solver, Watcher

_NOISE = 1e-3  # the norm of the noise, relative to the other right side
# The residual must fall this far below the noise in one entry. A slow mode can then go unnoticed
# only if the noise has that little of it, which happens once in ten thousand matrices.
RESOLVED = 1e-4
_SAFETY = 2  # The response to the noise measures the Frobenius norm of A⁻¹, which is ample already.
_DARK_SHIFT = 1e-2  # of γ: a state that never jumps would make the Lyapunov equation singular


def solve_with_probe(
    apply: Map,
    precondition: Map,
    coordinates: Coordinates,
    b: Array,
    tol: float,
    watch: Watcher,
) -> tuple[Approximation, int]:
    """Solve Ax = b for a state, and estimate ‖A⁻¹‖. Also return the number of iterations.

    A acts on the entries at `coordinates.places`, and b is given in real coordinates.
    """
    mirror, places = coordinates.mirror, coordinates.places
    noise = _NOISE * float(np.linalg.norm(b)) / coordinates.size**0.5

    def sensitivity(z: Array) -> float:
        return float(np.linalg.norm(z - z[mirror].conj())) / (2 * noise)

    def target(z: Array) -> float:
        needed = tol / (_SAFETY * (sensitivity(z) or EPS))
        return min(RESOLVED * noise, max(needed, EPS * noise / _NOISE))

    both = coordinates.matrix(b) + 1j * noise * coordinates.matrix(coordinates.probes[0])
    z, residual, iterations, _ = gmres(apply, precondition, both.ravel()[places], target, watch)
    hermitian = (z + z[mirror].conj()) / 2
    x, left = hermitian.real + hermitian.imag, float(np.linalg.norm(residual))
    if not left <= 10 * RESOLVED * noise:
        usable = coordinates.trace(x) > 0.5
        x = x / coordinates.trace(x) if usable else coordinates.mixed
        return Approximation(x, np.inf, np.inf), iterations
    error = _SAFETY * sensitivity(z) * left
    return Approximation(x / coordinates.trace(x), sensitivity(z), error), iterations


class Iterative(Solver):
    name = "GMRES"

    def __init__(self, liouvillian: Liouvillian, coordinates: Coordinates, watch: Watcher) -> None:
        require_memory(
            work_bytes(coordinates.size), "the search for a steady state", "use fewer levels"
        )
        self.liouvillian, self.coordinates, self._watch = liouvillian, coordinates, watch
        self._action = liouvillian.action()
        used = np.unique(coordinates.rows)
        generator = self._action.dense_generator(used)
        generator -= 1j * generator.diagonal().imag.mean() * np.eye(len(used))  # It cancels in ℒ.
        self.norm = 4 * float(np.abs(generator).sum(axis=1).max()) or 1.0
        self._rate = 2 * float(np.abs(generator.diagonal().real).mean()) or self.norm
        self._lyapunov, self._used = Lyapunov(generator), len(used)
        rows, columns = used.searchsorted(coordinates.rows), used.searchsorted(coordinates.columns)
        self._used_places = rows * len(used) + columns

    def _operator(self, shift: float, pull: float) -> Map:
        """Return ρ → σρ − ℒρ + pull·tr(ρ)·I/n."""
        coordinates = self.coordinates
        diagonal = coordinates.diagonal

        def apply(z: Array) -> Array:
            result = -_on_places(self._action.apply, z, coordinates.places, coordinates.levels)
            result[diagonal] += pull * z[diagonal].mean()
            return result + shift * z if shift else result

        return apply

    def _preconditioner(self, shift: float) -> Map:
        shift += _DARK_SHIFT * self._rate
        return lambda z: _on_places(
            lambda y: self._lyapunov.solve(y, shift), z, self._used_places, self._used
        )

    def approximate(self, tol: float) -> Approximation:
        maps = self._operator(0, self._rate), self._preconditioner(0)
        b = self._rate * self.coordinates.mixed
        first, iterations = solve_with_probe(*maps, self.coordinates, b, tol, self._watch)
        self.iterations += iterations
        return first._replace(error=first.error + EPS * self.norm * first.sensitivity)

    def _solve(self, shift: float, pull: float, b: Array, target: float) -> tuple[Array, float]:
        maps = self._operator(shift, pull), self._preconditioner(shift)
        outcome = solve_real(*maps, self.coordinates, b, target, self._watch)
        self.iterations += outcome.iterations
        return outcome.x, float(np.linalg.norm(outcome.residual))

    def correction(self, residual: Array, x: Array, target: float) -> tuple[Array, float]:
        return self._solve(0, self._rate, residual, target)

    def resolvent(self, shift: float) -> Resolvent:
        return lambda b, target: self._solve(shift, 0, b, target)


def solve_real(
    apply: Map,
    precondition: Map,
    coordinates: Coordinates,
    b: Array,
    target: float,
    watch: Watcher,
    with_gain: bool = False,
) -> Outcome:
    """As `gmres`, with b and x in real coordinates."""
    entries = coordinates.matrix(b).ravel()[coordinates.places]
    outcome = gmres(apply, precondition, entries, lambda _: target, watch, with_gain)
    hermitian = (outcome.x + outcome.x[coordinates.mirror].conj()) / 2
    return outcome._replace(x=hermitian.real + hermitian.imag)


def _on_places(function: Map, z: Array, places: Array, levels: int) -> Array:
    """Apply a function of matrices to the one that has the entries z at these places."""
    if len(z) == levels**2:
        return function(z.reshape(levels, levels)).ravel()
    matrix = np.zeros(levels**2, complex)
    matrix[places] = z
    return function(matrix.reshape(levels, levels)).ravel()[places]
