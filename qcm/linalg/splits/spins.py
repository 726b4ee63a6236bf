"""Two-level sites: A is the diagonal, and B a sum of terms that each flip one site.

The exponential of B is then a rotation of each site. A state is kept in blocks of eight entries, so
the three lowest sites act within the lanes, as one 8 × 8 matrix, and the others between blocks.
"""

import numpy as np

from qcm.arrays import Array
from qcm.linalg.jit import kernel, routine
from qcm.linalg.lanes import LANES, aligned_zeros, conj, load_complex, splat, store
from qcm.linalg.operators import Operators
from qcm.linalg.splits.parts import NoSplitError, Parts
from qcm.linalg.transforms.phases import fade, phase_at

_ROW, _LOW = 2 * LANES, 3  # doubles in a block, and the sites within one
_CACHED = 8  # sites above those, whose blocks fill the first cache


class Spins(Parts):
    name = "spin rotations"

    def __init__(self, operators: Operators) -> None:
        dim, sites = operators.dim, operators.dim.bit_length() - 1
        flips = operators.row ^ operators.col if dim == 2**sites else operators.row[:0]
        if sites <= _LOW or not flips.any() or (flips & (flips - 1)).any():
            raise NoSplitError("each term must be diagonal, or flip one spin of at least four")
        is_flip, values = flips > 0, operators.value
        site = np.log2(flips[is_flip]).astype(np.intp)
        is_down = (operators.row & flips)[is_flip] > 0
        places, found = (operators.term[is_flip] * sites + site) * 2 + is_down, values[is_flip]
        table = np.zeros(operators.count * sites * 2, complex)
        table[places] = found
        is_whole = np.isin(np.bincount(places), (0, dim // 2)).all()
        if (
            not is_whole
            or (table[places] != found).any()
            or (table[::2] != table[1::2].conj()).any()
        ):
            raise NoSplitError("each flip must be Hermitian, and must not depend on other spins")
        self._flips = table[::2].reshape(operators.count, sites)  # ⟨0|Hⱼ|1⟩ on each site
        diagonals = np.zeros((operators.count, dim), complex)
        diagonals[operators.term[~is_flip], operators.row[~is_flip]] = values[~is_flip]
        self._members = np.flatnonzero(diagonals.any(axis=1)) if diagonals.any() else np.arange(1)
        self._diagonals = diagonals if diagonals.imag.any() else diagonals.real.copy()
        kept = diagonals[self._members]
        self._levels = kept.real.copy()
        self._gains = kept.imag.copy() if kept.imag.any() else np.zeros((0, 0))

    def cost(self, columns: int, weights: Array) -> float:
        sites, dim = self._flips.shape[1], self._levels.shape[1]
        return columns * (600 + dim * (2 + 0.25 * sites + 6 * bool(len(self._gains))))

    def run(self, x: Array, a: Array, b: Array, stops: Array, closing: Array) -> Array:
        frames = np.empty((len(stops), *x.shape), complex)
        a, closing = (weights.take(self._members, axis=1) for weights in (a, closing))
        work, x = aligned_zeros(4 * x.shape[1]).reshape(2, -1), np.ascontiguousarray(x)
        _run(self._levels, self._gains, x, a, b @ self._flips, stops, closing, work, frames)
        return frames

    def slopes(
        self, wanted: tuple[int, ...], adjoints: Array, states: Array, b: Array
    ) -> tuple[Array, Array]:
        """U†dU = −i·a·σ for each rotation, as in `Pairs`, and dJ = a·Im⟨λ|σ|x⟩."""
        members, u = list(wanted), b @ self._flips
        in_a, in_b = np.zeros((2, len(b), len(wanted)))
        if (diagonals := self._diagonals[members]).any():
            in_a = ((adjoints.conj() * states).sum(axis=1) @ diagonals.T).imag
        if self._flips[members].any():
            overlaps = np.zeros((*u.shape, 2, 2), complex)
            _overlaps(adjoints, states, aligned_zeros(4 * states.shape[2]).reshape(2, -1), overlaps)
            mz = (overlaps[..., 0, 0] - overlaps[..., 1, 1]).imag
            mu = 1j * (overlaps[..., 0, 1].conj() - overlaps[..., 1, 0])
            angle, axis = np.abs(u) / np.pi, np.exp(1j * np.angle(u))
            across, along = np.sinc(2 * angle), axis * (axis.conj() * mu).real
            slopes = along + across * (mu - along) + 1j * np.sinc(angle) ** 2 * mz * u
            in_b = (slopes.conj() @ self._flips[members].T).real
        return in_a, in_b


@routine
def _to_blocks(x: Array, blocks: Array) -> None:
    for at in range(0, len(x), LANES):
        for lane in range(LANES):
            z = x[np.uintp(at + lane)]
            blocks[np.uintp(2 * at + lane)], blocks[np.uintp(2 * at + LANES + lane)] = (
                z.real,
                z.imag,
            )


@routine
def _entry(blocks: Array, at: int, lane: int) -> complex:
    return complex(blocks[np.uintp(at + lane)], blocks[np.uintp(at + LANES + lane)])


@routine
def _turn(
    levels: Array, gains: Array, w: Array, x: Array, out: Array, start: int, end: int
) -> None:
    for at in range(start, end, _ROW):
        store(out, at, phase_at(levels, w, at >> 1) * load_complex(x, at))
    for at in range(start, end if len(gains) else start, _ROW):
        for lane in range(LANES):
            factor = fade(gains, w, (at >> 1) + lane)
            out[at + lane] *= factor
            out[at + LANES + lane] *= factor


@routine
def _rotate(x: Array, site: int, rotation: Array, start: int, end: int) -> None:
    stride, c, v = _ROW << (site - _LOW), rotation[0, 0].real, rotation[0, 1]
    for first in range(start, end if v != 0 else start, 2 * stride):
        for at in range(first, first + stride, _ROW):
            up, down = load_complex(x, at), load_complex(x, at + stride)
            store(x, at, c * up + v * down)
            store(x, at + stride, c * down - v.conjugate() * up)


@routine
def _rotations(flips: Array, each: Array, low: Array) -> None:
    """Each site's 2 × 2 matrix, and the columns of the product of the lowest."""
    for site, u in enumerate(flips):
        angle = abs(u)
        c, v = np.cos(angle), -1j * u * (np.sin(angle) / angle if angle else 1.0)
        each[site, 0, 0], each[site, 0, 1] = c, v
        each[site, 1, 0], each[site, 1, 1] = -v.conjugate(), c
    for col in range(LANES):
        for row in range(LANES):
            z = each[0, row & 1, col & 1] * each[1, row >> 1 & 1, col >> 1 & 1]
            z *= each[2, row >> 2, col >> 2]
            low[col * _ROW + row], low[col * _ROW + LANES + row] = z.real, z.imag


@kernel
def _run(
    levels: Array,
    gains: Array,
    states: Array,
    a: Array,
    flips: Array,
    stops: Array,
    closing: Array,
    work: Array,
    frames: Array,
) -> None:
    x, closed, sites = work[0], work[1], flips.shape[1]
    each, low = np.empty((sites, 2, 2), np.complex128), np.empty(LANES * _ROW)
    near = min(sites, _LOW + _CACHED)
    for column in range(len(states)):
        _to_blocks(states[column], x)
        done = 0
        for k in range(len(a)):
            _rotations(flips[k], each, low)
            for start in range(0, len(x), 2 << near):
                end = start + (2 << near)
                _turn(levels, gains, a[k], x, x, start, end)
                for at in range(start, end, _ROW):
                    even = odd = splat(0j)
                    for lane in range(0, LANES, 2):
                        even += _entry(x, at, lane) * load_complex(low, lane * _ROW)
                        odd += _entry(x, at, lane + 1) * load_complex(low, (lane + 1) * _ROW)
                    store(x, at, even + odd)
                for site in range(_LOW, near):
                    _rotate(x, site, each[site], start, end)
            for site in range(near, sites):
                _rotate(x, site, each[site], 0, len(x))
            if k + 1 == stops[done]:
                last, frame = x, frames[done, column]
                if np.abs(closing[done]).max() > 0:
                    _turn(levels, gains, closing[done], x, closed, 0, len(x))
                    last = closed
                for at in range(0, len(frame), LANES):
                    for lane in range(LANES):
                        frame[np.uintp(at + lane)] = _entry(last, 2 * at, lane)
                done += 1


@kernel
def _overlaps(adjoints: Array, states: Array, work: Array, out: Array) -> None:
    """Add ⟨λ|p⟩⟨q|x⟩ on each site to out[frame, site, p, q]."""
    bra, ket, sums = work[0], work[1], np.empty(LANES * _ROW)
    for k in range(len(states)):
        for column in range(states.shape[1]):
            _to_blocks(adjoints[k, column], bra)
            _to_blocks(states[k, column], ket)
            sums[:] = 0
            for at in range(0, len(ket), _ROW):
                for row in range(LANES):
                    term = _entry(bra, at, row).conjugate() * load_complex(ket, at)
                    store(sums, row * _ROW, load_complex(sums, row * _ROW) + term)
            for site in range(_LOW):
                for row in range(LANES):
                    for col in (row, row ^ 1 << site):
                        out[k, site, row >> site & 1, col >> site & 1] += _entry(
                            sums, row * _ROW, col
                        )
            for site in range(_LOW, out.shape[1]):
                stride, uu = _ROW << (site - _LOW), splat(0j)
                ud = du = dd = uu
                for first in range(0, len(ket), 2 * stride):
                    for at in range(first, first + stride, _ROW):
                        up, down = conj(load_complex(bra, at)), conj(load_complex(bra, at + stride))
                        y, z = load_complex(ket, at), load_complex(ket, at + stride)
                        uu, ud, du, dd = uu + up * y, ud + up * z, du + down * y, dd + down * z
                for n, total in enumerate((uu, ud, du, dd)):
                    store(sums, 0, total)
                    for lane in range(LANES):
                        out[k, site, n >> 1, n & 1] += _entry(sums, 0, lane)
