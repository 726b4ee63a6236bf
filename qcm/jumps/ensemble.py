"""Computing trajectories by their waiting times.

A trajectory draws a uniform number r, and runs under G = −iH − ½ΣL†L until its squared norm has
fallen to r. There it jumps, by a channel that a second number picks, and draws again. Its stream of
random numbers is used in this order: one for the first ket, and then two for each jump.
"""

import copy
import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qcm.archive.samples import Sample
from qcm.arrays import Array, require_memory
from qcm.engine.observables import Observables
from qcm.engine.run import read_times
from qcm.equations.expectations import Brackets, Observable
from qcm.equations.operands import common_dims, dims_of
from qcm.equations.spaces import Kets, refuse_backward
from qcm.jumps.streams import chosen, uniform
from qcm.jumps.unravelling import (
    LOST,
    NO_JUMP,
    Jumps,
    check_hamiltonian,
    check_rates,
    no_jump_equation,
    read_start,
)
from qcm.linalg.kernels.lanes import LANES
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.series.in_time import ORDER, Passed
from qcm.models.lindblad import Lindblad
from qcm.stepping.falling import Bundle, ByDrivers, Mover
from qcm.stepping.kicked import problem_for
from qcm.stepping.options import Options
from qcm.stepping.power_series import PowerSeries

# An error δ in a ket is one of 2δ in its projector, and changes the chance of a jump by as much.
BIAS = 4.0
_MARGIN = 2.0  # for the runs that look for a root, and for trajectories that jump very often
RARE = 1e-3  # The shared path ends where so few trajectories are still on it.
_PATH_ENTRIES = 2**22  # of the kets that are kept along the shared path: 64 MB
_BUNDLE_ENTRIES = 2**22  # of the kets and the values of one bundle, likewise
_SPARSE = 128  # entries of an observable, up to which a dense product is never the faster
_KET_BYTES = 16.0 * LANES * (ORDER + 12)  # for each level: the terms of the series, and outputs

Values = dict[str, Array]


class SharedPath(NamedTuple):
    """The path without jumps, on which all trajectories from one ket begin."""

    survival: Array  # the chance of no jump up to each output that the path has reached
    values: Values  # of the observables there
    outputs: Array  # those at which the ket is kept
    kets: Array
    errors: Array  # of the whole path


class _ManyKets(Kets):
    """With so many kets, even a small operator repays the compiled kernel if it is sparse."""

    def expectation(self, operator: Observable, hermitian: bool = False) -> Brackets:
        if not isinstance(operator, sparse.csr_array) or operator.nnz > _SPARSE:
            return super().expectation(operator, hermitian)
        entries = Operators.of([operator], operator.shape[0], hermitian)
        return lambda frames: entries.brackets(frames[:, 0])[:, None]


