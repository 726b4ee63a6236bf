"""The LU factors of a band matrix, with or without row exchanges.

On a narrow band, LAPACK would spend its time on calls and loop overhead. These routines are
compiled into their caller instead. The loops across a narrow band have a fixed length, and
*overrun* the ends of the matrix into rows of zeros. They can then be unrolled, in a variant of the
kernel for that width (see `kernels/variants`).

Rows lie one after another, each `below + 1 + above` long, so entry (i, j) is stored at i·stride + j
+ below, with stride = below + above. Row exchanges widen the upper band by `below`, and `above`
allows for that. The diagonal of U is stored inverted.
"""

from typing import NamedTuple

from qcm.arrays import Array
from qcm.linalg.kernels.jit import routine
from qcm.linalg.kernels.lanes import less_product, plus_product, product
from qcm.linalg.solves.elements import get, mapped, put

UNROLLED = 4  # A band up to this width is narrow, and has a variant of each kernel to itself.
_SAVED = 4.0  # nanoseconds that such a variant saves on each row of a solve
_MOST_IN_LANES = 2**19  # entries: the factors of eight maps then take 64 MB
# A narrow band may have this many times more. Its entries take about as much memory as those
# factors, and factoring its maps one by one moves three times as many bytes.
_NARROW_ALLOWANCE = 16


class Band(NamedTuple):
    """The shape of a band matrix, with its numbers of diagonals below and above the main one."""

    dim: int
    below: int
    above: int
    pivoted: bool
    overrun: int  # the width of a narrow band without pivoting, and otherwise 0
    # Numba compiles anew for each length of a tuple, so this one's length makes the width a
    # constant. It is empty for the general kernel.
    unrolled: tuple[int, ...] = ()

    @classmethod
    def of(cls, dim: int, width: int, pivoted: bool) -> "Band":
        if pivoted:
            return cls(dim, width, min(2 * width, dim - 1), True, 0)
        return cls(dim, width, width, False, width if width <= UNROLLED else 0)

    @property
    def size(self) -> int:
        return (self.dim + self.overrun) * (self.below + 1 + self.above)

    @property
    def longest_in_lanes(self) -> int:
        """The most rows for which eight maps' factors stay small, or 0 if lanes cannot serve."""
        if self.pivoted or not self.below:
            return 0
        return _MOST_IN_LANES // (self.below + 1 + self.above)

    @property
    def factors_in_lanes(self) -> bool:
        """Whether `band_lanes` can factor eight such matrices at once."""
        return self.dim <= self.longest_in_lanes * (_NARROW_ALLOWANCE if self.overrun else 1)

    def special(self) -> "Band":
        """Return this band as the kernel's variant for its width takes it."""
        return self._replace(unrolled=(0,) * self.overrun)

    def saving(self, solves: int) -> float:
        """Estimate the nanoseconds that the variant for this width saves in so many solves."""
        return _SAVED * self.dim * solves

    def slots(self, row: Array, col: Array) -> Array:
        """Return the indices at which these entries are stored."""
        return row * (self.below + self.above) + col + self.below


@routine
def _shape(band: Band) -> tuple[int, int, bool, int]:
    """Return below, above, pivoted and the overrun. In a special variant they are constants."""
    width = len(band.unrolled)
    if width:
        return width, width, False, width
    return band.below, band.above, band.pivoted, band.overrun


@routine
def _reach(width: int, left: int, overrun: int) -> int:
    """Return the length of a loop across the band, with `left` rows before the matrix ends."""
    return width if overrun else min(width, left)


@routine
def factor_band(band: Band, lu: Array, swaps: Array) -> bool:
    """Factor in place. Return False if the matrix is singular to within rounding."""
    dim, (below, above, pivoted, overrun) = band.dim, _shape(band)
    stride = below + above
    largest = 1.0
    if pivoted:
        for z in lu:
            largest = max(largest, abs(z.real), abs(z.imag))
    for k in range(dim):
        corner = k * stride + k + below
        rows, cols = _reach(below, dim - 1 - k, overrun), _reach(above, dim - 1 - k, overrun)
        if pivoted:
            best, size = 0, 0.0
            for i in range(rows + 1):
                z = get(lu, corner + i * stride)
                if abs(z.real) + abs(z.imag) > size:
                    best, size = i, abs(z.real) + abs(z.imag)
            # A pivot within some tens of roundings of zero means a singular matrix. But an exchange
            # with a large row leaves a small pivot that is harmless, so it is scaled by the largest
            # entry.
            if size * largest < 1e-14:
                return False
            swaps[k] = k + best
            if best:
                for j in range(corner, corner + cols + 1):
                    lu[j], lu[j + best * stride] = lu[j + best * stride], lu[j]
        pivot = get(lu, corner)
        scale = 1 / plus_product(pivot.real * pivot.real, pivot.imag, pivot.imag)
        inverse = complex(scale * pivot.real, -scale * pivot.imag)
        put(lu, corner, inverse)
        for i in range(1, rows + 1):
            start = corner + i * stride
            factor = product(get(lu, start), inverse)
            put(lu, start, factor)
            if overrun or factor != 0:
                for j in range(1, cols + 1):
                    put(
                        lu, start + j, less_product(get(lu, start + j), factor, get(lu, corner + j))
                    )
    return True


@routine
def map_band(
    band: Band, lu: Array, swaps: Array, x: Array, y: Array, alpha: complex, beta: complex
) -> None:
    """x ← α·(LU)⁻¹x + β·x. y is scratch, with `UNROLLED` zeros before its elements and after."""
    dim, (below, above, pivoted, overrun) = band.dim, _shape(band)
    stride, value = below + above, product(0.0, get(x, 0))
    if pivoted:
        for i in range(dim):
            put(y, UNROLLED + i, get(x, i))
        for k in range(dim):
            value = get(y, UNROLLED + swaps[k])
            put(y, UNROLLED + swaps[k], get(y, UNROLLED + k))
            put(y, UNROLLED + k, value)
            for i in range(k + 1, min(k + below + 1, dim)):
                at = UNROLLED + i
                put(y, at, less_product(get(y, at), get(lu, i * stride + k + below), value))
    # Each row has to wait for the element that was solved just before it. Both sweeps therefore use
    # that element last, and keep it in a register.
    for i in range(0 if pivoted else dim):
        total, diagonal = get(x, i), i * stride + i + below
        for j in range(_reach(below, i, overrun), 1, -1):
            total = less_product(total, get(lu, diagonal - j), get(y, UNROLLED + i - j))
        value = less_product(total, get(lu, diagonal - 1), value) if below else total
        put(y, UNROLLED + i, value)
    value = product(0.0, value)
    for i in range(dim - 1, -1, -1):
        total, diagonal = get(y, UNROLLED + i), i * stride + i + below
        for j in range(_reach(above, dim - 1 - i, overrun), 1, -1):
            total = less_product(total, get(lu, diagonal + j), get(y, UNROLLED + i + j))
        if above:
            total = less_product(total, get(lu, diagonal + 1), value)
        value = product(get(lu, diagonal), total)
        put(y, UNROLLED + i, value)
        put(x, i, mapped(alpha, value, beta, get(x, i)))
