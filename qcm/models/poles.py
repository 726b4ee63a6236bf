"""A pole that should fall on a grid point, and be refused as infinite, but for rounding."""

from collections.abc import Callable
from functools import partial

import numpy as np

from qcm.alerts import warn
from qcm.arrays import Array
from qcm.models.grid import Grid

_REACH = 4  # points on each side
_SPIKE = 5  # times the neighbours and the median: no point of a smooth or a random profile is
_DIVERGENT = 0.9  # the growth of a logarithm is 1, that of 1/r is 2, and that of a slope is 1/2
_HALVINGS = 30  # to 1e-9 of the spacing: nearer than one would choose, farther than rounding


def warn_of_poles(
    values: Array, label: str, where: Callable[[int], str] = "index {}".format
) -> bool:
    """Whether it warns. `values` are real, on an ordered grid; they alone tell."""
    sizes = np.abs(values)
    if len(sizes) <= _REACH:
        return False
    padded = np.pad(sizes, _REACH)
    around = np.full(len(sizes), np.median(sizes))
    for offset in {*range(2 * _REACH + 1)} - {_REACH}:
        np.maximum(around, padded[offset : offset + len(sizes)], out=around)
    for k in np.flatnonzero(sizes / _SPIKE > around).tolist():
        if _is_at_a_pole(values[k:]) or _is_at_a_pole(values[k::-1]):
            warn(
                f"{label} is {values[k]:.3g} at {where(k)}: a pole lies within rounding of that "
                "point, so the value is an accident; move the grid off the pole, or soften it",
                UserWarning,
            )
            return True
    return False


def warn_of_poles_on_grid(values: Array, label: str, grid: Grid) -> None:
    """Flat values, on the lines through the largest of them."""
    peak = np.unravel_index(np.abs(values).argmax(), grid.shape)
    for a, points in enumerate(grid.shape):
        line = np.ravel_multi_index((*peak[:a], np.arange(points), *peak[a + 1 :]), grid.shape)
        if warn_of_poles(values[line], label, partial(_place, grid, line)):
            return


def _place(grid: Grid, line: Array, k: int) -> str:
    return grid.place(line[k])


def _is_at_a_pole(side: Array) -> bool:
    """Near a pole, each halving of the distance adds `growth` times what the last one added."""
    if len(side) <= _REACH or abs(np.sign(np.diff(side[1 : _REACH + 1])).sum()) < _REACH - 1:
        return False
    with np.errstate(over="ignore"):
        rise = side[1] - side[2]
        growth = rise / (side[2] - side[4])
        expected = abs(rise) * np.sum(growth ** np.arange(1, _HALVINGS + 1))
    return bool(growth > _DIVERGENT and abs(side[0] - side[1]) > expected)


def checked_once(
    profile: Callable[[float], Array], check: Callable[[Array], None]
) -> Callable[[float], Array]:
    """A profile in time, which is looked at when it is first called: no time is known before."""
    is_checked = False

    def values_at(t: float) -> Array:
        nonlocal is_checked
        values = profile(t)
        if not is_checked:
            is_checked = True
            check(values)
        return values

    return values_at