class Ensemble:
    """All that the trajectories of one problem have in common. Bad input is refused at once."""

    def __init__(
        self,
        model: Any,
        state: Any,
        times: Any,
        observables: Mapping[str, Any] | None,
        options: Options,
        keep: bool,
        path_until: float = RARE,
    ) -> None:
        if not isinstance(model, Lindblad):
            raise ValueError(
                "model: expected a qcm.Lindblad, as in qcm.Lindblad(hamiltonian=H, jumps=[L]), "
                f"got {type(model).__name__}"
            )
        if options.period:
            raise ValueError("period: trajectories jump at random times, so no period repeats")
        require_memory(_KET_BYTES * model.dim, "the work space", "use fewer levels")
        self.model, self.options, self.keep = model, options, keep
        self.times, self._path_until = read_times(times), path_until
        refuse_backward(self.times.item(0), self.times.item(-1))
        self.distinct_times, self._repeats = np.unique(self.times, return_inverse=True)
        self.dims = common_dims(model.dims, dims_of(state), "state")
        self.start = read_start(model, state)
        self.given = Observables(observables, model.dim, self.dims, Kets(), model).given
        if len(self.distinct_times) > 1:
            check_hamiltonian(model, self.times.item(0), self.times.item(-1), options)
            check_rates(model, self.times.item(0), self.times.item(-1), options)

    def __getstate__(self) -> dict[str, Any]:
        """Another process prepares for itself what this one has cached."""
        return {name: value for name, value in vars(self).items() if not hasattr(Ensemble, name)}

    def starting_from(self, ket: Array) -> "Ensemble":
        """Return the same problem from another ket. The two share the scan of the coefficients."""
        twin = copy.copy(self)
        twin.start, twin.mover = read_start(self.model, ket), self.mover
        return twin

    @cached_property
    def observables(self) -> Observables:
        return Observables(self.given, self.model.dim, self.dims, _ManyKets())

    @cached_property
    def _jumps(self) -> Jumps:
        return Jumps(self.model)

    @cached_property
    def mover(self) -> Mover:
        times, options, equation = self.distinct_times, self.options, no_jump_equation(self.model)
        if options.tol and len(times) > 1:
            options = replace(options, tol=options.tol / (BIAS * _MARGIN))
            equation = equation.traced(times.item(0), times.item(-1))
            likeliest = self.start.kets[self.start.weights.argmax()]
            is_smooth = not equation.traits.kicks  # A series in t cannot pass a kick.
            if is_smooth and (series := PowerSeries.of(equation, times, options, likeliest)):
                return series
        return ByDrivers(problem_for(equation, options), times, self._jumps.decay)

    @cached_property
    def entries(self) -> int:
        """The number of values that the observables give in one trajectory."""
        first = self.measure(np.zeros(1, np.intp), self.start.kets[:1])
        return len(self.times) * sum(values.size for values in first.values())

    @property
    def together(self) -> int:
        """The number of trajectories that are best computed in one call."""
        return max(min(self.mover.together, _BUNDLE_ENTRIES // (self.entries + self.model.dim)), 1)

    def measure(self, outputs: Array, x: Array) -> Values:
        """Return the observables of unit kets, each at its own output time."""
        if abs((trace := self.start.weights.sum()) - 1) > 1e-15:
            x = math.sqrt(trace) * x
        return self.observables(self.distinct_times[outputs], x[:, None], x)

    def with_repeats(self, values: Array) -> Array:
        """Take (trajectories, distinct times) to the user's times, among which some may repeat."""
        return values if len(self.distinct_times) == len(self.times) else values[:, self._repeats]

    @cached_property
    def path(self) -> SharedPath:
        """The shared path, for a pure first state."""
        times, x, floor = self.distinct_times, self.start.kets, self._path_until
        bundle = Bundle.of(x.copy(), times[:1].copy(), np.ones(1, np.intp), np.array([floor]))
        stride = -(-len(times) * self.model.dim // _PATH_ENTRIES)
        survival, values, kets = [np.ones(1)], [self.measure(np.zeros(1, np.intp), x)], [x]
        while bundle.kets.output[0] < len(times) and not bundle.kets.has_fallen[0]:
            for passed in self.mover.advance(bundle, np.zeros(1, np.intp)):
                survival.append(floor / passed.threshold)
                values.append(self.measure(passed.output, passed.x))
                kets.append(
                    passed.x[(passed.output % stride == 0) | (passed.output == len(times) - 1)]
                )
        self.mover.settle(bundle)
        outputs = np.arange(bundle.kets.output[0])
        return SharedPath(
            np.minimum.accumulate(np.concatenate(survival)),
            {name: np.concatenate([each[name] for each in values]) for name in values[0]},
            outputs[(outputs % stride == 0) | (outputs == len(times) - 1)],
            np.concatenate(kets),
            bundle.errors[0],
        )

    def sample(
        self,
        keys: Array,
        deadline: float = math.inf,
        show: Callable[[float], None] | None = None,
        must_jump: bool = False,
    ) -> Sample | None:
        """Compute the trajectories with these keys, or return None once the deadline has passed.

        `show` gets the part of the work that is done. If they `must_jump`, the trajectories are
        drawn from those that leave the shared path.
        """
        times, table = self.distinct_times, _Table(len(keys), len(self.distinct_times))
        bundle = self._begin(keys, table, must_jump)
        kets, draws = bundle.kets, np.full(len(keys), 2)
        events = [(np.zeros(0, np.intp), np.zeros(0), np.zeros(0, np.intp))]
        while len(waiting := np.flatnonzero(kets.output < len(times))):
            for passed in self.mover.advance(bundle, waiting):
                table.put(passed.ket, passed.output, self.measure(passed.output, passed.x))
                if time.monotonic() > deadline:
                    return None
            if len(fallen := np.flatnonzero(kets.has_fallen)):
                t, x = kets.t[fallen], kets.x[fallen]
                picks, kets.threshold[fallen] = uniform(keys[fallen], draws[fallen] + [[0], [1]])
                channels = self._jumps.apply(t, x, picks)
                kets.x[fallen], kets.has_fallen[fallen] = x, False
                draws[fallen] += 2
                events.append((fallen, t, channels))
                for passed in self._emptied(bundle, fallen[channels == LOST]):
                    table.put(passed.ket, passed.output, self.measure(passed.output, passed.x))
            if time.monotonic() > deadline:
                return None
            if show:
                show(float((kets.t.mean() - times[0]) / (times[-1] - times[0])))
        self.mover.settle(bundle)
        return self._summary(bundle, table, *map(np.concatenate, zip(*events, strict=True)))

    def _begin(self, keys: Array, table: "_Table", must_jump: bool) -> Bundle:
        """Put each trajectory at its first ket, or as far along the shared path as it stays."""
        times, thresholds, everyone = self.distinct_times, uniform(keys, 1), np.arange(len(keys))
        if len(self.start.kets) > 1:
            x = self.start.kets[chosen(self.start.weights[:, None], uniform(keys, 0))]
            outputs = np.zeros(len(keys), np.intp)
            table.put(everyone, outputs, self.measure(outputs, x))
            return Bundle.of(x, times[outputs], outputs + 1, thresholds)
        path = self.path
        if must_jump and len(path.survival) == len(times):
            thresholds = path.survival[-1] + (1 - path.survival[-1]) * thresholds
        places = (-path.survival[path.outputs]).searchsorted(-thresholds, "right") - 1
        outputs = path.outputs[places]
        table.begin_with(path.values)
        thresholds /= path.survival[outputs]
        bundle = Bundle.of(path.kets[places], times[outputs], outputs + 1, thresholds)
        bundle.errors[outputs > 0] = path.errors
        return bundle

    def _emptied(self, bundle: Bundle, lost: Array) -> Iterator[Passed]:
        """Yield the remaining outputs of the kets that are lost, which are zero from now on."""
        kets, end = bundle.kets, len(self.distinct_times)
        for k in lost.tolist():
            rows = max(_BUNDLE_ENTRIES // self.model.dim, 1)
            for first in range(kets.output[k], end, rows):
                outputs = np.arange(first, min(first + rows, end))
                zeros = np.zeros((len(outputs), self.model.dim), complex)
                yield Passed(zeros, np.full(len(outputs), k), outputs, np.ones(len(outputs)))
            kets.output[k], kets.t[k] = end, self.distinct_times[-1]

    def _summary(
        self, bundle: Bundle, table: "_Table", owners: Array, times: Array, channels: Array
    ) -> Sample:
        order = np.argsort(owners, kind="stable")
        order = order[channels[order] != NO_JUMP]
        each = {name: self.with_repeats(values) for name, values in table.values.items()}
        means = {name: v[0] + (v - v[0]).mean(axis=0) for name, v in each.items()}
        return Sample(
            np.bincount(owners[order], minlength=len(bundle.steps)),
            times[order],
            channels[order],
            math.sqrt(self.start.weights.sum()) * bundle.kets.x[:, : None if self.keep else 0],
            bundle.steps,
            bundle.errors.sum(axis=0),
            means,
            {name: (np.abs(v - means[name]) ** 2).sum(axis=0) for name, v in each.items()},
            each if self.keep else {},
        )


class _Table:
    """The value of each observable, for each trajectory and output."""

    def __init__(self, trajectories: int, outputs: int) -> None:
        self._shape = trajectories, outputs
        self.values: Values = {}

    def _array_for(self, name: str, new: Array) -> Array:
        """An observable that was real so far may turn complex."""
        if name not in self.values:
            self.values[name] = np.zeros((*self._shape, *new.shape[1:]))
        if np.iscomplexobj(new):
            self.values[name] = self.values[name].astype(complex, copy=False)
        return self.values[name]

    def begin_with(self, values: Values) -> None:
        """Give all trajectories the same values at the first outputs."""
        for name, new in values.items():
            self._array_for(name, new)[:, : len(new)] = new

    def put(self, trajectories: Array, outputs: Array, values: Values) -> None:
        for name, new in values.items():
            self._array_for(name, new)[trajectories, outputs] = new
