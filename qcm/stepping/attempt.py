"""Taking one window, in fine steps and in coarse ones, and gathering the terms of its error."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.equations.spaces import ErrorNorm
from qcm.linalg.kernels.jit import kernel
from qcm.linalg.kernels.threads import side_by_side
from qcm.linalg.matrices.norms import frobenius
from qcm.linalg.solves.rational import SingularMapError
from qcm.methods.base import Method, Mode, Stepped
from qcm.methods.evidence import NEGLIGIBLE, Drive, Evidence, Setting
from qcm.stepping.accounting import NO_ERROR, ErrorTerms, account
from qcm.stepping.comparison import Comparison
from qcm.stepping.flow import Flow
from qcm.stepping.legs import RecordedSteps
from qcm.stepping.mesh import Window

OVERFLOW = 1e150  # Squares of this are still finite.
_HUGE = 1e120  # A state that starts a window above this has truly grown, and no step is to blame.
_SERIES_CUT = 0.003  # of the window's share: the coarse run's series need not reach rounding
_BIAS = 0.25  # of ε·t: the nodes of equal steps can all be rounded the same way
# The level of a comparison may by chance not rise. The step then answers to its fall, or to this
# part of its mean rise. Those can hold the step, at this part of the share, but never shorten it.
_STEADY, _HOLD = 0.5, 0.5
_CHANCE = 30  # times its actual change at most: chance does not hold a level stiller than that
_CANCELLED = 0.25  # of its natural size: no error is trusted to have cancelled below this
_AFFORDABLE = 0.1  # of the share: a bound this small is paid, rather than measured more closely
_FINE = Mode(centred=True)


class Trial(NamedTuple):
    """A window as it came out."""

    frames: Array  # at its stops
    end: Array  # the last frame, as one object for which the solvers remember the energies
    difference: Array | None  # the fine run less the coarse, at the end
    errors: ErrorTerms
    solver: str
    signal: float = math.inf  # the truncation error, as far as it tells of this window's own step
    comparison: Comparison | None = None


class Attempt:
    """One window with one method. It samples the coefficients at once, and `run` takes the steps.

    `cost` is that of one step, in nanoseconds.
    """

    def __init__(self, flow: Flow, method: Method, window: Window, cost: float) -> None:
        self.flow, self.method, self.window = flow, method, window
        self.duration = abs(window.steps.last - window.steps.first)
        # Several columns have the cores already, and a function H is sampled by one run at a time.
        may_share = flow.columns == 1 and not flow.equation.varying
        self._coarse_work = may_share * cost * window.fine / 2
        self._both = flow.sample(method, window.steps)
        self.samples = self._both.part(slice(window.fine))
        self._signals = np.ascontiguousarray(flow.signals(self.samples))
        self._widest, width, self._steepest, self._travel = _measure(self._signals)
        # Where phases could be lost, the signs of the coefficients count for the width too.
        resolved = method.resolved_phase(window.fine) / window.longest
        if 2 * width > resolved and not flow.equation.varying:
            weights, overlaps = self.samples.rates[0], self.samples.family.operators.overlaps
            self._widest = int((weights * (overlaps @ weights)).sum(axis=0).argmax())
        self.snapshot = flow.snapshot_at(self.samples, self._widest, 1.0)

    @property
    def growth(self) -> float:
        """A bound on the logarithm of what any part of the window can amplify by."""
        if self.flow.equation.varying:
            return math.inf
        steps, family, rates, _ = self.samples
        return self.flow.equation.growth.along(family.operators, (rates[0] * steps.sizes).T)

    @property
    def growth_of_fastest_mode(self) -> float:
        """The logarithm of its amplification, under the mean of H over the window."""
        steps, family, rates, _ = self.samples
        exponent = rates[0] @ steps.sizes
        if self.flow.equation.varying:
            family, exponent = self.snapshot.family, self.snapshot.weights * steps.sizes.sum()
        return self.flow.equation.growth.gain_rate(family.operators, exponent)

    def record(self) -> RecordedSteps:
        flow, method, laid = self.flow, self.method, (self.window.points, self.window.counts)
        return RecordedSteps(flow.equation, method, *laid, method.check, flow.workspace)

    def run(
        self,
        x: Array,
        norm: ErrorNorm,
        share: float,
        drive: Drive,
        before: Comparison | None = None,
    ) -> Trial:
        """`share` is about the error that would be accepted."""
        window = self.window
        if not (before and before.may_go_on(self.method, share)):
            before = Comparison(self.method, x)
        setting = Setting(
            start=x,
            steps=window.fine,
            compared=before.steps + window.fine,
            longest=window.longest,
            first_step=window.steps.sizes[0],
            duration=window.steps.last - window.steps.first,
            snapshot=self.snapshot,
            first_snapshot=partial(self.flow.snapshot_at, self.samples, 0, 0.0),
            signals=self._signals,
            steepest=self._steepest,
            energies=self.method.energies,
            drive=drive,
            norm=norm,
            share=share,
        )
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                return self._run(setting, before)
        except (SingularMapError, OverflowError):
            return Trial(x[None], x, None, ErrorTerms(truncation=math.inf), "")

    def _run(self, setting: Setting, before: Comparison) -> Trial:
        method, (steps, _, coarse_stops, *_), norm = self.method, self.window, setting.norm
        fine_run = partial(self._fine_run, setting.start, method.needs_probe(setting))
        if coarse_stops is None:
            fine, probe = fine_run()
            end, difference, after = fine.frames[-1], None, None
            estimate = method.estimate(setting, Evidence(end, None, 0.0, probe, fine.error))
            truncation = signal = estimate.truncation
        else:
            coarse_run = partial(self._coarse_run, setting, before.coarse, coarse_stops)
            (fine, probe), coarse = side_by_side(fine_run, coarse_run, self._coarse_work)
            end, coarse_end = fine.frames[-1], coarse[-1].copy()
            worst, difference = self._differences(fine.frames, coarse)
            evidence = Evidence(end, worst, norm.relative(worst), probe, fine.error)
            estimate = method.estimate(setting, evidence)
            after = before.after(coarse_end, setting.steps, evidence.size, estimate.truncation)
            rise = after.level - before.level
            truncation = max(rise, self._quadrature(setting, end, rise))
            steady = min(_STEADY * after.level * setting.steps / after.steps, _CHANCE * abs(rise))
            signal = max(truncation, min(max(-rise, steady), _HOLD * setting.share))
        latest = max(abs(steps.first), abs(steps.last))
        errors = account(
            truncation=truncation,
            unresolved=estimate.unresolved,
            roundings=estimate.roundings,
            latest=latest,
            variation=self._variation(setting, end, latest),
            inherited=NO_ERROR,  # The section has already paid for the coefficients.
            amplification=1.0,  # Under gain, the error is carried along as a vector.
        )
        return Trial(fine.frames, end, difference, errors, fine.solver, signal, after)

    def _fine_run(self, x: Array, is_probed: bool) -> tuple[Stepped, Array]:
        """Return the states at the stops; and if `is_probed`, that at the time of the snapshot."""
        stops, wanted = self.window.steps.stops, self._widest + 1
        k = int(stops.searchsorted(wanted)) if is_probed else -1
        if is_extra := is_probed and stops[k] != wanted:
            stops = np.concatenate([stops[:k], [wanted], stops[k:]])
        done = self.flow.run(self.method, x, self.samples, stops, _FINE)
        if not frobenius(done.frames[-1]) < OVERFLOW:
            if frobenius(x) > _HUGE:
                raise ValueError(
                    f"the state overflows soon after t = {self.window.steps.first:.9g}"
                )
            raise OverflowError
        probe = done.frames[k]
        if is_extra:
            done = done._replace(frames=np.concatenate([done.frames[:k], done.frames[k + 1 :]]))
        return done, probe

    def _coarse_run(self, setting: Setting, start: Array, stops: Array) -> Array:
        _ = setting.energy  # The estimate will need it, and this core may have time to spare.
        cut = max(_SERIES_CUT * setting.share / (self.window.fine * self.method.maps), _FINE.cut)
        samples = self._both.part(slice(self.window.fine, None))
        return self.flow.run(self.method, start, samples, stops, Mode(True, cut)).frames

    def _differences(self, frames: Array, coarse: Array) -> tuple[Array, Array]:
        """Return the fine run less the coarse, where that is largest and at the end."""
        shared = frames if len(frames) == len(coarse) else frames[self.window.steps.stops % 2 == 0]
        differences = np.subtract(shared, coarse, out=coarse)
        worst = differences[frobenius(differences).argmax() if len(coarse) > 1 else 0]
        if not frobenius(worst) < OVERFLOW:  # `argmax` finds a NaN too.
            raise OverflowError
        return worst, differences[-1]

    def _variation(self, setting: Setting, end: Array, latest: float) -> float:
        """Return the error for a unit slip of the nodes in time. One off by δ errs by h·δ·Ḣ."""
        if self.method.check == "exact":  # H is constant between jumps, which have been paid for.
            return 0.0
        return self._effect(setting, end, self._travel, NEGLIGIBLE * setting.share / (EPS * latest))

    def _quadrature(self, setting: Setting, end: Array, known: float) -> float:
        """Return a least error, from how far the two runs' ∫H dt differ at any time in the window.

        An error that is a single number, such as a phase, has terms in hᵖ and hᵖ⁺² that can cancel
        in the difference by chance. This gap gives the natural size of such an error, which does
        not cancel. Together with the drive it also shifts the levels, and that error grows with
        time.
        """
        steps, family, rates, _ = self._both
        gaps, ranges = _gaps_and_ranges(
            rates.transpose(1, 0, 2), steps.sizes, family.operators.norms
        )
        factor = _CANCELLED * self.method.richardson
        enough = max(known, _AFFORDABLE * setting.share) / factor
        turns = max(self.duration * sum(ranges.tolist()), 1)
        if (gap := self._effect(setting, end, gaps, enough / turns)) * turns > enough:
            turns = max(
                self.duration * self._effect(setting, end, ranges, 0) / setting.size_with(end), 1
            )
        return factor * gap * turns

    def _effect(self, setting: Setting, end: Array, sizes: Array, enough: float) -> float:
        """Return ‖ΔH·x‖ for a ΔH whose terms have these sizes, or a bound below `enough`."""
        operators, bound = (
            self.snapshot.family.operators,
            sum(sizes.tolist()) * setting.size_with(end),
        )
        # With a function H, the sizes are not those of the snapshot's operators.
        if bound <= enough or len(sizes) != operators.count:
            return bound
        moved = operators.apply(sizes / operators.norms, 0.0, end)
        return float(frobenius(moved)) / setting.norm.frobenius


@kernel
def _gaps_and_ranges(rates: Array, sizes: Array, norms: Array) -> tuple[Array, Array]:
    """Return the most that each term's integral differs between the two runs, and its range.

    `rates` is (terms, α's, steps), with the fine steps and after them the coarse ones.
    """
    pairs, gaps, ranges = len(sizes) // 3, np.zeros(len(rates)), np.empty(len(rates))
    for j in range(len(rates)):
        gap, ranges[j] = 0.0, (rates[j, 0].max() - rates[j, 0].min()) * norms[j]
        for k in range(pairs):
            first, second, both = 2 * k, 2 * k + 1, 2 * pairs + k
            for power in range(0, rates.shape[1], 2):
                g, mean = rates[j, power], 0.5**power / (power + 1)  # of sᵖ over the step
                gap += mean * (
                    (g[first] - g[both]) * sizes[first] + (g[second] - g[both]) * sizes[second]
                )
            gaps[j] = max(gaps[j], abs(gap) * norms[j])
    return gaps, ranges


@kernel
def _measure(signals: Array) -> tuple[int, float, float, Array]:
    """Summarise the sizes (terms, steps) of the terms of H.

    Return the step in which their sum is largest, and that sum; the largest h·‖Ḣ‖, from the two
    steps of a pair; and for each term, the error that a unit slip of the nodes in time would make.
    """
    terms, steps = signals.shape
    widest, width, steepest, travel = 0, 0.0, 0.0, np.empty(terms)
    for k in range(steps):
        total = change = 0.0
        for j in range(terms):
            total += abs(signals[j, k])
            change += abs(signals[j, k] - signals[j, k - k % 2])
        if total > width:
            widest, width = k, total
        steepest = max(steepest, change)
    for j in range(terms):
        low, high, changes, squares = np.inf, -np.inf, 0.0, 0.0
        for k in range(steps):
            change = abs(signals[j, k] - signals[j, k - k % 2])
            low, high = min(low, signals[j, k]), max(high, signals[j, k])
            changes, squares = changes + change, squares + change * change
        # Independent slips add in quadrature. A common one acts on the net change.
        travel[j] = math.sqrt(2 * squares) + _BIAS * min(high - low, 2 * changes)
    return widest, width, steepest, travel
