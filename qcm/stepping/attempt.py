"""Taking one window, in fine steps and in coarse ones, and gathering the terms of its error."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.equations.spaces import ErrorNorm
from qcm.linalg.kernels.threads import side_by_side
from qcm.linalg.matrices.norms import frobenius
from qcm.linalg.solves.rational import SingularMapError
from qcm.methods.base import Method, Mode, Stepped
from qcm.methods.evidence import NEGLIGIBLE, Drive, Evidence, Setting
from qcm.stepping.accounting import NO_ERROR, ErrorTerms, account
from qcm.stepping.flow import Flow
from qcm.stepping.legs import RecordedSteps
from qcm.stepping.mesh import Window

OVERFLOW = 1e150  # Squares of this are still finite.
_HUGE = 1e120  # A state that starts a window above this has truly grown, and no step is to blame.
_SERIES_CUT = 0.003  # of the window's share: the coarse run's series need not reach rounding
_BIAS = 0.25  # of ε·t: the nodes of equal steps can all be rounded the same way
_FINE = Mode(centred=True)


class Trial(NamedTuple):
    """A window as it came out."""

    frames: Array  # at its stops
    end: Array  # the last frame, as one object for which the solvers remember the energies
    difference: Array | None  # the fine run less the coarse, at the end
    errors: ErrorTerms
    solver: str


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
        self._signals = flow.signals(self.samples)
        self._widest = self._widest_step()
        self.snapshot = flow.snapshot_at(self.samples, self._widest, 1.0)

    def _widest_step(self) -> int:
        """Return the step in which the spectrum of H is widest."""
        widths, (_, family, rates, _) = np.abs(self._signals).sum(axis=0), self.samples
        widest = int(widths.argmax())
        resolved = self.method.resolved_phase(self.window.fine) / self.window.longest
        if 2 * widths[widest] <= resolved or self.flow.equation.varying:
            return widest
        # Where phases could be lost, the signs of the coefficients count too.
        return int((rates[0] * (family.operators.overlaps @ rates[0])).sum(axis=0).argmax())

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

    def run(self, x: Array, norm: ErrorNorm, share: float, drive: Drive) -> Trial:
        """`share` is about the error that would be accepted."""
        window = self.window
        setting = Setting(
            start=x,
            steps=window.fine,
            longest=window.longest,
            first_step=window.steps.sizes[0],
            duration=window.steps.last - window.steps.first,
            snapshot=self.snapshot,
            first_snapshot=partial(self.flow.snapshot_at, self.samples, 0, 0.0),
            signals=self._signals,
            energies=self.method.energies,
            drive=drive,
            norm=norm,
            share=share,
        )
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                return self._run(setting)
        except (SingularMapError, OverflowError):
            return Trial(x[None], x, None, ErrorTerms(truncation=math.inf), "")

    def _run(self, setting: Setting) -> Trial:
        fine_run = partial(self._fine_run, setting.start, self.method.needs_probe(setting))
        worst = difference = None
        if self.window.coarse_stops is None:
            fine, probe = fine_run()
        else:
            coarse_run = partial(self._coarse_run, setting, self.window.coarse_stops)
            (fine, probe), coarse = side_by_side(fine_run, coarse_run, self._coarse_work)
            worst, difference = self._differences(fine.frames, coarse)
        end, steps = fine.frames[-1], self.window.steps
        estimate = self.method.estimate(setting, Evidence(end, worst, probe, fine.error))
        latest = max(abs(steps.first), abs(steps.last))
        errors = account(
            truncation=estimate.truncation,
            unresolved=estimate.unresolved,
            roundings=estimate.roundings,
            latest=latest,
            variation=self._variation(setting, end, latest),
            inherited=NO_ERROR,  # The section has already paid for the coefficients.
            amplification=1.0,  # Under gain, the error is carried along as a vector.
        )
        return Trial(fine.frames, end, difference, errors, fine.solver)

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

    def _coarse_run(self, setting: Setting, stops: Array) -> Array:
        _ = setting.energy  # The estimate will need it, and this core has time to spare.
        cut = max(_SERIES_CUT * setting.share / (self.window.fine * self.method.maps), _FINE.cut)
        samples = self._both.part(slice(self.window.fine, None))
        return self.flow.run(self.method, setting.start, samples, stops, Mode(True, cut)).frames

    def _differences(self, frames: Array, coarse: Array) -> tuple[Array, Array]:
        """Return the fine run less the coarse, where that is largest and at the end."""
        shared = frames if len(frames) == len(coarse) else frames[self.window.steps.stops % 2 == 0]
        differences = np.subtract(shared, coarse, out=coarse)
        worst = (sizes := frobenius(differences)).argmax()  # It finds a NaN too.
        if not sizes[worst] < OVERFLOW:
            raise OverflowError
        return differences[worst], differences[-1]

    def _variation(self, setting: Setting, end: Array, latest: float) -> float:
        """Return the error for a unit slip of the nodes in time.

        A node that is off by δ errs by h·δ·Ḣ. Such errors add in quadrature, but for a common
        shift.
        """
        if self.method.check == "exact":  # H is constant between jumps, which have been paid for.
            return 0.0
        slopes, operators = setting.slopes, self.snapshot.family.operators
        net = np.minimum(np.ptp(self._signals, axis=1), 2 * slopes.sum(axis=1))
        travel = np.sqrt(2 * np.vecdot(slopes, slopes)) + _BIAS * net
        size = float(travel.sum() * frobenius(end)) / setting.norm.frobenius
        # With a function H, the signals are not those of the snapshot's operators.
        if EPS * latest * size < NEGLIGIBLE * setting.share or len(travel) != operators.count:
            return size
        moved = operators.apply(travel / operators.norms, 0.0, end)
        return float(frobenius(moved)) / setting.norm.frobenius
