"""The LU factors of a real band that is partly empty, in the layout of LAPACK's `dgbtrf`.

The antidiagonals of ρ grow from one entry and shrink to one, so the band of ℒ is half empty, and
LAPACK works through all of it. This kernel skips the zeros. Loading it takes as long as it saves in
several hundred small factorisations, so it is meant for sweeps.
"""

from qcm.arrays import Array
from qcm.linalg.kernels.jit import kernel
from qcm.linalg.kernels.lanes import LANES, load, store

# A diagonal pivot is kept if it is this fraction of the largest in its column, since every exchange
# of rows adds fill.
_PIVOT_THRESHOLD = 0.1


@kernel
def factor_band(band: Array, height: int, below: int, pivots: Array, multipliers: Array) -> bool:
    """Overwrite the band with its factors, and return whether no pivot was zero.

    `band` holds the columns one after another, each of `height` numbers, and then `LANES` zeros.
    `multipliers` is room for `below + LANES` numbers.
    """
    size, reach = len(pivots), height - below - 1
    for k in range(size):
        diagonal, depth = k * height + reach, min(below, size - 1 - k)
        while depth and band[diagonal + depth] == 0:
            depth -= 1
        row, largest = 0, abs(band[diagonal]) / _PIVOT_THRESHOLD
        for i in range(1, depth + 1):
            if abs(band[diagonal + i]) > largest:
                row, largest = i, abs(band[diagonal + i])
        if largest == 0:
            return False
        pivots[k] = k + row
        band[diagonal], band[diagonal + row] = band[diagonal + row], band[diagonal]
        scale = 1 / band[diagonal]
        for i in range(depth):
            band[diagonal + 1 + i] *= scale
            multipliers[i] = band[diagonal + 1 + i]
        for i in range(depth, depth + LANES):  # The last vector of a column overhangs its end.
            multipliers[i] = 0
        for j in range(1, min(reach, size - 1 - k) + 1):
            top = diagonal + j * (height - 1)  # the entry (k, k + j)
            entry = band[top + row]
            if row:
                band[top + row], band[top] = band[top], entry
            if entry != 0:
                i = 0
                while i < depth:
                    store(band, top + 1 + i, load(band, top + 1 + i) - entry * load(multipliers, i))
                    i += LANES
    return True
