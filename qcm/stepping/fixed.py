"""Steps of a given size. They have no error estimate."""

from collections.abc import Iterator

import numpy as np

from qcm.arrays import EPS, Array
from qcm.equations.equation import Equation
from qcm.equations.spaces import Kets
from qcm.linalg.solves.rational import SingularMapError
from qcm.methods.base import Mode, Stepped
from qcm.methods.registry import for_fixed_steps
from qcm.stepping.accounting import NO_ERROR
from qcm.stepping.flow import Flow, Steps, most_frames
from qcm.stepping.legs import Goal, Leg, Pace, Position, RecordedSteps, Work
from qcm.stepping.options import Options
from qcm.stepping.times import GOLDEN, inside, spread_over

_LEG = 2e8  # nanoseconds
_MOST_WEIGHTS = 2**17  # in one leg's table
_SAMPLE_TIMES = 32  # at which the coefficients are checked, so that bad input is met early


class FixedSteps:
    """Where a leg ends depends only on where it starts, so a resumed run repeats every bit."""

    def __init__(
        self, equation: Equation, space: Kets, columns: int, options: Options, fewest_legs: int
    ) -> None:
        assert options.dt is not None
        self._flow = Flow(equation, space, columns, options.quadrature)
        self._fewest_legs = fewest_legs
        self._dt = min(options.dt, options.max_step or np.inf)
        self._method = for_fixed_steps(equation, options.method)
        self._breaks = np.append(options.breakpoints, equation.traits.jumps)

    def legs(self, goal: Goal, at: Position) -> Iterator[Leg]:
        times, first, last = goal.times, goal.times[0], goal.times[-1]
        self._flow.equation.check(spread_over(first, last, 2 if goal.steps_done else _SAMPLE_TIMES))
        sign = np.sign(last - first)
        knots = sign * np.union1d(sign * times, sign * inside(first, last, self._breaks))
        lengths = np.diff(knots)
        rounding = 1e-12 * np.abs(lengths) + 2 * EPS * max(abs(first), abs(last))
        counts = np.maximum(np.ceil((np.abs(lengths) - rounding) / self._dt), 1)
        if counts.sum() > 1e15:
            raise ValueError(f"dt: {self._dt:g} would take {counts.sum():.3g} steps")
        ends = np.cumsum(counts).astype(np.intp)
        outputs = ends[np.searchsorted(sign * knots, sign * times[1:]) - 1]

        snapshot = self._flow.snapshot(first + GOLDEN * (last - first))
        cost = self._method.full_cost(snapshot, np.abs(lengths / counts).max())
        room = _MOST_WEIGHTS // (self._method.maps * (1 + len(snapshot.weights)))
        length = max(1, min(int(_LEG / cost), room, -(-int(ends[-1]) // self._fewest_legs)))
        return self._march(knots, np.append(0, ends), outputs, length, at, goal.steps_done)

    def _march(
        self, knots: Array, marks: Array, outputs: Array, length: int, at: Position, done: int
    ) -> Iterator[Leg]:
        """`marks` and `outputs` are the numbers of steps that reach each knot and each output."""
        method, sizes = self._method, np.append(np.diff(knots) / np.diff(marks), 0)
        most = most_frames(self._flow.equation, at.x)
        while done < marks[-1]:
            ahead = outputs[np.searchsorted(outputs, done, "right") :][:most]
            end = min(done + length, int(ahead[-1]))
            wanted = ahead[: np.searchsorted(ahead, end, "right")]
            numbers = np.arange(done, end + 1)
            stretch = np.searchsorted(marks, numbers, "right") - 1
            edges = knots[stretch] + (numbers - marks[stretch]) * sizes[stretch]
            stops = np.union1d(wanted, end) - done
            steps = Steps(edges[:-1], sizes[stretch[:-1]], stops, float(edges[0]), float(edges[-1]))
            frames, solver, _ = self._take(steps, at.x)
            pace = Pace((end - done) / (marks[-1] - done), abs(steps.sizes[0]), "dt")
            work = Work(method.name, solver, end - done, (end - done) * method.maps)
            at, done = at.advanced(steps.last, frames[-1], NO_ERROR, work), end
            bends = np.flatnonzero(np.diff(stretch[:-1], prepend=-1, append=-1))
            flow, laid = self._flow, (edges[bends], np.diff(bends))
            record = RecordedSteps(flow.equation, method, *laid, "none", flow.workspace)
            yield Leg(frames[: len(wanted)], at, pace, record)

    def _take(self, steps: Steps, x: Array) -> Stepped:
        samples = self._flow.sample(self._method, steps)
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                done = self._flow.run(self._method, x, samples, steps.stops, Mode())
        except SingularMapError as error:
            raise ValueError(
                f"a map of the step from t = {steps.starts[error.index]:.12g} is singular: the "
                "step is too long for this growth rate; use a smaller dt, or tol in place of dt"
            ) from None
        if not np.isfinite(done.frames[-1]).all():
            raise ValueError(f"the state overflows between t = {steps.first:g} and {steps.last:g}")
        return done
