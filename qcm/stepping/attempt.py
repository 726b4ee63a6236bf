"""Taking one window, in fine steps and in coarse ones, and gathering the terms of its error."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.threads import side_by_side
from qcm.linalg.matrices.norms import frobenius
from qcm.linalg.solves.rational import SingularMapError
from qcm.methods.explicit import DormandPrince
from qcm.methods.product import Method, Mode
from qcm.methods.splitting import Split
from qcm.stepping import rounding, truncation, unresolved
from qcm.stepping.flow import Check, Flow, Taken
from qcm.stepping.local_error import LocalError, Scale, Setting
from qcm.stepping.mesh import Window
from qcm.stepping.unresolved import Corner, Sources

_SERIES_CUT = 0.003  # of the window's share: the coarse run's series need not reach rounding
OVERFLOW, _HUGE = 1e150, 1e120  # Squares of the first are still finite.


class Trial(NamedTuple):
    frames: Array  # at the window's fine stops
    end: Array  # the last frame: one object, for which the solvers remember the energies
    difference: Array | None  # the fine run less the coarse, at the end
    error: LocalError


def _failed(x: Array) -> Trial:
    return Trial(x[None], x, None, LocalError(math.inf))


class Attempt:
    """One window with one method. It samples the coefficients at once; `run` takes the steps.

    `cost` is that of one step, in nanoseconds.
    """

    def __init__(self, flow: Flow, method: Method, window: Window, cost: float) -> None:
        self._flow, self.method, self.window = flow, method, window
        # Columns have the cores already, and a function H keeps one family for one run at a time.
        may_share = (
            window.coarse_stops is not None and flow.columns == 1 and not flow.system.varying
        )
        self._spare_work = may_share * cost * window.fine / 2
        both = flow.sample(method, window.steps)
        self.samples, self._coarse = (
            both.part(slice(window.fine)),
            both.part(slice(window.fine, None)),
        )
        self._signals = flow.signals(self.samples)
        self._widest = self._widest_step()
        self.snapshot = flow.snapshot_at(self.samples, self._widest, 1.0)

    def _widest_step(self) -> int:
        """Where phases could be lost, the signs of the coefficients count too."""
        widths, (_, family, rates, _) = np.abs(self._signals).sum(axis=0), self.samples
        resolved = self.method.response.resolved(self.window.fine) / self.window.longest
        if 2 * widths.max() > resolved and not self._flow.system.varying:
            widths = (rates[0] * (family.operators.overlaps @ rates[0])).sum(axis=0)
        return int(widths.argmax())

    @property
    def gain(self) -> float:
        """A bound on the logarithm of what any part of the window can amplify by."""
        if self._flow.system.varying:
            return math.inf
        steps, family, rates, _ = self.samples
        return float(family.operators.gain((rates[0] * steps.sizes).T).clip(0).sum())

    def taken(self) -> Taken:
        window = self.window
        check: Check = "paired"
        if window.coarse_stops is None:
            check = "embedded" if isinstance(self.method, DormandPrince) else "exact"
        return Taken(self._flow.system, self.method, window.points, window.counts, check)

    def run(self, x: Array, scale: Scale, share: float, sources: Sources) -> Trial:
        """`share` is about the error that would be accepted."""
        setting = Setting(self.method, self.window, self.snapshot, self._signals, x, scale, share)
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                return self._run(setting, sources)
        except (SingularMapError, OverflowError):
            return _failed(x)

    def _run(self, setting: Setting, sources: Sources) -> Trial:
        corner, method = unresolved.corner_of(setting), self.method
        fine, coarse = side_by_side(
            partial(self._fine_run, setting.start, corner is not None),
            partial(self._coarse_run, setting),
            self._spare_work,
        )
        frames, probe = fine
        end, difference, errors = frames[-1], None, (0.0, 0.0)
        if coarse is not None:
            worst, difference = self._differences(frames, coarse)
            errors = self._from_difference(setting, worst, corner, probe, sources)
        elif isinstance(method, DormandPrince):
            errors = truncation.SAFETY * method.estimate / setting.scale.spectral, 0.0
        arithmetic = rounding.of_arithmetic(setting, end)
        if rounding.is_ill_conditioned(setting, end, arithmetic):
            return _failed(setting.start)
        # Exact steps are for an H that is constant between jumps, and mind no clock.
        is_exact = difference is None and not isinstance(method, DormandPrince)
        clock = 0.0 if is_exact else rounding.of_the_clock(setting, end)
        noise = sources.section.noise * setting.duration
        return Trial(frames, end, difference, LocalError(*errors, arithmetic, clock, noise))

    def _fine_run(self, x: Array, probed: bool) -> tuple[Array, Array]:
        """The states at the stops; and if `probed`, the one at the time of the snapshot."""
        stops, wanted = self.window.steps.stops, self._widest + 1
        k = int(stops.searchsorted(wanted))
        if is_extra := probed and stops[k] != wanted:
            stops = np.concatenate([stops[:k], [wanted], stops[k:]])
        frames = self._flow.run(self.method, x, self.samples, stops, Mode(centred=True))
        if not frobenius(frames[-1]) < OVERFLOW:
            if frobenius(x) > _HUGE:
                raise ValueError(
                    f"the state overflows soon after t = {self.window.steps.first:.9g}"
                )
            raise OverflowError
        return np.concatenate([frames[:k], frames[k + 1 :]]) if is_extra else frames, frames[k]

    def _coarse_run(self, setting: Setting) -> Array | None:
        if (stops := self.window.coarse_stops) is None:
            return None
        _ = setting.energy  # The estimate will need it, and this core has time to spare.
        cut = max(_SERIES_CUT * setting.share / (self.window.fine * self.method.maps), Mode().cut)
        return self._flow.run(self.method, setting.start, self._coarse, stops, Mode(True, cut))

    def _differences(self, frames: Array, coarse: Array) -> tuple[Array, Array]:
        """The fine run less the coarse, where that is largest and at the end."""
        shared = frames if len(frames) == len(coarse) else frames[self.window.steps.stops % 2 == 0]
        differences = np.subtract(shared, coarse, out=coarse)
        if not (sizes := frobenius(differences)).max() < OVERFLOW:
            raise OverflowError
        return differences[sizes.argmax()], differences[-1]

    def _from_difference(
        self, setting: Setting, d: Array, corner: Corner | None, probe: Array, sources: Sources
    ) -> tuple[float, float]:
        """τ and u."""
        if isinstance(self.method, DormandPrince):
            return truncation.of_explicit_steps(setting, d), 0.0
        if isinstance(self.method, Split):
            return truncation.of_splitting(setting, d), 0.0
        if self.method.response.rational is None:
            return truncation.of_exact_exponentials(setting, d), 0.0
        if corner is None:
            return truncation.of_rational_steps(
                setting, d, truncation.resonance_weight(setting, d)
            ), 0.0
        below, above = unresolved.either_side(setting, corner, d, probe, sources)
        if corner.damping:  # The method destroys all that is unresolved, lossy or not.
            first = corner._replace(snapshot=self._flow.snapshot_at(self.samples, 0, 0.0))
            below += setting.scale.relative(first.above(setting.start))
        return below, above
