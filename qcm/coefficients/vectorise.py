"""Calling a user's function on an array, whether or not it was written for one."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from qcm.arrays import Array

_SPOT_CHECKS = 5
_AGREE = 1e-13  # NumPy's loops for arrays and for numbers may round differently


class Vectorised:
    """Tries the whole array first, and falls back for good to one call for each point.

    The points are (n,), or (variables, n) for a function of several.
    """

    def __init__(self, function: Callable[..., Any], variable: str) -> None:
        self._function, self._variable = function, variable
        self._takes_arrays = True

    def __call__(self, points: Array, *rest: float) -> Array:
        with np.errstate(all="ignore"):  # Callers check the result, and can say where it failed.
            if self._takes_arrays and points.shape[-1] > _SPOT_CHECKS:
                if (values := self._at_once(points, rest)) is not None:
                    return values
                self._takes_arrays = False
            return self._one_by_one(points, rest)

    def _at_once(self, points: Array, rest: tuple[float, ...]) -> Array | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                values = np.asarray(self._function(*_variables(points), *rest))
        except Exception:  # If the fault is real, the scalar calls meet it again.
            return None
        if values.shape != points.shape[-1:] or values.dtype.kind not in "biufc":
            return None
        values = values + np.zeros(len(values))
        # Code for scalars can accept an array and mean something else by it: max(t), t.sum().
        sizes = np.abs(values)
        spots = [0, len(values) // 3, len(values) - 1, sizes.argmax(), sizes.argmin()]
        try:
            expected = self._one_by_one(points[..., spots], rest)
        except ValueError:  # It takes arrays alone.
            return values
        if (largest := sizes.max()) == np.inf:  # A wall must not excuse the other values.
            largest = sizes[sizes < np.inf].max(initial=0)
        return None if (np.abs(values[spots] - expected) > 1e-9 * largest).any() else values

    def _one_by_one(self, points: Array, rest: tuple[float, ...]) -> Array:
        values: list[Any] = []
        try:
            for point in np.atleast_2d(points).T.tolist():
                values.append(self._function(*point, *rest))
        except Exception as error:
            where = f"{self._variable} = {', '.join(f'{v:.12g}' for v in point)}"
            raise ValueError(f"raised {type(error).__name__} ({error}) at {where}") from error
        try:
            array = np.array(values).reshape(len(values))
            if array.dtype.kind not in "biufc":  # Fractions, or symbolic numbers.
                array = np.array([complex(value) for value in values])
        except (TypeError, ValueError):
            odd = next((v for v in values if not np.isscalar(v)), values[0])
            hint = "; use a Parameter outside functions, or in an Expression" * hasattr(
                odd, "_traits"
            )
            raise ValueError(f"must return one number, but returned {odd!r:.80}{hint}") from None
        return array + np.zeros(len(values))


def _variables(points: Array) -> list[Array]:
    """Copies, which the function may write to."""
    return [points.copy()] if points.ndim == 1 else list(points.copy())


def on_mesh(function: Callable[..., Any], x: Array, t: Array) -> Array | None:
    """Real values (times, points) of function(x, t) from one call; None if it cannot give them."""
    with suppress(Exception), np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        values = np.asarray(function(*_variables(x), t[:, None].copy()))
        if values.dtype.kind not in "biuf" or values.ndim != 2:
            return None
        values = np.broadcast_to(values.astype(float, copy=False), (len(t), x.shape[-1]))
        # Code for one time can accept many and mean something else by it: V − V.min().
        for k in (0, len(t) // 3, len(t) - 1):
            expected = function(*_variables(x), float(t[k]))
            if np.abs(values[k] - expected).max() > _AGREE * np.abs(expected).max():
                return None
        return values
    return None
