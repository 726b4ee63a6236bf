"""The value and the gradient of an objective J, on steps that are given.

The *adjoint* λ is the derivative of J by the state x. It is known at the end of the run, and is
taken back through the steps. At each step, λ and x give the derivatives of J by the weights of the
operators, and the chain rule turns those into *slopes*: derivatives by the parameters.

Unitary steps recover x by being undone. For other steps, x is computed again from checkpoints.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.base import Slope
from qcm.coefficients.parameter import Parameter
from qcm.equations.equation import Equation
from qcm.linalg.matrices.norms import frobenius
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.products.adjoints import Cotangent, through_series
from qcm.linalg.products.exact import KickMaps, stored
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.series.expansion import ROUNDING
from qcm.methods.base import Method, Mode
from qcm.methods.evidence import RESONANCE
from qcm.stepping.flow import Flow, Samples
from qcm.stepping.kicked import is_kick
from qcm.stepping.legs import RecordedSteps
from qcm.stepping.options import Options
from qcm.stepping.replay import laid_out, refined
from qcm.studies.objectives import Functional

T = TypeVar("T")

_CHUNK = 2**16  # entries of the frames that are kept at once: they stay in the cache
_CHUNK_TIME = 5e7  # nanoseconds of steps, so that Ctrl-C is seen
_CHECKPOINTS, _FEWEST_CHECKPOINTS = 2**22, 8  # entries, and states, at one level of the recursion
_SAMPLED_STATES = 3  # within one record, from which the scales of the slopes are estimated
_RESOLVED_TURN = 3.0  # radians in a step, which has 1.6 nodes: Lobatto's rule converges below 3.2
_MOMENTS = 16  # powers of H. With so many, the bound on the frequencies is about 3 times too high.
_LEAST_SPREAD = 0.03  # of an operator's spectrum: an eigenstate of it may not stay one
_SERIES_CUT = 1e-2  # of tol, for all the series together


class Evaluation:
    """What one backward pass adds up. The keys of the dicts are the parameters' names."""

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        self.value = 0.0
        self.average = 0.0  # the part of the value that is an average over time
        self.slopes: dict[str, Any] = {name: 0 * p.value + 0.0 for name, p in parameters.items()}
        # The rest are scales, against which errors are judged and a search measures its moves.
        self.average_scale = 0.0
        self.sensitivity = dict.fromkeys(parameters, 0.0)  # radians that a unit change can turn x
        self.slope_scale = dict.fromkeys(parameters, 0.0)  # how large the slope could be
        self.rounding_scale = dict.fromkeys(parameters, 0.0)  # Its rounding is about ε times this.
        self.adjoint_size = 0.0  # the largest ‖λ‖·‖x‖
        self.resonance = 0.0  # the largest weight of step resonance in the adjoint


class _Piece(NamedTuple):
    """One record of steps, with the coefficients sampled on them."""

    method: Method
    samples: Samples
    weights: Array  # of the quadrature for an average over time; empty if there is none


