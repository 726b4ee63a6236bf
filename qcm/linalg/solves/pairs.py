"""Rational maps of decoupled two-level systems, in closed form and eight systems at a time.

A general solver would spend a division on every row of every map, although a 2 × 2 block needs no
elimination. Once its mean level is subtracted, each block of K is the traceless Hermitian matrix
[[z, u], [ū, −z]], whose square is r²·I with r² = z² + |u|². A polynomial N(−iK) is therefore p −
i·q·K with real p and q, and a whole approximant N(−iK)/N(iK) costs one division.

The kernel follows the first column (a, b) of each block's propagator [[a, −b̄], [b, ā]], so its
cost does not depend on the number of columns of the state. Each lane takes one block.
"""

from functools import cache
from typing import Self

import numpy as np

from qcm.arrays import EPS, Array
from qcm.linalg.kernels.jit import kernel, routine
from qcm.linalg.kernels.lanes import (
    LANES,
    Lanes,
    abs2,
    aligned_zeros,
    conj,
    imag_part,
    join,
    load,
    load_parts,
    real_part,
    real_sum,
    reciprocal,
    splat,
    store,
    times_i,
)
from qcm.linalg.matrices.operators import Exponents, Operators
from qcm.linalg.solver import Solver
from qcm.linalg.solves.rational import Rational, dither

# z, Re u, and Im u unless it is zero; each is (members, pairs), padded with zeros.
Planes = tuple[Array, Array, Array | None]


