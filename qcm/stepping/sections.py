"""What lies ahead of a run, from the scan of its coefficients.

Most runs are one section. One with very many features is scanned a section at a time, as it goes,
so that memory stays small and the first step comes soon.
"""

import math
from functools import cached_property

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.edges import Edges, find_edges
from qcm.coefficients.panels import POINTS, WIDEST_GAP, TooManyPanelsError, grain_of
from qcm.coefficients.scan import Scan, scan
from qcm.linalg.operators import Operators
from qcm.models.system import System
from qcm.stepping.flow import GOLDEN, inside, spread_over
from qcm.stepping.mesh import Mesh
from qcm.stepping.options import Options

RESOLUTION = 1 / 5200  # of the span: what 512 panels give, and a little under 1/5000
_FEWEST_PANELS = 16  # in the span, where nothing can hide
_PANELS_PER_RADIAN = 1 / 8  # of a declared bandwidth: four times the samples that Nyquist asks
_MOST_SAMPLES = 2**19  # in one scan, of all signals: 4 MB, and a few copies
_MOST_PANELS = 2**11  # or this many, if that is more
_SHRINK = 8  # a section that was too long
_FIT = 1e-3  # of tol: the area between the signals and their fits
_LOOSEST = 1e-4  # A looser tol does not loosen the fit, or the tails of pulses would be missed.
_SCATTER = 2  # standard deviations
_SINGULAR = 1e-6  # An unresolved area above this and tol is a pole, not rounding.
_HOPELESS_NOISE = 1e5  # times tol: averaging it down would take 10¹⁰ steps


