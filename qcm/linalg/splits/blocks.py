"""The exponential of a potential that couples k surfaces: a k × k matrix at each point.

Eight points go in the lanes. The mean of a block's diagonal gives a plain phase, however large it
is. The rest, K, is halved until a short series serves, and the result is squared as often. For two
surfaces and a Hermitian K the series is that of exp(−iK) = cos r − iK·sin r/r, where K² = r².
"""

from functools import cached_property

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import kernel, routine
from qcm.linalg.kernels.lanes import (
    LANES,
    Lanes,
    abs2,
    imag_part,
    join,
    load,
    load_complex,
    real_part,
    splat,
    store,
)
from qcm.linalg.products.mixed import adjoint_blocks
from qcm.linalg.transforms.phases import cosine_and_sinc, gain_factor, padded, phase_at

_ENTRY = 2 * LANES  # floats in the scratch space for one entry of eight matrices
_STRETCH = 128  # points whose exponentials are held at a time, and stay in the cache
_PAIR_REACH, _SERIES_REACH = 2.0, 0.5  # the largest norm of K that each series is used for
_NEGLIGIBLE = 2.0**-56  # the first term of Taylor's series that is left out
_MOST_HALVINGS = 1100  # This takes any finite number below 1, and ends the loop for an infinity.


class Blocks:
    """exp(−iΣ wⱼBⱼ) for any weights, where `blocks` holds the Bⱼ as (members, k, k, points)."""

    def __init__(self, blocks: Array) -> None:
        self._blocks, (count, surfaces, _, points) = blocks, blocks.shape
        self._shape = -1, surfaces, points
        means = np.einsum("jssp->jp", blocks) / surfaces
        rest = blocks - np.eye(surfaces)[:, :, None] * means[:, None, None]
        self._is_pair = surfaces == 2 and np.array_equal(rest, adjoint_blocks(rest))
        self._means = padded(means.real)
        self._gains = means.imag.copy() if means.imag.any() else np.zeros((0, 0))
        # Each entry of K has a row for its real part, and then one for its imaginary part.
        self._rest = padded(np.stack([rest.real, rest.imag], axis=3).reshape(count, -1, points))

    def cost(self, columns: int) -> float:
        """Return the nanoseconds for one exponential."""
        count, surfaces, _, points = self._blocks.shape
        series = 3 if self._is_pair else 2 * surfaces**3
        return points * (
            series + surfaces**2 * (columns + 0.2 * count) + 3 * bool(len(self._gains))
        )

    def turn(self, x: Array, weights: Array) -> None:
        """Apply the exponential in place, to each row of a contiguous x."""
        tables = self._means, self._gains, self._rest
        _turn(x.reshape(self._shape), *tables, np.ascontiguousarray(weights), self._is_pair)

    def derivative(self, x: Array, weights: Array, member: int) -> Array:
        """Return the derivative of exp(−iK)x by the weight of one member.

        The blocks do not commute, so it is no simple product. It is the upper right corner of the
        exponential of [[K, B], [0, K]], where B is that member.
        """
        if member not in self._doubled:
            count, surfaces, _, points = self._blocks.shape
            size = float(np.abs(self._blocks[member]).max()) or 1.0
            doubled = np.zeros((count + 1, 2, surfaces, 2, surfaces, points), self._blocks.dtype)
            doubled[:count, 0, :, 0] = doubled[:count, 1, :, 1] = self._blocks
            doubled[count, 0, :, 1] = self._blocks[member]
            shape = count + 1, 2 * surfaces, 2 * surfaces, points
            # The corner is linear in B, so B is scaled to need no further halvings.
            self._doubled[member] = Blocks(doubled.reshape(shape)), _SERIES_REACH / 4 / size
        blocks, scale = self._doubled[member]
        both = np.concatenate([np.zeros_like(x), x], axis=1)
        blocks.turn(both, np.append(weights, scale))
        return both[:, : x.shape[1]] / scale

    @cached_property
    def _doubled(self) -> dict[int, tuple["Blocks", float]]:
        return {}


@routine
def _entry(rest: Array, weights: Array, entry: int, at: int) -> Lanes:
    """Return one entry of K, counted in C order, at the eight points from `at` on."""
    rows, width = rest.shape[1:]
    total, j = splat(0j), 0
    while j < len(rest):
        place = (j * rows + 2 * entry) * width + at
        total, j = total + weights[j] * join(load(rest, place), load(rest, place + width)), j + 1
    return total


@routine
def _scaling(squares: Lanes, reach: float, spare: Array) -> tuple[int, float, float]:
    """Return the halvings that bring all norms within reach, their factor, and the largest."""
    store(spare, 0, squares)
    largest = 0.0
    for lane in range(LANES):
        largest = max(largest, spare[lane])
    halvings, factor, norm = 0, 1.0, largest**0.5
    while norm > reach and halvings < _MOST_HALVINGS:
        halvings, factor, norm = halvings + 1, factor / 2, norm / 2
    return halvings, factor, norm


