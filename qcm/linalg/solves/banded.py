"""The LU factors of a band matrix, with or without row exchanges.

On a narrow band, LAPACK would spend its time on calls and loop overhead. These routines are
compiled into their caller instead, and a narrow band is compiled for its exact width. Its loops
then have a fixed length, and *overrun* the ends of the matrix into rows of zeros.

Rows lie one after another, each `below + 1 + above` long, so entry (i, j) is stored at i·stride + j
+ below, with stride = below + above. Row exchanges widen the upper band by `below`, and `above`
allows for that. The diagonal of U is stored inverted.
"""

from typing import NamedTuple

from qcm.arrays import Array
from qcm.linalg.kernels.jit import routine
from qcm.linalg.solves.elements import get, put

UNROLLED = 4  # Bands up to this width are compiled for their width; each width is a new kernel.
_MOST_IN_LANES = 2**19  # entries: the factors of eight maps then take 64 MB


class Band(NamedTuple):
    """The shape of a band matrix, with its numbers of diagonals below and above the main one."""

    dim: int
    below: int
    above: int
    pivoted: bool
    # Numba compiles anew for each length of a tuple, so this one's length makes the width a
    # constant. It is empty for a wide or pivoted band.
    unrolled: tuple[int, ...]

    @classmethod
    def of(cls, dim: int, width: int, pivoted: bool) -> "Band":
        if pivoted:
            return cls(dim, width, min(2 * width, dim - 1), True, ())
        return cls(dim, width, width, False, (0,) * width if width <= UNROLLED else ())

    @property
    def size(self) -> int:
        return (self.dim + len(self.unrolled)) * (self.below + 1 + self.above)

    @property
    def factors_in_lanes(self) -> bool:
        """Whether `band_lanes` can factor eight such matrices at once."""
        return not self.pivoted and self.below > 0 and self.size <= _MOST_IN_LANES

    def slots(self, row: Array, col: Array) -> Array:
        """Return the indices at which these entries are stored."""
        return row * (self.below + self.above) + col + self.below


@routine
def _shape(band: Band) -> tuple[int, int, bool, int]:
    """Return below, above, pivoted and the overrun. For a narrow band all four are constants."""
    width = len(band.unrolled)
    return (width, width, False, width) if width else (band.below, band.above, band.pivoted, 0)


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
        scale = 1 / (pivot.real**2 + pivot.imag**2)
        inverse = complex(scale * pivot.real, -scale * pivot.imag)
        put(lu, corner, inverse)
        for i in range(1, rows + 1):
            start = corner + i * stride
            factor = get(lu, start) * inverse
            put(lu, start, factor)
            if overrun or factor != 0:
                for j in range(1, cols + 1):
                    put(lu, start + j, get(lu, start + j) - factor * get(lu, corner + j))
    return True


@routine
def map_band(
    band: Band, lu: Array, swaps: Array, x: Array, y: Array, alpha: complex, beta: complex
) -> None:
    """x ← α·(LU)⁻¹x + β·x. y is scratch, with `UNROLLED` zeros before its elements and after."""
    dim, (below, above, pivoted, overrun) = band.dim, _shape(band)
    stride, value = below + above, 0.0 * get(x, 0)
    if pivoted:
        for i in range(dim):
            put(y, UNROLLED + i, get(x, i))
        for k in range(dim):
            value = get(y, UNROLLED + swaps[k])
            put(y, UNROLLED + swaps[k], get(y, UNROLLED + k))
            put(y, UNROLLED + k, value)
            for i in range(k + 1, min(k + below + 1, dim)):
                at = UNROLLED + i
                put(y, at, get(y, at) - get(lu, i * stride + k + below) * value)
    # Each row has to wait for the element that was solved just before it. Both sweeps therefore use
    # that element last, and keep it in a register.
    for i in range(0 if pivoted else dim):
        total, diagonal = get(x, i), i * stride + i + below
        for j in range(_reach(below, i, overrun), 1, -1):
            total -= get(lu, diagonal - j) * get(y, UNROLLED + i - j)
        value = total - get(lu, diagonal - 1) * value if below else total
        put(y, UNROLLED + i, value)
    cayley, value = alpha.imag == 0 and beta == -1, 0.0 * value
    for i in range(dim - 1, -1, -1):
        total, diagonal = get(y, UNROLLED + i), i * stride + i + below
        for j in range(_reach(above, dim - 1 - i, overrun), 1, -1):
            total -= get(lu, diagonal + j) * get(y, UNROLLED + i + j)
        value = get(lu, diagonal) * (total - get(lu, diagonal + 1) * value if above else total)
        put(y, UNROLLED + i, value)
        put(x, i, alpha.real * value - get(x, i) if cayley else alpha * value + beta * get(x, i))
