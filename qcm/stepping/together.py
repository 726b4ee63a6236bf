"""Short runs of one small system at many values of its parameters, side by side in the lanes.

As in `short`, the steps resolve all of H, and the coarse run goes the whole way. Points that need
about as many steps share them, but each is judged by its own error. A point that does not fit, or
that fails, is left to a run of its own.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qcm.arrays import EPS, Array, distinct
from qcm.coefficients.envelope import envelope
from qcm.coefficients.parameter import at_points, by_name, revalued
from qcm.equations.equation import Equation
from qcm.equations.open_system import OpenSystem
from qcm.equations.spaces import Kets
from qcm.linalg.kernels.lanes import LANES
from qcm.linalg.series.batch import Pattern, step_twice
from qcm.linalg.solves.elements import to_lanes
from qcm.methods import small
from qcm.methods.evidence import richardson
from qcm.stepping.options import Options
from qcm.stepping.sections import Sections
from qcm.stepping.short import ERROR_CONSTANT, RESOLVED, RETRY, SLACK, polynomial_rate
from qcm.stepping.times import inside, spread_over

Values = Mapping[str, Array]  # name → a row for each point

_LARGEST = 64  # rows
_WORTH = 3e6  # nanoseconds for one point: about what a run of its own would take
_EXPONENTIAL, _ENTRY = 100, 25  # nanoseconds for all the lanes: fixed, and for an entry and column
_SAMPLES = 2**17  # of the coefficients at once, which stay in the cache
_LOOKS = 16  # at the size of H, for a first guess
_HOPE = 0.1  # of the usual error: a second try costs only the points that need it
_CLASSES = 3  # of step sizes in each doubling
_TRIES = 5


class Shape(NamedTuple):
    """What the coefficients ask of the steps, whatever their amplitudes."""

    breaks: Array
    bandwidth: float
    doubt: float  # an error that no step can remove


class Together:
    def __init__(self, system: Equation, x: Array, times: Array, options: Options) -> None:
        assert options.tol is not None
        self._system, self._x, self._times, self._options = system, x, times, options
        self._tol, self._length = options.tol, float(abs(times[-1] - times[0]))
        self._parameters, self._scale = by_name(system.traits.parameters), Kets().error_norm(x)
        self._shaping = {parameter.name for parameter in system.traits.shaping}
        self._pattern = Pattern.of(
            system.operators.stack(), centred=not isinstance(system, OpenSystem)
        )

    @staticmethod
    def may_serve(system: Equation, options: Options) -> bool:
        is_plain = options.tol and options.method == "auto" and options.quadrature is None
        is_small = system.dim <= _LARGEST and system.operators.count > 0 and not options.period
        return bool(is_plain and is_small and not system.varying)

    def _shape(self, values: dict[str, Any], amplitudes: Values) -> Shape:
        """Of the points that have these `values`, and differ only in their `amplitudes`."""
        changed = {name: revalued(self._parameters[name], v) for name, v in values.items()}
        system, (first, last) = self._system.with_parameters(changed), self._times[[0, -1]]
        if system.traits.opaque:
            system = system.with_coefficients(lambda f: envelope(f, amplitudes), checked=False)
            section = Sections(system, self._times, self._options, self._length).starting_at(first)
            if section.mesh.last != last:
                raise ValueError("too many features for one scan")
            bandwidth = 1 / float(section.scan.longest_steps.min())
            return Shape(section.mesh.breaks, bandwidth, section.errors.total)
        breaks = inside(first, last, np.append(system.traits.jumps, self._options.breakpoints))
        edges = distinct(breaks, inside(first, last, system.traits.peaks), np.array([first, last]))
        rates = system.bandwidth((edges[1:] + edges[:-1]) / 2)
        rates += polynomial_rate(system.traits.degree, np.diff(edges))
        return Shape(breaks, float(rates.max()), 0.0)

    def _shapes_of(self, values: Values, count: int) -> tuple[Array, Array, Array]:
        """All the breaks; and each point's bandwidth and doubt."""
        names = [name for name in values if name in self._shaping]
        table = np.array([np.zeros(count), *(values[name] for name in names)]).T
        rows, which = np.unique(table, axis=0, return_inverse=True) if names else (table[:1], 0)
        which, shapes = which + np.zeros(count, np.intp), []
        for k, row in enumerate(rows.tolist()):
            amplitudes = {name: v[which == k] for name, v in values.items() if name not in names}
            shapes.append(self._shape(dict(zip(names, row[1:], strict=True)), amplitudes))
        breaks, *sizes = zip(*shapes, strict=True)
        bandwidth, doubt = np.array(sizes)[:, which]
        return distinct(*breaks), bandwidth, doubt

    def _at(self, values: Values, some: Array) -> Equation:
        changed = {name: at_points(self._parameters[name], v[some]) for name, v in values.items()}
        return self._system.with_parameters(changed, len(some))

    def run(self, values: Values, count: int) -> tuple[Array, Array]:
        """The states (points, times, columns, dim), and their errors: inf for a point left out."""
        times, pending = self._times, np.arange(count)
        breaks, bandwidth, doubt = self._shapes_of(values, count)
        knots = distinct(times, breaks)[:: 1 if times[-1] > times[0] else -1].copy()
        looks = self._at(values, pending).weights(spread_over(times[0], times[-1], _LOOKS))
        radius = self._pattern.radii @ np.abs(looks).max(axis=2) + 1 / self._length
        constant, errors = np.full(count, _HOPE * ERROR_CONSTANT), np.full(count, np.inf)
        frames = np.empty((count, len(times), *self._x.shape), complex)
        frames[:, 0] = self._x
        for _ in range(_TRIES):
            rate = (radius + bandwidth)[pending]
            z = (self._tol / (constant[pending] * self._length * rate)) ** (1 / 6)
            density = rate / np.minimum(z, RESOLVED) + 1 / (self._options.max_step or np.inf)
            classes, again = np.ceil(_CLASSES * np.log2(density * self._length)), [pending[:0]]
            for steps in np.unique(classes):
                some, rate = pending[classes == steps], 2 ** (steps / _CLASSES) / self._length
                if not (done := self._pass(self._at(values, some), knots, rate)):
                    continue
                frames[some, 1:], truncation, floor, seen, step = done
                floor += doubt[some]
                is_resolved = step * seen <= SLACK * RESOLVED
                is_done = is_resolved & (truncation + floor <= self._tol)
                errors[some[is_done]] = (truncation + floor)[is_done]
                radius[some] = np.maximum(radius[some], seen)
                observed = truncation / (step**6 * self._length * (radius + bandwidth)[some] ** 7)
                constant[some] = np.where(is_resolved, RETRY * observed, constant[some])
                again.append(some[~is_done & (2 * floor < self._tol)])
            if not len(pending := np.concatenate(again)):
                break
        return frames, errors

    def _pass(
        self, system: Equation, knots: Array, density: float
    ) -> tuple[Array, Array, Array, Array, float] | None:
        """Frames, truncation, rounding, and the radius of H, by point; and the longest step."""
        pattern, (count,), x = self._pattern, system.points, self._x
        groups, entries = -(-count // LANES), len(pattern.col) + x.shape[1]
        cost = 1.5 * small.MAPS * (_EXPONENTIAL + _ENTRY * entries * len(x)) * groups / count
        gaps = np.diff(knots)
        pairs, nodes = small.nodes_of(knots, np.abs(gaps) * density, _WORTH / cost)
        if not len(nodes):
            return None
        sizes, outputs = (gaps / (2 * pairs)).repeat(pairs), np.full(pairs.sum(), -1)
        outputs[pairs.cumsum()[np.isin(knots[1:], self._times)] - 1] = range(len(self._times) - 1)
        states = np.tile(to_lanes(x.reshape(1, -1).repeat(LANES, axis=0)), (groups, 2, 1))
        angles, worst = np.zeros((groups, 2, LANES)), np.zeros((2, count))
        frames = np.empty((count, len(self._times) - 1, x.size), complex)
        largest, gains = np.zeros((len(pattern.radii), groups * LANES)), np.zeros(count, bool)
        length = max(_SAMPLES // (9 * largest.size), 1)
        for first in range(0, len(sizes), length):
            some = slice(first, first + length)
            g = system.weights(nodes[9 * first : 9 * some.stop])
            sums = states, angles, worst, largest, frames
            step_twice(pattern, small.STAGES, g, sizes[some], outputs[some], *sums)
            if not system.hermitian:  # Rounding that grows has no bound here.
                gains |= (system.operators.gain(np.sign(gaps[0]) * g.T) > 0).any(axis=0)
        largest = largest[:, :count]
        norm = (pattern.radii + np.abs(pattern.centers)) @ largest
        # A node that is rounded errs by Ḣ, and the steps are shorter than H takes to change.
        clock = np.abs(knots).max() * np.sqrt(2 * len(sizes))
        rounding = EPS * (2 * len(sizes) * small.MAPS + (self._length + clock) * norm)
        states_apart, angles_apart = np.sqrt(worst)
        truncation = richardson(states_apart / self._scale.spectral + angles_apart, 6)
        frames = frames.reshape(count, -1, *x.shape)
        rounding[gains] = np.inf
        return frames, truncation, rounding, pattern.radii @ largest, float(np.abs(sizes).max())
