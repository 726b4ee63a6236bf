"""Taking given steps with a given method: coefficients in, states out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.equations.system import System
from qcm.linalg.kernels.jit import kernel
from qcm.linalg.products.adjoints import Cotangent, PulledBack
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.products.families import family_of
from qcm.linalg.solves.rational import SingularMapError
from qcm.methods.product import Method, Mode
from qcm.schemes.quadrature import Quadrature, sampling
from qcm.schemes.splittings import SPLITTINGS

_FRAME_ENTRIES = 2**20  # 16 MB of outputs in one leg
_FORMED_UP_TO = 4096  # points of a spectral grid: each solve then takes a second
_SUPEROPERATOR_UP_TO = 300  # levels, likewise
_INSET = 16 * EPS  # of the time: surely on this side of a jump that was placed to rounding
_ON_THE_END = 1e-9  # of a step
GOLDEN = 0.381966  # a fraction of a span at which no round time falls

Check = Literal["paired", "embedded", "exact", "none"]  # how the error of some steps is judged
Limit = Literal["stability", "dt", "max_step", "coefficients", "accuracy"]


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


class Pace(NamedTuple):
    """What a forecast of the run's time is made from."""

    progress: float  # the part of the work that was left which a leg has done
    step: float
    limit: Limit  # what set the step
    hardening: Callable[[], float] = lambda: 1.0  # how much shorter later steps will be


ARRIVED = Pace(1.0, math.inf, "accuracy")


class Taken(NamedTuple):
    """Steps in a form that stays small, so that a gradient can go back through them."""

    system: System
    method: Method
    points: Array
    counts: Array  # of equal steps between each two points
    check: Check


class Leg(NamedTuple):
    """A stretch of a run that took at most a second or so."""

    frames: Array  # (outputs passed, columns, dim)
    position: Position
    pace: Pace
    taken: Taken | None = None


class Snapshot(NamedTuple):
    """H = Σ wⱼHⱼ at one time."""

    family: Exponentials
    weights: Array

    @property
    def radius(self) -> float:
        """Half the width of the spectrum, or more."""
        return self.family.size(self.weights)


class Samples(NamedTuple):
    """The coefficients of the terms that separate, on some steps."""

    steps: Steps
    family: Exponentials
    rates: Array  # (α's, terms, steps): iα/h = Σ wⱼHⱼ
    nodes: Array  # (nodes, steps): the times

    def part(self, which: slice) -> "Samples":
        starts, sizes, stops, first, last = self.steps
        steps = Steps(starts[which], sizes[which], stops, first, last)
        return Samples(steps, self.family, self.rates[:, :, which], self.nodes[:, which])


@dataclass
class Realness:
    """Whether A has been real at every time at which any flow of a run has evaluated it."""

    holds: bool = False


