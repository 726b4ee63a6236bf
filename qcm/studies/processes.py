"""Gates under loss: which operators must move for a process fidelity, and how it is read off them.

A Lindblad flow Φ is known on the subspace with the basis vᵢ once it is known on each |vᵢ⟩⟨vⱼ|.
Since Φ(X†) = Φ(X)†, those with i ≤ j are enough. They are the columns of one run of the `Liouville`
model.
"""

import math

import numpy as np

from qcm.arrays import Array, require_memory

_BYTES = 400.0  # for each entry of each operator: the stages of a step, and the adjoint


def dyads(kets: Array) -> Array:
    """Return |vᵢ⟩⟨vⱼ| for i ≤ j, one in each row with its columns stacked. `kets` is (n, dim)."""
    left, right = np.triu_indices(len(kets))
    what = f"a gate on {len(kets)} of {kets.shape[1]} levels under loss"
    require_memory(_BYTES * len(left) * kets.shape[1] ** 2, what, "use fewer levels or columns")
    return (kets[right, :, None].conj() * kets[left, None, :]).reshape(len(left), -1)


def basis_size(count: int) -> int:
    """Return the number of kets that have so many `dyads`."""
    return math.isqrt(2 * count)


def fidelity_form(targets: Array) -> Array:
    """Return the g for which Re⟨g, x⟩ is Σ ⟨wᵢ|Φ(|vᵢ⟩⟨vⱼ|)|wⱼ⟩/n², if x holds the moved dyads."""
    left, right = np.triu_indices(len(targets))
    return dyads(targets) * np.where(left == right, 1, 2)[:, None] / len(targets) ** 2


def mean_form(operator: Array, size: int) -> Array:
    """Return the g for which Re⟨g, x⟩ is the mean of tr(operator·Φ(|vᵢ⟩⟨vᵢ|)) over `size` kets."""
    left, right = np.triu_indices(size)
    return np.outer(left == right, operator.ravel("F")) / size
