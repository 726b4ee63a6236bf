"""Runs of a small system that are so short that planning them would cost more than taking them.

Such a run is one window of the method `cf5_6`, whose fine and coarse steps go the whole way in one
compiled call. The steps resolve all of H and all of the coefficients' bandwidth. So every
assumption of Richardson's estimate holds by design, and no choice of method is needed. The kernel
has eight lanes, which take one run, or eight points of a sweep. Points that need about as many
steps share them, but each is judged by its own error. Whatever does not fit is left to the general
driver, and so is an opaque coefficient, unless it is a polynomial over one call of a stepper.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array, distinct
from qcm.coefficients.panels import WIDEST_GAP
from qcm.coefficients.parameter import at_points, by_name
from qcm.coefficients.scan import smooth_rate
from qcm.equations.equation import Equation
from qcm.equations.spaces import ErrorNorm, Kets
from qcm.linalg.kernels.lanes import LANES
from qcm.linalg.series.batch import Pattern
from qcm.linalg.series.doubling import SUMMARY, Grid, lay_nodes, merged, step_twice
from qcm.methods.evidence import richardson
from qcm.methods.exponential import CF5_6
from qcm.schemes.quadrature import sampling
from qcm.stepping.accounting import NO_ERROR, Amount, ErrorTerms, account
from qcm.stepping.flow import most_frames
from qcm.stepping.legs import ARRIVED, Goal, Leg, Position, RecordedSteps, Work
from qcm.stepping.options import INSTANT, Options
from qcm.stepping.sections import Sections
from qcm.stepping.sweep_features import Values, declared_bandwidth, features_of, polynomial_rate
from qcm.stepping.times import inside, spread_over

_LARGEST = 64  # rows
_WORTH = 2e6  # nanoseconds for one point: about the least that the general driver would take
_RESOLVED = 1.0  # the most that h·(‖H‖ + bandwidth) is meant to be
# Up to this h·‖H‖, the weight for step resonance stays below Richardson's estimate.
_MOST_TURN = 1.75
# The estimate for one step is about this constant times (h·(‖H‖ + bandwidth))⁷. A sweep starts from
# a lower one, since a second try costs only the points that need it.
_ERROR_CONSTANT, _IN_A_SWEEP = 3e-6, 3e-7
_TRIES, _MARGIN = 5, 8  # The next try aims this much lower than the last has shown that it must.
# The size of H is sampled at so many times, if the run may take more than so many nanoseconds.
_SAMPLE_TIMES, _SAMPLED_FROM = 16, 1e5
_UNBOUNDED = 1e100  # an amplification that no tolerance allows, and that still leaves 0 as it is
_CLASSES = 3  # of step sizes in each doubling, which the points of a sweep are sorted into
_SAMPLES = 2**17  # of the coefficients at once, which stay in the cache
_NODES_IN_A_PAIR = 3 * CF5_6.alphas  # for two fine steps and a coarse one

_NODES, _TO_ALPHAS = sampling(None, CF5_6.alphas)
_STAGES = np.array(CF5_6.table[::-1]) @ _TO_ALPHAS  # from the values at the nodes to the exponents


class Outcome(NamedTuple):
    """Of one try. For a sweep, each field has one more axis in front, for the points."""

    frames: Array
    errors: ErrorTerms  # which are infinite if the steps did not resolve H
    radius: Amount  # half the width of the spectrum of H, at its largest


def _turn(allowance: Amount, constant: Amount, phase: Amount) -> Amount:
    """Return the h·rate at which a run whose duration·rate is `phase` would spend its allowance."""
    return (allowance / (constant * phase)) ** (1 / 6)


class ShortRuns:
    """What is prepared for the short runs of one problem."""

    def __init__(self, equation: Equation, options: Options) -> None:
        self.equation, self._options, traits = equation, options, equation.traits
        self._pattern = Pattern.of(equation.operators)
        self._least_density = 1 / (options.max_step or math.inf)
        marks = [times for times in (options.breakpoints, traits.jumps, traits.peaks) if len(times)]
        self._marks = distinct(*marks) if marks else None
        self._bandwidth = 0.0 if marks else float(equation.bandwidth(np.zeros(1))[0])
        self._unit_radius = float(self._pattern.radii.sum())  # if every coefficient is 1

    @staticmethod
    def may_serve(equation: Equation, options: Options) -> bool:
        is_plain = options.tol and options.method == "auto" and options.quadrature is None
        is_small = equation.dim <= _LARGEST and equation.operators.count > 0
        return bool(is_plain and is_small and not equation.varying)

    def _pair_cost(self, columns: int) -> float:
        """Return the nanoseconds for two fine steps and a coarse one, in all the lanes."""
        return 3 * CF5_6.maps * self._pattern.cost(columns)

    def _try(
        self,
        equation: Equation,
        grid: Grid,
        x: Array,
        space: Kets,
        norm: ErrorNorm,
        inherited: ErrorTerms,
    ) -> Outcome:
        """Take the steps, at the one point or at the many points that the equation has."""
        knots, is_output, pairs, nodes = grid
        g, count = equation.weights(nodes), equation.points or (1,)
        space.notice(equation, g)
        frames = np.empty((*count, np.count_nonzero(is_output), *x.shape), complex)
        by_point = g.reshape(len(g), *count, -1)
        summary = step_twice(
            *self._pattern, _STAGES, by_point, knots, is_output, pairs, x, _MOST_TURN, frames
        )
        if equation.points:
            difference, radius, phase, variation = summary[:SUMMARY]
        else:  # Python's numbers are quicker than arrays of one.
            frames, summary = frames[0], summary.ravel()
            difference, radius, phase, variation = summary.tolist()[:SUMMARY]
        first, last = knots.item(0), knots.item(-1)
        amplification: Amount = norm.over_frobenius
        if equation.growth.may_amplify:  # Nothing here follows how an error would grow.
            low, high = summary[SUMMARY::2].T, summary[SUMMARY + 1 :: 2].T
            grows = equation.growth.within(low, high, last - first) > 0
            amplification = amplification + _UNBOUNDED * grows
        errors = account(
            truncation=richardson(difference / norm.spectral, CF5_6.order),
            unresolved=0.0,
            roundings=2 * CF5_6.maps * len(nodes) // _NODES_IN_A_PAIR + phase,
            latest=max(abs(first), abs(last)),
            variation=variation,
            inherited=inherited,
            amplification=amplification,
        )
        return Outcome(frames, errors, radius)

    def _knots(self, times: Array, length: float) -> tuple[Array, Array, Amount, float]:
        """Return the knots, which are outputs, the bandwidth between each two, and the highest."""
        first, last, marks = times.item(0), times.item(-1), self._marks
        if marks is None:
            bandwidth = self._bandwidth + polynomial_rate(self.equation.traits.degree) / length
            return times, times[1:] != first, bandwidth, bandwidth
        low, high = marks.searchsorted(sorted((first, last)))
        edges = distinct(inside(first, last, marks[low:high]), np.array([first, last]))
        knots, is_output = merged(times, edges)
        stretch = edges.searchsorted(np.minimum(knots[1:], knots[:-1]), "right") - 1
        bandwidths = declared_bandwidth(self.equation, edges)
        return knots, is_output, bandwidths[stretch], float(bandwidths.max())

    def hidden_rate(self, goal: Goal) -> float | None:
        """Return the bandwidth of opaque coefficients; None if finding it needs a whole scan."""
        equation, options = self.equation, self._options
        if self._marks is not None or equation.variations:
            return None
        low, high = sorted((goal.times.item(0), goal.times.item(-1)))
        density = max(WIDEST_GAP / options.resolution_for(goal.span), self._bandwidth)
        threshold = Sections(equation, goal.times, options, goal.span).threshold
        return smooth_rate(equation.signals, equation.traits, low, high, density, threshold)

    def one(
        self,
        times: Array,
        x: Array,
        allowance: float,
        space: Kets,
        norm: ErrorNorm,
        radius: float | None,
        hidden: float,
    ) -> tuple[Outcome, Grid] | None:
        """Run from x through the times, or return None. `radius` is that of H, if it was seen."""
        equation, constant = self.equation, _ERROR_CONSTANT
        length, cost = max(abs(times.item(-1) - times.item(0)), INSTANT), self._pair_cost(len(x))
        if len(times) * cost > _WORTH:
            return None
        knots, is_output, bandwidth, highest = self._knots(times, length)
        bandwidth, highest, density = bandwidth + hidden, highest + hidden, np.empty(len(is_output))
        if radius is None:
            is_dear = self._unit_radius * length * cost > _SAMPLED_FROM
            radius = float(self._radius_seen(equation, knots)) if is_dear else self._unit_radius
        for _ in range(_TRIES):
            rate = radius + 1 / length
            turn = min(_turn(allowance, constant, length * (rate + highest)), _RESOLVED)
            density[:] = (bandwidth + rate) / turn + self._least_density
            grid = Grid(knots, is_output, *lay_nodes(knots, density, _NODES, _WORTH / cost))
            if not len(grid.nodes):
                return None
            outcome = self._try(equation, grid, x, space, norm, NO_ERROR)
            errors, radius = outcome.errors, outcome.radius
            if errors.total <= allowance:
                return outcome, grid
            if not 2 * errors.floor < allowance:
                return None
            if errors.truncation < math.inf:
                expected = turn**6 * length * (radius + 1 / length + highest)
                constant = _MARGIN * errors.truncation / expected
        return None

    def _radius_seen(self, equation: Equation, knots: Array) -> Array:
        sampled = equation.weights(spread_over(knots[0], knots[-1], _SAMPLE_TIMES))
        return self._pattern.radii @ np.abs(sampled).max(axis=-1)

    def many(
        self, values: Values, count: int, times: Array, x: Array, space: Kets, norm: ErrorNorm
    ) -> tuple[Array, Array]:
        """Run from x at `count` points, which have these values of the parameters.

        Return the states (points, times, columns, dim) and their errors, with ∞ for a point left
        out.
        """
        tol, length, pending = self._options.tol, abs(times[-1] - times[0]), np.arange(count)
        breaks, bandwidth, inherited = features_of(
            self.equation, values, count, times, self._options
        )
        knots, is_output = merged(times, breaks)
        rate = self._radius_seen(self._at(values, pending), knots) + 1 / length + bandwidth
        constant, errors = np.full(count, _IN_A_SWEEP), np.full(count, np.inf)
        frames = np.empty((count, len(times), *x.shape), complex)
        frames[:, 0] = x
        for _ in range(_TRIES):
            turn = np.minimum(_turn(tol, constant[pending], length * rate[pending]), _RESOLVED)
            steps = length * (rate[pending] / turn + self._least_density)
            classes, again = np.ceil(_CLASSES * np.log2(steps)), [pending[:0]]
            for some, grid in self._classes(pending, classes, knots, is_output, len(x)):
                known = ErrorTerms(*(term[some] for term in inherited))
                outcome = self._try(self._at(values, some), grid, x, space, norm, known)
                frames[some, 1:], found = outcome.frames, outcome.errors
                is_done = found.total <= tol
                errors[some[is_done]] = found.total[is_done]
                rate[some] = np.maximum(
                    rate[some], outcome.radius + np.broadcast_to(bandwidth, count)[some]
                )
                step = np.abs(np.diff(knots) / (2 * grid.pairs)).max()
                seen = found.truncation / (step**6 * length * rate[some] ** 7)
                constant[some] = np.where(seen < np.inf, _MARGIN * seen, constant[some])
                again.append(some[~is_done & (2 * found.floor < tol)])
            if not len(pending := np.concatenate(again)):
                break
        return frames, errors

    def _classes(
        self, points: Array, classes: Array, knots: Array, is_output: Array, columns: int
    ) -> Iterator[tuple[Array, Grid]]:
        """Yield points that share their steps, as many as fit the cache, with those steps."""
        for each in np.unique(classes):
            members = points[classes == each]
            density = np.full(len(is_output), 2 ** (each / _CLASSES) / abs(knots[-1] - knots[0]))
            most = _WORTH / self._pair_cost(columns) * len(members) / -(-len(members) // LANES)
            grid = Grid(knots, is_output, *lay_nodes(knots, density, _NODES, most))
            if samples := len(grid.nodes) * len(self._pattern.radii):
                size = max(_SAMPLES // samples // LANES, 1) * LANES
                yield from ((members[k : k + size], grid) for k in range(0, len(members), size))

    def _at(self, values: Values, some: Array) -> Equation:
        parameters = by_name(self.equation.traits.parameters)
        changed = {
            name: at_points(parameters[name], v[some])
            for name, v in values.items()
            if name in parameters
        }
        return self.equation.with_parameters(changed, len(some))


class ShortRun:
    """The shortcut for one run, which remembers the size of H from one call to the next."""

    def __init__(self, runs: ShortRuns, space: Kets, norm: ErrorNorm) -> None:
        self._runs, self._space, self._norm = runs, space, norm
        self._radius: float | None = None

    def legs(self, goal: Goal, at: Position, allowance: float) -> Iterator[Leg] | None:
        runs, equation, times = self._runs, self._runs.equation, goal.times
        # After any gain the general driver carries the error along, and must take every step.
        if at.growth or times.item(0) != at.t or len(times) > most_frames(equation, at.x):
            return None
        if (hidden := runs.hidden_rate(goal) if equation.traits.opaque else 0.0) is None:
            return None
        done = runs.one(times, at.x, allowance, self._space, self._norm, self._radius, hidden)
        if done is None:
            return None
        (frames, errors, self._radius), grid = done
        pairs = len(grid.nodes) // _NODES_IN_A_PAIR
        work = Work(CF5_6.name, "dense Taylor", 2 * pairs, 3 * pairs * CF5_6.maps)
        steps = None
        if equation.variations:  # Only a gradient goes back through the steps.
            steps = RecordedSteps(equation, CF5_6, grid.knots, 2 * grid.pairs, "paired", {})
        at = at.advanced(times.item(-1), frames[-1], errors, work)
        return iter([Leg(frames, at, ARRIVED, steps)])
