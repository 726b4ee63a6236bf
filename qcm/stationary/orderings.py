"""Orders of the real coordinates of ρ in which the LU factors of ℒ have little fill.

If the levels form a chain, as those of one mode do, ℒ couples only neighbouring entries of ρ. It is
then much like a difference operator on a plane, and the orders made for those apply.
"""

from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.stationary.coordinates import Coordinates
from qcm.stationary.families import Family
from qcm.stationary.patterns import Pattern, narrow_order


class Band(NamedTuple):
    position: Array  # of each coordinate
    below: int  # diagonals below the main one, which set the work of a factorisation
    above: int


def is_plane(coordinates: Coordinates) -> bool:
    """Return whether the entries fill much of ρ, rather than a few blocks along its diagonal."""
    return 4 * coordinates.size > coordinates.levels**2


def plane_width(family: Family) -> int:
    """Return about the half-width of the band of ℒ on all of ρ, without forming ℒ."""
    return family.level_order[1] * family.levels


def banded(family: Family, coordinates: Coordinates, pattern: Pattern) -> Band:
    """Return an order in which the pattern of ℒ is a narrow band."""
    if is_plane(coordinates):
        # An antidiagonal of ρ has half as many real numbers as any other cut across the plane.
        i, j = (family.level_order[0][side] for side in (coordinates.rows, coordinates.columns))
        position = np.lexsort((np.abs(i - j), i + j)).argsort()
    else:
        position = narrow_order(pattern, coordinates.size)[0]
    offsets = position[pattern.rows] - position[pattern.columns]
    below, above = int(offsets.max()), -int(offsets.min())
    if below <= above:
        return Band(position, below, above)
    return Band(coordinates.size - 1 - position, above, below)


def dissected(family: Family, coordinates: Coordinates) -> Array:
    """Return the position of each coordinate in a nested dissection of the lower triangle of ρ.

    For a cavity with an atom this leaves half the fill of SuperLU's order of minimum degree.
    """
    position, width = family.level_order
    i, j = (position[side] // max(width, 1) for side in (coordinates.rows, coordinates.columns))
    keys = _nested_dissection(np.maximum(i, j), np.minimum(i, j))
    # The two coordinates of one entry stay together, since either may be the pivot of the other.
    return np.lexsort((np.minimum(np.arange(len(keys)), coordinates.mirror), keys)).argsort()


def _nested_dissection(x: Array, y: Array) -> Array:
    """Return keys that sort the cells of a plane into an order of elimination with little fill.

    Only neighbouring cells are coupled. The plane is cut in two by a line of cells, which comes
    after both halves, and each half is cut likewise (George, SIAM J. Numer. Anal. 10, 345, 1973).
    """
    keys, is_uncut = np.zeros(len(x), np.int64), np.ones(len(x), bool)
    count = int(max(x.max(), y.max())) + 1
    cells, low, high = np.arange(count), np.zeros(count, int), np.full(count, count)
    for _ in range(count.bit_length()):
        middle = (low + high) // 2
        side = (cells > middle) + 2 * (cells == middle)  # 0 before the cut, 1 after it, 2 on it
        for axis in (x, y):
            keys = 3 * keys + side[axis] * is_uncut
            is_uncut &= side[axis] != 2
        low, high = np.where(side == 1, middle + 1, low), np.where(side == 0, middle, high)
    return keys
