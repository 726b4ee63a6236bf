"""Taking given steps with a given method: coefficients in, states out."""

import math
from collections.abc import Hashable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.equations.equation import Equation
from qcm.equations.spaces import Kets
from qcm.linalg.kernels.jit import kernel
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.products.adjoints import Cotangent, PulledBack
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.products.families import family_of
from qcm.linalg.solves.rational import SingularMapError
from qcm.methods.base import Method, Mode, Stepped
from qcm.methods.evidence import Snapshot
from qcm.schemes.quadrature import Quadrature, sampling

_FRAME_ENTRIES = 2**20  # 16 MB of outputs in one leg
_INSET = 16 * EPS  # of the time: surely on this side of a jump that was placed to rounding
_ON_THE_END = 1e-9  # of a step


class Steps(NamedTuple):
    starts: Array
    sizes: Array  # negative when time runs backwards
    stops: Array  # rising counts of steps after which the state is wanted; the last is all
    first: float  # Coefficients are evaluated between these two times, and nowhere else.
    last: float


class Samples(NamedTuple):
    """The weights of the operators on some steps. A function H is sampled only as it is needed."""

    steps: Steps
    family: Exponentials
    rates: Array  # (α's, operators, steps): iα/h = Σ rateⱼ·Hⱼ
    nodes: Array  # (nodes, steps): the times

    def part(self, which: slice) -> "Samples":
        starts, sizes, stops, first, last = self.steps
        steps = Steps(starts[which], sizes[which], stops, first, last)
        return Samples(steps, self.family, self.rates[:, :, which], self.nodes[:, which])


def most_frames(equation: Equation, x: Array) -> int:
    """Return how many outputs like x one leg may hold, once they are in the whole space."""
    return max(2, _FRAME_ENTRIES // (len(x) * (equation.whole_dim or equation.dim)))


class Flow:
    """Samples the coefficients and applies methods, for one run. It holds that run's solvers."""

    def __init__(
        self, equation: Equation, space: Kets, columns: int, quadrature: Quadrature | None
    ) -> None:
        self.space, self.columns, self._quadrature = space, columns, quadrature
        self.workspace: dict[Hashable, Any] = {}
        self._with_samples: Exponentials | None = None  # the latest family that holds F
        self.follow(equation)

    def follow(self, equation: Equation) -> None:
        """Take this form of the equation from now on."""
        self.equation = equation
        self._families: dict[int, Exponentials] = {}  # by the number of operators

    def _family_of(self, operators: Operators, like: Exponentials | None = None) -> Exponentials:
        family = family_of(operators, self.columns, like)
        family.workspace = self.workspace
        return family

    def _weights(self, t: Array) -> tuple[Exponentials, Array]:
        """Functions that could be complex seldom are, and real ones allow faster solvers."""
        g, count = self.equation.weights(t), self.equation.real_channels
        self.space.notice(self.equation, g)
        if count < len(g) and not np.count_nonzero(g[count:]):
            g = g[:count]
        if len(g) not in self._families:
            operators = self.equation.operators
            some = operators if len(g) == operators.count else operators.first(len(g))
            self._families[len(g)] = self._family_of(some)
        return self._families[len(g)], g

    def _with_function(self, family: Exponentials, t: Array) -> Exponentials:
        """Return the family, and after it the value of F at each time."""
        samples = self.equation.samples(t)
        self.space.notice_function(samples)
        self._with_samples = self._family_of(family.operators + samples, self._with_samples)
        return self._with_samples

    def snapshot(self, t: float) -> Snapshot:
        family, g = self._weights(np.array([t]))
        if self.equation.varying:
            return Snapshot(self._with_function(family, np.array([t])), np.append(g, 1.0), True)
        return Snapshot(family, g[:, 0].copy())

    def sample(self, method: Method, steps: Steps) -> Samples:
        nodes, to_alphas = sampling(self._quadrature, method.alphas)
        t = _times(nodes, steps)
        family, g = self._weights(t.ravel())
        rates = (to_alphas @ g.reshape(len(g), *t.shape)).transpose(1, 0, 2)
        return Samples(steps, family, rates, t)

    def signals(self, samples: Samples) -> Array:
        """Return the size of each term of H in the middle of each step, as (terms, steps)."""
        if self.equation.varying:
            return self.equation.signals(samples.steps.starts + samples.steps.sizes / 2)
        return samples.rates[0] * samples.family.operators.norms[:, None]

    def snapshot_at(self, samples: Samples, k: int, node: float) -> Snapshot:
        """Return H at this fraction of step k, on the step's own side of any jump."""
        if self.equation.varying:
            return self.snapshot(float(_times(np.array([node]), samples.steps)[0, k]))
        rates = samples.rates[:, :, k]
        return Snapshot(samples.family, _powers(node - 0.5, len(rates)) @ rates)

    def run(self, method: Method, x: Array, samples: Samples, stops: Array, mode: Mode) -> Stepped:
        """Return the states after these counts of steps."""
        steps, fixed, rates, t = samples
        if not self.equation.varying:
            return method.run(fixed, x, rates, steps.sizes, stops, mode)
        to_alphas = sampling(self._quadrature, method.alphas)[1]
        frames, once, error = list[Array](), np.ones(1, np.intp), 0.0
        for k in range(len(steps.sizes)):  # Each step has its own family, with F at its nodes.
            family = self._with_function(fixed, t[:, k])
            both = np.hstack([rates[:, :, k], to_alphas])[:, :, None]
            try:
                done = method.run(family, x, both, steps.sizes[k : k + 1], once, mode)
            except SingularMapError:
                raise SingularMapError(k) from None
            x, error = done.frames[0], error + done.error
            if k + 1 == stops[len(frames)]:
                frames.append(x)
        return Stepped(np.array(frames), done.solver, error)

    def pull_back(self, method: Method, samples: Samples, back: Cotangent) -> PulledBack:
        """Apply the adjoint of `run`, with the derivatives by the rates. With F, take one step."""
        steps, family, rates, t = samples
        if not self.equation.varying:
            return method.pull_back(family, rates, steps.sizes, back)
        family = self._with_function(family, t[:, 0])
        if back.energies is not None:
            back = back._replace(energies=method.energies(family, back.end))
        to_alphas = sampling(self._quadrature, method.alphas)[1]
        both = np.hstack([rates[:, :, 0], to_alphas])[:, :, None]
        done = method.pull_back(family, both, steps.sizes, back)
        return done._replace(slopes=done.slopes[:, : rates.shape[1]])

    def to_nodes(self, method: Method, slopes: Array) -> Array:
        """Turn derivatives by the rates into those by the weights, as (operators, nodes, steps)."""
        return sampling(self._quadrature, method.alphas)[1].T @ slopes.transpose(1, 0, 2)


@cache
def _powers(base: float, count: int) -> Array:
    return base ** np.arange(count)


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
