"""Exponentials of diagonal matrices, alone and alternating with a small change of basis.

A splitting needs a phase exp(−iθ) at every point in every stage. The C library's sine does not
vectorise, and would take ten times as long as the transforms. Here θ is reduced modulo π, by Cody
and Waite's method, and the sine and cosine are summed as Taylor series on eight lanes at once.

Each member's diagonal is a row of an array, padded with zeros to a multiple of eight entries.
"""

import math

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import kernel, routine
from qcm.linalg.kernels.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    imag_part,
    join,
    load,
    real_part,
    splat,
    store,
)

_BLOCK = 256  # phases at a time, which stay in the cache
_ROUND = 1.5 * 2**52  # Adding this and taking it off again rounds to a whole number.
# π in three pieces, of which the first two multiply a whole number below 2²⁶ exactly.
_PI = 3.1415926218032837, 3.178650942459171e-08, 1.2246467991473532e-16
# The Taylor coefficients of cos r and of sin r/r in r². Twelve reach rounding for r up to 2.
_C = tuple((-1.0) ** k / math.factorial(2 * k) for k in range(12))
_S = tuple((-1.0) ** k / math.factorial(2 * k + 1) for k in range(12))


def padded(rows: Array, multiple: int = LANES) -> Array:
    """Append zeros to each row, up to a length that is a multiple of `multiple`."""
    spare = -rows.shape[-1] % multiple
    return (
        np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, spare)])
        if spare
        else np.ascontiguousarray(rows)
    )


@routine
def _series(c: tuple[float, ...], u: Lanes) -> Lanes:
    """Evaluate a polynomial of twelve terms, in two halves that the processor can overlap."""
    low = c[0] + u * (c[1] + u * (c[2] + u * (c[3] + u * (c[4] + u * c[5]))))
    high = c[6] + u * (c[7] + u * (c[8] + u * (c[9] + u * (c[10] + u * c[11]))))
    cube = u * u * u
    return low + cube * cube * high


@routine
def cosine_and_sinc(square: Lanes) -> tuple[Lanes, Lanes]:
    """cos r and sin r/r from r², to rounding for r up to 2."""
    return _series(_C, square), _series(_S, square)


@routine
def phase_at(diagonals: Array, weights: Array, at: int) -> Lanes:
    """exp(−iΣ wⱼ·dⱼ), for the eight entries from `at` on."""
    angle, j = weights[0] * load(diagonals, at), 1
    while j < len(diagonals):
        angle, j = angle + weights[j] * load(diagonals, j * diagonals.shape[1] + at), j + 1
    turns = (angle * (1 / math.pi) + _ROUND) - _ROUND
    rest = angle - turns * _PI[0] - turns * _PI[1] - turns * _PI[2]
    odd = turns - 2.0 * ((0.5 * turns + _ROUND) - _ROUND)
    sign, square = 1.0 - 2.0 * odd * odd, rest * rest
    return join(sign * _series(_C, square), (0.0 - sign) * rest * _series(_S, square))


@routine
def gain_factor(gains: Array, weights: Array, i: int) -> float:
    """Return exp(Σ wⱼ·gainⱼ) at entry i, which is the factor by which its modulus changes."""
    total = 0.0
    for j in range(len(gains)):
        total += weights[j] * gains[j, i]
    return math.exp(total) if total else 1.0


@kernel
def turn(x: Array, diagonals: Array, gains: Array, weights: Array) -> None:
    """x ← exp(−iΣ wⱼ·diag(dⱼ + i·gainⱼ))x, for each row x. There may be no rows of gains."""
    cosine, sine = np.empty(_BLOCK), np.empty(_BLOCK)
    for start in range(0, x.shape[1], _BLOCK):
        count = min(_BLOCK, x.shape[1] - start)
        for i in range(0, count, LANES):
            phase = phase_at(diagonals, weights, start + i)
            store(cosine, i, real_part(phase))
            store(sine, i, imag_part(phase))
        for i in range(count if len(gains) else 0):
            factor = gain_factor(gains, weights, start + i)
            cosine[i], sine[i] = factor * cosine[i], factor * sine[i]
        for row in range(len(x)):
            part = x[row, start : start + count]
            for i in range(count):
                part[i] *= complex(cosine[i], sine[i])


@routine
def _apply_phases(x: Array, diagonals: Array, weights: Array) -> None:
    """Multiply x by exp(−iΣ wⱼ·dⱼ) in place. Its two rows are the real and imaginary parts."""
    width = x.shape[1]
    for at in range(0, diagonals.shape[1], LANES):
        z = phase_at(diagonals, weights, at) * join(load(x, at), load(x, width + at))
        store(x, at, real_part(z))
        store(x, width + at, imag_part(z))


@routine
def _times(x: Array, matrix: Array, out: Array) -> None:
    """out ← x·matrix, for a matrix (parts, rows, padded) with one part if it is real."""
    rows, width = matrix.shape[1:]
    for at in range(0, width, 4 * LANES):  # Eight sums at once hide the latency of each.
        a = b = c = d = splat(0j)
        for part in range(len(matrix)):
            for j in range(rows):
                z = complex(-x[1, j], x[0, j]) if part else complex(x[0, j], x[1, j])
                k = (part * rows + j) * width + at
                a, b = a + z * load(matrix, k), b + z * load(matrix, k + LANES)
                c, d = c + z * load(matrix, k + 2 * LANES), d + z * load(matrix, k + 3 * LANES)
        for n, total in enumerate((a, b, c, d)):
            store(out, at + n * LANES, real_part(total))
            store(out, width + at + n * LANES, imag_part(total))


def as_planes(matrix: Array) -> Array:
    """Lay out a matrix for `alternate`: its padded real part, and its imaginary part if any."""
    parts = [matrix.real, matrix.imag] if matrix.imag.any() else [matrix.real]
    planes = padded(np.array(parts), 4 * LANES)
    aligned = aligned_zeros(planes.size).reshape(planes.shape)
    aligned[:] = planes
    return aligned


@kernel
def alternate(
    there: Array,
    back: Array,
    levels: Array,
    diagonals: Array,
    gains: Array,
    states: Array,
    a: Array,
    b: Array,
    stops: Array,
    closing: Array,
    frames: Array,
) -> None:
    """Run the stages of `Parts.run`, where A is `levels` and B is `diagonals` with `gains`.

    The states are in B's basis. The matrix `there` takes them to A's, and `back` returns them.
    """
    x, waves, closed = (
        np.zeros((2, there.shape[2])),
        np.zeros((2, there.shape[2])),
        np.zeros((2, there.shape[2])),
    )
    dim = states.shape[1]
    for column in range(len(states)):
        for i in range(dim):
            x[0, i], x[1, i] = states[column, i].real, states[column, i].imag
        done = 0
        for k in range(len(b) + 1):
            _times(x, there, waves)
            if k == stops[done]:
                for i in range(dim):
                    closed[0, i], closed[1, i] = waves[0, i], waves[1, i]
                _apply_phases(closed, levels, closing[done])
                _times(closed, back, x)
                for i in range(dim):
                    frames[done, column, i] = complex(x[0, i], x[1, i])
                done += 1
            if k < len(b):
                _apply_phases(waves, levels, a[k])
                _times(waves, back, x)
                _apply_phases(x, diagonals, b[k])
                for i in range(dim if len(gains) else 0):
                    factor = gain_factor(gains, b[k], i)
                    x[0, i], x[1, i] = factor * x[0, i], factor * x[1, i]
