"""Field types for numbers. Text is read as a constant expression, such as "2*pi"."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator

from qcm.arrays import Array, numbers, vector
from qcm.coefficients.formula import Formula


def scalar(value: object) -> complex:
    """A finite Python float, or a complex number if it has an imaginary part."""
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    array = numbers(Formula(value, ())() if isinstance(value, str) else value, "value")
    if array.ndim or isinstance(value, bool):
        raise ValueError(f"expected one number, got {value!r:.80}")
    return array.item()


def _real(value: object) -> float:
    number = scalar(value)
    if isinstance(number, complex):
        raise ValueError(f"expected a real number, got {number}")
    return number


def _whole(value: object) -> int:
    number = _real(value)
    if not number.is_integer() or abs(number) > 2**53:
        raise ValueError(f"expected a whole number, got {value!r:.80}")
    return int(number)


def _rising(value: object) -> Array:
    times = vector(value, "times", real=True)
    if len(times) < 2 or (np.diff(times) <= 0).any():
        raise ValueError("expected at least two times, strictly rising")
    return times


Number = Annotated[complex, PlainValidator(scalar)]
Real = Annotated[float, BeforeValidator(_real)]
Positive = Annotated[Real, Field(gt=0)]
Whole = Annotated[int, BeforeValidator(_whole)]
Times = Annotated[Any, PlainValidator(_rising)]
