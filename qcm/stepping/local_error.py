"""The error that one window adds, by step doubling. docs/error-model.md derives each term."""

import math
from typing import NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.linalg.norms import frobenius, spectral
from qcm.linalg.solves.rational import SingularMapError
from qcm.methods.diagonalisation import Diagonalisation
from qcm.methods.explicit import DormandPrince
from qcm.methods.product import Method, Mode
from qcm.methods.splitting import Split
from qcm.stepping.flow import Flow, Samples, Snapshot
from qcm.stepping.mesh import Window
from qcm.stepping.unresolved import Corner, Sources, survivors

_SAFETY = 2.5  # Two unit vectors differ by at most 2; the rest is for the estimate's own error.
_HIGHEST_ORDER = 6  # No method is trusted to gain more than 2⁶ from halving its step.
_REDUCED_ORDER = 2  # what is left of any order for the effect of an unresolved level
_RESONANCE = 6.0  # Near h·ΔE = 2π the errors of successive steps add in phase.
_MOST_RESONANT = 1.0  # of the difference: the coarse run meets each resonance of the fine one
_SERIES_RESONANCE = 8.0  # the same for Gershgorin's bound on ΔE, which is a third too wide
_COINCIDENCE = 20  # Past a resonance, the difference is seldom a smaller part of the error.
_STROBOSCOPIC = 0.9  # of the step at which both runs see a level stand still
_LEAST_FILTER_ORDER = 13  # What leaks through must be less than the phase error, ∝ (hE)⁹.
_FILTER_MARGIN = 5  # above the order of a method that is higher still
_MIXED = 0.2  # A difference whose weight for resonance is above this may hold unresolved levels.
_SERIES_CUT = 0.003  # of the window's share: the coarse run's series need not reach rounding
_SOLVE_ROUNDING = 0.25  # of ε, for each solve: their errors are dithered, and partly cancel
_ILL_CONDITIONED = 100  # times the rounding of a series: a basis that loses more is given up
_BIAS = 0.25  # of ε·t: the nodes of equal steps can all be rounded the same way
_NEGLIGIBLE = 1e-2  # of the window's share: not worth measuring more closely
_OVERFLOW, _HUGE = 1e150, 1e120  # Squares of the first are still finite.


class Scale(NamedTuple):
    """The norms of the first state, which errors are relative to."""

    frobenius: float
    spectral: float
    levels: int = 0  # if the states are density matrices

    @classmethod
    def of(cls, x: Array) -> "Scale":
        size = float(frobenius(x)) or 1.0
        return cls(size, size if len(x) == 1 else float(spectral(x)) or 1.0)

    def relative(self, x: Array) -> float:
        if self.levels:  # A Lindblad flow contracts the trace norm, which the rows' norms bound.
            rows = frobenius(x.reshape(len(x), self.levels, 1, self.levels))
            return float(np.linalg.norm(rows.sum(axis=1))) / self.spectral
        size = float(frobenius(x)) / self.frobenius
        return size if len(x) == 1 else max(size, float(spectral(x)) / self.spectral)


class LocalError(NamedTuple):
    truncation: float
    unresolved: float = 0.0
    arithmetic: float = 0.0  # from rounding the numbers
    clock: float = 0.0  # from rounding the times
    noise: float = 0.0  # of the coefficients, which the section has paid for

    @property
    def rounding(self) -> float:
        return self.arithmetic + self.clock


class Trial(NamedTuple):
    frames: Array  # at the window's fine stops
    difference: Array | None  # the fine run less the coarse, at the end
    error: LocalError
    end: Array  # the last frame: one object, for which the solvers remember the energies


def _failed(x: Array) -> Trial:
    return Trial(x[None], None, LocalError(math.inf), x)


def richardson(difference: float, order: int) -> float:
    """The fine run's error, from its distance to the coarse one."""
    return _SAFETY * difference / (2**order - 1)


