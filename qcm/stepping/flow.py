"""Taking given steps with a given method: coefficients in, states out."""

from typing import NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.linalg.exponentials import Exponentials
from qcm.linalg.solves.rational import SingularMapError
from qcm.methods.product import Method, Mode
from qcm.models.system import System
from qcm.schemes.quadrature import Quadrature, sampling

_FRAME_ENTRIES = 2**20


class Steps(NamedTuple):
    starts: Array
    sizes: Array  # negative when time runs backwards
    stops: Array  # rising counts of steps after which the state is wanted; the last is all
    first: float  # Coefficients are evaluated between these two times, and nowhere else.
    last: float


class Position(NamedTuple):
    """How far a run has come: all that is needed to go on from here."""

    t: float
    x: Array  # (columns, dim), in the system's basis
    error: float = 0.0  # the estimate so far, relative to the first state
    steps: int = 0
    maps: int = 0
    method: str = ""  # what has taken most of the steps
    solver: str = ""


class Leg(NamedTuple):
    """A stretch of a run that took at most a second or so."""

    frames: Array  # (outputs passed, columns, dim)
    position: Position


class Snapshot(NamedTuple):
    """H = Σ wⱼHⱼ at one time."""

    family: Exponentials
    weights: Array

    @property
    def radius(self) -> float:
        return float(np.abs(self.weights) @ self.family.operators.bounds.radius)


class Flow:
    def __init__(self, system: System, columns: int, quadrature: Quadrature | None) -> None:
        self.system = system
        self.most_frames = max(2, _FRAME_ENTRIES // (system.dim * columns))  # in one leg
        self._columns, self._quadrature = columns, quadrature
        self._full = self._real = Exponentials(system.operators, columns)
        if system.real_channels < system.operators.count:
            self._real = Exponentials(system.operators.first(system.real_channels), columns)
        self._varying: Exponentials | None = None
        self._hardest: tuple[Exponentials, Array] = self._real, np.zeros((0, 0))

    def _family(self, g: Array) -> tuple[Exponentials, Array]:
        """Functions that could be complex seldom are, and real ones allow faster solvers."""
        count = self.system.real_channels
        return (self._full, g) if g[count:].any() else (self._real, g[:count])

    def _with_samples(self, family: Exponentials, t: Array) -> Exponentials:
        operators = family.operators + self.system.samples(t)
        self._varying = Exponentials(operators, self._columns, like=self._varying)
        return self._varying

    def snapshot(self, t: float) -> Snapshot:
        family, g = self._family(self.system.weights(np.array([t])))
        if self.system.varying:
            return Snapshot(self._with_samples(family, np.array([t])), np.append(g, 1.0))
        return Snapshot(family, g[:, 0].copy())

    def step_cost(self, method: Method, snapshot: Snapshot, step: float) -> float:
        """Nanoseconds for one step, with the coefficients and the set-up that it needs."""
        operators = snapshot.family.operators
        cost = method.cost(snapshot.family, step * snapshot.radius)
        if self.system.varying:
            return cost + 4e5 + 100 * len(operators.row)
        return cost + 30 * method.alphas * (1 + operators.count)

    def hardest(self) -> tuple[Snapshot, Array]:
        """H where it was widest in the latest run, and how far each weight moved in that run."""
        family, means = self._hardest
        step = (family.operators.norms @ np.abs(means)).argmax()
        travel = np.abs(means[:, 1:] - means[:, :-1]).sum(axis=1)
        return Snapshot(family, means[:, step].copy()), travel

    def run(self, method: Method, x: Array, steps: Steps, mode: Mode) -> Array:
        """The states at the stops."""
        nodes, to_alphas = sampling(self._quadrature, method.alphas)
        t = self._times(nodes, steps)
        family, g = self._family(self.system.weights(t.ravel()))
        g = g.reshape(len(g), *t.shape)
        if self.system.varying:
            return self._run_varying(method, x, steps, mode, family, g, t)
        rates = (to_alphas @ g).transpose(1, 0, 2)
        self._hardest = family, rates[0]
        return method.run(family, x, rates * steps.sizes, steps.stops, mode)

    @staticmethod
    def _times(nodes: Array, steps: Steps) -> Array:
        """(nodes, steps). A node on the end of a step moves just inside: a jump may sit there."""
        t = steps.starts + nodes[:, None] * steps.sizes
        if (ends := (nodes < 1e-9) | (nodes > 1 - 1e-9)).any():
            inset = np.minimum(
                16 * EPS * max(abs(steps.first), abs(steps.last)), abs(steps.sizes) / 2
            )
            t[ends] += np.sign(0.5 - nodes[ends, None]) * np.copysign(inset, steps.sizes)
        low, high = sorted((steps.first, steps.last))
        return np.minimum(np.maximum(t, low, out=t), high, out=t)

    def _run_varying(
        self,
        method: Method,
        x: Array,
        steps: Steps,
        mode: Mode,
        fixed: Exponentials,
        g: Array,
        t: Array,
    ) -> Array:
        """Each step has its own family: the fixed terms, and F at the step's nodes."""
        to_alphas = sampling(self._quadrature, method.alphas)[1]
        frames, widest = list[Array](), -1.0
        for k, size in enumerate(steps.sizes):
            family = self._with_samples(fixed, t[:, k])
            rates = np.hstack([to_alphas @ g[:, :, k].T, to_alphas])[:, :, None]
            if (width := family.operators.norms @ np.abs(rates[0, :, 0])) > widest:
                self._hardest, widest = (family, rates[0]), width
            try:
                x = method.run(family, x, rates * size, np.ones(1, np.intp), mode)[0]
            except SingularMapError:
                raise SingularMapError(k) from None
            if k + 1 == steps.stops[len(frames)]:
                frames.append(x)
        return np.array(frames)


def inside(first: float, last: float, times: Array) -> Array:
    """The times strictly between two, in either order."""
    return times[(times > min(first, last)) & (times < max(first, last))]


def spread_over(first: float, last: float, count: int) -> Array:
    """Times all over a span, as close to its ends as steps come, for checks before the work."""
    inset = min(2 * EPS * max(abs(first), abs(last)) / (abs(last - first) or 1), 0.5)
    golden = (np.arange(count - 2) + 0.381966) / max(count - 2, 1)  # No round time is among these.
    return first + (last - first) * np.concatenate([[inset], golden, [1 - inset]])
