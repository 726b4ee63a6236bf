"""The terms of the global error, and the one function that every driver reports them through.

A fast path that adds up its own error can forget a term, and then break `tol` in silence. So
`account` has no defaults: a driver must say what each source contributes, if only that it is zero.
All errors are relative to the first state of the run. docs/error-model.md derives them.
"""

import operator
from typing import Any, NamedTuple, TypeAlias

from qcm.arrays import EPS

Amount: TypeAlias = Any  # a float, or an array with one for each point of a sweep


class ErrorTerms(NamedTuple):
    truncation: Amount = 0.0  # from the finite step, and from fitting a function H by polynomials
    unresolved: Amount = 0.0  # in levels whose phase the steps lose
    rounding: Amount = 0.0  # of the numbers
    clock: Amount = 0.0  # from rounding the times
    noise: Amount = 0.0  # in the coefficients
    singularity: Amount = 0.0  # of a coefficient, within rounding of which no step can come

    @property
    def total(self) -> Amount:
        return sum(self)

    @property
    def floor(self) -> Amount:
        """The part that shorter steps would not reduce."""
        return self.rounding + self.clock + self.noise + self.singularity

    def plus(self, other: "ErrorTerms") -> "ErrorTerms":
        return ErrorTerms(*map(operator.add, self, other))

    def times(self, factor: Amount) -> "ErrorTerms":
        return ErrorTerms(*[factor * term for term in self])

    def largest(self) -> str:
        """Return the name of the largest term. The unresolved part counts as truncation."""
        sizes = self._asdict()
        sizes["truncation"] += sizes.pop("unresolved")
        return max(sizes, key=sizes.__getitem__)


NO_ERROR = ErrorTerms()


def account(
    *,
    truncation: Amount,
    unresolved: Amount,
    roundings: Amount,
    latest: float,
    variation: Amount,
    inherited: ErrorTerms,
    amplification: Amount,
) -> ErrorTerms:
    """Return the error that some steps add.

    Args:
        truncation, unresolved: the method's own estimates.
        roundings: in units of ε. Each map counts about 1, and so does each radian of phase.
        latest: the largest |t|. A time is off by ε·latest once it is rounded.
        variation: how much H changes over the steps, which turns that slip into an error.
        inherited: the errors of what the steps are built from. Those are the coefficients, whose
            scan finds noise and singularities, or a propagator that is used many times.
        amplification: the factor by which the flow can raise these errors before the run ends.
    """
    return ErrorTerms(
        amplification * (truncation + inherited.truncation),
        amplification * (unresolved + inherited.unresolved),
        amplification * (EPS * roundings + inherited.rounding),
        amplification * (EPS * latest * variation + inherited.clock),
        amplification * inherited.noise,
        amplification * inherited.singularity,
    )
