"""Exponentials of eight small systems at once, one in each lane.

A matrix of a few rows is too small to fill the SIMD lanes. But the points of a sweep, or the
stretches of a long run, have the same matrices and differ only in their weights. Eight of them can
therefore go through Taylor's series side by side.
"""

from typing import NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.linalg.kernels.jit import kernel, routine
from qcm.linalg.kernels.lanes import LANES, abs2, conj, load, load_complex, splat, store
from qcm.linalg.transforms.phases import cosine_and_sinc

_ROW = 2 * LANES


class Pattern(NamedTuple):
    """The matrices −i(Hⱼ − centerⱼ), stored row by row on the union of their nonzero entries."""

    ends: Array  # where each row's entries end
    col: Array  # each entry's column, as an index into a vector of complex lanes
    values: Array  # (entries, members)
    centers: Array
    radii: Array
    is_qubit: bool  # two levels without loss, whose matrices square to multiples of I

    @classmethod
    def of(cls, stack: Array, centred: bool) -> "Pattern":
        centers = stack.trace(axis1=1, axis2=2).real / stack.shape[1] * centred
        stack = stack - centers[:, None, None] * np.eye(stack.shape[1])
        is_qubit = centred and stack.shape[1] == 2 and np.array_equal(stack, stack.mT.conj())
        row, col = (stack.any(axis=0) | is_qubit).nonzero()
        ends = row.searchsorted(np.arange(stack.shape[1]), "right")
        values = np.ascontiguousarray(-1j * stack[:, row, col].T)
        radii = np.linalg.norm(stack, 2, axis=(1, 2))
        return cls(ends, col * _ROW, values, centers, radii, is_qubit)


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


@kernel
def step_twice(
    pattern: Pattern,
    stages: Array,
    g: Array,
    sizes: Array,
    outputs: Array,
    states: Array,
    angles: Array,
    worst: Array,
    largest: Array,
    frames: Array,
) -> None:
    """Take pairs of steps, and each pair again as one double step, for the error estimate.

    Each point of a sweep has a lane, and eight points make a *group*. The run with single steps is
    called fine, and the other coarse. The last five arrays are updated in place, so that a further
    call continues the run.

    Args:
        stages: the matrix from the coefficients at a step's three nodes to its exponents.
        g: the coefficients, as (members, points, nodes). A pair has nine nodes: three for each of
            its two steps, and three for the double step.
        sizes: the size of a single step, for each pair.
        outputs: the index of the frame on which each pair ends, or −1.
        states: (groups, fine and coarse, entries in lanes).
        angles: (groups, fine and coarse, lanes): the phases that the centers have contributed.
        worst: (2, points): the largest squared differences of the states, and of the angles.
        largest: (members, groups·lanes): the largest |g| in the middle of a step.
        frames: (points, outputs, entries).
    """
    members, points, _ = g.shape
    nodes, w, spare = np.empty(3 * members * LANES), np.empty(members * LANES), np.empty(_ROW)
    matrix, work = np.empty(len(pattern.col) * _ROW), np.empty((2, len(pattern.ends) * _ROW))
    for group in range(len(states)):
        first, fine, coarse = group * LANES, states[group, 0], states[group, 1]
        for pair in range(len(sizes)):
            for step in range(3):
                size, angle = sizes[pair] * (1 + step // 2), angles[group, step // 2]
                for j in range(members):
                    for lane in range(LANES):
                        row = g[j, min(first + lane, points - 1)]
                        for node in range(3):
                            nodes[(3 * j + node) * LANES + lane] = row[9 * pair + 3 * step + node]
                        middle = abs(row[9 * pair + 3 * step + 1])
                        largest[j, first + lane] = max(largest[j, first + lane], middle)
                for stage in stages:
                    for j in range(members):
                        weight = splat(0.0)
                        for node in range(3):
                            weight += (size * stage[node]) * load(nodes, (3 * j + node) * LANES)
                        store(w, j * LANES, weight)
                        store(angle, 0, load(angle, 0) + pattern.centers[j] * weight)
                    if pattern.is_qubit:
                        rotation(pattern, w, coarse if step == 2 else fine)
                    else:
                        exponential(pattern, w, matrix, coarse if step == 2 else fine, work)
            squares = splat(0.0)
            for at in range(0, len(fine), _ROW):
                squares += abs2(load_complex(fine, at) - load_complex(coarse, at))
            store(spare, 0, squares)
            store(spare, LANES, abs2(load(angles[group, 0], 0) - load(angles[group, 1], 0)))
            for lane in range(min(LANES, points - first)):
                for kind in range(2):
                    if not spare[kind * LANES + lane] <= worst[kind, first + lane]:  # or NaN
                        worst[kind, first + lane] = spare[kind * LANES + lane]
                if outputs[pair] >= 0:
                    turn = angles[group, 0, lane]
                    phase, frame = complex(np.cos(turn), -np.sin(turn)), frames[first + lane]
                    for i in range(frames.shape[2]):
                        z = complex(fine[i * _ROW + lane], fine[i * _ROW + LANES + lane])
                        frame[outputs[pair], i] = phase * z
