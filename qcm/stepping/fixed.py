"""Steps of a given size."""

from collections.abc import Iterator

import numpy as np

from qcm.arrays import EPS, Array
from qcm.linalg.solves.rational import SingularMapError
from qcm.methods.explicit import DormandPrince
from qcm.methods.names import method_for
from qcm.methods.product import Method, Mode
from qcm.stepping.flow import GOLDEN, Flow, Leg, Pace, Position, Steps, Taken, inside, spread_over
from qcm.stepping.options import FIXED_STEP_METHOD, Options

_LEG = 2e8  # nanoseconds
_MOST_WEIGHTS = 2**17  # in one leg's table


class FixedSteps:
    """Where a leg ends depends only on where it starts, so a resumed run repeats every bit."""

    def __init__(self, flow: Flow, options: Options) -> None:
        assert options.dt is not None
        self._flow, self._dt = flow, min(options.dt, options.max_step or np.inf)
        flow.prepare_for(options.method)
        default = "split6" if flow.system.is_spectral else FIXED_STEP_METHOD
        self._method: Method = method_for(default if options.method == "auto" else options.method)
        if flow.system.is_open and options.method == "auto":
            self._method = DormandPrince()
        self._breaks = np.append(options.breakpoints, flow.system.traits.jumps)

    def legs(self, times: Array, position: Position, done: int) -> Iterator[Leg]:
        """Through distinct `times`, of whose steps `done` have led to `position`."""
        first, last = times[0], times[-1]
        self._flow.system.check(spread_over(first, last, 32 if done == 0 else 2))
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
        cost = self._flow.step_cost(self._method, snapshot, np.abs(lengths / counts).max())
        room = _MOST_WEIGHTS // (self._method.maps * (1 + len(snapshot.weights)))
        length = max(1, min(int(_LEG / cost), room, -(-int(ends[-1]) // self._flow.fewest_legs)))
        return self._march(knots, np.append(0, ends), outputs, length, position, done)

    def _march(
        self, knots: Array, marks: Array, outputs: Array, length: int, at: Position, done: int
    ) -> Iterator[Leg]:
        """`marks` and `outputs` are the numbers of steps that reach each knot and each output."""
        method, sizes = self._method, np.append(np.diff(knots) / np.diff(marks), 0)
        while done < marks[-1]:
            ahead = outputs[np.searchsorted(outputs, done, "right") :][: self._flow.most_frames]
            end = min(done + length, int(ahead[-1]))
            wanted = ahead[: np.searchsorted(ahead, end, "right")]
            numbers = np.arange(done, end + 1)
            stretch = np.searchsorted(marks, numbers, "right") - 1
            edges = knots[stretch] + (numbers - marks[stretch]) * sizes[stretch]
            stops = np.union1d(wanted, end) - done
            steps = Steps(edges[:-1], sizes[stretch[:-1]], stops, float(edges[0]), float(edges[-1]))
            samples = self._flow.sample(method, steps)
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    frames = self._flow.run(method, at.x, samples, stops, Mode())
            except SingularMapError as error:
                raise ValueError(
                    f"a map of the step from t = {edges[error.index]:.12g} is singular: the step "
                    "is too long for this growth rate; use a smaller dt, or tol in place of dt"
                ) from None
            if not np.isfinite(frames[-1]).all():
                raise ValueError(f"the state overflows between t = {edges[0]:g} and {edges[-1]:g}")
            pace = Pace((end - done) / (marks[-1] - done), abs(steps.sizes[0]), "dt")
            count, done = end - done, end
            work = at.steps + count, at.maps + count * method.maps
            at = Position(float(edges[-1]), frames[-1], 0.0, *work, method.name, method.solver)
            bends = np.flatnonzero(np.diff(stretch[:-1], prepend=-1, append=-1))
            taken = Taken(self._flow.system, method, edges[bends], np.diff(bends), "none")
            yield Leg(frames[: len(wanted)], at, pace, taken)
