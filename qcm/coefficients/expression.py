"""Coefficients written as text."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from qcm.arrays import Array
from qcm.coefficients.bandwidth import Features, features_of
from qcm.coefficients.base import Coefficient, Slope, Traits, read_text_as
from qcm.coefficients.derivative import Roles, derivatives, roles
from qcm.coefficients.formula import Formula
from qcm.coefficients.parameter import Parameter, TunableNumber, jump_error, present


@lru_cache(256)
def _formula_of(
    text: str, constants: tuple[tuple[str, complex], ...], variables: tuple[str, ...] = ()
) -> Formula:
    return Formula(text, ("t", *variables), dict(constants))


@lru_cache(256)
def _roles_in(formula: Formula) -> Roles:
    return roles(formula.root)


def traits_of(features: Features, real: bool) -> Traits:
    switches = (features.switches,) if features.switches else ()
    return Traits(real, features.opaque, features.degree, features.jumps, features.peaks, switches)


class Expression(Coefficient):
    """Arithmetic in `t`, such as "a*cos(2*t)/cosh(t)". The text never runs as Python code.

    Args:
        text: numbers, + − * / ** (or ^) %, comparisons (1 or 0), pi, e and named functions.
        params: numbers or `Parameter`s for further names.
    """

    text: str
    params: dict[str, TunableNumber] = Field(default_factory=dict)

    @cached_property
    def _formula(self) -> Formula:
        """In t alone."""
        return _formula_of(self.text, tuple((k, present(v)) for k, v in self.params.items()))

    @cached_property
    def _features(self) -> Features:
        return features_of(self._formula.root)

    @cached_property
    def _tuned(self) -> dict[str, Parameter]:
        params: dict[str, Any] = self.params
        return {key: value for key, value in params.items() if isinstance(value, Parameter)}

    @cached_property
    def _general(self) -> Formula:
        """In t and the parameters."""
        constants = tuple(item for item in self.params.items() if item[0] not in self._tuned)
        return _formula_of(self.text, constants, tuple(self._tuned))

    @model_validator(mode="after")
    def _parse(self) -> Self:
        _ = self._formula
        if self._tuned and (keys := _roles_in(self._general).in_jumps):
            name = self._tuned[min(keys)].name
            raise jump_error(f"expression {self.text!r:.80}: the parameter {name!r}")
        return self

    def _arguments(self, t: Array) -> dict[str, Any]:
        return {"t": t, **{key: np.asarray(p.value) for key, p in self._tuned.items()}}

    def _values(self, t: Array) -> Array:
        if self._tuned:
            return self._general(**self._arguments(t)) + np.zeros(len(t))
        formula = self._formula
        return formula(t=t) + 0.0 if formula.used else np.full(len(t), formula())

    def _slopes(self, t: Array) -> Iterator[Slope]:
        if self._tuned:
            for key, slope in derivatives(self._general.root, self._arguments(t)).items():
                yield Slope(self._tuned[key].name, slope + np.zeros(len(t)))

    def _traits(self) -> Traits:
        traits = traits_of(self._features, real=not self._formula.is_complex)
        if not self._tuned:
            return traits
        shaping = tuple(self._tuned[key] for key in sorted(_roles_in(self._general).shaping))
        used = tuple(p for key, p in self._tuned.items() if key in self._general.used)
        return traits._replace(parameters=used, shaping=shaping)

    def _bandwidth(self, t: Array) -> Array | float:
        return self._features.bandwidth(t)


read_text_as(Expression)