class Section:
    """A part of a run, with its mesh and the errors that no step can remove."""

    def __init__(self, system: System, mesh: Mesh, scanned: Scan, doubts: dict[str, float]) -> None:
        self._system, self.mesh, self.scan, self.doubts = system, mesh, scanned, doubts

    @property
    def noise(self) -> float:
        """In H, as an energy."""
        return self.scan.threshold if self.scan.noise else 0.0

    @cached_property
    def gain(self) -> float:
        """A bound on the logarithm of what the flow can amplify an error by."""
        system, operators = self._system, self._system.operators
        if system.hermitian or system.may_gain_unseen:
            return math.inf if system.may_gain_unseen else 0.0
        ends = np.array([self.scan.low, self.scan.high])[:, : operators.count] / operators.norms
        gains = np.array([operators.bounds.low_gain, operators.bounds.high_gain])
        duration = self.mesh.last - self.mesh.first
        return max(float((duration * ends[:, None] * gains).max(axis=(0, 1)).sum()), 0.0)

    @cached_property
    def swing(self) -> tuple[Operators, Array]:
        """ΔH = Σ wⱼHⱼ: every term, times the range of its coefficient."""
        operators, ranges = self._system.operators, self.scan.ranges
        weights = ranges[: operators.count] / operators.norms
        # Unequal factors keep two terms from cancelling.
        weights *= 1 + (np.cumsum(weights > 0) - 1) * GOLDEN % 0.5
        if not self._system.varying:
            return operators, weights
        extremes = self.scan.extremes(operators.count + int(ranges[operators.count :].argmax()))
        return operators + self._system.samples(extremes), np.append(weights, [-1, 1])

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
        self._resolution = min(RESOLUTION * span, (options.max_step or math.inf) / 2)
        self.threshold = _FIT * min(self._tol, _LOOSEST) / span
        self._most = max(_MOST_SAMPLES // (POINTS * max(len(system.labels), 1)), _MOST_PANELS)
        self._length = math.inf  # to try next
        self._latest: Section | None = None

    def starting_at(self, t: float) -> Section:
        while self._latest is None or self._latest.mesh.first != t:
            left = self.last - t
            end = self.last if abs(left) <= self._length else t + math.copysign(self._length, left)
            try:
                self._latest = section = self._explore(t, end)
            except TooManyPanelsError:
                self._length = abs(end - t) / _SHRINK
                if self._length < self._most * grain_of(t, end):
                    raise ValueError(
                        f"the coefficients vary too fast near t = {t:.12g} for double precision "
                        "to tell the times apart"
                    ) from None
            else:
                self._length *= 2 if len(section.scan.is_flat) < self._most / _SHRINK else 1
        return self._latest

    def _explore(self, first: float, last: float) -> Section:
        system, (low, high) = self._system, sorted((first, last))
        declared = np.append(
            inside(low, high, self._breakpoints), _within(system.traits.jumps, low, high)
        )
        spelt = [
            find_edges(switches, low, high, self._resolution, self._most)
            for switches in system.traits.switches
        ]
        declared = np.concatenate([declared, *(edges.breaks for edges in spelt)])
        peaks = [_within(system.traits.peaks, low, high), *(edges.peaks for edges in spelt)]
        if system.varying:  # Refuse a faulty H before it is called thousands of times.
            system.check(spread_over(low, high, 4))
        edges = np.unique(np.concatenate([[low, high], declared, *peaks]))
        scanned = scan(
            system.signals if system.labels else lambda t: np.zeros((1, len(t))),
            edges,
            self._density((edges[1:] + edges[:-1]) / 2),
            self.threshold,
            self._span,
            self._most,
        )
        sign = math.copysign(1, last - first)
        passed = (sign * self._outputs).searchsorted([sign * first, sign * last], "right")
        outputs = self._outputs[passed[0] : passed[1]]
        mesh = Mesh(first, last, outputs, np.append(declared, scanned.breaks), scanned)
        return Section(system, mesh, scanned, self._doubts(scanned, spelt, high - low))

    def _density(self, t: Array) -> Array:
        """Panels in a unit of time, so that no feature falls between the samples."""
        least = _FEWEST_PANELS / self._span
        if self._system.traits.opaque:
            least = WIDEST_GAP / self._resolution
        return np.maximum(_PANELS_PER_RADIAN * self._system.bandwidth(t), least)

    def _doubts(self, scanned: Scan, spelt: list[Edges], length: float) -> dict[str, float]:
        """The errors that no step can remove, by cause. A hopeless one is refused."""
        labels, doubts, (times, areas) = self._system.labels, {}, scanned.singularities()
        if noise := scanned.noise:
            if noise.is_random and noise.level * self._span > min(_HOPELESS_NOISE * self._tol, 1):
                raise ValueError(
                    f"{labels[noise.signal]} is noisy near t = {noise.time:.9g}, by about "
                    f"{noise.level:.2g} at every scale: no step can resolve it. Draw the random "
                    "numbers once, and pass them as qcm.Sampled or qcm.Piecewise"
                )
            doubts["noise"] = scanned.threshold * length
        if len(areas):
            if len(poles := times[areas > max(self._tol, _SINGULAR)]):
                label = labels[np.maximum(-scanned.low, scanned.high).argmax()]
                raise ValueError(
                    f"{label} is singular near t = {poles[0]:.9g}: no step can resolve it"
                )
            doubts["singularity"] = float(areas.sum())
        # A jump lands on a double. The slips add in quadrature, unless every period repeats them.
        if len(found := scanned.breaks):
            areas = np.spacing(found)[:, None] * scanned.jumps_at(found)
            doubts["clock"] = float(np.linalg.norm(areas))
        for breaks, slips, _ in spelt:
            areas = slips[:, None] * scanned.jumps_at(breaks)
            slipped = _SCATTER * np.linalg.norm(areas) + np.abs(areas.sum(axis=0)).sum()
            doubts["clock"] = doubts.get("clock", 0.0) + float(slipped)
        return doubts


def _within(rising: Array, low: float, high: float) -> Array:
    return rising[rising.searchsorted(low, "right") : rising.searchsorted(high)]
