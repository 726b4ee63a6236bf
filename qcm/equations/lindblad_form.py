"""Recognising Lindblad's form in a superoperator, whose flow is then known not to amplify.

Reorder the entries of ℒρ = Σ AρB† into its Choi matrix C = Σ |A⟩⟩⟨⟨B|. Then ℒ has Lindblad's form
if and only if it keeps the trace, C is Hermitian, and C is positive once the identity has been
taken out of every A and B. What is left of C then is Kossakowski's matrix of rates. All three are
linear in ℒ, so they are worked out once for each operator, and checked for the weights at every
time at which the equation is evaluated.
"""

import math
from collections.abc import Sequence

import numpy as np

from qcm.arrays import Array
from qcm.equations.conservation import NotHermitianError
from qcm.equations.system import System
from qcm.equations.terms import Term, Varying
from qcm.linalg.matrices.operators import Operators

_ROUNDING = 1e-13  # of the largest entry: a flaw this small amplifies nothing that matters
_MOST_ENTRIES = 2**21  # of the Choi matrices, beyond which the search would cost too much
_MOST_ROWS, _MOST_RATES = 256, 16  # of a Kossakowski matrix that varies, and of its range


class NotLindbladError(NotHermitianError):
    """The superoperator has left Lindblad's form. As with loss in H, the run must start again."""


def _is_positive(matrices: Array, slack: Array | float) -> bool:
    size = matrices.shape[-1]
    try:
        np.linalg.cholesky(matrices + np.multiply.outer(size * slack + 1e-300, np.eye(size)))
    except np.linalg.LinAlgError:
        return False
    return True


def _flaws_and_rates(operators: Operators) -> tuple[Array, Array] | None:
    """Return, for each member, the numbers that must cancel, and its Kossakowski matrix."""
    n, count, term = math.isqrt(operators.dim), operators.count, operators.term
    (j, i), (m, k) = np.divmod(operators.row, n), np.divmod(operators.col, n)
    a, b, value = i * n + k, j * n + m, -1j * operators.value
    # Number the entries of A and B: the diagonal, then those of the jumps, then those of H alone.
    kind, in_jump = np.full(n * n, 3), (i != k) & (j != m)
    kind[a] = kind[b] = 2
    kind[a[in_jump]] = kind[b[in_jump]] = 1
    kind[:: n + 1] = 0
    _, columns, rows = np.bincount(kind, minlength=3)[:3].cumsum().tolist()
    if count * rows * columns > _MOST_ENTRIES:
        return None
    place = np.empty(n * n, np.intp)
    place[kind.argsort(kind="stable")] = np.arange(n * n)
    a, b = place[a], place[b]
    # The last column takes the entries that only the other of these two matrices needs.
    choi, adjoint = np.zeros((2, count, rows, columns + 1), complex)
    choi[term, a, np.minimum(b, columns)] = value
    adjoint[term, b, np.minimum(a, columns)] = value.conj()
    choi, traces = choi[..., :-1], np.zeros((count, n * n), complex)
    skew = choi - adjoint[..., :-1]
    np.add.at(traces, (term[i == j], operators.col[i == j]), value[i == j])
    # Subtracting A₀₀·I from each A removes the terms Gρ + ρG†, and keeps the jumps sparse.
    choi[:, :n] -= choi[:, :1].copy()
    choi[..., :n] -= choi[..., :1].copy()
    flaws = np.hstack([part.reshape(count, -1) for part in (skew, traces, choi[:, columns:])])
    rates = choi[:, 1:columns, 1:]
    return flaws[:, flaws.any(axis=0)], (rates + rates.mT.conj()) / 2


class LindbladForm:
    """The conditions on the weights of some operators iℒⱼ, under which their sum has the form."""

    def __init__(self, sizes: Array, flaws: Array, rates: Array) -> None:
        self._slack, self._flaws, self._rates = _ROUNDING * sizes, flaws, rates
        self._each_is_positive = _is_positive(rates, self._slack)
        self._dissipates = rates.any(axis=(1, 2))

    @classmethod
    def of(cls, operators: Operators, has_constant: bool) -> "LindbladForm | None":
        """Return None if no weights would do, or if checking them would not be cheap."""
        if operators.dim == 1 or not operators.count or not (parts := _flaws_and_rates(operators)):
            return None
        (flaws, rates), sizes = parts, np.zeros(operators.count)
        np.maximum.at(sizes, operators.term, np.abs(operators.value))
        flaws[np.abs(flaws).max(axis=1, initial=0) <= _ROUNDING * sizes] = 0
        rates[np.abs(rates).max(axis=(1, 2)) <= _ROUNDING * sizes] = 0
        if not flaws.any():
            flaws = np.zeros((0, operators.count))
        elif has_constant and not flaws[1:].any():
            return None
        else:
            flaws = np.asarray(np.linalg.qr(np.hstack([flaws.real, flaws.imag]).T, mode="r"))
        if not rates[int(has_constant) :].any():
            if has_constant and not _is_positive(rates[0], _ROUNDING * sizes[0]):
                return None
            return cls(sizes, flaws, rates[:, :0, :0])
        if rates.shape[1] > _MOST_ROWS:
            return None
        vectors, weights, _ = np.linalg.svd(np.hstack([*rates / sizes[:, None, None]]), False)
        basis = vectors[:, weights > _ROUNDING * weights[0]]
        if basis.shape[1] > _MOST_RATES:
            return None
        return cls(sizes, flaws, basis.conj().T @ rates @ basis)

    @property
    def always_holds(self) -> bool:
        return not (self._flaws.size or self._rates.size)

    def holds(self, weights: Array) -> bool:
        """Return whether the sum has Lindblad's form for each column of weights."""
        if self.always_holds:
            return True
        slack = self._slack @ np.abs(weights)
        if (np.abs(self._flaws @ weights) > slack).any():
            return False
        if self._each_is_positive and (weights[self._dissipates] >= 0).all():
            return True
        return _is_positive(np.tensordot(weights.T, self._rates, 1), slack)


class Superoperator(System):
    """ρ' = ℒρ for ρ with its columns stacked. It is `contractive` while it has Lindblad's form.

    Args:
        trusted: whether the terms that are functions are dissipators by construction.
    """

    def __init__(self, terms: Sequence[Term | Varying], dim: int, trusted: bool = False) -> None:
        super().__init__(terms, dim, factor=1j, conserved=False)
        self._trusted, known, key = trusted, self.operators.analysis, ("form", self.has_constant)
        if key not in known:
            known[key] = LindbladForm.of(self.operators, self.has_constant)
        self._lindblad: LindbladForm | None = known[key] if trusted or not self.varying else None
        self.contractive = self._lindblad is not None

    def _like(self, terms: Sequence[Term | Varying]) -> System:
        return Superoperator(terms, self.dim, self._trusted).with_variations(self.variations)

    def with_terms(self, terms: Sequence[Term], slack: float) -> System:
        """These terms only approximate F, so it is the others that must vouch for the form."""
        is_sure = self._lindblad is not None and self._lindblad.always_holds
        every = [*self._separable, *terms]
        system = System(every, self.dim, factor=1j, conserved=False, contractive=is_sure)
        system.slack = slack
        return system.with_variations(self.variations)

    def _all_weights(self, t: Array) -> Array:
        weights = super()._all_weights(t)
        if self._lindblad and not self._lindblad.holds(weights):
            raise NotLindbladError("the superoperator does not have Lindblad's form at all times")
        return weights
