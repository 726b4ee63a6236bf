"""Coefficients written as text."""

import operator
from collections.abc import Iterator
from functools import cached_property, lru_cache, reduce
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from qcm.arrays import Array
from qcm.coefficients.bandwidth import Features, features_of, read_features
from qcm.coefficients.base import (
    Coefficient,
    Slope,
    Traits,
    as_coefficient,
    merge_traits,
    read_text_as,
)
from qcm.coefficients.derivative import Roles, Slopes, derivatives, roles
from qcm.coefficients.fields import scalar
from qcm.coefficients.formula import FUNCTIONS, Formula, Node
from qcm.coefficients.parameter import Parameter, jump_error, present

_RESERVED = {"t", *FUNCTIONS}


@lru_cache(256)
def _formula_of(
    text: str,
    constants: tuple[tuple[str, complex], ...],
    variables: tuple[str, ...] = (),
    complex_variables: tuple[str, ...] = (),
) -> Formula:
    return Formula(text, ("t", *variables), dict(constants), complex_variables)


@lru_cache(256)
def _depending_on_time(formula: Formula, keys: tuple[str, ...]) -> Formula:
    """Return the formula with key + 0·t for each key, so that its tree shows what varies."""
    zero = operator.mul, np.float64(0), "t"
    return formula.composed({key: (operator.add, key, zero) for key in keys})


@lru_cache(256)
def _roles_in(formula: Formula) -> Roles:
    return roles(formula.root)


def traits_of(features: Features, real: bool) -> Traits:
    switches = (features.switches,) if features.switches else ()
    return Traits(real, features.opaque, features.degree, features.jumps, features.peaks, switches)


def _read_param(value: object) -> complex | Coefficient:
    """Return a number as a number, also if it is text such as "2*pi", and else a coefficient."""
    is_coefficient = _formula_of(value, ()).used if isinstance(value, str) else callable(value)
    return as_coefficient(value) if is_coefficient else scalar(value)


class Expression(Coefficient):
    """Arithmetic in `t`, such as "a*cos(2*t)/cosh(t)". The text never runs as Python code.

    Args:
        text: numbers, + − * / ** (or ^) %, comparisons (1 or 0), pi, e and named functions.
        params: numbers, `Parameter`s or coefficients for further names. A coefficient stands for
            its value at t, as in `Expression("exp(1j*phi)", {"phi": Piecewise(edges, u)})`.
    """

    text: str
    params: dict[str, Annotated[Any, PlainValidator(_read_param)]] = Field(default_factory=dict)

    @cached_property
    def _tuned(self) -> dict[str, Parameter]:
        return {key: value for key, value in self.params.items() if isinstance(value, Parameter)}

    @cached_property
    def _inner(self) -> dict[str, Coefficient]:
        """The coefficients among the params that the text names, other than plain `Parameter`s."""
        given = self._variables.keys() - self._tuned.keys()
        return {key: self.params[key] for key in sorted(given) if key in self._general.used}

    @cached_property
    def _variables(self) -> dict[str, Coefficient]:
        return {key: value for key, value in self.params.items() if isinstance(value, Coefficient)}

    def _general_with(self, complex_keys: tuple[str, ...]) -> Formula:
        """Return `_general` for complex values of some keys, which not every function takes."""
        constants = tuple(item for item in self.params.items() if item[0] not in self._variables)
        return _formula_of(self.text, constants, tuple(self._variables), complex_keys)

    @cached_property
    def _general(self) -> Formula:
        """The formula in t, the parameters and the inner coefficients."""
        return self._general_with(())

    @cached_property
    def _timed(self) -> Formula:
        """The same, but its tree shows that the inner coefficients depend on t."""
        return _depending_on_time(self._general, tuple(self._inner))

    @cached_property
    def _formula(self) -> Formula:
        """The formula in t alone."""
        if len(self._variables) == len(self._tuned):
            return _formula_of(self.text, tuple((k, present(v)) for k, v in self.params.items()))
        return self._general.composed({k: v._tree() for k, v in self._variables.items()})

    @cached_property
    def _features(self) -> Features:
        # Tables are slow to compare, and an optimisation never meets the same one twice.
        is_new = self._variables and self._inner
        return (read_features if is_new else features_of)(self._formula.root)

    @model_validator(mode="after")
    def _parse(self) -> Self:
        if clash := self.params.keys() & _RESERVED:
            raise ValueError(
                f"expression {self.text!r:.80}: {min(clash)!r} cannot be the name of a parameter"
            )
        _ = self._formula
        if not self._variables:
            return self
        _ = self._is_real
        for key in sorted(_roles_in(self._timed).in_jumps):
            if held := self.params[key]._traits().parameters:
                raise jump_error(f"expression {self.text!r:.80}: the parameter {held[0].name!r}")
        return self

    @cached_property
    def _is_real(self) -> bool:
        """Whether it is sure to be real. A complex value where a real one is needed is refused."""
        if not (self._variables and self._inner):
            return not self._formula.is_complex
        doubtful = {k: each for k, f in self._inner.items() if not (each := f._traits()).real}
        # Only its values can tell whether a Python function is real.
        known = tuple(key for key, traits in doubtful.items() if not traits.functions)
        is_complex = self._general_with(known).is_complex
        return not is_complex and len(known) == len(doubtful)

    def _arguments(self, t: Array) -> dict[str, Any]:
        inner = {key: coefficient._values(t) for key, coefficient in self._inner.items()}
        if complex_keys := tuple(key for key, values in inner.items() if np.iscomplexobj(values)):
            self._general_with(complex_keys)  # It refuses to compare them.
        return {"t": t, **{key: np.asarray(p.value) for key, p in self._tuned.items()}, **inner}

    def _values(self, t: Array) -> Array:
        if self._variables:
            return self._general(**self._arguments(t)) + np.zeros(len(t))
        formula = self._formula
        return formula(t=t) + 0.0 if formula.used else np.full(len(t), formula())

    def _slopes(self, t: Array) -> Iterator[Slope]:
        variables = self._tuned | self._inner
        inner = {(k, n): s for k, f in variables.items() for n, s in enumerate(f._slopes(t))}
        seeds: dict[str, Slopes] = {key: {} for key in variables}
        for place, slope in inner.items():
            seeds[place[0]][place] = slope.factor
        if inner:
            factors = derivatives(self._general.root, self._arguments(t), seeds)
            # A table is real, so the chain rule acts on the factor of a slope alone.
            yield from (s._replace(factor=factors[k]) for k, s in inner.items() if k in factors)

    @cached_property
    def _its_traits(self) -> Traits:
        traits = traits_of(self._features, self._is_real)
        if not self._variables:
            return traits
        inner = merge_traits(coefficient._traits() for coefficient in self._inner.values())
        used = tuple(p for key, p in self._tuned.items() if key in self._general.used)
        keys = sorted(_roles_in(self._timed).shaping & self._tuned.keys())
        return traits._replace(
            functions=inner.functions,
            parameters=used + inner.parameters,
            # The text may do anything with an inner coefficient, so even its amplitude shapes it.
            shaping=tuple(self._tuned[key] for key in keys) + inner.parameters,
        )

    def _traits(self) -> Traits:
        return self._its_traits

    def _bandwidth(self, t: Array) -> Array | float:
        own = self._features.bandwidth(t)
        if not self._features.opaque:
            return own
        # The scan must at least follow what the inner coefficients do.
        return reduce(np.maximum, (f._bandwidth(t) for f in self._inner.values()), own)

    def _tree(self) -> Node:
        return self._formula.root


read_text_as(Expression)
