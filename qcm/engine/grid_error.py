"""How far a run is from the same run on an infinitely fine grid, judged from some of its states.

docs/grids.md gives the formulas.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from qcm.arrays import Array
from qcm.models.grid import Axis
from qcm.models.kinetic import gauge_of, link_phases
from qcm.models.particle import Particle

SAMPLES = 19  # at most, besides the ends: each costs about as much as a stage of a step
_STOPS = 6  # at most, between outputs that are far apart: each costs a step or so
_STOP_PHASE = 0.25  # radians of ⟨T⟩·t/ħ between them at least, so that a short run gets none
_BAND = 1 / 32  # of an axis's wave numbers: few, for a smooth state's weight falls steeply
_TAIL = 40.0  # times the second missing band: fitted to tails from Gaussian to exponential
_BOUND = 3.0  # of the geometric mean of the stencil's two rates; see `_of_stencil`
_AT_ONCE = 2**15  # entries: small states wait, to be measured together
_FARTHEST = 2.0  # between two unit vectors
_FIRST_AXIS = 3  # of the grid, in a stack of states: before it come samples, columns and surfaces


@lru_cache(8)
def _bands(axis: Axis) -> list[Array]:
    """The waves in the three highest bands of |k|, from the top."""
    sizes = np.abs(axis.angles)
    depths = np.rint((sizes.max() - sizes) / sizes[sizes > 0].min())
    # Waves come in pairs ±k, and sines in pairs of which symmetry can empty one.
    width = max(round(_BAND * axis.points / 2), 1) * (1 if axis.periodic else 2)
    return [np.flatnonzero(depths // width == n) for n in range(3)]


def _fall(upper: Array, lower: Array) -> Array:
    return np.divide(upper, lower, out=np.ones(len(upper)), where=upper < lower)


def _continued(states: Array, a: int, reach: int) -> Array:
    """Continue a periodic axis by so many points at each end."""
    places = np.arange(-reach, states.shape[a + _FIRST_AXIS] + reach)
    return states.take(places, axis=a + _FIRST_AXIS, mode="wrap") if reach else states


class GridError:
    """Each sample gives two rates, which are integrated over time, and two peaks.

    The run starts from x at the time `start`, and `span` is negative if it goes backwards. Within
    this class, states have the shape (samples, columns, surfaces, *grid).
    """

    def __init__(self, model: Particle, span: float, x: Array, start: float = 0.0) -> None:
        self._grid, self._components = model._grid, model._components()
        self._shape = self._grid.surfaces, *self._grid.shape
        self._walls = None if model._walls is None else model._walls.reshape(self._shape)
        self._start, self._direction, span = start, math.copysign(1, span), abs(span)
        self._kinetic = self._grid.kinetic(None) if self._grid.is_spectral else None
        self._span, self._weight = span, float(np.vdot(x, x).real) or 1.0
        self._waiting: list[tuple[float, Array]] = []
        self._elapsed, self._due = 0.0, 0.0
        self._rates: Array | None = None  # at `_elapsed`
        self._integrals, self._peaks = np.zeros(2), np.zeros(2)
        self.offer(np.zeros(1), x[None])

    def stops(self, times: Array, x: Array) -> Array:
        """Further times to look at, in the long gaps between these. x is the first state."""
        elapsed = np.abs(times - times[0])
        if np.diff(elapsed).max(initial=0) <= self._span / _STOPS:
            return times[:0]
        states = x.reshape(1, len(x), *self._shape)
        energy = sum(
            self._grid.unit(axis) * self._weights(self._steps(states, a, elapsed[:1]))[0]
            for a, axis in enumerate(self._grid.axes)
        )
        count = int(min(self._span * energy / self._grid.hbar / _STOP_PHASE, _STOPS))
        order = np.arange(1, count + 1)
        wanted = self._span * (order + np.sin(order**2) / 3) / (count + 1)  # No period fits these.
        after = elapsed.searchsorted(wanted)
        wanted = wanted[elapsed[after] - elapsed[after - 1] > self._span / _STOPS]
        return np.setdiff1d(times[0] + np.sign(times[-1] - times[0]) * wanted, times)

    def offer(self, elapsed: Array, frames: Array) -> None:
        """States (n, columns, dim) at rising distances from the first time."""
        while (k := int(elapsed.searchsorted(self._due))) < len(elapsed):
            at = float(elapsed[k])
            # The share of a tiny span can round to zero, and this state must not come up again.
            later = min(at + self._span / SAMPLES, self._span) if at < self._span else math.inf
            self._due = max(later, math.nextafter(at, math.inf))
            if frames[k].size * (len(self._waiting) + 1) < _AT_ONCE:
                self._waiting.append((at, frames[k].copy()))
            else:
                self._catch_up()
                self._add([at], frames[k : k + 1])

    def summary(self) -> dict[str, Any]:
        self._catch_up()
        (inner, phase), (tail, turn) = self._integrals, self._peaks
        # If only a part of the state meets a wall, the error goes as the root of its weight.
        error = min(inner + tail + max(phase, math.sqrt(phase * turn)), _FARTHEST)
        assert self._rates is not None
        sums = [self._elapsed, *self._rates, *self._integrals, *self._peaks]
        return {"grid_error": float(error), "grid_sums": list(map(float, sums))}

    def go_on_from(self, summary: dict[str, Any]) -> None:
        """If an older qcm began the run, its first state and the next must stand for that part."""
        if "grid_sums" in summary:
            self._elapsed, *sums = summary["grid_sums"]
            self._rates, self._integrals, self._peaks = np.reshape(sums, (3, 2))
            self._waiting, self._due = [], min(self._elapsed + self._span / SAMPLES, self._span)

    def _catch_up(self) -> None:
        if self._waiting:
            (times, frames), self._waiting = zip(*self._waiting, strict=True), []
            self._add(times, np.array(frames))

    def _add(self, times: Any, frames: Array) -> None:
        states = frames.reshape(*frames.shape[:2], *self._shape)
        inner, tail = (self._of_spectrum if self._kinetic else self._of_stencil)(states, times)
        shift, turn = self._of_walls(states, times)
        rates = np.array([inner, shift]).T / self._grid.hbar
        before = np.vstack([rates[0] if self._rates is None else self._rates, rates[:-1]])
        self._integrals += np.diff([self._elapsed, *times]) @ (before + rates) / 2
        self._peaks = np.maximum(self._peaks, [tail.max(), turn.max()])
        self._elapsed, self._rates = times[-1], rates[-1]

    def _weights(self, states: Array) -> Array:
        flat = states.reshape(len(states), states[0].size)
        return np.vecdot(flat, flat).real / self._weight

    def _gauge(self, a: int, elapsed: Iterable[float], reach: int = 0) -> Array | None:
        """Return exp(i∫A·dx/ħ) along axis a, continued by `reach` points at each end of a ring.

        Divided by this, a state has the derivatives of one without a vector potential.
        """
        if self._components is None:
            return None
        grid, times = self._grid, (self._start + self._direction * each for each in elapsed)
        means = np.array([np.broadcast_to(self._components[a].at(t), grid.shape) for t in times])
        phases = _continued(link_phases(grid, a, means)[:, None, None], a, reach)
        return np.exp(1j * (phases.cumsum(axis=a + _FIRST_AXIS) - phases))

    def _steps(self, states: Array, a: int, elapsed: Iterable[float]) -> Array:
        """Return the differences between neighbours along axis a."""
        gauge = self._gauge(a, elapsed)
        return np.diff(states if gauge is None else states / gauge, axis=a + _FIRST_AXIS)

    def _waves(self, states: Array, a: int, elapsed: Iterable[float]) -> Array:
        """Return the states in the waves that the kinetic energy along axis a works with."""
        assert self._kinetic is not None
        if self._components is not None:
            component, states = self._components[a], states.copy()
            for state, each in zip(states, elapsed, strict=True):
                t = self._start + self._direction * each
                means = component.at(t) if component.general else component.static
                state *= np.exp(-1j * gauge_of(self._grid, a, means)[1])
        return self._kinetic.transform(states.reshape(-1, self._grid.size)).reshape(states.shape)

    def _of_spectrum(self, states: Array, elapsed: Sequence[float]) -> tuple[Array, Array]:
        """The energy and the norm of the waves that are too short for the grid, extrapolated."""
        energy, weight = np.zeros((2, len(states)))
        for a, axis in enumerate(self._grid.axes):
            if a == 0 or self._components is not None:
                waves = self._waves(states, a, elapsed)
            bands = (waves.take(k, axis=a + _FIRST_AXIS) for k in _bands(axis))
            top, second, third = map(self._weights, bands)
            # The top band can cancel against its own alias, so the next two have a say.
            beyond = np.maximum(top * _fall(top, second) ** 2, second * _fall(second, third) ** 3)
            part = _TAIL * beyond
            energy, weight = energy + np.pi**2 * self._grid.unit(axis) * part, weight + part
        return energy, np.sqrt(weight)

    def _of_stencil(self, states: Array, elapsed: Sequence[float]) -> tuple[Array, Array]:
        """The energy that the stencil's first missing term D stands for, away from walls.

        The error grows at a rate between ⟨D⟩, for an eigenstate, and ‖Dψ‖, for free waves. The two
        are far apart only where a bound state has a tail of high momenta, which does no harm.
        """
        reach, residual = self._grid.accuracy // 2 + 1, np.zeros_like(states)
        factor = 2 / (reach**2 * math.comb(2 * reach, reach))  # from (k·dx)² in powers of δ²
        mean = np.zeros(len(states))
        for a, axis in enumerate(self._grid.axes):
            lines = states if self._walls is None else np.where(self._walls, np.nan, states)
            lines = _continued(lines, a, reach * axis.periodic)
            gauge = self._gauge(a, elapsed, reach * axis.periodic)
            lines = (lines if gauge is None else lines * gauge.conj()).swapaxes(a + _FIRST_AXIS, -1)
            half, energy = np.diff(lines, reach), factor * self._grid.unit(axis)
            whole = np.diff(half, reach)
            if self._walls is not None:  # NaN has spread to each difference that meets a wall.
                half, whole = np.nan_to_num(half), np.nan_to_num(whole)
            mean += energy * self._weights(half)
            inside = slice(None) if axis.periodic else slice(reach, reach + whole.shape[-1])
            if gauge is not None:
                whole *= gauge.swapaxes(a + _FIRST_AXIS, -1)[..., reach : reach + whole.shape[-1]]
            residual.swapaxes(a + _FIRST_AXIS, -1)[..., inside] += energy * whole
        norm = np.sqrt(self._weights(residual))
        return np.minimum(norm, _BOUND * np.sqrt(mean * norm)), np.zeros(len(states))

    def _of_walls(self, states: Array, elapsed: Sequence[float]) -> tuple[Array, Array]:
        """What moving each wall or Dirichlet end by one spacing does: the energy, and 2k·dx."""
        shift, turn = np.zeros((2, len(states)))
        for a, axis in enumerate(self._grid.axes):
            if self._walls is not None:
                beside = np.roll(self._walls, 1, a + 1) | np.roll(self._walls, -1, a + 1)
                shift += self._grid.unit(axis) * self._weights(states[:, :, beside])
            if not axis.periodic:
                ends = states.take([0, -1], axis=a + _FIRST_AXIS)
                shift += self._grid.unit(axis) * self._weights(ends)
            if self._walls is not None or not axis.periodic:
                turn = np.maximum(turn, 2 * np.sqrt(self._weights(self._steps(states, a, elapsed))))
        return shift, turn
