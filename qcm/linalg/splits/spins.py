"""A splitting for two-level sites with any diagonal interaction, in transverse fields.

For many spins, the spectrum is wide and the band is too, so both series and solves are slow. Here
part A is the diagonal, and part B a sum of terms that each flip one site. Terms on different sites
commute, so the exponential of B is one 2 × 2 rotation of each site.

Site s is bit s of the index of a state. A state is kept in *blocks* of eight entries, one in each
lane. The three *low* sites thus act within a block, together as one 8 × 8 matrix, and each of the
others mixes pairs of blocks.
"""

from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import kernel, routine
from qcm.linalg.kernels.lanes import (
    LANES,
    aligned_zeros,
    conj,
    imag_part,
    load,
    load_complex,
    real_part,
    real_sum,
    splat,
    store,
    times_i,
)
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.splits.parts import NoSplitError, Parts
from qcm.linalg.transforms.phases import gain_factor, phase_at

_ROW, _LOW = 2 * LANES, 3  # doubles in a block, and the sites within one
# The blocks that this many further sites span (32 kB) fit in the first-level cache.
_CACHED = 8


class _Probe(NamedTuple):
    """The diagonals of the wanted members, and the sums from which their slopes are found."""

    levels: Array
    gains: Array
    in_a: Array  # (frames, diagonals)
    # The Bloch vectors Im⟨λ|σ|x⟩ of each site, for z, Re u and Im u, as (frames, sites, 3·lanes).
    # There are no sites if no wanted member flips a spin.
    bloch: Array


class Spins(Parts):
    name = "spin rotations"
    can_undo = True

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
        kept = diagonals[self._members]
        self._levels = kept.real.copy()
        self._gains = kept.imag.copy() if kept.imag.any() else np.zeros((0, 0))

    def cost(self, columns: int, weights: Array) -> float:
        sites, dim = self._flips.shape[1], self._levels.shape[1]
        # After forming the rotations, each entry takes a phase, a rotation for each site, and with
        # loss a real exponential.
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
        probe = self._probe(wanted, len(b))
        _overlaps(adjoints, states, self._buffers(), probe)
        return self._slopes(wanted, probe, b)

    def undo(self, both: Array, a: Array, b: Array, wanted: tuple[int, ...]) -> tuple[Array, Array]:
        # A stage applies A first, but the inverse product starts with B. It therefore takes one
        # stage more, with no A in the first and no B in the last.
        none, probe = np.zeros_like(a[:1]), self._probe(wanted, len(b))
        back_a = np.concatenate([none, -a[::-1]]).take(self._members, axis=1)
        back_b = np.concatenate([-b[::-1], none])
        _undo(self._levels, self._gains, both, back_a, back_b @ self._flips, self._buffers(), probe)
        in_a, in_b = self._slopes(wanted, probe, -back_b[:-1])
        return in_a[::-1], in_b[::-1]

    def _buffers(self) -> Array:
        """Allocate the work space of `_observe`, which reads one block beyond each state."""
        return aligned_zeros(3 * (2 * self._levels.shape[1] + _ROW)).reshape(3, -1)

    def _probe(self, wanted: tuple[int, ...], frames: int) -> _Probe:
        is_wanted = np.isin(self._members, wanted)
        levels = self._levels[is_wanted]
        gains = self._gains[is_wanted] if len(self._gains) else self._gains
        sites = self._flips.shape[1] * bool(self._flips[list(wanted)].any())
        sums = np.zeros((frames, len(levels))), np.zeros((frames, sites, 3 * LANES))
        return _Probe(levels, gains, *sums)

    def _slopes(self, wanted: tuple[int, ...], probe: _Probe, b: Array) -> tuple[Array, Array]:
        """Turn the sums of a probe into dJ/da and dJ/db.

        A site's rotation U = exp(−i·[[0, u], [ū, 0]]) has U†dU = −i·g·σ for a real vector g, and so
        dJ = g·Im⟨λ|σ|x⟩. The formula below splits du into its parts along u and across it.
        """
        (in_a, in_b), u = np.zeros((2, len(b), len(wanted))), b @ self._flips
        in_a[:, np.isin(wanted, self._members)] = probe.in_a
        if probe.bloch.size:
            is_up = np.arange(LANES) >> np.arange(u.shape[1])[:, None] & 1 == 0
            mz, real, imag = np.einsum("ksvl,sl->vks", probe.bloch.reshape(*u.shape, 3, -1), is_up)
            mu, angle, axis = real + 1j * imag, np.abs(u) / np.pi, np.exp(1j * np.angle(u))
            across, along = np.sinc(2 * angle), axis * (axis.conj() * mu).real
            slopes = along + across * (mu - along) + 1j * np.sinc(angle) ** 2 * mz * u
            in_b = (slopes.conj() @ self._flips[list(wanted)].T).real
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
def _from_blocks(blocks: Array, x: Array) -> None:
    for at in range(0, len(x), LANES):
        for lane in range(LANES):
            x[np.uintp(at + lane)] = _entry(blocks, 2 * at, lane)


