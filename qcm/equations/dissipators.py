"""One jump of a Lindblad equation, as fixed dissipators with real weights.

The dissipator of L is D[L]ρ = LρL† − ½{L†L, ρ}. For L = g(t)·A and the rate γ(t), it is just
γ|g|²·D[A]. A sum L = gA + hB also has cross terms between A and B. As with any quadratic form,
those can be written as differences of squares. With c = g·h̄,

    D[gA + hB] = |g|²·D[A] + |h|²·D[B] + Re c·(D[A + B] − D[A] − D[B])
                                       − Im c·(D[A + iB] − D[A] − D[B]).

So the solvers need to know only dissipators of fixed matrices. Some of the weights are negative,
but together they still make a flow that does not amplify, unless γ itself is negative.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qcm.arrays import Array, SparseArray
from qcm.coefficients.base import Constant, Slope, Traits, merge_traits
from qcm.coefficients.parameter import Parameter
from qcm.equations.terms import ONE, Change, Term

_ROUNDING = 1e-12  # of a rate: a smaller imaginary part is what a product such as g·ḡ may leave


class Jump(NamedTuple):
    """The jump operator L(t), which is the sum of the terms, and its rate if one was given.

    The rate is held as a term too, whose matrix is the identity.
    """

    label: str
    terms: Sequence[Term]
    rate: Term | None = None

    @property
    def parts(self) -> list[Term]:
        """All that has a coefficient: the terms, and then any rate."""
        return [*self.terms, self.rate] if self.rate else [*self.terms]

    def with_parts(self, parts: Iterator[Term]) -> "Jump":
        """Return a jump of the same form, which takes as many of these parts as it has now."""
        return Jump(self.label, [next(parts) for _ in self.terms], self.rate and next(parts))

    def changed(self, change: Change) -> "Jump":
        return self.with_parts(part.changed(change) for part in self.parts)

    @property
    def may_be_negative(self) -> bool:
        """Whether the rate may be, at any time and for any allowed values of the parameters."""
        match self.rate and self.rate.coefficient:
            case None:
                return False
            case Constant(value=value):
                return bool(value.imag or value.real < 0)
            case Parameter(lower=lower):
                return lower is None or lower < 0
        return True

    def rates(self, t: Array) -> Array:
        """Return the rate at these times. A complex one is refused."""
        if self.rate is None:
            return np.ones(len(t))
        values = self.rate.values(t)
        if np.iscomplexobj(values) and (faults := abs(values.imag) > _ROUNDING * abs(values)).any():
            k = int(faults.argmax())
            raise ValueError(
                f"{self.rate.label}: expected a real rate, got {values.flat[k]:.6g} at "
                f"t = {t[k % len(t)]:.12g}; an imaginary part belongs in H"
            )
        return values.real

    def simplified(self) -> "Jump":
        """Return it with all its constant terms as one, and without those whose matrix is zero."""
        terms = self.terms
        if len(fixed := [term for term in terms if _is_fixed(term)]) > 1:
            total = _summed([term.coefficient(0) * term.matrix for term in fixed])
            terms = [Term(self.label, total, ONE), *(t for t in terms if not _is_fixed(t))]
        return Jump(self.label, [term for term in terms if term.matrix.nnz], self.rate)

    def as_matrix(self) -> SparseArray | None:
        """For a `simplified` jump, return √γ·L if that is one constant matrix."""
        if not all(map(_is_fixed, self.parts)) or self.may_be_negative:
            return None
        ((_, matrix, amplitude),) = self.terms
        assert isinstance(amplitude, Constant)
        size = abs(amplitude.value) * (math.sqrt(self.rate.coefficient(0)) if self.rate else 1)
        return matrix if size == 1 else size * matrix


def _is_fixed(term: Term) -> bool:
    return isinstance(term.coefficient, Constant)


def _summed(matrices: Sequence[SparseArray]) -> SparseArray:
    total = sparse.csr_array(reduce(add, matrices))
    total.sum_duplicates()
    total.eliminate_zeros()
    return total


class Dissipator:
    """γ(t)·D[L(t)] for one jump, as Σ wₘ(t)·D[Mₘ] with the fixed `matrices` M."""

    def __init__(self, jump: Jump) -> None:
        self.jump, terms = jump, jump.terms
        self._sizes, self.matrices = [1.0], [terms[0].matrix]
        self._pairs: list[tuple[int, int, complex]] = []  # j, k and z, for the matrix Aⱼ + zAₖ
        if len(terms) == 1:
            return
        # The differences would lose the smaller of two matrices, so all are scaled to one size.
        self._sizes = [2.0 ** math.frexp(abs(term.matrix.data).max())[1] for term in terms]
        scaled = [term.matrix / size for term, size in zip(terms, self._sizes, strict=True)]
        is_real = [term.coefficient._traits().real for term in terms]
        for j, k in combinations(range(len(terms)), 2):
            self._pairs += [(j, k, 1)] if is_real[j] and is_real[k] else [(j, k, 1), (j, k, 1j)]
        self.matrices = scaled + [_summed([scaled[j], z * scaled[k]]) for j, k, z in self._pairs]

    def changed(self, change: Change) -> "Dissipator":
        twin = copy.copy(self)
        twin.jump = self.jump.changed(change)
        return twin

    @property
    def moving(self) -> list[Term]:
        return [part for part in self.jump.parts if not _is_fixed(part)]

    @property
    def label(self) -> str:
        """What a message should name if the weights are at fault."""
        rate = self.jump.rate
        if rate is None or _is_fixed(rate):
            return self.jump.label
        is_only_rate = all(map(_is_fixed, self.jump.terms))
        return rate.label if is_only_rate else f"{self.jump.label} or its rate"

    def _amplitudes(self, t: Array) -> list[Array]:
        return [size * g.values(t) for size, g in zip(self._sizes, self.jump.terms, strict=True)]

    def _bilinear(self, a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        """Return the symmetric bilinear form whose value at b = a is the weights at the rate 1."""
        weights = [(x * y.conj()).real for x, y in zip(a, b, strict=True)]
        for j, k, z in self._pairs:
            weights.append(cross := (z / 2 * (a[j] * b[k].conj() + b[j] * a[k].conj())).real)
            weights[j], weights[k] = weights[j] - cross, weights[k] - cross
        return weights

    def weights(self, t: Array) -> list[Array]:
        """Return the values of each wₘ."""
        amplitudes = self._amplitudes(t)
        weights = self._bilinear(amplitudes, amplitudes)
        if self.jump.rate is None:
            return weights
        rates = self.jump.rates(t)
        return [rates * weight for weight in weights]

    def slopes(self, t: Array) -> Iterator[tuple[int, Slope]]:
        """Yield pairs of m and a term of the derivative of wₘ by the parameters."""
        amplitudes, rates = self._amplitudes(t), self.jump.rates(t)
        for slope in self.jump.rate.slopes(t) if self.jump.rate else ():
            for m, weight in enumerate(self._bilinear(amplitudes, amplitudes)):
                yield m, slope._replace(factor=slope.factor.real * weight)
        for j, term in enumerate(self.jump.terms):
            for slope in term.slopes(t):
                changes = [np.zeros(len(t))] * len(amplitudes)
                changes[j] = self._sizes[j] * slope.factor
                for m, change in enumerate(self._bilinear(amplitudes, changes)):
                    yield m, slope._replace(factor=2 * rates * change)

    def traits(self) -> Traits:
        amplitude = merge_traits(term.coefficient._traits() for term in self.jump.terms)
        if self.jump.rate is None:
            return amplitude._replace(degree=2 * amplitude.degree)
        rate = self.jump.rate.coefficient._traits()
        return merge_traits([amplitude, rate])._replace(degree=2 * amplitude.degree + rate.degree)

    def bandwidth(self, t: Array) -> Array | float:
        amplitude = reduce(np.maximum, (term.coefficient._bandwidth(t) for term in self.jump.terms))
        return 2 * amplitude + (self.jump.rate.coefficient._bandwidth(t) if self.jump.rate else 0)