class Flow:
    def __init__(self, system: System, columns: int, quadrature: Quadrature | None) -> None:
        self.most_frames = max(2, _FRAME_ENTRIES // (system.dim * columns))  # in one leg
        self.fewest_legs = 1  # of a run with fixed steps, for whoever watches its states
        self.realness = Realness()
        self.columns, self._quadrature = columns, quadrature
        self._varying: Exponentials | None = None
        self._given = system
        self.follow(system)

    def prepare_for(self, method: Any) -> None:
        """The methods that solve, or commute, need the matrix of a spectral grid."""
        if self.system.is_open:
            _check_open(self.system.levels, getattr(method, "name", method), self._quadrature)
        if not self.system.is_spectral or method in ("auto", *SPLITTINGS):
            return
        if self.system.dim > _FORMED_UP_TO:
            raise ValueError(
                f"method: {getattr(method, 'name', method)} needs the matrix of a spectral grid, "
                f"which is formed up to {_FORMED_UP_TO} points, and this has {self.system.dim}; "
                'use "auto", "split4" or "split6", or finite differences'
            )
        self._given = self.system.formed
        self.follow(self._given)

    def twin(self, columns: int) -> "Flow":
        """For other states in the same run."""
        twin = Flow(self._given, columns, self._quadrature)
        twin.realness = self.realness
        return twin

    def follow(self, system: System) -> None:
        """Take this form of the equation from now on."""
        self.system = system
        self._families: dict[int, Exponentials] = {}  # by the number of terms, made when needed

    def _family(self, count: int) -> Exponentials:
        if count not in self._families:
            operators = self.system.operators
            some = operators if count == operators.count else operators.first(count)
            self._families[count] = family_of(some, self.columns)
        return self._families[count]

    def weights(self, t: Array) -> Array:
        g = self.system.weights(t)
        if self.realness.holds and g[self.system.complex_in_a].any():
            self.realness.holds = False
        return g

    def _weights(self, t: Array) -> tuple[Exponentials, Array]:
        """Functions that could be complex seldom are, and real ones allow faster solvers."""
        g, count = self.weights(t), self.system.real_channels
        g = g if count < len(g) and g[count:].any() else g[:count]
        return self._family(len(g)), g

    def _with_f(self, family: Exponentials, t: Array) -> Exponentials:
        """The family, and after it the part of H that does not separate, at each time."""
        f = self.system.samples(t)
        if self.realness.holds and f.value.real.any():
            self.realness.holds = False
        self._varying = family_of(family.operators + f, self.columns, like=self._varying)
        return self._varying

    def snapshot(self, t: float) -> Snapshot:
        family, g = self._weights(np.array([t]))
        if self.system.varying:
            return Snapshot(self._with_f(family, np.array([t])), np.append(g, 1.0))
        return Snapshot(family, g[:, 0].copy())

    def step_cost(self, method: Method, snapshot: Snapshot, step: float) -> float:
        """Nanoseconds for one step, with the coefficients and the set-up that it needs."""
        operators = snapshot.family.operators
        cost = method.cost(snapshot.family, step * snapshot.weights)
        if self.system.varying:
            return cost + 4e5 + 100 * len(operators.row)
        return cost + 30 * method.alphas * (1 + operators.count)

    def sample(self, method: Method, steps: Steps) -> Samples:
        nodes, to_alphas = sampling(self._quadrature, method.alphas)
        t = _times(nodes, steps)
        family, g = self._weights(t.ravel())
        rates = (to_alphas @ g.reshape(len(g), *t.shape)).transpose(1, 0, 2)
        return Samples(steps, family, rates, t)

    def signals(self, samples: Samples) -> Array:
        """(signals, steps): the size of each term of H in the middle of each step."""
        if self.system.varying:
            return self.system.signals(samples.steps.starts + samples.steps.sizes / 2)
        return samples.rates[0] * samples.family.operators.norms[:, None]

    def snapshot_at(self, samples: Samples, k: int, node: float) -> Snapshot:
        """H at this fraction of step k, on the step's own side of any jump."""
        if self.system.varying:
            return self.snapshot(float(_times(np.array([node]), samples.steps)[0, k]))
        rates = samples.rates[:, :, k]
        return Snapshot(samples.family, (node - 0.5) ** np.arange(len(rates)) @ rates)

    def run(self, method: Method, x: Array, samples: Samples, stops: Array, mode: Mode) -> Array:
        """The states after these counts of steps."""
        steps, fixed, rates, t = samples
        if not self.system.varying:
            return method.run(fixed, x, rates, steps.sizes, stops, mode)
        to_alphas = sampling(self._quadrature, method.alphas)[1]
        frames, once = list[Array](), np.ones(1, np.intp)
        for k in range(len(steps.sizes)):  # Each step has its own family: F at its nodes.
            family = self._with_f(fixed, t[:, k])
            both = np.hstack([rates[:, :, k], to_alphas])[:, :, None]
            try:
                x = method.run(family, x, both, steps.sizes[k : k + 1], once, mode)[0]
            except SingularMapError:
                raise SingularMapError(k) from None
            if k + 1 == stops[len(frames)]:
                frames.append(x)
        return np.array(frames)

    def pull_back(self, method: Method, samples: Samples, back: Cotangent) -> PulledBack:
        """The adjoint of `run`, with the derivatives by the rates. With F, one step at a time."""
        steps, family, rates, t = samples
        if not self.system.varying:
            return method.pull_back(family, rates, steps.sizes, back)
        family, to_alphas = (
            self._with_f(family, t[:, 0]),
            sampling(self._quadrature, method.alphas)[1],
        )
        if back.energies is not None:
            back = back._replace(energies=family.energies(back.end, method.response.rational))
        both = np.hstack([rates[:, :, 0], to_alphas])[:, :, None]
        done = method.pull_back(family, both, steps.sizes, back)
        return done._replace(slopes=done.slopes[:, : rates.shape[1]])

    def to_nodes(self, method: Method, slopes: Array) -> Array:
        """From derivatives by the rates to those by the coefficients: (terms, nodes, steps)."""
        return sampling(self._quadrature, method.alphas)[1].T @ slopes.transpose(1, 0, 2)


def _check_open(levels: int, name: str, quadrature: Quadrature | None) -> None:
    if name in SPLITTINGS:
        raise ValueError(f'method: {name} cannot split the jumps of a Lindblad model; use "auto"')
    if name == "auto" and quadrature is not None:
        raise ValueError("quadrature: with a Lindblad model, it needs a named method")
    if name != "auto" and levels > _SUPEROPERATOR_UP_TO:
        raise ValueError(
            f"method: {name} needs the superoperator of a Lindblad model, which is formed up to "
            f'{_SUPEROPERATOR_UP_TO} levels, and this has {levels}; use "auto"'
        )


def _times(nodes: Array, steps: Steps) -> Array:
    return _place_nodes(nodes, steps.starts, steps.sizes, *sorted((steps.first, steps.last)))


@kernel
def _place_nodes(nodes: Array, starts: Array, sizes: Array, low: float, high: float) -> Array:
    """(nodes, steps). A node on the end of a step moves just inside: a jump may sit there."""
    t, inset = np.empty((len(nodes), len(starts))), _INSET * max(abs(low), abs(high))
    for i, node in enumerate(nodes):
        inward = 1.0 if node < _ON_THE_END else -1.0 if node > 1 - _ON_THE_END else 0.0
        for k, size in enumerate(sizes):
            shift = inward * math.copysign(min(inset, abs(size) / 2), size)
            t[i, k] = min(max(starts[k] + node * size + shift, low), high)
    return t


def inside(first: float, last: float, times: Array) -> Array:
    """The times strictly between two, in either order."""
    return times[(times > min(first, last)) & (times < max(first, last))]


def spread_over(first: float, last: float, count: int) -> Array:
    """Times all over a span, as close to its ends as steps come, for checks before the work."""
    inset = min(2 * EPS * max(abs(first), abs(last)) / (abs(last - first) or 1), 0.5)
    golden = (np.arange(count - 2) + GOLDEN) / max(count - 2, 1)
    return first + (last - first) * np.concatenate([[inset], golden, [1 - inset]])
