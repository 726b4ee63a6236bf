"""Calling a user's function on an array, whether or not it was written for one."""

from collections.abc import Callable
from itertools import repeat
from typing import Any

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.elementwise import is_elementwise

_SPOT_CHECKS = 5
_CHECKED_IN_FULL = 20_000  # points of a span, which is more than a scan for pulses takes


class Vectorised:
    """Tries the whole array first, and falls back for good to one call for each point.

    The points are (n,), or (variables, n) for a function of several. The values from an array are
    compared with those from single points: at a few, if the function is sure to go entry by entry,
    and otherwise at all that a scan for pulses looks at.
    """

    def __init__(self, function: Callable[..., object], variable: str) -> None:
        self._function, self._variable = function, variable
        self._takes_arrays = True
        self._is_elementwise: bool | None = None
        self._span, self._unchecked = (np.inf, -np.inf), 0  # and the points still to compare in it

    def __call__(self, points: Array, *rest: float) -> Array:
        with np.errstate(all="ignore"):  # Callers check the result, and can say where it failed.
            if self._takes_arrays and points.shape[-1] > _SPOT_CHECKS:
                if (values := self._at_once(points, rest)) is not None:
                    return values
                self._takes_arrays = False
            return self._one_by_one(points, rest)

    def _at_once(self, points: Array, rest: tuple[float, ...]) -> Array | None:
        try:
            values = np.asarray(self._function(*_variables(points), *rest))
        except Exception:  # If the fault is real, the scalar calls meet it again.
            return None
        if values.shape != points.shape[-1:] or values.dtype.kind not in "biufc":
            return None
        values = values + np.zeros(len(values))
        sizes = np.abs(values)
        spots = [0, len(values) // 3, len(values) - 1, sizes.argmax(), sizes.argmin()]
        spots += self._doubtful(points, rest)
        try:
            expected = self._one_by_one(points[..., spots], rest)
        except ValueError:  # It takes arrays alone.
            return values
        if (largest := sizes.max()) == np.inf:  # A wall must not excuse the other values.
            largest = sizes[sizes < np.inf].max(initial=0)
        return None if (np.abs(values[spots] - expected) > 1e-9 * largest).any() else values

    def _doubtful(self, points: Array, rest: tuple[float, ...]) -> range:
        """The places at which the function may mean something else on an array."""
        if self._is_elementwise is None:
            some = _variables(points[..., :_SPOT_CHECKS])
            self._is_elementwise = is_elementwise(lambda *v: self._function(*v, *rest), some)
        if self._is_elementwise:
            return range(0)
        span = min(self._span[0], points.min()), max(self._span[1], points.max())
        if span != self._span:
            self._span, self._unchecked = span, _CHECKED_IN_FULL
        if self._unchecked <= 0:
            return range(0)
        self._unchecked -= (count := points.shape[-1])
        return range(0, count, -(-count // _CHECKED_IN_FULL))

    def _one_by_one(self, points: Array, rest: tuple[float, ...]) -> Array:
        return one_by_one(self._function, self._variable, points, rest)


def one_by_one(
    function: Callable[..., object], variable: str, points: Array, rest: tuple[float, ...]
) -> Array:
    """The values from one call for each point. `variable` names its coordinates in an error."""
    values: list[Any] = []
    coordinates = np.atleast_2d(points)
    try:
        # If a call fails, the values before it are kept, and their number tells where it was.
        values.extend(map(function, *coordinates.tolist(), *map(repeat, rest)))
        if len(values) < coordinates.shape[1]:  # `map` takes this error for its own end.
            raise StopIteration
    except Exception as error:
        where = f"{variable} = {', '.join(f'{v:.12g}' for v in coordinates[:, len(values)])}"
        raise ValueError(f"raised {type(error).__name__} ({error}) at {where}") from error
    try:
        array = np.array(values).reshape(len(values))
        if array.dtype.kind not in "biufc":  # Fractions, or symbolic numbers.
            array = np.array([complex(value) for value in values])
    except (TypeError, ValueError):
        odd = next((v for v in values if not np.isscalar(v)), values[0])
        hint = "; use a Parameter outside functions, or in an Expression" * hasattr(odd, "_traits")
        raise ValueError(f"must return one number, but returned {odd!r:.80}{hint}") from None
    return array + np.zeros(len(values))


def _variables(points: Array) -> list[Array]:
    """Copies, which the function may write to."""
    return [points.copy()] if points.ndim == 1 else list(points.copy())
