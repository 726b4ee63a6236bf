"""What lies ahead of a run, from the scan of its coefficients.

Most runs are one section. One with very many features is scanned a section at a time, as it goes,
so that memory stays small and the first step comes soon.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Hashable
from functools import cached_property, partial
from typing import Any

import numpy as np

from qcm.arrays import Array, distinct
from qcm.coefficients.base import Traits, merge_traits
from qcm.coefficients.edges import Edges, find_edges
from qcm.coefficients.knots import table_knots
from qcm.coefficients.panels import POINTS, WIDEST_GAP, Signals, TooManyPanelsError, grain_of
from qcm.coefficients.scan import Scan, scan
from qcm.equations.equation import Equation
from qcm.equations.expansion import TooManyTermsError
from qcm.equations.separation import separate
from qcm.linalg.matrices.operators import Operators
from qcm.stepping.accounting import ErrorTerms
from qcm.stepping.mesh import Mesh
from qcm.stepping.options import Options
from qcm.stepping.times import GOLDEN, inside, spread_over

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
    """A part of a run, with its mesh.

    `errors` are those of the coefficients, which no step can remove. Methods see it as their
    `Drive`.
    """

    def __init__(self, equation: Equation, mesh: Mesh, scanned: Scan, errors: ErrorTerms) -> None:
        self.equation, self.mesh, self.scan, self.errors = equation, mesh, scanned, errors
        self.duration, self.ranges = mesh.length, scanned.ranges
        self.noise = scanned.threshold if scanned.noise else 0.0  # in H, as an energy
        self.memo: dict[Hashable, Any] = {}

    @cached_property
    def growth(self) -> float:
        """A bound on the logarithm of what the flow can amplify an error by."""
        operators, duration = self.equation.operators, self.mesh.last - self.mesh.first
        low, high = (
            np.array([self.scan.low, self.scan.high])[:, : operators.count] / operators.norms
        )
        return float(self.equation.growth.within(low, high, duration))

    @cached_property
    def variation(self) -> tuple[Operators, Array]:
        """ΔH = Σ wⱼHⱼ: every term, times the range of its coefficient."""
        operators, ranges = self.equation.operators, self.scan.ranges
        weights = ranges[: operators.count] / operators.norms
        # Unequal factors keep two terms from cancelling.
        weights *= 1 + (np.cumsum(weights > 0) - 1) * GOLDEN % 0.5
        if not self.equation.varying:
            return operators, weights
        widest = int(ranges[operators.count : len(self.equation.labels)].argmax())
        extremes = self.scan.extremes(operators.count + widest)
        return operators + self.equation.samples(extremes), np.append(weights, [-1, 1])

    def kicks(self, frequency: float) -> float:
        """Return how many jumps by ΔH would feed the levels above `frequency` as H(t) does."""
        ranges = self.scan.ranges
        variation = self.scan.variation_above(frequency)
        return float((variation[ranges > 0] / ranges[ranges > 0]).max(initial=0))


class Sections:
    """The sections on the way to the last of `outputs`, in a run of length `span`."""

    def __init__(self, equation: Equation, outputs: Array, options: Options, span: float) -> None:
        assert options.tol is not None
        if 0 < span < sys.float_info.min:  # Steps within it would be rounded to zero.
            raise ValueError(
                f"times: their span of {span:.3g} is too short to divide into steps in double "
                "precision; choose another unit of time"
            )
        self._equation, self._outputs, self._span, self._tol = equation, outputs, span, options.tol
        self.last, self._breakpoints = float(outputs[-1]), options.breakpoints
        self._resolution = options.resolution_for(span)
        self.threshold = _FIT * min(self._tol, _LOOSEST) / span
        self._most = max(_MOST_SAMPLES // (POINTS * max(len(equation.labels), 1)), _MOST_PANELS)
        self._length = math.inf  # to try next
        self._latest: Section | None = None
        self._separates = bool(equation.varying)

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
        equation, (low, high) = self._equation, sorted((first, last))
        errors: dict[str, float] = defaultdict(float)
        if equation.varying:  # Refuse a faulty H before it is called thousands of times.
            equation.check(spread_over(low, high, 2))
        if self._separates:
            equation = self._separated(low, high, errors)
        breaks, edges, in_text = self._known_features(equation.traits, low, high)
        bandwidth = equation.bandwidth((edges[1:] + edges[:-1]) / 2)
        scanned = self._scan(partial(_signals, equation), edges, bandwidth, equation.traits.opaque)
        self._add_errors(errors, scanned, in_text, [*equation.labels, "a derivative of H"])
        sign = math.copysign(1, last - first)
        passed = (sign * self._outputs).searchsorted([sign * first, sign * last], "right")
        breaks = np.concatenate([breaks, scanned.breaks])
        mesh = Mesh(first, last, self._outputs[passed[0] : passed[1]], breaks, scanned)
        return Section(equation, mesh, scanned, ErrorTerms(**errors))

    def _separated(self, low: float, high: float, errors: dict[str, float]) -> Equation:
        """Return the equation with its function H rewritten as matrices times polynomials."""
        varying = self._equation.varying
        known, edges, in_text = self._known_features(
            merge_traits(term.traits for term in varying), low, high
        )
        equation, scanned, distance = separate(
            self._equation,
            self.threshold,
            known,
            lambda signals: self._scan(signals, edges, np.zeros(len(edges) - 1), True),
        )
        try:
            equation.check(spread_over(low, high, POINTS))
        except ValueError:  # Either H is at fault, or only its sum with other terms is Hermitian.
            self._separates = False
            return self._equation
        self._add_errors(errors, scanned, in_text, [varying[0].label] * len(scanned.low))
        errors["truncation"] += distance * (high - low)
        return equation

    def _known_features(
        self, traits: Traits, low: float, high: float
    ) -> tuple[Array, Array, list[Edges]]:
        """Return the known breaks, the times that a scan starts from, and expressions' edges."""
        in_text = [find_edges(s, low, high, self._resolution, self._most) for s in traits.switches]
        known = [self._breakpoints, *(table_knots(f, low, high) for f in traits.functions)]
        breaks = [inside(low, high, times) for times in known if len(times)]
        breaks += [_within(traits.jumps, low, high), *(edges.breaks for edges in in_text)]
        peaks = [_within(traits.peaks, low, high), *(edges.peaks for edges in in_text)]
        edges = np.concatenate([[low, high], *breaks, *peaks])
        if len(edges) > 2 * self._most:
            raise TooManyPanelsError
        return np.concatenate(breaks), distinct(edges) if len(edges) > 2 else edges, in_text

    def _scan(self, signals: Signals, edges: Array, bandwidth: Array, opaque: bool) -> Scan:
        """Scan so densely that no feature falls between the samples."""
        density = np.maximum(_PANELS_PER_RADIAN * bandwidth, opaque * WIDEST_GAP / self._resolution)
        return scan(signals, edges, density, self.threshold, self._span, self._most, opaque)

    def _add_errors(
        self, errors: dict[str, float], scanned: Scan, in_text: list[Edges], labels: list[str]
    ) -> None:
        """Add the errors that no step can remove, by cause. Refuse a hopeless one."""
        times, areas = scanned.singularities()
        if noise := scanned.noise:
            if noise.is_random and noise.level * self._span > min(_HOPELESS_NOISE * self._tol, 1):
                raise ValueError(
                    f"{labels[noise.signal]} is noisy near t = {noise.time:.9g}, by about "
                    f"{noise.level:.2g} at every scale: no step can resolve it. Draw the random "
                    "numbers once, and pass them as qcm.Sampled or qcm.Piecewise"
                )
            errors["noise"] += scanned.threshold * (
                scanned.panels.end[-1] - scanned.panels.start[0]
            )
        if len(areas):
            if len(poles := times[areas > max(self._tol, _SINGULAR)]):
                label = labels[np.maximum(-scanned.low, scanned.high).argmax()]
                raise ValueError(
                    f"{label} is singular near t = {poles[0]:.9g}: no step can resolve it"
                )
            errors["singularity"] += float(areas.sum())
        # A jump lands on a double. The slips add in quadrature, unless every period repeats them.
        if len(found := scanned.breaks):
            areas = np.spacing(found)[:, None] * scanned.jumps_at(found)
            errors["clock"] += float(np.linalg.norm(areas))
        for breaks, slips, _ in in_text:
            areas = slips[:, None] * scanned.jumps_at(breaks)
            errors["clock"] += float(
                _SCATTER * np.linalg.norm(areas) + np.abs(areas.sum(axis=0)).sum()
            )


def _signals(equation: Equation, t: Array) -> Array:
    signals = equation.signals(t) if equation.labels else np.zeros((1, len(t)))
    return (
        np.vstack([signals, equation.variations(equation, t)]) if equation.variations else signals
    )


def _within(rising: Array, low: float, high: float) -> Array:
    return rising[rising.searchsorted(low, "right") : rising.searchsorted(high)]
