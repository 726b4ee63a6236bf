"""Long products of exponentials on a few levels.

One small state would leave most SIMD lanes empty, and each exponential would have to wait for the
one before. So the product is cut into *pieces* of consecutive exponentials. The propagators of
eight pieces are formed at once, one in each lane, and are then applied to the state in order.
"""

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import kernel
from qcm.linalg.kernels.lanes import LANES
from qcm.linalg.matrices.operators import Exponents, Operators
from qcm.linalg.series.batch import Pattern, exponential, rotation
from qcm.linalg.solver import Solver

MOST_LEVELS = 8  # A propagator costs as much as one state for each level, so the gain ends here.
# An exponent larger than this would lose digits in Taylor's series, and is cut into parts.
REACH = 2.0

_ROW = 2 * LANES
# With this many exponentials in a piece, applying it costs nothing beside forming it.
_LONGEST = 128


class Pieces(Solver[float]):
    """Always sums to rounding, whatever cut it is given."""

    name = "Taylor, in pieces"

    def __init__(self, operators: Operators) -> None:
        self._pattern = Pattern.of(operators)

    def cost(self, size: float) -> float:
        """Nanoseconds for one exponential, on any number of columns."""
        pattern, parts = self._pattern, size // REACH + 1
        if pattern.is_qubit:
            return 6 * parts
        # This approximates the terms of Taylor's series. A round takes each of the `dim` columns of
        # the propagator over all entries and rows.
        rounds, dim = 9 + 8 * (size / parts) ** 0.6, len(pattern.ends)
        return parts * (12 + rounds * dim * (0.17 * len(pattern.col) + 0.2 * dim))

    def run(self, x: Array, exponents: Exponents, cut: float) -> Array:
        out = np.empty((len(exponents.stops), *x.shape), complex)
        _run(self._pattern, np.ascontiguousarray(exponents.weights), exponents.stops, x.copy(), out)
        return out


@kernel
def _run(pattern: Pattern, weights: Array, stops: Array, x: Array, out: Array) -> None:
    dim, (total, members) = x.shape[1], weights.shape
    w, matrix = np.empty(members * LANES), np.empty(len(pattern.col) * _ROW)
    u, work = np.empty(dim * dim * _ROW), np.empty((2, dim * _ROW))
    angles, marks, moved = np.empty(LANES), np.zeros(LANES + 1, np.intp), np.empty_like(x[0])
    length, frame = min(-(-total // LANES), _LONGEST), 0
    while frame < len(stops):
        # The piece in a lane runs from marks[lane] to marks[lane + 1], and never crosses a stop.
        marks[0], stop, longest = marks[LANES], frame, 0
        for lane in range(LANES):
            marks[lane + 1] = min(marks[lane] + length, stops[stop])
            stop += marks[lane + 1] == stops[stop] and stop + 1 < len(stops)
            longest = max(longest, marks[lane + 1] - marks[lane])
        u[:], angles[:] = 0, 0
        for i in range(dim):
            u[i * (dim + 1) * _ROW : i * (dim + 1) * _ROW + LANES] = 1
        for k in range(longest):
            reach = 0.0
            for j in range(members):
                largest = 0.0
                for lane in range(LANES):
                    at = marks[lane] + k
                    weight = weights[np.uintp(at), j] if at < marks[lane + 1] else 0.0
                    w[j * LANES + lane], largest = weight, max(largest, abs(weight))
                    angles[lane] += weight * pattern.centers[j]
                reach += largest * pattern.radii[j]
            parts = int(reach / REACH) + 1
            for at in range(len(w) if parts > 1 else 0):
                w[at] /= parts
            for _ in range(parts):
                if pattern.is_qubit:
                    rotation(pattern, w, u)
                else:
                    exponential(pattern, w, matrix, u, work)
        for lane in range(LANES):
            if marks[lane + 1] == marks[lane]:
                break
            phase = complex(np.cos(angles[lane]), -np.sin(angles[lane]))
            for column in x:
                for i in range(dim):
                    moved[i] = 0
                    for j in range(dim):
                        at = (j * dim + i) * _ROW + lane
                        moved[i] += complex(u[at], u[at + LANES]) * column[j]
                for i in range(dim):
                    column[i] = phase * moved[i]
            if marks[lane + 1] == stops[frame]:
                for column in range(len(x)):
                    for i in range(dim):
                        out[frame, column, i] = x[column, i]
                frame += 1
