"""Named parameters, the fields that take them, and giving them other values."""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainValidator, WrapValidator, model_validator

from qcm.alerts import warn
from qcm.arrays import Array, numbers, vector
from qcm.coefficients.base import Coefficient, Slope, Traits
from qcm.coefficients.fields import Number, Positive, Real, scalar
from qcm.frozen import Frozen, fields_of


def _read_value(value: object) -> float | Array:
    array = numbers(scalar(value) if isinstance(value, str | bool) else value, "value", real=True)
    if array.ndim > 1 or not array.size:
        raise ValueError(f"expected a real number or vector, got shape {array.shape}")
    return array if array.ndim else float(array)


def _read_bound(none: float, value: Any) -> Any:
    """`none` is the infinity that bounds nothing."""
    if value is None or np.all(is_free := np.asarray(value, object) == none):
        return None
    if not np.any(is_free):
        return _read_value(value)
    return np.where(is_free, none, _read_value(np.where(is_free, 0, value)))


class Parameter(Coefficient):
    """A named real number or vector, for `sweep`, `gradient` and `optimize` to vary.

    A number is itself a coefficient. Either can stand for the amplitude, center, width, omega,
    phase, values or params of a coefficient, but not for the time of a jump.

    Args:
        name: one name is one parameter, wherever it occurs in a model.
        value: what the model runs at.
        lower, upper: bounds on the value, or on each of its entries.
    """

    name: str = Field(min_length=1)
    value: Annotated[Any, PlainValidator(_read_value)]
    lower: Annotated[Any, PlainValidator(partial(_read_bound, -np.inf))] = None
    upper: Annotated[Any, PlainValidator(partial(_read_bound, np.inf))] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for bound in (self.lower, self.upper):
            if np.shape(bound) not in ((), np.shape(self.value)):
                raise ValueError(
                    f"parameter {self.name!r}: expected bounds that are numbers, or of shape "
                    f"{np.shape(self.value)} like the value, got {np.shape(bound)}"
                )
        if self.lower is not None or self.upper is not None:
            self._check_bounds(self.value)
        return self

    def _bounds(self) -> tuple[Any, Any]:
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    def _check_bounds(self, value: Any) -> None:
        lower, upper = self._bounds()
        if np.any(outside := (value < lower) | (value > upper)):
            k = int(np.argmax(outside))
            found, low, high = (a.flat[k] for a in np.broadcast_arrays(value, lower, upper))
            where = f" at index {k}" if np.ndim(value) else ""
            raise ValueError(
                f"parameter {self.name!r}: the value {found:.15g}{where} is outside its bounds, "
                f"{low:.15g} to {high:.15g}"
            )

    def _as_factor(self) -> Self:
        if np.ndim(self.value):
            raise ValueError(
                f"parameter {self.name!r} is a vector, and a number is needed here; a vector can "
                "be the values of BSpline, Piecewise or Sampled"
            )
        return self

    def _values(self, t: Array) -> Array:
        return np.broadcast_to(self.value, (*np.shape(self.value)[:1], len(t)))

    def _slopes(self, t: Array) -> Iterator[Slope]:
        yield Slope(self.name, np.ones(len(t)))

    def _traits(self) -> Traits:
        return Traits(real=True, parameters=(self,))

    def _tree(self) -> np.float64:
        return np.float64(self.value)


def _number_or_parameter(value: object, read: Any) -> Any:
    if isinstance(value, Parameter):
        read(value._as_factor().value)
        return value
    if isinstance(value, Coefficient):
        raise ValueError(
            f"expected a number or a Parameter, got a {type(value).__name__}; "
            "multiply the whole coefficient, or name it among the params of an Expression"
        )
    return read(value)


def _read_values(values: object) -> Any:
    if isinstance(values, Parameter) and np.ndim(values.value):
        return values
    if _holds_coefficients(values):
        raise ValueError("expected numbers, or one Parameter whose value is the whole vector")
    return vector(values, "values")


def _holds_coefficients(value: object) -> bool:
    items = value if isinstance(value, list | tuple) else [value]
    return any(issubclass(kind, Coefficient) for kind in set(map(type, items)))


