"""The equation of a model whose state is a vector, lowered from the model's terms."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from operator import add
from typing import Any, Self

import numpy as np
from scipy import sparse

from qcm.arrays import Array, SparseArray, distinct
from qcm.coefficients.base import Constant, Slope, merge_traits
from qcm.coefficients.kicks import at_kicks
from qcm.equations.conservation import Conservation
from qcm.equations.equation import Equation
from qcm.equations.lowering import hermitian_part, lower
from qcm.equations.operands import DENSE_UP_TO
from qcm.equations.reach import reachable
from qcm.equations.terms import Change, Term, Varying
from qcm.equations.tracing import traced_equation
from qcm.linalg.matrices.operators import Operators

_WORTH_RESTRICTING = 0.9  # of the rows: with more, the copies in and out cost what is saved


def _is_scalar(matrix: SparseArray) -> bool:
    return not (matrix != matrix[0, 0] * sparse.eye_array(matrix.shape[0])).nnz


class System(Equation):
    """x' = −i·factor·(the sum of the terms)·x.

    A complex coefficient makes two operators, one for its real part and one for its imaginary part.
    These, and the sum of all constant terms, are the *channels*. Those that are not zero are kept.

    Args:
        conserved: whether x*Jx is constant, J being `form`, or I if that is None.
        basis: a change of basis that is its own inverse, if the terms are not in the user's.
    """

    def __init__(
        self,
        terms: Sequence[Term | Varying],
        dim: int,
        *,
        factor: complex = 1.0,
        conserved: bool = True,
        form: SparseArray | None = None,
        basis: Callable[[Array], Array] | None = None,
        contractive: bool = False,
    ) -> None:
        self.contractive = contractive
        self.dim, self.conserved, self.form, self.basis = dim, conserved, form, basis
        self.levels = dim  # the size of H
        self.hermitian = conserved and (form is None or _is_scalar(form))
        self.varying = [term for term in terms if isinstance(term, Varying)]
        self.factor, self._separable = factor, [term for term in terms if isinstance(term, Term)]
        self._terms = [t for t in self._separable if not isinstance(t.coefficient, Constant)]
        self._constants = int(len(self._terms) < len(self._separable))  # They share one channel.
        traits = [term.coefficient._traits() for term in self._terms]
        self.traits = merge_traits([*traits, *(term.traits for term in self.varying)])

        # One channel for the real part of each coefficient, then one for each imaginary part.
        self._complex = [k for k, trait in enumerate(traits) if not trait.real]
        self.operators, self._kept, labels, self._conservation = lower(
            self._separable, self._complex, dim, factor, form, conserved, self.hermitian
        )
        self.real_channels = int(self._kept.searchsorted(self._constants + len(self._terms)))
        self.labels = labels + [term.label for term in self.varying] * 2
        # A fault that no other term could cancel is refused before any time is known.
        check = self._conservation
        if check and self._constants and check.faulty.tolist() == [0] and self._all_separate:
            check.check(np.eye(1 + len(self._terms) + len(self._complex), 1), None)
        self._check_kicks()

    def _check_kicks(self) -> None:
        """Refuse kicks that have no meaning, or whose sum at some time is not Hermitian."""
        if not self.traits.kicks:
            return
        strengths = self.with_coefficients(at_kicks)
        if self._conservation and len(self._conservation.faulty):
            g = strengths._channels(times := distinct(*self.traits.kicks))
            g[: self._constants] = 0
            self._conservation.check(g, times)

    def with_terms(self, terms: Sequence[Term], slack: float) -> "System":
        system = self._like([*self._separable, *terms])
        system.slack = slack
        return system

    def traced(self, first: float, last: float) -> Equation:
        return traced_equation(self, first, last) if self.varying or self.traits.functions else self

    @property
    def term_lists(self) -> list[Sequence[Term | Varying]]:
        return [[*self._separable, *self.varying]]

    def with_term_lists(self, lists: Sequence[Sequence[Term | Varying]]) -> "System":
        system = self._like(lists[0])
        system.slack = self.slack
        return system

    def with_coefficients(self, change: Change, points: int = 0, checked: bool = True) -> Self:
        twin = self._twin()
        twin._conservation = self._conservation if checked else None
        twin._separable = [term.changed(change) for term in self._separable]
        twin._terms = [t for t in twin._separable if not isinstance(t.coefficient, Constant)]
        if points:
            twin.points = (points,)
        else:
            traits = [term.coefficient._traits() for term in twin._terms]
            twin.traits = merge_traits([*traits, *(term.traits for term in self.varying)])
            twin._check_kicks()
        return twin

    @property
    def moving(self) -> list[Term]:
        return self._terms

    @property
    def has_constant(self) -> bool:
        """Whether the first operator is the sum of the constant terms."""
        kept = self._kept if self._members is None else self._kept[self._members]
        return bool(self._constants and len(kept) and kept[0] == 0)

    @property
    def formed(self) -> "System":
        """The same equation, with the kinetic energy of a spectral grid as a matrix."""
        if "formed" not in self.prepared:
            terms = [term._replace(matrix=term.matrix.tocsr()) for term in self._separable]
            self.prepared["formed"] = self._like([*terms, *self.varying])
        return self.prepared["formed"]

    def _like(self, terms: Sequence[Term | Varying]) -> "System":
        return System(
            terms,
            self.dim,
            factor=self.factor,
            conserved=self.conserved,
            form=self.form,
            basis=self.basis,
            contractive=self.contractive,
        ).with_variations(self.variations)

    @cached_property
    def _all_separate(self) -> bool:
        """Whether the condition can be checked on the coefficients alone."""
        return all(term.diagonal for term in self.varying)

    @property
    def may_gain_unseen(self) -> bool:
        return not self.hermitian and not self._all_separate

    def _channels(self, t: Array) -> Array:
        g = np.empty(
            (self._constants + len(self._terms) + len(self._complex), *self.points, len(t))
        )
        g[: self._constants] = 1
        values = [term.values(t) for term in self._terms]
        for k, value in enumerate(values, self._constants):
            g[k] = value.real
        for j, k in enumerate(self._complex, self._constants + len(values)):
            g[j] = values[k].imag
        return g

    def _restricted(self, seeds: Array) -> tuple[Equation, Array | None]:
        operators = self.operators
        rows = reachable(operators.row, operators.col, self.dim, seeds)
        if len(rows) > _WORTH_RESTRICTING * self.dim:
            return self, None
        # Equations that differ only in their coefficients share what the solvers have analysed.
        if (known := operators.analysis.get("on rows")) is None or not np.array_equal(
            known[0], rows
        ):
            known = operators.analysis["on rows"] = rows, operators.on_rows(rows)
        twin = self.kept("on rows", rows.tobytes(), lambda: self._on(known[1]), 2)
        if len(rows) == 2:
            # The closed form for two levels is centred between them, and so must follow their gap
            # even if one is empty. The general solver, which the whole system would have had, need
            # not.
            twin.operators.analysis["pairs"] = None
        return twin, rows

    def _all_weights(self, t: Array) -> Array:
        g = self._channels(t)
        if self._conservation and self._all_separate:
            self._conservation.check(g.reshape(len(g), -1), None if self.points else t, self.slack)
        return g if len(g) == len(self._kept) else g[self._kept]

    def _channel_slopes(self, t: Array) -> Iterator[tuple[int, Slope]]:
        first = self._constants
        imaginary = {k: j for j, k in enumerate(self._complex, first + len(self._terms))}
        for k, term in enumerate(self._terms):
            for slope in term.slopes(t):
                yield first + k, slope._replace(factor=slope.factor.real)
                if k in imaginary:
                    yield imaginary[k], slope._replace(factor=slope.factor.imag)

    def _all_slopes(self, t: Array) -> Iterator[tuple[int, Slope]]:
        members = {channel: j for j, channel in enumerate(self._kept.tolist())}
        return ((members[k], slope) for k, slope in self._channel_slopes(t) if k in members)

    def check_slopes(self, t: Array) -> None:
        if not (self._conservation and len(self._conservation.faulty)):
            return
        if self.traits.kicks:
            kicked = self.kicks.given_times(self.kicks.between(t.min(), t.max()))
            self.with_coefficients(at_kicks).check_slopes(kicked)
            self.between_kicks.check_slopes(t)
            return
        changes: dict[str, Array] = {}
        for k, slope in self._channel_slopes(t):
            if slope.name not in changes:
                changes[slope.name] = np.zeros_like(self._channels(t))
            changes[slope.name][k] += slope.generic(t)
        for name, change in changes.items():
            try:
                self._conservation.check(change, t)
            except ValueError as error:
                raise ValueError(f"once the parameter {name!r} changes, {error}") from None

    def _varying_at(self, t: float) -> list[Any]:
        parts = [self.factor * term.at(t, self.dim) for term in self.varying]
        if self._all_separate:
            return parts
        if self.dim <= DENSE_UP_TO:
            return [part.toarray() if sparse.issparse(part) else part for part in parts]
        return [sparse.csr_array(part) for part in parts]

    def samples(self, t: Array) -> Operators:
        totals = [reduce(add, self._varying_at(time)) for time in t.tolist()]
        if self._all_separate:
            term, row = np.divmod(np.arange(len(t) * self.dim), self.dim)
            return Operators(self.dim, len(t), term, row, row, np.concatenate(totals) + 0j, True)
        if self.conserved:
            labels = [term.label for term in self.varying]
            check = self._conservation or Conservation([], [], self.form)
            for total, g, time in zip(totals, self._channels(t).T, t, strict=True):
                check.check_with(total, labels, g if self._conservation else g[:0], time)
        if self.hermitian:
            totals = [hermitian_part(total) for total in totals]
        if self.dim > DENSE_UP_TO:
            return Operators.of(totals, self.dim, self.hermitian)
        return Operators.of_dense(np.array(totals, complex), self.hermitian)

    @cached_property
    def _probes(self) -> Array:
        rng = np.random.RandomState(0)
        return rng.uniform(0.5, 1, (2, self.dim)) * rng.choice([-1, 1], (2, self.dim))

    def elements(self, t: Array) -> Array:
        left, right = self._probes
        elements = np.array(
            [
                [left @ (part @ right if part.ndim == 2 else part) for part in self._varying_at(s)]
                for s in t.tolist()
            ]
        ).T
        return np.concatenate([elements.real, elements.imag])

    def bandwidth(self, t: Array) -> Array:
        declared = (term.coefficient._bandwidth(t) for term in self._terms)
        return reduce(np.maximum, declared, np.zeros(len(t)))