class Pairs(Solver[Rational]):
    """The solver for a family whose rows `upper[n]` and `lower[n]` form decoupled pairs.

    It always subtracts the mean level `means[j]` from member j. So the offsets given to `run` must
    be `weights @ means`, and the energies given to `undo` must be `means`.
    """

    name = "two-level"
    can_undo = True

    def __init__(self, upper: Array, lower: Array, blocks: Array, means: Array) -> None:
        self.means = means
        self._upper, self._lower = upper, lower
        groups = -(-len(upper) // LANES)
        planes = aligned_zeros(3 * max(len(means), 2) * groups * LANES).reshape(
            3, -1, groups * LANES
        )
        planes[:, : len(means), : len(upper)] = blocks
        self._planes = planes[0], planes[1], planes[2] if blocks[2].any() else None  # z, Re u, Im u

    @classmethod
    def find(cls, operators: Operators) -> Self | None:
        """Return the solver if the rows pair off, and each member's blocks have equal traces."""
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
        blocks = np.array([(top - bottom) / 2, u.real, u.imag])
        return cls(upper, lower, blocks, means[:, 0])

    def run(self, x: Array, exponents: Exponents, rational: Rational) -> Array:
        out = np.empty((len(exponents.stops), *x.shape), complex)
        weights, _, stops, first = exponents
        blocks = self._planes, self._upper, self._lower
        _run(*blocks, x, weights, stops, first, *_polynomials(rational), out)
        return out

    def undo(
        self,
        both: Array,
        weights: Array,
        rational: Rational,
        wanted: tuple[int, ...],
        energies: Array,
    ) -> Array:
        """See `Solver.undo`. Each pair enters the derivatives only through a Bloch vector."""
        count, top, bottom = len(self._upper), both[..., self._upper], both[..., self._lower]
        a, b, c, d = top[1].conj(), bottom[1].conj(), top[0], bottom[0]
        bloch = np.zeros((3, self._planes[0].shape[1]))  # Im⟨λ|σ|x⟩, for z, Re u and Im u
        overlaps = a * c - b * d, a * d + b * c, 1j * (a * d - b * c)
        bloch[:, :count] = np.imag(overlaps).sum(axis=1)
        slopes, column = np.zeros((len(weights), len(wanted))), np.empty((4, bloch.shape[1]))
        members = np.array(wanted, np.intp)
        _reverse(self._planes, weights, *_polynomials(rational), bloch, members, slopes, column)
        slopes += self.means[members] * np.vdot(both[1], both[0]).imag
        a, b = column[::2, :count] + 1j * column[1::2, :count]
        both[..., self._upper] = a * top - b.conj() * bottom
        both[..., self._lower] = b * top + a.conj() * bottom
        both *= np.exp(1j * (weights @ self.means).sum())
        return slopes


@cache
def _polynomials(rational: Rational) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the coefficients of p and q in powers of r², the highest first.

    Each length of these tuples compiles a new kernel, so N is padded to degree 4 or degree 8.
    """
    assert rational.numerator is not None
    # N(−iK) = Σ nₖ(−i)ᵏKᵏ: the signs go +, +, −, −, … once −iK is taken out of the odd terms.
    signed = [float(n) * (-1) ** (k // 2) for k, n in enumerate(rational.numerator)]
    signed += [0.0] * ((5 if len(signed) <= 5 else 9) - len(signed))
    return tuple(signed[::2][::-1]), tuple(signed[1::2][::-1])


@routine
def _term(planes: Planes, group: int, j: int, weight: float) -> tuple[Lanes, Lanes]:
    """Return z and u of weight·Hⱼ, for the eight pairs from `group` on."""
    at = j * planes[0].shape[1] + group
    return weight * load(planes[0], at), weight * load_parts(planes[1], planes[2], at)


@routine
def _horner(coefficients: tuple[float, ...], r2: Lanes) -> Lanes:
    total = splat(coefficients[0])
    for coefficient in coefficients[1:]:
        total = total * r2 + coefficient
    return total


@routine
def _rotation(
    planes: Planes,
    group: int,
    w: Array,
    even: tuple[float, ...],
    odd: tuple[float, ...],
    dithered: float,
) -> tuple[Lanes, Lanes, Lanes]:
    """Write (p − iqK)/(p + iqK) as 1 − versine − i·[[z, u], [ū, −z]], and return those three.

    The map is a rotation by an angle θ, and the versine is 1 − cos θ.
    """
    z, u = _term(planes, group, 0, w[0])
    # The first two members are taken outside the loop, whose overhead would exceed their work.
    more = _term(planes, group, 1, w[min(1, len(w) - 1)])
    z, u = z + more[0], u + more[1]
    for j in range(2, len(w)):
        more = _term(planes, group, j, w[j])
        z, u = z + more[0], u + more[1]
    r2 = z * z + abs2(u)
    p, q = dithered * _horner(even, r2), dithered * _horner(odd, r2)
    q2r2 = q * q * r2
    scale = reciprocal(p * p + q2r2)
    turn = scale * (2.0 * p * q)
    return scale * (2.0 * q2r2), turn * z, turn * u


@routine
def _rotated(a: Lanes, b: Lanes, versine: Lanes, z: Lanes, u: Lanes) -> tuple[Lanes, Lanes]:
    """Apply a `_rotation` to (a, b). Adding the small change rounds less than a product would."""
    return (
        a - (versine * a + times_i(z * a + u * b)),
        b - (versine * b + times_i(conj(u) * a - z * b)),
    )


@kernel
def _run(
    planes: Planes,
    upper: Array,
    lower: Array,
    x: Array,
    weights: Array,
    stops: Array,
    first: int,
    even: tuple[float, ...],
    odd: tuple[float, ...],
    out: Array,
) -> None:
    column = np.empty(4 * LANES)
    for group in range(0, len(upper), LANES):
        a, b = splat(1 + 0j), splat(0j)
        frame = 0
        for k in range(len(weights)):
            versine, z, u = _rotation(planes, group, weights[k], even, odd, dither(first + k))
            a, b = _rotated(a, b, versine, z, u)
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


@routine
def _derivative(coefficients: tuple[float, ...], r2: Lanes) -> Lanes:
    """Return the derivative by r² of the polynomial that `_horner` evaluates."""
    total = splat(0.0)
    for k in range(len(coefficients) - 1):
        total = total * r2 + coefficients[k] * (len(coefficients) - 1 - k)
    return total


@kernel
def _reverse(
    planes: Planes,
    weights: Array,
    even: tuple[float, ...],
    odd: tuple[float, ...],
    bloch: Array,
    wanted: Array,
    slopes: Array,
    column: Array,
) -> None:
    """Go back through the maps, and add their derivatives to `slopes`.

    A map is a rotation U = exp(−iθ(r)·K/r). So dU·U† = −i·g·σ for some real vector g, and dJ = g·m
    with the Bloch vector m = Im⟨λ|σ|x⟩. `bloch` gives m at the end, and each map rotates it back.

    Vectors of three components are held as pairs (z, u), with u complex. `column` receives the real
    and imaginary parts of (a, b) for the inverse of the whole product.
    """
    count, width = weights.shape[1], bloch.shape[1]
    for group in range(0, width, LANES):
        mz, mu = (
            load(bloch, group),
            join(load(bloch, width + group), load(bloch, 2 * width + group)),
        )
        a, b = splat(1 + 0j), splat(0j)
        for k in range(len(weights) - 1, -1, -1):
            z, u = splat(0.0), splat(0j)
            for j in range(count):
                more = _term(planes, group, j, weights[k, j])
                z, u = z + more[0], u + more[1]
            r2 = z * z + abs2(u)
            p, q = _horner(even, r2), _horner(odd, r2)
            scale = reciprocal(p * p + q * q * r2)
            sine, versine = 2.0 * scale * p * q, 2.0 * scale * q * q * r2  # sin θ over r, 1 − cos θ
            cosine, back = 1.0 - versine, 0.0 - sine
            a, b = _rotated(a, b, versine, back * z, back * u)
            # (dθ/dr − sin θ·cos θ/r)/r², in a form that does not cancel.
            along = p * _derivative(odd, r2) - q * _derivative(even, r2) + scale * p * q * q * q
            along, dot = 4.0 * scale * along, z * mz + real_part(conj(u) * mu)
            cz, cu = imag_part(conj(u) * mu), times_i(z * mu - mz * u)  # the cross product
            gz = sine * (cosine * mz + sine * cz) + along * dot * z
            gu = sine * (cosine * mu + sine * cu) + along * dot * u
            for n, j in enumerate(wanted):
                tz, tu = _term(planes, group, j, 1.0)
                slopes[k, n] += real_sum(gz * tz + real_part(conj(gu) * tu))
            keep, twice = cosine * cosine - sine * sine * r2, 2.0 * sine
            mz = keep * mz + twice * (cosine * cz + sine * dot * z)
            mu = keep * mu + twice * (cosine * cu + sine * dot * u)
        for n, part in enumerate((real_part(a), imag_part(a), real_part(b), imag_part(b))):
            store(column, n * width + group, part)