def jump_error(what: str = "a parameter") -> ValueError:
    return ValueError(
        f"{what} cannot set the time of a jump; use a smooth edge, such as tanh((t - t0)/width), "
        "or sweep a function that builds the model"
    )


def _without_parameters(value: object, read: Any) -> Any:
    if _holds_coefficients(value):
        raise jump_error()
    return read(value)


# These fields hold a Parameter as it is, and `present` reads them.
TunableNumber = Annotated[Number, WrapValidator(_number_or_parameter)]
TunableReal = Annotated[Real, WrapValidator(_number_or_parameter)]
TunablePositive = Annotated[Positive, WrapValidator(_number_or_parameter)]
TunableValues = Annotated[Any, PlainValidator(_read_values)]
OfAJump = WrapValidator(_without_parameters)


def present(field: object) -> Any:
    return field.value if type(field) is Parameter else field


def among(*fields: object) -> tuple[Parameter, ...]:
    return tuple(field for field in fields if type(field) is Parameter)


def by_name(parameters: Iterable[Parameter]) -> dict[str, Parameter]:
    named: dict[str, Parameter] = {}
    for parameter in parameters:
        if (first := named.setdefault(parameter.name, parameter)) is not parameter and (
            first != parameter
        ):
            raise ValueError(
                f"two different parameters are named {first.name!r}: {first!r:.120} and "
                f"{parameter!r:.120}; use the same one in both places, or rename one"
            )
    return named


def require_known(names: Iterable[object], known: Mapping[str, object], label: str) -> None:
    for name in names:
        if not isinstance(name, str) or name not in known:
            listed = ", ".join(map(repr, known)) or "none"
            raise ValueError(f"{label}: unknown parameter {name!r:.60}; the model has {listed}")


def warn_of_hidden(traits: Traits) -> None:
    """A Python function keeps the parameters that it names, whatever becomes of the model's."""
    for function in filter(inspect.isfunction, traits.functions):
        named = inspect.getclosurevars(function)
        for value in (
            *named.nonlocals.values(),
            *named.globals.values(),
            *(function.__defaults__ or ()),
        ):
            if isinstance(value, Coefficient) and (held := value._traits().parameters):
                warn(
                    f"the parameter {held[0].name!r} stays fixed inside the function "
                    f"{function.__name__}; multiply the function by it, or write an Expression",
                    UserWarning,
                )


def revalued(parameter: Parameter, value: object) -> Parameter:
    try:
        value = _read_value(present(value))
    except ValueError as error:
        raise ValueError(f"parameter {parameter.name!r}: {error}") from None
    if np.shape(value) != np.shape(parameter.value):
        raise ValueError(
            f"parameter {parameter.name!r}: expected shape {np.shape(parameter.value)}, "
            f"got {np.shape(value)}"
        )
    parameter._check_bounds(value)
    return _unchecked(parameter, {"value": value})


def at_points(parameter: Parameter, values: Array) -> Parameter:
    """With a row of `values` for each point of a sweep: coefficients give (points, times)."""
    parameter._check_bounds(values)
    return _unchecked(parameter, {"value": values.reshape(len(values), -1)})


def _unchecked(frozen: Any, changes: dict[str, Any]) -> Any:
    return type(frozen).model_construct(**fields_of(frozen) | changes)


def replaced(part: Any, parameters: Mapping[str, Parameter], checked: bool = True) -> Any:
    """With these in the place of their namesakes. What holds none of them stays the same object."""
    if type(part) is Parameter:
        return parameters.get(part.name, part)
    if type(part) in (tuple, list):
        items = [replaced(item, parameters, checked) for item in part]
        return part if all(a is b for a, b in zip(items, part, strict=True)) else type(part)(items)
    if type(part) is dict:
        values = replaced(before := tuple(part.values()), parameters, checked)
        return part if values is before else dict(zip(part, values, strict=True))
    if isinstance(part, Coefficient):
        fields = replaced(old := fields_of(part), parameters, checked)
        if fields is not old:
            return type(part)(**fields) if checked else _unchecked(part, fields)
    elif isinstance(part, Frozen) and hasattr(part, "_with"):  # a model within another
        return part._with(parameters)
    return part