@routine
def _apply_diagonal(
    levels: Array, gains: Array, w: Array, x: Array, out: Array, start: int, end: int
) -> None:
    """Set out ← exp(−iΣ wⱼAⱼ)x, for the blocks from `start` up to `end`."""
    for at in range(start, end, _ROW):
        store(out, at, phase_at(levels, w, at >> 1) * load_complex(x, at))
    for at in range(start, end if len(gains) else start, _ROW):
        for lane in range(LANES):
            factor = gain_factor(gains, w, (at >> 1) + lane)
            out[at + lane] *= factor
            out[at + LANES + lane] *= factor


@routine
def _upper(pair: int, stride: int) -> int:
    """Return the start of the spin-up block of a pair of blocks that are `stride` apart.

    This allows one flat loop over the pairs, which beats two nested loops of which one is short.
    """
    return pair + (pair & -stride)


@routine
def _rotate(x: Array, site: int, rotation: Array, start: int, end: int) -> None:
    """Apply the rotation of one site that is not low, to the blocks from `start` up to `end`."""
    stride, c, v = _ROW << (site - _LOW), rotation[0, 0].real, rotation[0, 1]
    for pair in range(start >> 1, end >> 1 if v != 0 else 0, _ROW):
        at = _upper(pair, stride)
        up, down = load_complex(x, at), load_complex(x, at + stride)
        store(x, at, c * up + v * down)
        store(x, at + stride, c * down - v.conjugate() * up)


@routine
def _rotations(flips: Array, each: Array, low: Array) -> None:
    """Fill `each` with every site's 2 × 2 rotation, and `low` with the low sites' 8 × 8 product."""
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


@routine
def _stage(levels: Array, gains: Array, w: Array, each: Array, low: Array, x: Array) -> None:
    """Apply the exponential of A and then the rotations, to x in place.

    Each stretch of x that fits in the cache takes all the sites that act within it at once.
    """
    sites = len(each)
    near = min(sites, _LOW + _CACHED)
    for start in range(0, 2 << sites, 2 << near):
        end = start + (2 << near)
        _apply_diagonal(levels, gains, w, x, x, start, end)
        for at in range(start, end, _ROW):
            even = odd = splat(0j)
            for lane in range(0, LANES, 2):
                even += _entry(x, at, lane) * load_complex(low, lane * _ROW)
                odd += _entry(x, at, lane + 1) * load_complex(low, (lane + 1) * _ROW)
            store(x, at, even + odd)
        for site in range(_LOW, near):
            _rotate(x, site, each[site], start, end)
    for site in range(near, sites):
        _rotate(x, site, each[site], 0, 2 << sites)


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
    for column in range(len(states)):
        _to_blocks(states[column], x)
        done = 0
        for k in range(len(a)):
            _rotations(flips[k], each, low)
            _stage(levels, gains, a[k], each, low, x)
            if k + 1 == stops[done]:
                last, frame, is_closed = x, frames[done, column], False
                for weight in closing[done]:
                    is_closed |= weight != 0
                if is_closed:
                    _apply_diagonal(levels, gains, closing[done], x, closed, 0, len(x))
                    last = closed
                _from_blocks(last, frame)
                done += 1


