"""Single exponentials exp(−iK), for kicks and for the free motion between them.

A kicked system applies the same few exponentials again and again, each just once at a time. So each
is prepared as a function that does as little as possible in Python: a product with phases where K
is diagonal or can be made so, and otherwise a series.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from qcm.arrays import Array
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.products.liouvillian import Liouvillians
from qcm.linalg.products.matrix_free import SpectralOperators
from qcm.linalg.transforms.spectral import Spectral

# A map returns the new state, and its rounding in units of ε. It leaves its argument as it is.
Map = Callable[[Array], tuple[Array, float]]
Transform = Callable[[Array], Array]

_DIAGONALISED_UP_TO = 64  # rows: beyond this, a series is cheaper unless it is used very often
_EIGENVALUE_ERROR = 4  # in units of ε·‖K‖
_MEASURED_FROM = 100  # radians: a larger phase counts as rounding only as far as the state has it
_KEPT_ENTRIES = 2**21  # of the phases that are kept for further use: 32 MB
_MOST_KEPT = 256  # exponentials
_ONCE = np.ones(1, np.intp)


class Eigenphases:
    """The exponentials of all multiples of one K, from its levels and the way into its basis.

    `level_error` is the error of the levels in units of ε, and `size` is the norm of the states.
    """

    def __init__(
        self,
        levels: Array,
        size: float,
        transforms: tuple[Transform, Transform] | None = None,
        level_error: float = 0.0,
    ) -> None:
        self._levels, self._size, self._transforms = levels, size, transforms
        self.level_error, self._highest = level_error, float(np.abs(levels).max())
        self._roundings = 2 + (2 * math.log2(len(levels)) if transforms else 0)

    def __call__(self, scale: float) -> Map:
        with np.errstate(over="ignore"):
            phases = np.exp(-1j * scale * self._levels)
        is_measured = abs(scale) * self._highest > _MEASURED_FROM
        sizes, transforms = np.abs(self._levels) * (scale / self._size) + 0j, self._transforms
        least = self._roundings + abs(scale) * (
            self.level_error + self._highest * (not is_measured)
        )

        def apply(x: Array) -> tuple[Array, float]:
            y, roundings = transforms[0](x) if transforms else x, least
            if is_measured:
                weighted = y * sizes
                roundings += 2 * math.sqrt(np.vdot(weighted, weighted).real)
            y = y * phases
            return transforms[1](y) if transforms else y, roundings

        return apply


def eigenphases(operators: Operators, weights: Array, size: float) -> Eigenphases | None:
    """Return the exponentials of Σ wⱼHⱼ if that is cheap to diagonalise, and otherwise None."""
    if type(operators) is SpectralOperators:
        potential = weights @ operators.diagonals
        if (potential != potential[0]).any():
            return None
        levels = weights[0] * operators.kinetic.eigenvalues + potential[0]
        return Eigenphases(levels, size, _transforms(operators.kinetic))
    if type(operators) is not Operators:  # It has no stored entries.
        return None
    values = weights[operators.term] * operators.value
    if not values[operators.row != operators.col].any():
        levels = np.zeros(operators.dim, complex)
        np.add.at(levels, operators.row, values)
        return Eigenphases(levels, size)
    if operators.dim > _DIAGONALISED_UP_TO:
        return None
    if not np.array_equal(matrix := operators.dense(weights), matrix.conj().T):
        return None
    levels, vectors = np.linalg.eigh(matrix)
    into, back = vectors.conj(), np.ascontiguousarray(vectors.T)
    error = _EIGENVALUE_ERROR * float(np.abs(levels).max())
    return Eigenphases(levels, size, (lambda x: x @ into, lambda y: y @ back), error)


def _transforms(kinetic: Spectral) -> tuple[Transform, Transform]:
    """On a ring, the transform for one axis takes much less time in Python than the general one."""
    from scipy import fft

    if kinetic.periodic == (True,) and len(kinetic.values[0]) == kinetic.shape[0]:
        return partial(fft.fft, norm="ortho"), partial(fft.ifft, norm="ortho", overwrite_x=True)
    return kinetic.transform, partial(kinetic.transform, inverse=True, overwrite=True)


class KickMaps:
    """`of(weights)` gives the map exp(−iΣ wⱼHⱼ), for states of the norm `size`.

    The kinetic energy of a spectral grid must have no weight. A ρ is multiplied from both sides, so
    that no superoperator is formed.
    """

    def __init__(self, operators: Operators, size: float) -> None:
        self._is_open = isinstance(operators, Liouvillians)
        self._operators = (
            operators.hamiltonians if isinstance(operators, Liouvillians) else operators
        )
        self._size, most = size, most_kept(self._operators.dim)
        self._along = lru_cache(most)(self._multiples_of)
        self.of = lru_cache(most)(self._of)

    def _of(self, weights: tuple[float, ...]) -> Map:
        """Kicks that differ only in strength share one eigenbasis."""
        if not (scale := max(weights, key=abs, default=0.0)):
            return lambda x: (x, 0.0)
        apply = self._along(tuple(weight / scale for weight in weights))(scale)
        return partial(_on_both_sides, apply, self._operators.dim) if self._is_open else apply

    def _multiples_of(self, direction: tuple[float, ...]) -> Callable[[float], Map]:
        members = np.flatnonzero(direction)
        some, weights = stored(self._operators, members.tolist()), np.array(direction)[members]
        return eigenphases(some, weights, self._size) or (
            lambda scale: partial(_by_series, some, scale * weights)
        )


def stored(operators: Operators, members: list[int]) -> Operators:
    """Return the family of these members with stored entries, whatever kind the whole one is."""
    some = operators.some(tuple(members))
    if type(some) is Operators:
        return some
    if stored not in some.analysis:
        some.analysis[stored] = Operators.of(some.matrices(), some.dim, some.hermitian)
    return some.analysis[stored]


def most_kept(dim: int) -> int:
    """Return how many exponentials on so many rows may be kept."""
    return min(max(_KEPT_ENTRIES // dim, 2), _MOST_KEPT)


def _by_series(operators: Operators, weights: Array, x: Array) -> tuple[Array, float]:
    y = Exponentials(operators, len(x)).run(np.ascontiguousarray(x), weights[None], _ONCE, None)[0]
    return y, _EIGENVALUE_ERROR * (1 + float(np.abs(weights) @ operators.norms))


def _on_both_sides(apply: Map, levels: int, x: Array) -> tuple[Array, float]:
    """Return UρU† for each flattened ρ, as (U(Uρ)†)†. The map takes each row v to Uv."""
    shape = len(x), levels, levels
    half, first = apply(x.reshape(shape).mT.reshape(-1, levels))
    whole, second = apply(half.reshape(shape).mT.conj().reshape(-1, levels))
    return whole.conj().reshape(x.shape), first + second
