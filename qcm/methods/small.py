"""A whole window of `cf5_6` on a small Hermitian system, fine and coarse, in one compiled call."""

import math

import numpy as np

from qcm.arrays import EPS, Array
from qcm.linalg.kernels.jit import kernel, routine
from qcm.schemes.quadrature import sampling
from qcm.schemes.tables import CF6_FIVE

NAME, SOLVER, MAPS = "cf5_6", "dense Taylor", len(CF6_FIVE)
_NODES, _TO_ALPHAS = sampling(None, 3)
STAGES = np.array(CF6_FIVE[::-1]) @ _TO_ALPHAS  # from the values at the nodes to the exponents


@kernel
def nodes_of(knots: Array, wanted: Array, most: float) -> tuple[Array, Array]:
    """The pairs of steps between each two knots, and the times at which they sample H.

    A pair has three nodes in each fine step, then three in the coarse one. There are none if the
    `wanted` steps come to more than `most`.
    """
    pairs, total = np.empty(len(wanted), np.intp), 0
    for k in range(len(pairs)):
        pairs[k] = max(math.ceil(min(wanted[k], most + 2) / 2), 1)
        total += pairs[k]
    if 2 * total > most:
        return pairs, np.empty(0)
    times, at = np.empty(9 * total), 0
    for k in range(len(pairs)):
        step = (knots[k + 1] - knots[k]) / (2 * pairs[k])
        for pair in range(pairs[k]):
            for i in range(3):
                times[at + i] = knots[k] + step * (2 * pair + _NODES[i])
                times[at + 3 + i] = knots[k] + step * (2 * pair + 1 + _NODES[i])
                times[at + 6 + i] = knots[k] + step * (2 * pair + 2 * _NODES[i])
            at += 9
    return pairs, times


@kernel
def sizes_of(terms: Array, g: Array) -> tuple[float, float, float]:
    """Over the nodes: bounds on ‖H‖, on half the width of its spectrum, and on its variation."""
    norm = radius = travel = 0.0
    for j in range(len(terms)):
        centre = _mean_level(terms[j])
        reach, largest = _reach(terms[j], centre), 0.0
        for k in range(g.shape[1]):
            largest = max(largest, abs(g[j, k]))
        for k in range(0, g.shape[1], 9):
            travel += (reach + abs(centre)) * 2 * abs(g[j, k + 4] - g[j, k + 1])
        norm, radius = norm + largest * (reach + abs(centre)), radius + largest * reach
    return norm, radius, travel


@routine
def _mean_level(matrix: Array) -> float:
    total = 0.0
    for i in range(len(matrix)):
        total += matrix[i, i].real
    return total / len(matrix)


@routine
def _reach(matrix: Array, centre: float) -> float:
    """A bound on ‖matrix − centre‖₂, by Gershgorin's discs."""
    reach = 0.0
    for i in range(len(matrix)):
        row = abs(matrix[i, i].real - centre) - abs(matrix[i, i].real)
        for z in matrix[i]:
            row += abs(z.real) + abs(z.imag)
        reach = max(reach, row)
    return reach


@routine
def _step(
    terms: Array, g: Array, at: int, size: float, x: Array, matrix: Array, work: Array
) -> None:
    """In place, with the values of the coefficients from `at` on."""
    dim, angle = len(matrix), 0.0
    for stage in range(MAPS):
        for j in range(len(terms)):
            weight = 0.0
            for node in range(3):
                weight += size * STAGES[stage, node] * g[j, at + node]
            for row in range(dim):
                for col in range(dim):
                    matrix[row, col] = weight * terms[j, row, col] + (matrix[row, col] if j else 0)
        centre = _mean_level(matrix)
        reach, rounds, term = _reach(matrix, centre), 0, 1.0
        while term > EPS / 4:
            rounds += 1
            term *= reach / rounds
        for i in range(dim):
            matrix[i, i] -= centre
        angle += centre
        for column in x:
            for i in range(dim):
                work[rounds % 2, i] = column[i]
            for n in range(rounds - 1, 0, -1):  # Horner's rule for Taylor's series
                for row in range(dim):
                    total = 0j
                    for col in range(dim):
                        total += matrix[row, col] * work[1 - n % 2, col]
                    work[n % 2, row] = column[row] + complex(total.imag / n, -total.real / n)
            for i in range(dim):
                column[i] = work[1, i]
    phase = complex(math.cos(angle), -math.sin(angle))
    for column in x:
        for i in range(dim):
            column[i] *= phase


@kernel
def step_twice(terms: Array, g: Array, knots: Array, pairs: Array, x: Array) -> tuple[Array, float]:
    """The states at the knots after the first, and the largest distance from the coarse run's."""
    frames = np.empty((len(pairs), *x.shape), np.complex128)
    fine, coarse = x.copy(), x.copy()
    matrix, work = np.empty_like(terms[0]), np.empty((2, x.shape[1]), np.complex128)
    at, worst = 0, 0.0
    for k in range(len(pairs)):
        size = (knots[k + 1] - knots[k]) / (2 * pairs[k])
        for _ in range(pairs[k]):
            for part in range(3):
                state = coarse if part == 2 else fine
                _step(terms, g, at, size * (1 + (part == 2)), state, matrix, work)
                at += 3
        squares = 0.0
        for column in range(len(x)):
            for i in range(x.shape[1]):
                frames[k, column, i] = fine[column, i]
                difference = fine[column, i] - coarse[column, i]
                squares += difference.real**2 + difference.imag**2
        worst = max(worst, squares)
    return frames, math.sqrt(worst)