class Passes:
    """The forward and the backward pass of a run from x, at given values of the parameters."""

    def __init__(
        self,
        flow: Flow,
        x: Array,
        functional: Functional,
        options: Options,
        parameters: Mapping[str, Parameter],
        changed: bool = False,  # whether these differ from the values that the steps were taken at
    ) -> None:
        self._flow, self._x, self._functional, self._tol = flow, x, functional, options.tol
        self._parameters, self._changed = parameters, changed
        self.needs_sensitivity = False  # whether that must be good enough to scale a search
        self._mode, self._equations = Mode(centred=options.tol is not None), dict[int, Equation]()
        self._kick_maps: KickMaps | None = None

    def _equation_of(self, record: RecordedSteps) -> Equation:
        if (key := id(record.equation)) not in self._equations:
            equation = record.equation
            self._equations[key] = (
                equation.with_parameters(self._parameters) if self._changed else equation
            )
        return self._equations[key]

    def _piece(self, record: RecordedSteps) -> _Piece:
        if self._flow.equation is not (equation := self._equation_of(record)):
            self._flow.follow(equation)
        steps, weights = laid_out(record, self._functional.running is not None)
        return _Piece(record.method, self._flow.sample(record.method, steps), weights)

    def _through(self, piece: _Piece, x: Array, some: slice = slice(None)) -> Array:
        """Return the state after some of the piece's steps."""
        samples = piece.samples.part(some)
        stops = np.array([len(samples.steps.sizes)])
        return self._flow.run(piece.method, x, samples, stops, self._mode).frames[0]

    def _after(self, record: RecordedSteps, x: Array) -> Array:
        """Return the state after a record of steps, or after a kick."""
        if not is_kick(record):
            return self._through(self._piece(record), x)
        equation, (first, last) = self._equation_of(record), record.points
        weights = equation.kicks.weights(equation.kicks.between(first, last))[0]
        maps = self._kick_maps = self._kick_maps or KickMaps(equation.operators, 1.0)
        return maps.of(tuple((np.sign(last - first) * weights).tolist()))(x)[0]

    def forward(self, records: Sequence[RecordedSteps]) -> Array:
        """Return the final state."""
        x = self._x
        for record in records:
            x = self._after(record, x)
        return x

    def resolving(self, records: Sequence[RecordedSteps]) -> list[RecordedSteps]:
        """Return steps so short that a quadrature on them follows every oscillation of the state.

        A rational step has to follow them in any case. An exact exponential can span hundreds of
        radians, and then the quadratures on the fine and on the coarse steps may agree by chance.
        """
        assert self._tol is not None
        x, resolved = self._x, list[RecordedSteps]()
        for record in records:
            if is_kick(record):
                x = self._after(record, x)
                resolved.append(record)
                continue
            piece = self._piece(record)
            start, x = x, self._through(piece, x)
            longest = np.inf
            if record.method.resolved_phase(1) == math.inf:
                longest = _RESOLVED_TURN / max(self._frequency(piece.samples, [start, x]), 1e-300)
            is_resolved = np.abs(np.diff(record.points) / record.counts).max() <= longest
            resolved += [record] if is_resolved else refined(record, 1, longest)
        return resolved

    def _frequency(self, samples: Samples, states: list[Array]) -> float:
        """Return a frequency above which the states hold less than tol.

        By Markov's inequality, the part of x above ω is at most ‖(H − energy)ᵏx‖/ωᵏ for every k.
        """
        assert self._tol is not None
        last, highest = len(samples.steps.sizes) - 1, 0.0
        for k in {0, last, int(np.abs(self._flow.signals(samples)).sum(axis=0).argmax())}:
            snapshot = self._flow.snapshot_at(samples, k, 0.5)
            family, weights = snapshot.family, snapshot.weights
            for x in states:
                bound = float(np.abs(weights) @ family.operators.frequencies)
                energy, log_moment = float(weights @ family.survey(x)[0]), -math.log(self._tol)
                for power in range(1, _MOMENTS + 1):
                    x = family.operators.apply(weights, energy, x / (frobenius(x) or 1))
                    log_moment += math.log(frobenius(x) or 1e-300)
                    bound = min(bound, 2 * math.exp(log_moment / power))
                highest = max(highest, bound)
        return highest

    def backward(
        self, records: Sequence[RecordedSteps], end: Array, with_sizes: bool
    ) -> Evaluation:
        """Go back from the final state. `with_sizes` asks for the scales of `Evaluation` too."""
        total, (values, adjoints) = Evaluation(self._parameters), self._functional.final(end[None])
        adjoint, span = adjoints[0], abs(records[-1].points[-1] - records[0].points[0])
        maps = sum(int(record.counts.sum()) * record.method.maps for record in records)
        cut = max(_SERIES_CUT * (self._tol or 0) / maps, ROUNDING)
        first = None if records[0].equation.hermitian else self._x
        for record, start in _reversed(records, first, self._after):
            back = Cotangent(start, end, adjoint, (), None, cut, None)
            if is_kick(record):
                end, adjoint = self._back_through_kick(record, back, total, with_sizes)
                continue
            piece = self._piece(record)
            piece = piece._replace(weights=piece.weights / span)
            end, adjoint = self._back(piece, back, total, with_sizes)
        total.value = float(values[0]) + total.average
        total.value += self._functional.penalty(self._parameters, total.slopes)
        return total

    def _back(
        self, piece: _Piece, back: Cotangent, total: Evaluation, with_sizes: bool
    ) -> tuple[Array, Array]:
        """Return the state and the adjoint before a piece, and add its slopes to `total`."""
        flow, (method, samples, weights) = self._flow, piece
        t, family = samples.nodes.ravel(), samples.family
        slopes = list(flow.equation.slopes(t))
        wanted = tuple(sorted({j for j, _ in slopes}))
        x, adjoint = back.end, back.adjoint
        is_centred = self._mode.centred and method.resolved_phase(1) < math.inf
        energies = method.energies(family, x) if is_centred else None
        if len(weights):
            adjoint = adjoint + self._sources(weights[-1:], total)(x[None])[0]
        if with_sizes and flow.equation.hermitian:
            total.resonance = max(total.resonance, self._resonance(samples, x, adjoint))
        rates, pairs = np.zeros_like(samples.rates), [x, adjoint]
        chunks = self._chunks(piece, back.start is None and not len(weights))
        sampled = chunks[:: -(-len(chunks) // _SAMPLED_STATES)]
        for some, start in _reversed(chunks, back.start, lambda s, y: self._through(piece, y, s)):
            sources = self._sources(weights[some][::-1], total) if len(weights) else None
            chunk = Cotangent(start, x, adjoint, wanted, energies, back.cut, sources)
            x, adjoint, rates[:, :, some] = flow.pull_back(method, samples.part(some), chunk)
            if with_sizes and some in sampled:
                pairs += [x, adjoint]
        by_node = flow.to_nodes(method, rates).reshape(rates.shape[1], -1)
        for j, slope in slopes:
            total.slopes[slope.name] = total.slopes[slope.name] + slope.summed(by_node[j], t)
        if with_sizes and slopes:
            members = [(wanted.index(j), slope, by_node[j]) for j, slope in slopes]
            widths = np.tile(np.abs(samples.steps.sizes), len(samples.nodes)) / len(samples.nodes)
            _add_sizes(total, family.operators.some(wanted), members, t, widths, pairs)
        return x, adjoint

    def _back_through_kick(
        self, record: RecordedSteps, back: Cotangent, total: Evaluation, with_sizes: bool
    ) -> tuple[Array, Array]:
        """As `_back`. A kick is one exponential, of only the operators that take part in it."""
        equation, (first, last) = self._equation_of(record), record.points
        kicks, sign = equation.kicks, np.sign(last - first)
        weights, t = kicks.weights(one := kicks.between(first, last))[0], kicks.given_times(one)
        slopes = list(kicks.strengths.slopes(t))
        if not (members := sorted({*np.flatnonzero(weights).tolist(), *(j for j, _ in slopes)})):
            return back.end, back.adjoint
        operators = stored(equation.operators, members)
        family = Exponentials(operators, len(back.end))
        back = back._replace(wanted=tuple(range(len(members))))
        x, adjoint, by_weight = through_series(family, sign * weights[None, members], 1, back)
        places = [(members.index(j), slope) for j, slope in slopes]
        terms = [(k, slope, np.full(len(t), sign * by_weight[0, k])) for k, slope in places]
        for _, slope, by_time in terms:
            total.slopes[slope.name] = total.slopes[slope.name] + slope.summed(by_time, t)
        if with_sizes and slopes:
            _add_sizes(total, operators, terms, t, np.ones(len(t)), [x, adjoint])
        return x, adjoint

    def _resonance(self, samples: Samples, x: Array, adjoint: Array) -> float:
        """Return the adjoint's weight of step resonance, which docs/error-model.md calls w.

        The steps were chosen for the state. The adjoint can fill far levels in which the state is
        empty, and for which the steps are too long.
        """
        sizes = np.abs(samples.steps.sizes)
        snapshot = self._flow.snapshot_at(samples, int(sizes.argmax()), 0.5)
        energy = float(snapshot.weights @ snapshot.family.survey(x)[0])
        return snapshot.weight_of(adjoint, energy, float(sizes.max()) / RESONANCE)

    def _chunks(self, piece: _Piece, is_joint: bool) -> list[slice]:
        """Cut a piece into groups of steps that fit the cache, and that take little time each.

        If the pass `is_joint`, the state goes back with its adjoint, and may need no storage.
        """
        method, samples = piece.method, piece.samples
        count, size = len(samples.steps.sizes), float(np.abs(samples.steps.sizes).max())
        length = _CHUNK // (self._x.size * method.maps)
        if is_joint and method.can_undo(samples.family, self._mode):
            length = count
        if length > 1 and count > 1 and not self._flow.equation.varying:
            snapshot = self._flow.snapshot_at(samples, count // 2, 0.5)
            length = min(length, int(_CHUNK_TIME / method.full_cost(snapshot, size)))
        if self.needs_sensitivity:  # The ends alone can both be eigenstates of a term that matters.
            length = min(length, -(-count // _SAMPLED_STATES))
        length = 1 if self._flow.equation.varying else max(length, 1)
        return [slice(k, min(k + length, count)) for k in range(0, count, length)]

    def _sources(self, weights: Array, total: Evaluation) -> Callable[[Array], Array]:
        """Return the function from states to the terms that an average adds to their adjoints.

        Each call also adds those states' part of the average to `total`.
        """

        def sources(states: Array) -> Array:
            assert self._functional.running is not None
            values, adjoints = self._functional.running(states)
            total.average += float(weights @ values)
            total.average_scale += float(weights @ (frobenius(adjoints) * frobenius(states)))
            return weights[:, None, None] * adjoints

        return sources


def _reversed(
    parts: Sequence[T], x: Array | None, advance: Callable[[T, Array], Array]
) -> Iterator[tuple[T, Array | None]]:
    """Yield the parts from last to first, each with the state before it, or None if x is None.

    The states come from recursive checkpoints, so that only a bounded number is stored per level.
    """
    if x is None or len(parts) == 1:
        yield from ((part, x) for part in reversed(parts))
        return
    length = math.ceil(len(parts) / max(_CHECKPOINTS // x.size, _FEWEST_CHECKPOINTS))
    groups, starts = [parts[k : k + length] for k in range(0, len(parts), length)], [x]
    for group in groups[:-1]:
        for part in group:
            x = advance(part, x)
        starts.append(x)
    for group in reversed(groups):
        yield from _reversed(group, starts.pop(), advance)


def _add_sizes(
    total: Evaluation,
    operators: Operators,
    members: list[tuple[int, Slope, Array]],
    t: Array,
    widths: Array,
    pairs: list[Array],
) -> None:
    """Add one piece's part of the scales in `total`. In `pairs`, states and adjoints alternate.

    The slope by θ is at most ‖λ‖·‖x‖·∫|∂gⱼ/∂θ|·σⱼ dt, where σⱼ is the standard deviation of the
    operator Hⱼ in x or λ. Each of `members` is j, a term of ∂gⱼ/∂θ, and ∂J/∂gⱼ at the nodes t.
    Each node stands for a stretch of time, whose length is among the `widths`.
    """
    vectors = np.array(pairs)
    norms = frobenius(vectors)
    units = vectors * (1 / np.where(norms, norms, 1))[:, None, None]
    spreads, product = [], float((norms[::2] * norms[1::2]).max())
    for weights in np.eye(operators.count):
        moved = operators.apply(weights, 0.0, units.reshape(-1, operators.dim)).reshape(units.shape)
        means = np.vecdot(units, moved).sum(axis=1)
        spreads.append(float(frobenius(moved - means[:, None, None] * units).max()))
    total.adjoint_size = max(total.adjoint_size, product)
    for k, slope, by_node in members:
        factor = np.abs(slope.factor)
        if slope.table is not None:  # It may be zero for part of the time.
            factor = factor * (slope.generic(t) != 0)
        area = float(factor @ widths)
        least, summed = _LEAST_SPREAD * operators.bounds.radius[k], float(factor @ np.abs(by_node))
        total.sensitivity[slope.name] += area * max(spreads[k], least)
        total.slope_scale[slope.name] += max(area * spreads[k] * product, summed)
        total.rounding_scale[slope.name] += area * float(operators.norms[k]) * product
