"""What the coefficients ask of the steps, at all the points of a sweep.

Most parameters only weigh fixed functions of time. Points that differ in nothing else have their
jumps and pulses in the same places, so they can share one look at the coefficients.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array, distinct
from qcm.coefficients.envelope import envelope
from qcm.coefficients.parameter import by_name, revalued
from qcm.equations.equation import Equation
from qcm.stepping.accounting import NO_ERROR, ErrorTerms
from qcm.stepping.options import Options
from qcm.stepping.sections import Sections
from qcm.stepping.times import inside

Values = Mapping[str, Array]  # the name of a parameter → a row for each point


class Features(NamedTuple):
    breaks: Array  # the times that steps must land on
    bandwidth: Array | float  # the highest angular frequency between them, for each point
    errors: ErrorTerms  # that no step can remove, likewise


def declared_bandwidth(equation: Equation, edges: Array) -> Array:
    """Return the highest frequency between each two edges, among which are all jumps and peaks."""
    bandwidth = equation.bandwidth((edges[1:] + edges[:-1]) / 2)
    return bandwidth + polynomial_rate(equation.traits.degree) / np.abs(edges[1:] - edges[:-1])


def polynomial_rate(degree: int) -> float:
    """Return the radians, over a stretch, of a wave that is as hard to follow as a polynomial.

    Up to degree 7, step doubling measures the whole error of Gauss's rule with three nodes.
    """
    return 2.0 * degree if degree > 7 else 0.0


def features_of(
    equation: Equation, values: Values, count: int, times: Array, options: Options
) -> Features:
    """Return the features of `count` points, which have these values of the parameters."""
    parameters = by_name(equation.traits.parameters)
    shaping = [name for name in values if name in by_name(equation.traits.shaping)]
    firsts, which, groups = np.zeros(1, np.intp), np.zeros(count, np.intp), []
    if shaping:
        table = np.column_stack([values[name] for name in shaping])
        _, firsts, which = np.unique(table, axis=0, return_index=True, return_inverse=True)
    for k, first in enumerate(firsts.tolist()):
        changed = {name: revalued(parameters[name], values[name][first]) for name in shaping}
        amplitudes = {name: v[which == k] for name, v in values.items() if name not in shaping}
        groups.append(_of_group(equation.with_parameters(changed), amplitudes, times, options))
    breaks, bandwidths, errors = zip(*groups, strict=True)
    return Features(
        distinct(*breaks), np.array(bandwidths)[which], ErrorTerms(*np.array(errors)[which].T)
    )


def _of_group(equation: Equation, amplitudes: Values, times: Array, options: Options) -> Features:
    (first, last), traits = times[[0, -1]], equation.traits
    if traits.opaque:
        largest = equation.with_coefficients(lambda f: envelope(f, amplitudes), checked=False)
        section = Sections(largest, times, options, abs(last - first)).starting_at(first)
        if section.mesh.last != last:
            raise ValueError("too many features for one scan")
        bandwidth = 1 / float(section.scan.longest_steps.min())
        return Features(section.mesh.breaks, bandwidth, section.errors)
    breaks = inside(first, last, np.append(traits.jumps, options.breakpoints))
    edges = distinct(breaks, inside(first, last, traits.peaks), np.array([first, last]))
    return Features(breaks, float(declared_bandwidth(equation, edges).max()), NO_ERROR)
