"""Step doubling for a small system, in one compiled call, with one point of a sweep in each lane.

Steps come in equal pairs. The fine run takes both, and the coarse run takes the pair as one step.
So a pair has nine nodes: three in each fine step, and then three in the coarse one.
"""

import math
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array, distinct
from qcm.linalg.kernels.jit import kernel, routine
from qcm.linalg.kernels.lanes import LANES, abs2, load, load_complex, splat, store
from qcm.linalg.series.batch import Pattern, exponential, rotation

_ROW = 2 * LANES
_BIAS = 0.25  # of a slip in time: the nodes of equal steps can all be rounded the same way
SUMMARY = 4  # rows of what `step_twice` returns, before those of the members


class Grid(NamedTuple):
    """Pairs of equal steps between some knots."""

    knots: Array
    is_output: Array  # for each knot after the first
    pairs: Array  # between each two knots
    nodes: Array  # the times at which the steps sample H


def merged(times: Array, marks: Array) -> tuple[Array, Array]:
    """Return the `knots` and `is_output` of a `Grid` that has these outputs and further knots."""
    direction = 1 if times[-1] > times[0] else -1
    knots = distinct(times, marks)
    is_output = np.zeros(len(knots), bool)
    is_output[knots.searchsorted(times)] = True
    return knots[::direction].copy(), is_output[::direction][1:].copy()


@kernel
def lay_nodes(knots: Array, density: Array, rule: Array, most: float) -> tuple[Array, Array]:
    """Return the number of pairs between each two knots, and the times of all their nodes.

    `density` has the steps in a unit of time for each stretch, and `rule` has the three nodes of a
    step. No times are returned if there would be more than `most` pairs.
    """
    pairs, total = np.empty(len(density), np.intp), 0
    for k in range(len(pairs)):
        pairs[k] = max(math.ceil(min(abs(knots[k + 1] - knots[k]) * density[k] / 2, most + 1)), 1)
        total += pairs[k]
    times, at = np.empty(9 * total if total <= most else 0), 0
    for k in range(len(pairs) if len(times) else 0):
        step = (knots[k + 1] - knots[k]) / (2 * pairs[k])
        for pair in range(pairs[k]):
            for i in range(3):
                times[at + i] = knots[k] + step * (2 * pair + rule[i])
                times[at + 3 + i] = knots[k] + step * (2 * pair + 1 + rule[i])
                times[at + 6 + i] = knots[k] + step * (2 * pair + 2 * rule[i])
            at += 9
    return pairs, times


@routine
def _measure(
    pattern: Pattern, g: Array, point: int, knots: Array, pairs: Array, summary: Array
) -> float:
    """Fill in a point's summary but for its difference, and return the largest h·radius."""
    radius = phase = variation = turn = 0.0
    at = 0
    for k in range(len(pairs)):
        step = abs(knots[k + 1] - knots[k]) / (2 * pairs[k])
        for _ in range(2 * pairs[k]):
            node, here, centre = at // 2 * 9 + at % 2 * 3 + 1, 0.0, 0.0
            for j in range(len(g)):
                here += abs(g[j, point, node]) * pattern.radii[j]
                centre += abs(g[j, point, node] * pattern.centers[j])
            radius, turn, at = max(radius, here), max(turn, step * here), at + 1
            phase += step * (here + centre)
    for j in range(len(g)):
        low, high, squares = np.inf, -np.inf, 0.0
        for node in range(0, g.shape[2], 9):
            before, after = g[j, point, node + 1], g[j, point, node + 4]
            low = min(low, min(g[j, point, node + 6], min(before, after)))
            high = max(high, max(g[j, point, node + 8], max(before, after)))
            squares += 2 * (after - before) ** 2
        # Nodes are rounded independently, so their errors add in quadrature but for a common shift.
        size = pattern.radii[j] + abs(pattern.centers[j])
        variation += size * (math.sqrt(squares) + _BIAS * (high - low))
        summary[SUMMARY + 2 * j, point], summary[SUMMARY + 2 * j + 1, point] = low, high
    summary[1, point], summary[2, point], summary[3, point] = radius, phase, variation
    return turn


