"""Instantaneous kicks, and how a coefficient that holds them is taken apart.

A kick has no value at any time, so evaluating one is an error. Code that does not know of kicks
therefore fails, and cannot leave them out unnoticed. `between_kicks` and `at_kicks` give the two
ordinary coefficients that together describe f(t) + Σ sₖ·δ(t − tₖ).
"""

from collections.abc import Iterator
from typing import Annotated, Any, NoReturn, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from qcm.arrays import Array, distinct, vector
from qcm.coefficients.base import Coefficient, Conjugate, Constant, Product, Slope, Sum, Traits
from qcm.coefficients.fields import scalar
from qcm.coefficients.parameter import Parameter, among, present
from qcm.coefficients.tables import Piecewise

# This is no `Constant`, since an equation sums its constant terms into one operator.
ZERO = Sum((Constant(0.0),))


def _listed(value: object, name: str) -> list[Any] | Array:
    """Return numbers as a list or an array, with text such as "pi/2" read as a number."""
    if isinstance(value, np.ndarray):
        return np.atleast_1d(value)
    items = list(value) if isinstance(value, list | tuple | range) else [value]
    if any(isinstance(item, Coefficient) for item in items):
        raise ValueError(_NO_COEFFICIENTS[name])
    return [scalar(item) if isinstance(item, str) else item for item in items]


_NO_COEFFICIENTS = {
    "times": "a parameter cannot set the time of a kick; to vary a delay, multiply the other "
    "terms of H by the parameter, or sweep a function that builds the model",
    "strengths": "expected numbers, or one Parameter for all of them; to scale the kicks by a "
    "function f of time, write f * Kicks(...)",
}


def _read_times(value: object) -> Array:
    times = vector(_listed(value, "times"), "times", real=True)
    if not len(times) or (np.diff(times) <= 0).any():
        raise ValueError("expected at least one time, and strictly rising times")
    return times


def _read_strengths(value: Any) -> Any:
    if isinstance(value, Parameter):
        return value
    strengths = vector(_listed(value, "strengths"), "strengths")
    return strengths if np.ndim(value) else strengths.item()


class Kicks(Coefficient):
    """Σ sₖ·δ(t − tₖ). As the coefficient of H, it applies exp(−i·sₖ·H/ħ) at each time tₖ.

    The state at tₖ is the one after the kick. So a run from tₖ to later times leaves that kick out,
    and a run to earlier times undoes it. Kicks at one time make one exponential of their sum.

    Args:
        times: rising times, or one time.
        strengths: a number for all the kicks, or one for each. Either may be a `Parameter`.
    """

    times: Annotated[Any, PlainValidator(_read_times)]
    strengths: Annotated[Any, PlainValidator(_read_strengths)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (shape := np.shape(present(self.strengths))) not in ((), self.times.shape):
            raise ValueError(
                f"strengths: expected one number, or {len(self.times)} like the times, "
                f"got {shape[0]}"
            )
        return self

    def _values(self, t: Array) -> NoReturn:
        raise ValueError(
            "Kicks is a sum of delta functions, and has no value at a time. It can be the "
            "coefficient of a term of H in qcm's own solvers, but not part of a jump, a function, "
            "an Expression or a QuTiP object; there, use a narrow pulse such as qcm.Gaussian"
        )

    def _tree(self) -> NoReturn:
        self._values(self.times)

    def _traits(self) -> Traits:
        real = np.isrealobj(present(self.strengths))
        return Traits(real, parameters=among(self.strengths), kicks=(self.times,))


class _OnlyAt(Coefficient):
    """A coefficient at some times. It is zero at all others, and is not evaluated there."""

    times: Any
    of: Any

    def _spread(self, values: Array, is_own: Array) -> Array:
        spread = np.zeros(len(is_own), values.dtype)
        spread[is_own] = values
        return spread

    def _values(self, t: Array) -> Array:
        is_own = np.isin(t, self.times)
        return self._spread(self.of._values(t[is_own]), is_own) if is_own.any() else 0 * t

    def _slopes(self, t: Array) -> Iterator[Slope]:
        is_own = np.isin(t, self.times)
        for slope in self.of._slopes(t[is_own]) if is_own.any() else ():
            yield slope._replace(factor=self._spread(slope.factor, is_own))

    def _traits(self) -> Traits:
        return self.of._traits()


def between_kicks(coefficient: Coefficient) -> Coefficient:
    """Return the coefficient without its kicks."""
    return _split(coefficient)[0]


def at_kicks(coefficient: Coefficient) -> Coefficient:
    """Return the strength of its kick at each time, which is zero at most. A `Constant` stays."""
    return coefficient if isinstance(coefficient, Constant) else _split(coefficient)[1]


def _split(coefficient: Coefficient) -> tuple[Coefficient, Coefficient]:
    if not (kicks := coefficient._traits().kicks):
        return coefficient, ZERO
    if isinstance(coefficient, Kicks):
        times, strengths = coefficient.times, coefficient.strengths
        if np.ndim(present(strengths)):
            strengths = Piecewise(np.append(times, np.nextafter(times[-1], np.inf)), strengths)
        return ZERO, _OnlyAt(times, Sum((strengths,)))
    if isinstance(coefficient, Conjugate):
        smooth, strengths = _split(coefficient.of)
        return smooth if smooth is ZERO else Conjugate(smooth), Conjugate(strengths)
    if isinstance(coefficient, Sum):
        pairs = zip(*map(_split, coefficient.parts), strict=True)
        smooth_parts, kicked = ([f for f in parts if f is not ZERO] for parts in pairs)
        return Sum(smooth_parts) if smooth_parts else ZERO, Sum(kicked)
    if isinstance(coefficient, Product):
        kicked = [part for part in coefficient.parts if part._traits().kicks]
        if len(kicked) == 1:
            rest = [part for part in coefficient.parts if part is not kicked[0]]
            smooth, strengths = _split(kicked[0])
            scaled = _OnlyAt(distinct(*kicks), Product((strengths, *rest)))
            return smooth if smooth is ZERO else Product((smooth, *rest)), scaled
    raise ValueError(
        "Kicks can be added, conjugated and multiplied by other coefficients, but a product, a "
        "power or any other function of delta functions has no meaning; change the strengths"
    )
