"""Poles so near a grid point that the value there is an accident of where the grid lies."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from qcm.alerts import warn
from qcm.arrays import Array, Matrix
from qcm.coefficients.base import Coefficient, Constant
from qcm.models.grid import Grid

_REACH = 4  # points on each side
_SPIKE = 5  # times the neighbours and the median: no point of a smooth or a random profile is
_DIVERGENT = 0.9  # the growth of a logarithm is 1, that of 1/r is 2, and that of a slope is 1/2
_HALVINGS = 30  # to 1e-9 of the spacing: nearer than one would choose, farther than rounding
# An attractive pole does harm from much farther away: its nearest point binds a state of its own.
_WELL_HALVINGS = 3  # A grid that is offset by a fair part of its spacing is not so near.
# The depth of that point below its neighbours, in units of its coupling to them:
_DEEP = 4  # the whole width of the kinetic band
_DEEP_AT_AN_END = 0.5  # At 1 it binds; at half of that it doubles the error from the boundary.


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


def warn_of_wells(
    energies: Array, coupling: float, label: str, where: Callable[[int], str] = "index {}".format
) -> bool:
    """Whether it warns of an attractive pole beside the lowest of the `energies`.

    `coupling` is the kinetic energy's matrix element between that point and a neighbour.
    """
    k = int(energies.argmin())
    sides = [side for side in (energies[k:], energies[k::-1]) if len(side) > 1]
    if not any(_is_at_a_pole(side, _WELL_HALVINGS) for side in sides):
        return False
    depth = min(side[1] for side in sides) - energies[k]
    if depth <= coupling * (_DEEP if len(sides) == 2 else _DEEP_AT_AN_END):
        return False
    warn(
        f"{label} is {energies[k]:.3g} at {where(k)}: that point is so near a pole that it makes "
        "a well of its own, which spoils the lowest levels; soften the pole, or move the grid off "
        "it (a radial grid should start one spacing from the origin)",
        UserWarning,
    )
    return True


def warn_of_poles_on_grid(values: Array, label: str, grid: Grid, strength: float = 0.0) -> None:
    """Flat values, on the lines through the largest and the lowest of them.

    `strength` turns them into energies. It is 0 if that factor is not known.
    """
    for line in _lines_through(int(np.abs(values).argmax()), grid):
        if warn_of_poles(values[line], label, partial(_place, grid, line)):
            return
    energies = strength * values
    for axis, line in zip(grid.axes, _lines_through(int(energies.argmin()), grid), strict=True):
        if warn_of_wells(energies[line], grid.unit(axis), label, partial(_place, grid, line)):
            return


def _lines_through(index: int, grid: Grid) -> Iterator[Array]:
    """The flat indices of the line along each axis."""
    point = np.unravel_index(index, grid.shape)
    for a, points in enumerate(grid.shape):
        yield np.ravel_multi_index((*point[:a], np.arange(points), *point[a + 1 :]), grid.shape)


def strength_of(coefficient: Coefficient) -> float:
    """The value of a real constant, and 0 for any other coefficient."""
    return float(coefficient.value.real) if isinstance(coefficient, Constant) else 0.0


def _place(grid: Grid, line: Array, k: int) -> str:
    return grid.place(line[k])


def _is_at_a_pole(side: Array, halvings: int = _HALVINGS) -> bool:
    """Near a pole, each halving of the distance adds `growth` times what the last one added."""
    if len(side) <= _REACH or abs(np.sign(np.diff(side[1 : _REACH + 1])).sum()) < _REACH - 1:
        return False
    with np.errstate(over="ignore"):
        rise = side[1] - side[2]
        growth = rise / (side[2] - side[4])
        expected = abs(rise) * np.sum(growth ** np.arange(1, halvings + 1))
    return bool(growth > _DIVERGENT and abs(side[0] - side[1]) > expected)


def checked_once(
    profile: Callable[[float], Matrix], check: Callable[[Matrix], None]
) -> Callable[[float], Matrix]:
    """A profile in time, which is looked at when it is first called: no time is known before."""
    is_checked = False

    def values_at(t: float) -> Matrix:
        nonlocal is_checked
        values = profile(t)
        if not is_checked:
            is_checked = True
            check(values)
        return values

    return values_at
