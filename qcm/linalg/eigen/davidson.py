"""The eigenvectors of T + V on a spectral grid, one at a time, from below, by FFT alone.

As in `lanczos`, each level has its own start, orthogonal to all that was found. The preconditioner
is positive, so each step lowers the energy and no level is jumped over. It makes the number of
steps nearly independent of the spacing.
"""

from collections.abc import Callable

import numpy as np

from qcm.arrays import EPS, Array, SparseArray
from qcm.linalg.eigen.lanczos import unit
from qcm.linalg.transforms.spectral import Spectral

_RESIDUAL = 32 * EPS  # relative to the kinetic energy's norm: just clear of the FFT's rounding
_BASIS = 12  # vectors before the first restart. It grows, to hold any band of close levels.
_LARGEST_BASIS = 200


def by_transforms(
    kinetic: Spectral,
    potential: Array,
    levels: int,
    coupling: SparseArray | None = None,
    free: Spectral | None = None,
) -> Array:
    """The lowest eigenvectors, as rows, which are real unless `coupling` is complex.

    With several surfaces, `potential` is the diagonal of V, and `coupling` is the rest of it.
    With a vector potential, `free` is the kinetic energy without it, and `coupling` is complex.
    """
    # This is the energy of the longest wave. A vector potential can move that as near 0 as it
    # likes.
    least = min(values[values > 0].min() for values in (free or kinetic).values)
    found = np.empty((levels, len(potential)), float if coupling is None else coupling.dtype)
    for n in range(levels):
        start = np.random.RandomState(n).standard_normal(len(potential)).astype(found.dtype)
        found[n] = _lowest(kinetic, least, potential, coupling, start, found[:n])
    return found


def _lowest(
    kinetic: Spectral,
    least: float,
    potential: Array,
    coupling: SparseArray | None,
    start: Array,
    found: Array,
) -> Array:
    """Davidson's method with thick restarts, in the complement of `found`."""
    largest = kinetic.eigenvalues.max()
    strongest = 0 if coupling is None else abs(coupling).max()

    def in_waves(x: Array, function: Callable[[Array], Array]) -> Array:
        waves = function(kinetic.transform(x.reshape(-1, kinetic.shape[0])))
        image = kinetic.transform(waves, inverse=True, overwrite=True).ravel()
        return image.real if np.isrealobj(x) else image

    def apply(x: Array) -> Array:
        image = in_waves(x, lambda waves: waves * kinetic.eigenvalues) + potential * x
        return image if coupling is None else image + coupling @ x

    def precondition(x: Array, energy: float, shift: float) -> tuple[Array, float]:
        """And the size of x, without the rounding that a high potential magnifies."""
        height = np.maximum(potential - energy, 0)
        damping = (1 + height / shift) ** -0.5
        smooth = in_waves(
            damped := damping * x, lambda waves: waves / (kinetic.eigenvalues + shift)
        )
        # Where V dwarfs T, its own inverse is the better guess.
        return damping * smooth + x / (height + largest), float(np.linalg.norm(damped))

    direction = precondition(start, potential.min(), largest)[0]
    kept = np.empty((0, len(start)))
    for size in range(_BASIS, _LARGEST_BASIS):
        basis, images = np.empty((2, size, len(start)), start.dtype)
        projected = np.zeros((size, size), start.dtype)
        for j in range(size):
            basis[j] = unit(kept[j] if j < len(kept) else direction, found, basis[:j])
            images[j] = apply(basis[j])
            projected[j, : j + 1] = basis[: j + 1] @ images[j].conj()
            if j + 1 < len(kept):
                continue
            energies, weights = np.linalg.eigh(projected[: j + 1, : j + 1])
            energy, vector = energies[0], weights[:, 0] @ basis[: j + 1]
            residual = weights[:, 0] @ images[: j + 1] - energy * vector
            for rows in (found, basis[: j + 1]):  # What lies along the basis is rounding.
                residual -= (rows @ residual.conj()).conj() @ rows
            motion = energy - potential @ np.abs(vector) ** 2
            if coupling is not None:
                motion -= np.vdot(vector, coupling @ vector).real
            motion = max(motion, 0) + least
            direction, length = precondition(residual, energy, motion)
            if length <= _RESIDUAL * (largest + strongest + abs(energy)):
                return unit(vector, found)
        kept = weights[:, : size // 2].T @ basis
    raise ValueError(
        f"level {len(found)} did not converge on this spectral grid; soften the potential's "
        "extremes, or use finite differences"
    )
