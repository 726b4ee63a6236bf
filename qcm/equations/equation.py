"""What step control may know of the equation that it solves.

Every model is lowered to the linear equation x' = −iH(t)x, with H(t) = Σ gⱼ(t)·Hⱼ + F(t). The fixed
matrices Hⱼ are the *operators*, and their real coefficients gⱼ are the *weights*. F is the sum of
the terms that are given as functions t → matrix, and most models have none. H need not be
Hermitian: for an open system, x is the density matrix and H is i times the Liouvillian.

An equation with `Kicks` has no weights, and asking for them is an error. It is the equation
`between_kicks` together with the schedule `kicks`.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.base import Slope, Traits
from qcm.coefficients.kicks import between_kicks
from qcm.coefficients.parameter import Parameter, replaced
from qcm.equations.growth import Growth
from qcm.equations.kicks import Schedule
from qcm.equations.terms import Change, Term, Varying
from qcm.linalg.matrices.norms import frobenius
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.products.liouvillian import Liouvillians
from qcm.linalg.products.matrix_free import MatrixFreeOperators

T = TypeVar("T")
_KEPT = 8  # restrictions of one equation, for states with different nonzero rows

Variations = Callable[["Equation", Array], Array]


class Equation(ABC):
    """An equation is never changed. The methods that start with `with_` return a new one."""

    dim: int  # the length of x
    levels: int  # the size of the Hamiltonian, which for a density matrix is √dim
    operators: Operators
    real_channels: int  # The operators after these stand for imaginary parts of coefficients.
    labels: list[str]  # for messages: the terms behind each row of `signals`
    traits: Traits  # of all the coefficients together
    varying: list[Varying]  # the terms of F
    factor: complex  # which turns the model's terms into H, such as 1/ħ
    conserved: bool  # whether some quadratic form of x is constant
    hermitian: bool  # whether that form is the squared norm

    contractive = False  # whether the flow is known never to amplify, whatever its matrices suggest
    is_restarted = False  # whether many runs of any lengths may follow, as in a solver of QuTiP
    whole_dim = 0  # the length of x in the whole space, if this is `restricted`
    _members: Array | None = None  # the operators that are not zero there, unless that is all
    slack = 0.0  # If some terms approximate F on one span of time, this is their distance from it.
    points: tuple[int, ...] = ()  # (n,) if the parameters have n values each, as in a sweep
    variations: Variations | None = None  # further signals, which the steps of a gradient resolve

    @property
    @abstractmethod
    def moving(self) -> list[Term]:
        """The terms whose coefficients are not plain numbers."""

    @property
    @abstractmethod
    def term_lists(self) -> list[Sequence[Term | Varying]]:
        """The terms of H and then, for an open system, those of its jumps."""

    @property
    @abstractmethod
    def may_gain_unseen(self) -> bool:
        """Whether F can change the norm."""

    @abstractmethod
    def _all_weights(self, t: Array) -> Array:
        """Return `weights`, with those of the operators that `restricted` has left out."""

    @abstractmethod
    def samples(self, t: Array) -> Operators:
        """Return F at each time, as one family of matrices."""

    @abstractmethod
    def elements(self, t: Array) -> Array:
        """Return the real and imaginary parts of a generic matrix element of each term of F."""

    @abstractmethod
    def bandwidth(self, t: Array) -> Array:
        """Return the highest angular frequency that a coefficient declares around each time."""

    @abstractmethod
    def _all_slopes(self, t: Array) -> Iterator[tuple[int, Slope]]:
        """Yield `slopes` likewise."""

    @abstractmethod
    def _restricted(self, seeds: Array) -> tuple["Equation", Array | None]:
        """Return `restricted`, for a state whose nonzero rows are `seeds`."""

    @abstractmethod
    def check_slopes(self, t: Array) -> None:
        """Refuse a parameter that cannot change unless H stops being Hermitian."""

    @abstractmethod
    def with_terms(self, terms: Sequence[Term], slack: float) -> "Equation":
        """Put these in the place of F, from which they differ by `slack` in the Frobenius norm."""

    @abstractmethod
    def with_coefficients(self, change: Change, points: int = 0, checked: bool = True) -> Self:
        """Apply `change` to every coefficient, and keep the operators with their analysis.

        With `points`, the coefficients have a row of values for each point of a sweep, and only
        `weights` may be used. Unless `checked`, the sum of the terms need not be Hermitian.
        """

    def weights(self, t: Array) -> Array:
        """Return g as (operators, times), or as (operators, points, times) in a sweep."""
        return (
            self._all_weights(t) if self._members is None else self._all_weights(t)[self._members]
        )

    def slopes(self, t: Array) -> Iterator[tuple[int, Slope]]:
        """Yield pairs of j and a real term of the derivative of gⱼ by the parameters."""
        if self.traits.kicks:
            return self.between_kicks.slopes(t)
        if self._members is None:
            return self._all_slopes(t)
        place = {member: j for j, member in enumerate(self._members.tolist())}
        return ((place[k], slope) for k, slope in self._all_slopes(t) if k in place)

    @property
    def kicks(self) -> Schedule:
        """The times and the weights of the kicks, if `traits` has any."""
        return self.kept(Schedule, None, lambda: Schedule(self), 1)

    @property
    def between_kicks(self) -> "Equation":
        """The equation without its kicks. It has the same operators."""
        if not self.traits.kicks:
            return self
        _ = self.kicks  # It refuses a kick in a jump.
        return self.kept("between kicks", None, lambda: self.with_coefficients(between_kicks), 1)

    def restricted(self, x: Array) -> tuple["Equation", Array | None]:
        """Return the equation on the rows that x can reach, and those rows; or itself and None.

        It is exact whatever the coefficients do, since it looks only at the patterns of the
        operators. A function H may connect anything.
        """
        is_seed = x[0] != 0 if len(x) == 1 else x.any(axis=0)
        if self.varying or self.is_spectral or not 0 < np.count_nonzero(is_seed) < self.dim:
            return self, None
        return self.kept(
            "restricted",
            is_seed.tobytes(),
            lambda: self._restricted(np.flatnonzero(is_seed)),
            _KEPT,
        )

    def with_entries(self, x: Array, most: int) -> tuple["Equation | None", Array | None]:
        """As `restricted`, but with formed matrices; None if they would exceed `most` rows."""
        return None if self.is_spectral or self.dim > most else self, None

    def _on(self, operators: Operators, keeps_all: bool = False) -> Self:
        """Return a copy with these operators, which are its own on fewer rows. Some may be zero."""
        twin = self._twin()
        vars(twin).pop("growth", None)
        vars(twin).pop("complex_in_a", None)
        twin.dim, twin.operators = operators.dim, operators
        twin.whole_dim = self.whole_dim or self.dim
        members = np.bincount(operators.term, minlength=operators.count).nonzero()[0]
        if not keeps_all and len(members) < operators.count:
            twin.operators = operators.some(tuple(members.tolist()))
            twin._members, twin.labels = members, [self.labels[j] for j in members]
            twin.real_channels = int(members.searchsorted(self.real_channels))
        return twin

    def traced(self, first: float, last: float) -> "Equation":
        """Return an equation that is the same between these times, and may have fewer functions."""
        return self

    def with_parameters(self, parameters: Mapping[str, Parameter], points: int = 0) -> Self:
        return self.with_coefficients(lambda f: replaced(f, parameters, not points), points)

    def with_variations(self, variations: Variations | None) -> Self:
        """For a gradient. It keeps the operators whose weight is zero: their slope need not be."""
        if variations is None:
            return self
        twin = self._twin()
        twin.variations = variations
        traits = (term.coefficient._traits() for term in self.moving)
        if any(each.parameters and not each.real for each in traits):
            twin.real_channels = self.operators.count
        return twin

    def _twin(self) -> Self:
        """Return a shallow copy, without what was derived from the coefficients."""
        twin = copy.copy(self)
        vars(twin).pop("prepared", None)
        vars(twin).pop("is_constant", None)
        return twin

    @cached_property
    def prepared(self) -> dict[Hashable, Any]:
        """What runs have derived from this equation alone, for later runs to use again."""
        return {}

    def kept(self, kind: Hashable, key: Hashable, build: Callable[[], T], most: int) -> T:
        """Return what `build` gives, and keep it among the latest `most` things of its kind."""
        latest = self.prepared.setdefault(kind, {})
        if (found := latest.get(key)) is None:
            for old in list(latest)[::-1][most - 1 :]:
                latest.pop(old, None)  # Another thread may have been quicker.
            found = latest[key] = build()
        return found

    @cached_property
    def growth(self) -> Growth:
        known = self.hermitian, self.contractive, self.conserved, self.may_gain_unseen
        return Growth(self.operators, *known)

    @cached_property
    def is_constant(self) -> bool:
        """Whether all the coefficients declare that they are."""
        traits = self.traits
        if self.varying or traits.opaque or traits.degree or len(traits.jumps) or len(traits.peaks):
            return False
        if traits.kicks:
            return False
        return not self.moving or bool(self.bandwidth(np.zeros(1))[0] <= 0)

    @property
    def is_matrix_free(self) -> bool:
        """Whether this is a Lindblad equation whose superoperator is formed only on demand."""
        return isinstance(self.operators, Liouvillians)

    @property
    def is_spectral(self) -> bool:
        """Whether the kinetic energy is applied by Fourier transform, and has no matrix."""
        return isinstance(self.operators, MatrixFreeOperators)

    @property
    def needs_blas(self) -> bool:
        """Whether the steps spend their time in libraries that have threads of their own."""
        return self.is_spectral or self.operators.is_dense

    def energy_spread(self, family: Exponentials, weights: Array, x: Array) -> float:
        """Return the standard deviation of the energy of x, from which a first step is guessed."""
        moved = family.operators.apply(weights, float(weights @ family.survey(x)[0]), x)
        return float(frobenius(moved)) / (float(frobenius(x)) or 1)

    @property
    def may_have_far_levels(self) -> bool:
        """Whether steps must follow the phase of far levels, and a solve can single those out."""
        return not self.is_spectral

    def signals(self, t: Array) -> Array:
        """Return all that depends on time, in units of H: one row for each of `labels`."""
        scaled = self.weights(t) * self.operators.norms[:, None]
        return np.concatenate([scaled, self.elements(t)]) if self.varying else scaled

    def check(self, t: Array) -> None:
        """Raise what stepping through these times would raise."""
        self.between_kicks.weights(t)
        if self.varying:
            self.samples(t)

    @cached_property
    def complex_in_a(self) -> Array:
        """The operators that would make A = −iH complex."""
        return np.unique(self.operators.term[self.operators.value.real != 0])

    def is_real(self, t: Array) -> bool:
        """Return whether A = −iH is real at these times, and in the kicks between them."""
        if self.traits.kicks:
            weights = self.kicks.weights(self.kicks.between(t.min(), t.max()))
            return not weights[:, self.complex_in_a].any() and self.between_kicks.is_real(t)
        return not self.weights(t)[self.complex_in_a].any() and not (
            self.varying and self.samples(t).value.real.any()
        )