@routine
def _pair_exponential(rest: Array, weights: Array, at: int, work: Array) -> int:
    """Put exp(−iK) in `work` for a Hermitian 2 × 2 matrix K without trace. Returns its place."""
    gap, coupling = real_part(_entry(rest, weights, 0, at)), _entry(rest, weights, 1, at)
    square = gap * gap + abs2(coupling)
    halvings, factor, _ = _scaling(square, _PAIR_REACH, work)
    square = square * (factor * factor)
    cosine, sinc = cosine_and_sinc(square)
    for _ in range(halvings):
        cosine, sinc = cosine * cosine - square * sinc * sinc, cosine * sinc
        square = 4.0 * square
    real, imag = sinc * real_part(coupling), sinc * imag_part(coupling)
    store(work, 0, join(cosine, -(sinc * gap)))
    store(work, _ENTRY, join(imag, -real))
    store(work, 2 * _ENTRY, join(-imag, -real))
    store(work, 3 * _ENTRY, join(cosine, sinc * gap))
    return 0


@routine
def _multiply(
    work: Array, k: int, left: int, right: int, out: int, factor: complex, shift: float
) -> None:
    """out ← factor·left·right + shift·I, for the matrices at these places in `work`."""
    for i in range(k):
        for j in range(k):
            total, n = splat(0j), 0
            while n < k:
                first = load_complex(work, left + (i * k + n) * _ENTRY)
                total, n = total + first * load_complex(work, right + (n * k + j) * _ENTRY), n + 1
            store(work, out + (i * k + j) * _ENTRY, factor * total + (shift if i == j else 0.0))


@routine
def _any_exponential(rest: Array, weights: Array, at: int, work: Array, k: int) -> int:
    """Put exp(−iK) in `work` for any k × k matrix K, by Horner's rule. Returns its place."""
    size = k * k * _ENTRY
    exponent, latest, other = 2 * size, 0, size
    squares = splat(0.0)
    for entry in range(k * k):
        value = _entry(rest, weights, entry, at)
        store(work, exponent + entry * _ENTRY, value)
        squares = squares + abs2(value)
    halvings, factor, norm = _scaling(squares, _SERIES_REACH, work)
    degree, term = 0, min(norm, _SERIES_REACH)
    while term > _NEGLIGIBLE:
        degree += 1
        term *= min(norm, _SERIES_REACH) / (degree + 1)
    for entry in range(k * k):
        store(work, latest + entry * _ENTRY, splat(1 + 0j if entry % (k + 1) == 0 else 0j))
    # One more term than the value needs keeps a small corner, as in `derivative`, as accurate.
    for order in range(degree + 1, 0, -1):
        _multiply(work, k, exponent, latest, other, complex(0.0, -factor / order), 1.0)
        latest, other = other, latest
    for _ in range(halvings):
        _multiply(work, k, latest, latest, other, 1 + 0j, 0.0)
        latest, other = other, latest
    return latest


@kernel
def _turn(x: Array, means: Array, gains: Array, rest: Array, weights: Array, is_pair: bool) -> None:
    """x is (columns, k, points). The tables are those of `Blocks`."""
    columns, k, points = x.shape
    work = np.empty(3 * k * k * _ENTRY)
    real, imag = np.empty((k * k, _STRETCH)), np.empty((k * k, _STRETCH))
    before = np.empty((k, _STRETCH), np.complex128)
    for start in range(0, points, _STRETCH):
        count = min(_STRETCH, points - start)
        for i in range(0, count, LANES):
            if is_pair:
                place = _pair_exponential(rest, weights, start + i, work)
            else:
                place = _any_exponential(rest, weights, start + i, work, k)
            phase = phase_at(means, weights, start + i)
            for entry in range(k * k):
                value = phase * load_complex(work, place + entry * _ENTRY)
                store(real, entry * _STRETCH + i, real_part(value))
                store(imag, entry * _STRETCH + i, imag_part(value))
        for i in range(count if len(gains) else 0):
            factor = gain_factor(gains, weights, start + i)
            for entry in range(k * k):
                real[entry, i], imag[entry, i] = factor * real[entry, i], factor * imag[entry, i]
        for column in range(columns):
            for surface in range(k):
                part = x[column, surface, start : start + count]
                for i in range(count):
                    before[surface, i], part[i] = part[i], 0
            for entry in range(k * k):
                part, source = x[column, entry // k, start : start + count], before[entry % k]
                for i in range(count):
                    part[i] += complex(real[entry, i], imag[entry, i]) * source[i]
