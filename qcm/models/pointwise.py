"""Evaluating a user's function of position, or of position and time, at every point of a grid.

What the function gives for numbers defines it. Calling it with arrays is far faster, but can mean
something else: `np.linalg.norm([x, y])` is then one norm of the whole grid. So it is called with a
`_Number`, which acts as one number and holds many. Only a function that cannot work with that, such
as a compiled one, gets arrays, and what it returns is then compared with its values for numbers.
"""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from qcm.alerts import warn
from qcm.arrays import Array
from qcm.coefficients.elementwise import COUNTS_TRUTHS
from qcm.coefficients.vectorise import one_by_one

_MOST_CALLS = 64  # to follow the branches of a function, each with the points that take it
_FIRST_CHECKS = 2**14  # points at which the first result from arrays is compared with numbers
_LATER_CHECKS = 4  # and each later one, at other points every time
_AGREE = 1e-9  # of the largest value: NumPy's loops for arrays and for numbers round differently
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly, and fall in step with no axis.

_ELEMENTWISE = {np.where, np.clip, np.sinc, np.real, np.imag, np.angle, np.round, np.isclose}
_ELEMENTWISE |= {np.zeros_like, np.ones_like, np.full_like}
# Each of these returns a single number as it is.
_REDUCTIONS = {np.all, np.any, np.max, np.min, np.amax, np.amin, np.sum, np.prod, np.mean}


class _Branch(BaseException):
    """The function tests a condition that holds at some points only.

    It is no `Exception`, so that the function's own handlers let it pass.
    """

    def __init__(self, holds: Array) -> None:
        self.holds = holds


class _Number(NDArrayOperatorsMixin):
    """One number to the function, and one for each point to us. What is not pointwise raises.

    It has no length and no shape, so NumPy takes [x, y] for a vector of two components.
    """

    def __init__(self, values: Array) -> None:
        self._values = values

    def __bool__(self) -> bool:
        holds = self._values.astype(bool)
        if holds.all() or not holds.any():
            return bool(holds.all())
        raise _Branch(holds)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        values = [_held(each) for each in inputs]
        # As for any number, x += 1 makes a new one and leaves the old one as it is.
        is_plain = not options or (options.keys() == {"out"} and options["out"][0] is inputs[0])
        is_ambiguous = ufunc in COUNTS_TRUTHS and np.result_type(*values) == np.bool_
        if method != "__call__" or ufunc.signature or not is_plain or is_ambiguous:
            raise TypeError(f"{ufunc.__name__} is not known to be pointwise")
        result = ufunc(*values)
        return tuple(map(_Number, result)) if ufunc.nout > 1 else _Number(result)

    def __array_function__(self, function: Any, types: object, inputs: Any, options: Any) -> Any:
        if function in _REDUCTIONS and len(inputs) == 1 and not options:
            return self
        if function is np.interp and inputs[0] is self:
            return _Number(np.interp(self._values, *inputs[1:], **options))
        if function in _ELEMENTWISE and isinstance(
            result := function(*map(_held, inputs), **options), np.ndarray
        ):
            return _Number(result)
        raise TypeError(f"{function.__name__} is not known to be pointwise")

    # NumPy calls these two to find the norm of a vector whose components are objects.
    def sqrt(self) -> "_Number":
        return _Number(np.sqrt(self._values))

    def conjugate(self) -> "_Number":
        return _Number(self._values.conj())


