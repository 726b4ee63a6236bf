"""Decoupled two-level systems, eight at a time, in closed form.

Each block of K is the traceless Hermitian matrix [[z, u], [ū, −z]], whose square is r²·I with
r² = z² + |u|². A polynomial N(−iK) is therefore p − i·q·K with real p and q, and a whole product
of Cayley maps N(−iK)/N(iK) costs one division. The kernel follows the first column (a, b) of each
block's propagator [[a, −b̄], [b, ā]], so its cost does not depend on the number of states.
"""

from typing import Self

import numpy as np

from qcm.arrays import EPS, Array
from qcm.linalg.jit import kernel
from qcm.linalg.lanes import (
    LANES,
    abs2,
    aligned_zeros,
    conj,
    load,
    load_complex,
    reciprocal,
    splat,
    store,
    times_i,
)
from qcm.linalg.operators import Exponents, Operators
from qcm.linalg.rational import Rational, dither


class Pairs:
    """Runs Σ wⱼ(Hⱼ − meanⱼ·I): the offsets of the exponents must be `weights @ means`."""

    name = "two-level"

    def __init__(self, upper: Array, lower: Array, blocks: Array, means: Array) -> None:
        self.means = means
        self._upper, self._lower = upper, lower
        groups = -(-len(upper) // LANES)
        padded = np.zeros((len(blocks), 3, groups * LANES))
        padded[:, :, : len(upper)] = blocks
        by_group = padded.reshape(len(blocks), 3, groups, LANES).transpose(2, 0, 1, 3)
        self._planes = aligned_zeros(padded.size)  # (group, term, z / Re u / Im u, lane)
        self._planes[:] = by_group.ravel()

    @classmethod
    def find(cls, operators: Operators) -> Self | None:
        """The solver, if the rows pair off and all blocks of a term have one trace."""
        dim, count = operators.dim, operators.count
        if not operators.hermitian or dim % 2 or len(operators.term) > 2 * dim * count:
            return None
        above = operators.col > operators.row
        rows, cols = operators.row[above], operators.col[above]
        partner = np.full(dim, -1)
        partner[rows], partner[cols] = cols, rows
        if partner.min() < 0 or (partner[rows] != cols).any() or (partner[cols] != rows).any():
            return None
        upper = np.flatnonzero(partner > np.arange(dim))
        lower = partner[upper]
        entries = np.zeros((2, count, dim), complex)
        off_diagonal = (operators.col != operators.row).astype(np.intp)
        entries[off_diagonal, operators.term, operators.row] = operators.value
        top, bottom, u = entries[0].real[:, upper], entries[0].real[:, lower], entries[1][:, upper]
        means = (top + bottom) / 2
        if (np.abs(means - means[:, :1]) > EPS * np.abs(means)).any():
            return None
        blocks = np.stack([(top - bottom) / 2, u.real, u.imag], axis=1)
        return cls(upper, lower, blocks, means[:, 0])

    def run(self, x: Array, exponents: Exponents, rational: Rational) -> Array:
        assert rational.numerator is not None
        # N(−iK) = Σ nₖ(−i)ᵏKᵏ: the signs go +, +, −, −, … once −iK is taken out of the odd terms.
        signed = rational.numerator * (-1.0) ** (np.arange(len(rational.numerator)) // 2)
        even, odd = signed[::2][::-1].copy(), signed[1::2][::-1].copy()
        out = np.empty((len(exponents.stops), *x.shape), complex)
        weights, _, stops, first = exponents
        _run(self._planes, self._upper, self._lower, x, weights, stops, first, even, odd, out)
        return out


@kernel
def _run(
    planes: Array,
    upper: Array,
    lower: Array,
    x: Array,
    weights: Array,
    stops: Array,
    first: int,
    even: Array,
    odd: Array,
    out: Array,
) -> None:
    terms = weights.shape[1]
    column = np.empty(4 * LANES)
    for group in range(0, len(upper), LANES):
        a, b = splat(1 + 0j), splat(0j)
        frame = 0
        for k in range(len(weights)):
            z, u = splat(0.0), splat(0j)
            for j in range(terms):
                at = 3 * (group * terms + j * LANES)
                z += weights[k, j] * load(planes, at)
                u += weights[k, j] * load_complex(planes, at + LANES)
            r2 = z * z + abs2(u)
            p, q = splat(even[0]), splat(odd[0])
            for n in range(1, len(even)):
                p = p * r2 + even[n]
            for n in range(1, len(odd)):
                q = q * r2 + odd[n]
            p, q = dither(first + k) * p, dither(first + k) * q
            z, u = q * z, q * u
            # (p − iqK)/(p + iqK) = 1 − sag − i·turn·qK. Adding the change keeps rounding small.
            q2r2 = z * z + abs2(u)
            scale = 2.0 * reciprocal(p * p + q2r2)
            sag, turn = scale * q2r2, scale * p
            z, u = turn * z, turn * u
            a, b = (
                a - (sag * a + times_i(z * a + u * b)),
                b - (sag * b + times_i(conj(u) * a - z * b)),
            )
            if k + 1 == stops[frame]:
                store(column, 0, a)
                store(column, 2 * LANES, b)
                for lane in range(min(LANES, len(upper) - group)):
                    top, bottom = upper[group + lane], lower[group + lane]
                    a1 = complex(column[lane], column[LANES + lane])
                    b1 = complex(column[2 * LANES + lane], column[3 * LANES + lane])
                    for c in range(len(x)):
                        out[frame, c, top] = a1 * x[c, top] - b1.conjugate() * x[c, bottom]
                        out[frame, c, bottom] = b1 * x[c, top] + a1.conjugate() * x[c, bottom]
                frame += 1