@routine
def _transverse(bra: Array, ket: Array, site: int, start: int, end: int, sums: Array) -> None:
    """Add one site's components Re u and Im u of Im⟨bra|σ|ket⟩ to `sums`.

    For a low site the flipped entry is in another lane. Only the lanes with that spin up are then
    valid, and `Spins._slopes` discards the others.
    """
    is_low, total = site < _LOW, splat(0j)
    stride = 1 << site if is_low else _ROW << (site - _LOW)
    for pair in range(start if is_low else start >> 1, end if is_low else end >> 1, _ROW):
        at = pair if is_low else _upper(pair, stride)
        up, down = load_complex(bra, at), conj(load_complex(bra, at + stride))
        total += up * conj(load_complex(ket, at + stride)) - down * load_complex(ket, at)
    store(sums, LANES, load_complex(sums, LANES) + times_i(total))


@routine
def _observe(work: Array, probe: _Probe, k: int) -> None:
    """Add frame k to the probe's sums. `work` has the state, its adjoint and space for Im(λ̄x)."""
    ket, bra, density, bloch = work[0], work[1], work[2], probe.bloch[k]
    # The state and its adjoint share the cache, so one site fewer fits than in `_stage`.
    size, near = len(ket) - _ROW, min(len(bloch), _LOW + _CACHED - 1)
    for start in range(0, size if near else 0, 2 << near):
        end = start + (2 << near)
        for site in range(near):
            _transverse(bra, ket, site, start, end, bloch[site])
        for at in range(start, end, _ROW):
            store(density, at >> 1, imag_part(conj(load_complex(bra, at)) * load_complex(ket, at)))
    for site in range(near, len(bloch)):
        _transverse(bra, ket, site, 0, size, bloch[site])
    for site in range(len(bloch) - 1, _LOW - 1, -1):  # Sum out one site after another.
        total = load(bloch[site], 0)
        for at in range(0, 1 << site, LANES):
            up, down = load(density, at), load(density, at + (1 << site))
            store(density, at, up + down)
            total += up - down
        store(bloch[site], 0, total)
    for site in range(min(len(bloch), _LOW)):
        store(bloch[site], 0, load(bloch[site], 0) + load(density, 0) - load(density, 1 << site))
    for j in range(len(probe.levels)):
        total = splat(0.0)
        for at in range(0, size, _ROW):
            both = conj(load_complex(bra, at)) * load_complex(ket, at)
            total += load(probe.levels[j], at >> 1) * imag_part(both)
            if len(probe.gains):
                total += load(probe.gains[j], at >> 1) * real_part(both)
        probe.in_a[k, j] += real_sum(total)


@kernel
def _overlaps(adjoints: Array, states: Array, work: Array, probe: _Probe) -> None:
    for k in range(len(states)):
        for column in range(states.shape[1]):
            _to_blocks(adjoints[k, column], work[1])
            _to_blocks(states[k, column], work[0])
            _observe(work, probe, k)


@kernel
def _undo(
    levels: Array, gains: Array, both: Array, a: Array, flips: Array, work: Array, probe: _Probe
) -> None:
    """Run the stages on a state and its adjoint, and observe them after all but the last."""
    each, low = np.empty((flips.shape[1], 2, 2), np.complex128), np.empty(LANES * _ROW)
    for column in range(both.shape[1]):
        for side in range(2):
            _to_blocks(both[side, column], work[side])
        for k in range(len(a)):
            _rotations(flips[k], each, low)
            for x in work[:2]:
                _stage(levels, gains, a[k], each, low, x)
            if k + 1 < len(a):
                _observe(work, probe, k)
        for side in range(2):
            _from_blocks(work[side], both[side, column])
