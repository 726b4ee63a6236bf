"""Exponentials of eight small systems at once, one in each lane.

A matrix of a few rows is too small to fill the SIMD lanes. But the points of a sweep, or the
stretches of a long run, have the same matrices and differ only in their weights. Eight of them can
therefore go through Taylor's series side by side.
"""

from typing import NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.linalg.kernels.jit import routine
from qcm.linalg.kernels.lanes import LANES, abs2, conj, load, load_complex, splat, store
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.transforms.phases import cosine_and_sinc

_ROW = 2 * LANES
_QUBIT_ENDS, _QUBIT_COLUMNS = np.array([2, 4], np.intp), np.array([0, _ROW, 0, _ROW], np.intp)


class Pattern(NamedTuple):
    """The matrices −i(Hⱼ − centerⱼ), stored row by row on the union of their nonzero entries."""

    ends: Array  # where each row's entries end
    col: Array  # each entry's column, as an index into a vector of complex lanes
    values: Array  # (entries, members)
    centers: Array
    radii: Array
    is_qubit: bool  # two levels without loss, whose matrices square to multiples of I

    @classmethod
    def of(cls, operators: Operators) -> "Pattern":
        """Return the pattern of a family, which is kept with it."""
        if "pattern" not in operators.analysis:
            operators.analysis["pattern"] = cls._of_stack(operators.stack())
        return operators.analysis["pattern"]

    def cost(self, columns: int) -> float:
        """Return the nanoseconds for one exponential with ‖K‖ below 1, in all the lanes."""
        if self.is_qubit:
            return 12.0 + 5 * columns
        return 30.0 + 10 * columns * (len(self.col) + 2 * len(self.ends))

    @classmethod
    def _of_stack(cls, stack: Array) -> "Pattern":
        count, dim, _ = stack.shape
        flat = stack.reshape(count, dim * dim)
        centers = flat[:, :: dim + 1].real.sum(axis=1) / dim
        flat[:, :: dim + 1] -= centers[:, None]
        if dim == 2 and not np.count_nonzero(stack - stack.mT.conj()):
            # A singular value decomposition would take a tenth of the time of a short run.
            radii = np.hypot(flat[:, 0].real, np.abs(flat[:, 1]))
            values = np.ascontiguousarray(-1j * flat.T)
            return cls(_QUBIT_ENDS, _QUBIT_COLUMNS, values, centers, radii, True)
        row, col = np.nonzero(stack.any(axis=0))
        ends = row.searchsorted(np.arange(dim), "right")
        values = np.ascontiguousarray(-1j * stack[:, row, col].T)
        radii = np.linalg.svd(stack, compute_uv=False)[:, 0].copy()
        return cls(ends, col * _ROW, values, centers, radii, False)


@routine
def rotation(pattern: Pattern, w: Array, x: Array) -> None:
    """Apply a qubit's exponential to each column of x in place, in closed form.

    With −iK = [[z, u], [−ū, −z]] and r² = |z|² + |u|², it is cos r + (sin r/r)·(−iK).
    """
    z = u = splat(0j)
    for j in range(len(pattern.radii)):
        weight = load(w, j * LANES)
        z, u = z + pattern.values[0, j] * weight, u + pattern.values[1, j] * weight
    cosine, sinc = cosine_and_sinc(abs2(z) + abs2(u))
    z, u = cosine + sinc * z, sinc * u
    for at in range(0, len(x), 2 * _ROW):
        a, b = load_complex(x, at), load_complex(x, at + _ROW)
        store(x, at, z * a + u * b)
        store(x, at + _ROW, conj(z) * b - conj(u) * a)


@routine
def exponential(pattern: Pattern, w: Array, matrix: Array, x: Array, work: Array) -> None:
    """Apply exp(−iΣ wⱼ(Hⱼ − centerⱼ)) to each column of x in place, by Taylor's series.

    w holds eight lanes for each member. `matrix` and `work` are scratch space.
    """
    reach, length = 0.0, len(pattern.ends) * _ROW
    for j in range(len(pattern.radii)):
        largest = 0.0
        for lane in range(LANES):
            largest = max(largest, abs(w[j * LANES + lane]))
        reach += largest * pattern.radii[j]
    for e in range(len(pattern.col)):
        total = splat(0j)
        for j in range(len(pattern.radii)):
            total += pattern.values[e, j] * load(w, j * LANES)
        store(matrix, e * _ROW, total)
    rounds, term = 2, reach**3 / 6
    # Add terms until the next is below rounding. The cap ends the loop for a huge exponent.
    while term > EPS / 2 and rounds < 40:
        rounds += 1
        term *= reach / (rounds + 1)
    for first in range(0, len(x), length):
        column = last = x[first : first + length]
        for n in range(rounds, 0, -1):  # Horner's rule
            out, part, k = column if n == 1 else work[n % 2], 1 / n, np.uintp(0)
            for i in range(len(pattern.ends)):
                total = splat(0j)
                while k < np.uintp(pattern.ends[i]):
                    entry = load_complex(matrix, np.intp(k) * _ROW)
                    total, k = total + entry * load_complex(last, pattern.col[k]), k + np.uintp(1)
                store(out, i * _ROW, load_complex(column, i * _ROW) + part * total)
            last = out
