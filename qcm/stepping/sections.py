"""What lies ahead of a run, from the scan of its coefficients.

Most runs are one section. One with very many features is scanned a section at a time, as it goes,
so that memory stays small and the first step comes soon.
"""

import math
from collections import defaultdict
from functools import cached_property, partial

import numpy as np

from qcm.arrays import Array, distinct
from qcm.coefficients.base import Traits, merge_traits
from qcm.coefficients.edges import Edges, find_edges
from qcm.coefficients.knots import table_knots
from qcm.coefficients.panels import POINTS, WIDEST_GAP, Signals, TooManyPanelsError, grain_of
from qcm.coefficients.scan import Scan, scan
from qcm.equations.expansion import TooManyTermsError
from qcm.equations.separation import separate
from qcm.equations.system import System
from qcm.linalg.matrices.operators import Operators
from qcm.stepping.flow import GOLDEN, inside, spread_over
from qcm.stepping.mesh import Mesh
from qcm.stepping.options import Options

RESOLUTION = 1 / 5200  # of the span: what 512 panels give, and a little under 1/5000
_PANELS_PER_RADIAN = 1 / 3  # of a declared bandwidth: about what a wave needs to fit at once
_MOST_SAMPLES = 2**19  # in one scan, of all signals: 4 MB, and a few copies
_MOST_PANELS = 2**11  # or this many, if that is more
_SHRINK, _REGROWTH = 8, 1.2  # a section that had too many panels, and one that had few
_SHRINK_FOR_TERMS = 3  # one on which a function H needed too many matrices
_SHORTEST_SEPARATED = 1e-3  # of the span: below this, such an H is taken step by step
_FIT = 1e-3  # of tol: the area between the signals and their fits
_LOOSEST = 1e-4  # A looser tol does not loosen the fit, or the tails of pulses would be missed.
_SCATTER = 2  # standard deviations
_SINGULAR = 1e-6  # An unresolved area above this and tol is a pole, not rounding.
_HOPELESS_NOISE = 1e5  # times tol: averaging it down would take 10¹⁰ steps


class Section:
    """A part of a run, with its mesh and the errors that no step can remove."""

    def __init__(self, system: System, mesh: Mesh, scanned: Scan, doubts: dict[str, float]) -> None:
        self.system, self.mesh, self.scan, self.doubts = system, mesh, scanned, doubts

    @property
    def noise(self) -> float:
        """In H, as an energy."""
        return self.scan.threshold if self.scan.noise else 0.0

    @cached_property
    def gain(self) -> float:
        """A bound on the logarithm of what the flow can amplify an error by."""
        system, operators = self.system, self.system.operators
        if system.hermitian or system.may_gain_unseen:
            return math.inf if system.may_gain_unseen else 0.0
        ends = np.array([self.scan.low, self.scan.high])[:, : operators.count] / operators.norms
        gains = np.array([operators.bounds.low_gain, operators.bounds.high_gain])
        duration = self.mesh.last - self.mesh.first
        return max(float((duration * ends[:, None] * gains).max(axis=(0, 1)).sum()), 0.0)

    @cached_property
    def swing(self) -> tuple[Operators, Array]:
        """ΔH = Σ wⱼHⱼ: every term, times the range of its coefficient."""
        operators, ranges = self.system.operators, self.scan.ranges
        weights = ranges[: operators.count] / operators.norms
        # Unequal factors keep two terms from cancelling.
        weights *= 1 + (np.cumsum(weights > 0) - 1) * GOLDEN % 0.5
        if not self.system.varying:
            return operators, weights
        widest = int(ranges[operators.count : len(self.system.labels)].argmax())
        extremes = self.scan.extremes(operators.count + widest)
        return operators + self.system.samples(extremes), np.append(weights, [-1, 1])

    def kicks(self, frequency: float) -> float:
        """How many jumps by ΔH would feed the levels above `frequency` as much as H(t) does."""
        ranges = self.scan.ranges
        variation = self.scan.variation_above(frequency)
        return float((variation[ranges > 0] / ranges[ranges > 0]).max(initial=0))