@kernel
def step_twice(
    ends: Array,
    col: Array,
    values: Array,
    centers: Array,
    radii: Array,
    is_qubit: bool,
    stages: Array,
    g: Array,
    knots: Array,
    is_output: Array,
    pairs: Array,
    x: Array,
    most_turn: float,
    frames: Array,
) -> Array:
    """Take the fine and the coarse run from the state x, and write the fine one to `frames`.

    Args:
        ends, col, values, centers, radii, is_qubit: the fields of a `Pattern`. Numba takes them
            much faster one by one.
        stages: the matrix from a step's three nodes to its exponents.
        g: the weights, as (members, points, nodes).
        most_turn: a point whose h·radius exceeds this gets an infinite difference.
        frames: (points, outputs, columns, dim).

    Returns:
        A column for each point, with the largest distance between its two runs, the largest radius
        of H, the integral of ‖H‖, and the error from a unit slip of the nodes. Then follow the
        lowest and the highest weight of each member.
    """
    pattern = Pattern(ends, col, values, centers, radii, is_qubit)
    members, points, dim = len(g), g.shape[1], x.shape[1]
    summary = np.empty((SUMMARY + 2 * members, points))
    nodes, w = np.empty(3 * members * LANES), np.empty(members * LANES)
    matrix, work = np.empty(len(col) * _ROW), np.empty((2, dim * _ROW))
    # For the fine and the coarse run: the states, and the phases that the centres have left out.
    states, angles, apart = np.empty((2, x.size * _ROW)), np.empty((2, LANES)), np.empty(_ROW)
    fine, coarse = states[0], states[1]
    for first in range(0, points, LANES):
        live, resolved = min(LANES, points - first), 0
        for lane in range(live):
            is_resolved = _measure(pattern, g, first + lane, knots, pairs, summary) <= most_turn
            summary[0, first + lane] = 0.0 if is_resolved else np.inf
            resolved += is_resolved
        for run in range(2):
            store(angles[run], 0, splat(0.0))
            for i in range(x.size):
                store(states[run], i * _ROW, splat(x[i // dim, i % dim]))
        size = 0.0
        for i in range(x.size):
            size += x[i // dim, i % dim].real ** 2 + x[i // dim, i % dim].imag ** 2
        at = output = 0
        for k in range(len(pairs) if resolved else 0):
            step = (knots[k + 1] - knots[k]) / (2 * pairs[k])
            for _ in range(pairs[k]):
                for part in range(3):
                    h, state, angle = step * (1 + part // 2), states[part // 2], angles[part // 2]
                    for j in range(members):
                        for node in range(3):
                            place = (3 * j + node) * LANES
                            store(nodes, place, splat(g[j, first, at + node]))
                            for lane in range(1, live):
                                nodes[place + lane] = g[j, first + lane, at + node]
                    at += 3
                    for stage in range(len(stages)):
                        for j in range(members):
                            weight = splat(0.0)
                            for node in range(3):
                                sample = load(nodes, (3 * j + node) * LANES)
                                weight += (h * stages[stage, node]) * sample
                            store(w, j * LANES, weight)
                            store(angle, 0, load(angle, 0) + centers[j] * weight)
                        if is_qubit:
                            rotation(pattern, w, state)
                        else:
                            exponential(pattern, w, matrix, state, work)
                squares = splat(0.0)
                for place in range(0, len(fine), _ROW):
                    squares += abs2(load_complex(fine, place) - load_complex(coarse, place))
                store(apart, 0, squares)
                store(apart, LANES, size * abs2(load(angles[0], 0) - load(angles[1], 0)))
                for lane in range(live):
                    distance = math.sqrt(apart[lane]) + math.sqrt(apart[LANES + lane])
                    if not distance <= summary[0, first + lane]:  # A NaN must count as infinite.
                        summary[0, first + lane] = distance if distance < np.inf else np.inf
            for lane in range(live if is_output[k] else 0):
                phase = complex(math.cos(angles[0, lane]), -math.sin(angles[0, lane]))
                for i in range(x.size):
                    z = complex(fine[i * _ROW + lane], fine[i * _ROW + LANES + lane])
                    frames[first + lane, output, i // dim, i % dim] = phase * z
            output += is_output[k]
    return summary
