"""Steps that a run has taken, laid out again: finer, coarser, or for a quadrature in time."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from qcm.arrays import Array
from qcm.schemes.quadrature import Quadrature
from qcm.stepping.flow import Steps
from qcm.stepping.legs import RecordedSteps
from qcm.stepping.times import inside

_MOST_STEPS = 8192  # in one piece, whose coefficients are sampled at once
_GRADING = 3.0  # from one pair of steps in a layer to the next
_SLACK = 1 - 1e-9  # Rounding must not add a step.
_PANEL = 8  # steps at most become one panel of Lobatto's rule
_NODES_IN_A_STEP = 1.6  # A little over π/2 keeps the widest gap of the rule below the step.


def _edges(points: Array, counts: Array, numbers: Array) -> tuple[Array, Array]:
    """Return the times after these numbers of steps, and the sizes of the next steps."""
    marks, sizes = np.append(0, counts.cumsum()), np.append(np.diff(points) / counts, 0)
    stretch = marks.searchsorted(numbers, "right") - 1
    return points[stretch] + (numbers - marks[stretch]) * sizes[stretch], sizes[stretch]


def halved(record: RecordedSteps) -> RecordedSteps:
    return record._replace(counts=record.counts // 2)


def refined(
    record: RecordedSteps, factor: float, longest: float = np.inf
) -> Iterator[RecordedSteps]:
    """Yield `factor` times the steps, none above `longest`, in records of bounded size."""
    wanted = np.maximum(record.counts * factor, np.abs(np.diff(record.points)) / longest)
    counts = 2 * np.ceil(wanted / 2).astype(np.intp)
    if (total := counts.sum()) <= _MOST_STEPS:
        yield record._replace(counts=counts)
        return
    marks = np.append(0, counts.cumsum())
    for first in range(0, total, _MOST_STEPS):
        last = min(first + _MOST_STEPS, total)
        numbers = np.concatenate([[first], marks[(marks > first) & (marks < last)], [last]])
        points = _edges(record.points, counts, numbers)[0]
        yield record._replace(points=points, counts=np.diff(numbers))


def graded(record: RecordedSteps, marks: Array, shortest: float) -> RecordedSteps:
    """Add pairs of steps that grow from `shortest` on either side of these times."""
    points, sizes = record.points, np.diff(record.points) / record.counts
    low, high = sorted(points[[0, -1]])
    layers = np.log(max(2 * np.abs(sizes).max() / shortest, 1)) / np.log(_GRADING)
    depths = shortest * _GRADING ** np.arange(np.ceil(layers))
    more = np.add.outer(marks[(marks >= low) & (marks <= high)], [*depths, *-depths]).ravel()
    sign = np.sign(sizes[0])
    points = sign * np.union1d(sign * points, sign * inside(low, high, more))
    before = (sign * record.points).searchsorted(sign * points[:-1], "right") - 1
    counts = 2 * np.ceil(np.diff(points) / sizes[before] * _SLACK / 2).astype(np.intp)
    return record._replace(points=points, counts=counts)


def _uniform(points: Array, counts: Array) -> tuple[Array, Array]:
    return _edges(points, counts, np.arange(counts.sum()))


@cache
def _lobatto() -> tuple[Array, Array]:
    """Row m has the nodes, and the weights, of the rule with m gaps."""
    most = int(np.ceil(_NODES_IN_A_STEP * _PANEL)) + 1
    nodes, weights = np.zeros((2, most + 1, most + 1))
    for gaps in range(2, most + 1):
        rule = Quadrature.lobatto(gaps + 1)
        nodes[gaps, : gaps + 1], weights[gaps, : gaps + 1] = rule.nodes, rule.weights
    return nodes, weights


def laid_out(record: RecordedSteps, integrated: bool) -> tuple[Steps, Array]:
    """Return the steps. If `integrated`, they end on the nodes of a rule, with these weights."""
    points, counts = record.points, record.counts
    if integrated:
        panels = -(-counts // _PANEL)
        origins, widths = _uniform(points, panels)
        gaps = (np.ceil(_NODES_IN_A_STEP * counts / panels).astype(np.intp) + 1).repeat(panels)
        (nodes, rule), ends = _lobatto(), gaps.cumsum()
        panel = np.arange(len(gaps)).repeat(gaps)
        node, row = np.arange(ends[-1]) - (ends - gaps)[panel], gaps[panel]
        starts = origins[panel] + widths[panel] * nodes[row, node]
        sizes = np.diff(np.append(starts, points[-1]))
        weights = np.append(np.abs(widths[panel]) * rule[row, node], 0)
        weights[ends] += np.abs(widths) * rule[gaps, gaps]
    else:
        (starts, sizes), weights = _uniform(points, counts), np.zeros(0)
    first, last = points[[0, -1]].tolist()
    return Steps(starts, sizes, np.array([len(sizes)]), first, last), weights