class Attempt:
    """One window with one method. It samples the coefficients at once; `run` takes the steps."""

    def __init__(
        self, flow: Flow, scale: Scale, sources: Sources, method: Method, window: Window
    ) -> None:
        self._flow, self._scale, self._sources, self._section = (
            flow,
            scale,
            sources,
            sources.section,
        )
        self.method, self.window = method, window
        self._both = flow.sample(method, window.steps)
        self.samples: Samples = self._both.part(slice(window.fine))
        self._signals = flow.signals(self.samples)
        self._widest = self._widest_step()
        self.snapshot: Snapshot = flow.snapshot_at(self.samples, self._widest, 1.0)
        self._duration = abs(window.steps.last - window.steps.first)

    def _widest_step(self) -> int:
        """Where phases could be lost, the signs of the coefficients count too."""
        widths, rates = np.abs(self._signals).sum(axis=0), self.samples.rates[0]
        may_lose = self.method.response.rational is not None and not self._flow.system.varying
        if may_lose and 2 * widths.max() * self.window.longest > self.method.response.resolved(
            self.window.fine
        ):
            widths = (rates * (self.samples.family.operators.overlaps @ rates)).sum(axis=0)
        return int(widths.argmax())

    def run(self, x: Array, share: float) -> Trial:
        """`share` is about the error that would be accepted."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                return self._run(x, share)
        except SingularMapError:
            return _failed(x)

    @property
    def gain(self) -> float:
        """A bound on the logarithm of what any part of the window can amplify by."""
        if self._flow.system.varying:
            return math.inf
        _, family, rates, _ = self.samples
        return float(family.operators.gain((rates[0] * self.samples.steps.sizes).T).clip(0).sum())

    def is_ill_conditioned(self, trial: Trial, share: float) -> bool:
        """Whether an eigenbasis has lost digits that are needed, and that a series would keep."""
        if not isinstance(self.method, Diagonalisation) or trial.error.rounding <= share:
            return False
        family, weights = self.snapshot
        phase = self._duration * float(np.abs(weights) @ family.operators.norms)
        size = max(self._scale.relative(trial.end), 1)
        usual = EPS * (self.window.fine + phase) * size
        return not family.operators.hermitian and trial.error.rounding > _ILL_CONDITIONED * usual

    def _run(self, x: Array, share: float) -> Trial:
        flow, method, (fine, count, coarse, _, _) = self._flow, self.method, self.window
        # Where phases can be lost, the state is also wanted at the time of the snapshot.
        corner, stops = self._corner(x), fine.stops
        at = int(stops.searchsorted(self._widest + 1))
        is_extra = corner is not None and stops[at] != self._widest + 1
        stops = np.concatenate([stops[:at], [self._widest + 1], stops[at:]]) if is_extra else stops
        frames = flow.run(method, x, self.samples, stops, Mode(centred=True))
        widest, frames = (
            frames[at],
            np.concatenate([frames[:at], frames[at + 1 :]]) if is_extra else frames,
        )
        if not frobenius(end := frames[-1]) < _OVERFLOW:
            if frobenius(x) > _HUGE:
                raise ValueError(f"the state overflows soon after t = {fine.first:.9g}")
            return _failed(x)
        if coarse is None:
            own, clock = 0.0, 0.0
            if isinstance(method, DormandPrince):
                own, clock = (
                    _SAFETY * method.estimate / self._scale.spectral,
                    self._clock(self._slopes(), end, share),
                )
            return Trial(frames, None, LocalError(own, 0.0, self._arithmetic(x, end), clock), end)

        cut = max(_SERIES_CUT * share / (count * method.maps), Mode().cut)
        differences = flow.run(
            method, x, self._both.part(slice(count, None)), coarse, Mode(True, cut)
        )
        differences -= frames if len(frames) == len(differences) else frames[fine.stops % 2 == 0]
        sizes = frobenius(differences)
        if not sizes.max() < _OVERFLOW:
            return _failed(x)
        difference, slopes = differences[sizes.argmax()], self._slopes()
        if isinstance(
            method, DormandPrince
        ):  # Where it loses a phase, it is unstable, which shows.
            errors = self._richardson(self._scale.relative(difference), _HIGHEST_ORDER), 0.0
        elif isinstance(method, Split):
            errors = self._split(difference, slopes, x), 0.0
        elif method.response.rational is None:
            errors = self._with_exact_phases(difference, slopes, x), 0.0
        elif corner is None:
            errors = self._resolved(difference, self._resonant(difference, self._centre(x))), 0.0
        else:
            errors = self._with_lost_phases(difference, slopes, corner, x, widest, share)
        rounding = self._arithmetic(x, end), self._clock(slopes, end, share)
        noise = self._section.noise * self._duration
        return Trial(frames, -differences[-1], LocalError(*errors, *rounding, noise), end)

    def _slopes(self) -> Array:
        """(signals, pairs): how far each term of H moves in a step. No pair holds a jump."""
        return np.abs(self._signals[:, 1::2] - self._signals[:, :-1:2])

    def _centre(self, x: Array) -> float:
        """The energy that the steps subtract from H, and restore exactly."""
        family, weights = self.snapshot
        return float(weights @ family.energies(x, self.method.response.rational))

    def _corner(self, x: Array) -> Corner | None:
        """The energy above which the window loses phases, unless H has none so high."""
        if self.method.response.rational is None:
            return None
        (family, weights), sizes = self.snapshot, self.window.steps.sizes
        frequency = self.method.response.resolved(self.window.fine) / self.window.longest
        centre = self._centre(x)
        if (
            abs(weights @ family.operators.bounds.center - centre) + self.snapshot.radius
            < frequency
        ):
            return None
        order = max(_LEAST_FILTER_ORDER, self.method.order + _FILTER_MARGIN)
        damping = survivors(self.snapshot, sizes[0]) if self.method.response.is_damped else None
        return Corner(self.snapshot, centre, math.copysign(frequency, sizes[0]), order, damping)

    def _richardson(self, size: float, order: int) -> float:
        return richardson(size, min(order, self.method.order))

    def _resonant(self, difference: Array, centre: float) -> float:
        """‖(hH/z)²d‖/‖d‖, where z is the least h·E at which Richardson's estimate fails."""
        (family, weights), window = self.snapshot, self.window
        factor = window.longest / min(self.method.response.resolved(window.fine), _RESONANCE)
        weights, centre, apply = factor * weights, factor * centre, family.operators.apply
        twice = apply(weights, centre, apply(weights, centre, difference))
        return float(frobenius(twice) / (frobenius(difference) or 1))

    def _resolved(self, difference: Array, resonant: float) -> float:
        """Richardson's estimate, rising to all of the difference as it nears a resonance."""
        size = self._scale.relative(difference)
        return max(self._richardson(size, _HIGHEST_ORDER), size * min(resonant, _MOST_RESONANT))

    def _with_exact_phases(self, difference: Array, slopes: Array, x: Array) -> float:
        """A far level leaves no trace in the difference, yet spoils the order: all of H counts."""
        step, size = self.window.longest, self._scale.relative(difference)
        width = 2 * step * self.snapshot.radius
        if width > _STROBOSCOPIC * self.method.response.stroboscopic:
            return math.inf
        weighted = size * min((width / _SERIES_RESONANCE) ** 4, _SAFETY)
        if width > _RESONANCE:  # Past a resonance, the two runs' errors can happen to be equal.
            weighted *= min(max(self._resonant(difference, self._centre(x)), 1), _COINCIDENCE)
        return max(self._richardson(size, _HIGHEST_ORDER), weighted) * self._crossing(slopes)

    def _split(self, difference: Array, slopes: Array, x: Array) -> float:
        """A resonant step leaves its trace in the difference, at the energy of the resonance."""
        size, resonant = (
            self._scale.relative(difference),
            self._resonant(difference, self._centre(x)),
        )
        estimate = max(self._richardson(size, _HIGHEST_ORDER), size * min(resonant, _COINCIDENCE))
        return estimate * self._crossing(slopes)

    def _crossing(self, slopes: Array) -> float:
        """A level crossing lasts 1/√‖Ḣ‖. A longer step sees only that part of the transition."""
        return math.sqrt(max(self.window.longest * float(slopes.sum(axis=0).max(initial=0)), 1))

    def _with_lost_phases(
        self,
        difference: Array,
        slopes: Array,
        corner: Corner,
        x: Array,
        widest: Array,
        share: float,
    ) -> tuple[float, float]:
        """The truncation error below the corner, and the unresolved error above it."""
        relative, norm = self._scale.relative, self._scale.frobenius
        held = relative(corner.above(widest))
        if (resonant := self._resonant(difference, corner.energy)) > _MIXED:
            size, difference = relative(difference), corner.below(difference)
            held = max(held, math.sqrt(max(size**2 - relative(difference) ** 2, 0)))
            resonant = self._resonant(difference, corner.energy)
        truncation = self._resolved(difference, resonant)

        ranges = self._section.scan.ranges[: len(slopes)]
        moved = (slopes[ranges > 0] / ranges[ranges > 0, None]).max(initial=0)
        exposure = moved**2 * self._duration / (float(frobenius(widest)) or 1)
        negligible = _NEGLIGIBLE * share * norm
        fed, shift = self._sources.at(corner, widest, self.window.fine, exposure, negligible)
        reduced = self._richardson(relative(difference), _REDUCED_ORDER)
        truncation = max(truncation, min(shift * exposure / norm, reduced))
        if self.method.response.is_damped:  # It destroys all that is unresolved, lossy or not.
            start = corner._replace(snapshot=self._flow.snapshot_at(self.samples, 0, 0.0))
            truncation += relative(start.above(x))
        return truncation, _SAFETY * held + fed / norm

    def _arithmetic(self, start: Array, end: Array) -> float:
        (family, weights), method = self.snapshot, self.method
        if isinstance(method, Diagonalisation):
            return method.rounding / self._scale.frobenius
        x = start if frobenius(start) > 2 * frobenius(end) else end
        count: float = self.window.fine * method.maps
        # A solve perturbs each entry of H in its last digit; a series, H as a whole.
        if method.response.rational is None:
            sizes = family.operators.norms
        else:
            sizes, count = family.survey(end)[1], _SOLVE_ROUNDING * count
        phase = self._duration * float(np.abs(weights) @ sizes)
        return EPS * (count + phase) * float(frobenius(x)) / self._scale.frobenius

    def _clock(self, slopes: Array, end: Array, share: float) -> float:
        """A node off by δ errs by h·δ·Ḣ. Such errors add in quadrature, but for a common shift."""
        fine, operators = self.window.steps, self.snapshot.family.operators
        net = np.minimum(np.ptp(self._signals, axis=1), 2 * slopes.sum(axis=1))
        travel = np.sqrt(2 * np.vecdot(slopes, slopes)) + _BIAS * net
        slip = EPS * max(abs(fine.first), abs(fine.last)) / self._scale.frobenius
        bound = slip * float(travel.sum() * frobenius(end))
        if bound < _NEGLIGIBLE * share or self._flow.system.varying:
            return bound
        return slip * float(frobenius(operators.apply(travel / operators.norms, 0.0, end)))