def _held(value: object) -> Any:
    """The values of a `_Number`, or one plain number."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    if isinstance(value, _Number):
        return value._values
    if not isinstance(value, int | float | complex | np.number | np.bool_):
        raise TypeError("expected one number")
    return value


class Pointwise:
    """function(*point) or function(*point, t), at each column of `points`.

    `label` names the function in messages, and `names` its coordinates.
    """

    def __init__(
        self, function: Callable[..., object], points: Array, names: Sequence[str], label: str
    ) -> None:
        self._function, self._points, self._names, self._label = function, points, names, label
        self._size = points.shape[1]
        self._prefers_arrays = False  # because the function has failed on a `_Number`
        self._arrays_differ = False  # from numbers
        self._is_trusted = False  # Some of its values have come from arrays.
        self._turns = count()

    def __call__(self, *time: float) -> Array:
        ways = [self._at_once, self._on_arrays]
        with np.errstate(all="ignore"):  # Callers check the result, and can say where it failed.
            for way in ways[::-1] if self._prefers_arrays else ways:
                if (values := way(time)) is not None:
                    return values
            return self._on_numbers(slice(None), time)

    def at_times(self, t: Array) -> Array | None:
        """Real values (times, points) from one call; None if the function cannot give them."""
        if self._prefers_arrays:
            return None
        with np.errstate(all="ignore"):
            try:
                values = _held(self._function(*map(_Number, self._points), _Number(t[:, None])))
            except (Exception, _Branch):  # If the fault is real, the calls for one time meet it.
                return None
            if np.iscomplexobj(values):
                return None
            values = np.broadcast_to(np.asarray(values, float), (len(t), self._size))
            k = next(self._turns) % len(t)
            return values if self._agrees(values[k], _LATER_CHECKS, (float(t[k]),)) else None

    def _at_once(self, time: tuple[float, ...]) -> Array | None:
        """By one call with `_Number`s for each way through the function's branches."""
        values, waiting = np.zeros(self._size), [np.arange(self._size)]
        for _ in range(_MOST_CALLS):
            places = waiting.pop()
            points = self._points if len(places) == self._size else self._points[:, places]
            try:
                result = _held(self._function(*map(_Number, points), *time))
                values = values.astype(np.result_type(values, result), copy=False)
                values[places] = result
            except _Branch as branch:
                waiting += [places[branch.holds], places[~branch.holds]]
            except Exception:  # If the fault is real, the calls with numbers meet it again.
                break
            if not waiting and self._agrees(values, 1, time):
                return values
            if not waiting:
                break
        self._prefers_arrays = True
        return None

    def _on_arrays(self, time: tuple[float, ...]) -> Array | None:
        if self._arrays_differ:
            return None
        try:
            values = np.asarray(self._function(*self._points.copy(), *time))
        except Exception:
            return None
        if values.shape != (self._size,) or values.dtype.kind not in "biufc":
            return None
        values = values + np.zeros(self._size)
        if self._agrees(values, _LATER_CHECKS if self._is_trusted else _FIRST_CHECKS, time):
            self._is_trusted = True
            return values
        self._arrays_differ = True
        if self._is_trusted:
            warn(
                f"{self._label}: the function gives other values for arrays than for numbers, so "
                "its values until now may be wrong; write it so that it treats each point alone",
                UserWarning,
            )
        return None

    def _agrees(self, values: Array, checks: int, time: tuple[float, ...]) -> bool:
        """Whether numbers give these values: at the largest, the smallest and so many others."""
        sizes, spots = np.abs(values), np.arange(min(checks, self._size))
        if checks < self._size:
            spots = ((spots + checks * next(self._turns)) * _GOLDEN % 1 * self._size).astype(int)
        largest = sizes.max(where=np.isfinite(sizes), initial=0)  # A wall excuses no other value.
        failures = 0
        for some in ([sizes.argmax()], [sizes.argmin()], spots):
            try:
                expected = self._on_numbers(some, time)
            except ValueError:  # Once may be a division by zero at a wall.
                if (failures := failures + 1) > 1:  # It takes arrays alone.
                    break
                continue
            is_off = np.abs(values[some] - expected) > _AGREE * largest
            if (is_off | (np.isnan(values[some]) != np.isnan(expected))).any():
                return False
        return True

    def _on_numbers(self, places: Any, time: tuple[float, ...]) -> Array:
        return one_by_one(self._function, ", ".join(self._names), self._points[:, places], time)