class Sections:
    """Of the way to the last of `outputs`, in a run of length `span`."""

    def __init__(self, system: System, outputs: Array, options: Options, span: float) -> None:
        assert options.tol is not None
        self._system, self._outputs, self._span, self._tol = system, outputs, span, options.tol
        self.last, self._breakpoints = float(outputs[-1]), options.breakpoints
        self._resolution = options.resolution or RESOLUTION * span
        self._resolution = min(self._resolution, (options.max_step or math.inf) / 2)
        self.threshold = _FIT * min(self._tol, _LOOSEST) / span
        self._most = max(_MOST_SAMPLES // (POINTS * max(len(system.labels), 1)), _MOST_PANELS)
        self._length = math.inf  # to try next
        self._latest: Section | None = None
        self._separates = bool(system.varying)

    def starting_at(self, t: float) -> Section:
        while self._latest is None or self._latest.mesh.first != t:
            left = self.last - t
            end = self.last if abs(left) <= self._length else t + math.copysign(self._length, left)
            try:
                self._latest = section = self._explore(t, end)
            except TooManyTermsError:
                self._length = abs(end - t) / _SHRINK_FOR_TERMS
                if self._length < _SHORTEST_SEPARATED * self._span:
                    self._length, self._separates = math.inf, False
            except TooManyPanelsError:
                self._length = abs(end - t) / _SHRINK
                if self._length < self._most * grain_of(t, end):
                    raise ValueError(
                        f"the coefficients vary too fast near t = {t:.12g} for double precision "
                        "to tell the times apart"
                    ) from None
            else:
                is_small = len(section.scan.is_flat) < self._most / _SHRINK
                self._length *= _REGROWTH if is_small else 1
        return self._latest

    def _explore(self, first: float, last: float) -> Section:
        system, (low, high) = self._system, sorted((first, last))
        doubts: dict[str, float] = defaultdict(float)
        if system.varying:  # Refuse a faulty H before it is called thousands of times.
            system.check(spread_over(low, high, 2))
        if self._separates:
            system = self._separated(low, high, doubts)
        breaks, edges, spelt = self._landmarks(system.traits, low, high)
        bandwidth = system.bandwidth((edges[1:] + edges[:-1]) / 2)
        scanned = self._scan(partial(_signals, system), edges, bandwidth, system.traits.opaque)
        self._add_doubts(doubts, scanned, spelt, [*system.labels, "a derivative of H"])
        sign = math.copysign(1, last - first)
        passed = (sign * self._outputs).searchsorted([sign * first, sign * last], "right")
        breaks = np.concatenate([breaks, scanned.breaks])
        mesh = Mesh(first, last, self._outputs[passed[0] : passed[1]], breaks, scanned)
        return Section(system, mesh, scanned, doubts)

    def _separated(self, low: float, high: float, doubts: dict[str, float]) -> System:
        """With the terms that are functions of time as matrices times polynomials."""
        varying = self._system.varying
        known, edges, spelt = self._landmarks(
            merge_traits(term.traits for term in varying), low, high
        )
        system, scanned, distance = separate(
            self._system,
            self.threshold,
            known,
            lambda signals: self._scan(signals, edges, np.zeros(len(edges) - 1), True),
        )
        try:
            system.check(spread_over(low, high, POINTS))
        except ValueError:  # Either H is at fault, or only its sum with other terms is Hermitian.
            self._separates = False
            return self._system
        self._add_doubts(doubts, scanned, spelt, [varying[0].label] * len(scanned.low))
        doubts["truncation"] += distance * (high - low)
        return system

    def _landmarks(
        self, traits: Traits, low: float, high: float
    ) -> tuple[Array, Array, list[Edges]]:
        """The known breaks; all the times that a scan starts from; and what expressions spell."""
        spelt = [find_edges(s, low, high, self._resolution, self._most) for s in traits.switches]
        known = [self._breakpoints, *(table_knots(f, low, high) for f in traits.functions)]
        breaks = [inside(low, high, times) for times in known if len(times)]
        breaks += [_within(traits.jumps, low, high), *(edges.breaks for edges in spelt)]
        peaks = [_within(traits.peaks, low, high), *(edges.peaks for edges in spelt)]
        edges = np.concatenate([[low, high], *breaks, *peaks])
        if len(edges) > 2 * self._most:
            raise TooManyPanelsError
        return np.concatenate(breaks), distinct(edges) if len(edges) > 2 else edges, spelt

    def _scan(self, signals: Signals, edges: Array, bandwidth: Array, opaque: bool) -> Scan:
        """Densely enough that no feature falls between the samples."""
        density = np.maximum(_PANELS_PER_RADIAN * bandwidth, opaque * WIDEST_GAP / self._resolution)
        return scan(signals, edges, density, self.threshold, self._span, self._most, opaque)

    def _add_doubts(
        self, doubts: dict[str, float], scanned: Scan, spelt: list[Edges], labels: list[str]
    ) -> None:
        """The errors that no step can remove, by cause. A hopeless one is refused."""
        times, areas = scanned.singularities()
        if noise := scanned.noise:
            if noise.is_random and noise.level * self._span > min(_HOPELESS_NOISE * self._tol, 1):
                raise ValueError(
                    f"{labels[noise.signal]} is noisy near t = {noise.time:.9g}, by about "
                    f"{noise.level:.2g} at every scale: no step can resolve it. Draw the random "
                    "numbers once, and pass them as qcm.Sampled or qcm.Piecewise"
                )
            doubts["noise"] += scanned.threshold * (
                scanned.panels.end[-1] - scanned.panels.start[0]
            )
        if len(areas):
            if len(poles := times[areas > max(self._tol, _SINGULAR)]):
                label = labels[np.maximum(-scanned.low, scanned.high).argmax()]
                raise ValueError(
                    f"{label} is singular near t = {poles[0]:.9g}: no step can resolve it"
                )
            doubts["singularity"] += float(areas.sum())
        # A jump lands on a double. The slips add in quadrature, unless every period repeats them.
        if len(found := scanned.breaks):
            areas = np.spacing(found)[:, None] * scanned.jumps_at(found)
            doubts["clock"] += float(np.linalg.norm(areas))
        for breaks, slips, _ in spelt:
            areas = slips[:, None] * scanned.jumps_at(breaks)
            doubts["clock"] += float(
                _SCATTER * np.linalg.norm(areas) + np.abs(areas.sum(axis=0)).sum()
            )


def _signals(system: System, t: Array) -> Array:
    signals = system.signals(t) if system.labels else np.zeros((1, len(t)))
    return np.vstack([signals, system.variations(system, t)]) if system.variations else signals


def _within(rising: Array, low: float, high: float) -> Array:
    return rising[rising.searchsorted(low, "right") : rising.searchsorted(high)]
