"""Finding where signals jump, and how fast they vary, before any step is taken."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.knots import table_knots
from qcm.coefficients.panels import (
    DEGREE,
    TO_CHEBYSHEV,
    VALUE_ROUNDING,
    Panels,
    Signals,
    TooManyPanelsError,
    cover,
    derivative_matrices,
    grain_of,
    halve,
    misfit,
    sample,
    sample_times,
)
from qcm.coefficients.roughness import Noise, locate_breaks, noise_in, seams
from qcm.coefficients.traits import Traits
from qcm.linalg.kernels.jit import kernel, routine

_STEPS_IN_A_PANEL = 3  # with three nodes each, about as many as the fit has terms
# A polynomial of high degree fits one panel exactly, however much happens in it. It shows by its
# Chebyshev coefficients, which do not fall off as those of a smooth function do.
_STEPS_IN_A_POLYNOMIAL = 12
_SLOW_DECAY = 0.1  # the coefficients from degree 8 on, over those of degrees 6 and 7
_SIGNIFICANT = 1e4  # times the threshold: smaller ones cannot spoil three steps
_ISOLATED = 3  # halvings that each leave one rough half suggest a break in it
_WIDESPREAD = 256  # rough panels at once suggest noise
_NOISE_MARGIN = 4  # A few probes do not meet the largest of many errors.
_SEAM_MARGIN = 8  # Two panels that each just pass may fail together.
_SLIVER = 4  # in grains: a panel too narrow to halve
_GRADED = 2.0**10  # in grains: only a singularity makes panels so narrow
_NARROW = 2.0**-26  # of the scan: where the grain is coarse, a panel must be this narrow too
_UNSEEN_AREA = 10  # of a singularity, over its height times a grain
_FEW_PANELS = 64  # for `smooth_rate`, whose samples are taken again if the stretch is rough
_DERIVATIVES = 4  # whose variation is measured; higher ones are lost in rounding


@dataclass
class Scan:
    panels: Panels
    breaks: Array  # the jumps and kinks that were found
    threshold: float  # the signals are within this of their fits
    noise: Noise | None  # what raised the threshold
    grain: float

    def __post_init__(self) -> None:
        summary = _summarise(*self.panels, self.threshold, self.grain)
        self.longest_steps = summary[0]  # for each panel; inf if it is flat
        self.low, self.high, self.ranges = summary[1]  # of each signal; a constant's range is 0
        self.is_flat, self.narrowest = self.longest_steps == np.inf, summary[2]

    def extremes(self, signal: int) -> Array:
        """The times at which a signal is lowest and highest."""
        start, end, _, values = self.panels
        times = sample_times(start, end, self.grain).ravel()
        return times[[values[:, signal].argmin(), values[:, signal].argmax()]]

    @cached_property
    def plateaus(self) -> int:
        """The number of distinct values that the signals take where they are flat."""
        levels = self.panels.values[self.is_flat, :, 0]
        return len(np.unique(np.round(levels / self.threshold), axis=0)) if len(levels) > 1 else 1

    def jumps_at(self, times: Array) -> Array:
        """(times, signals), at these inner edges of panels."""
        start, _, _, values = self.panels
        k = start.searchsorted(times).clip(max=len(start) - 1)
        return values[k, :, 0] - values[(k - 1).clip(0), :, -1]

    def singularities(self) -> tuple[Array, Array]:
        """Where panels shrink to the rounding of time, and the area that each leaves in doubt."""
        start, end, _, values = self.panels
        limit = min(_GRADED * self.grain, _NARROW * (end[-1] - start[0]))
        if self.narrowest >= limit:
            return start[:0], start[:0]
        narrow = end - start < limit
        heights = np.ptp(values[narrow], axis=2).max(axis=1)
        return start[narrow], _UNSEEN_AREA * self.grain * heights

    @cached_property
    def _variations(self) -> tuple[Array, Array]:
        """(derivatives, signals): the sums of the jumps, and the variation between them."""
        start, end, _, values = self.panels
        orders = np.arange(_DERIVATIVES)[:, None, None, None]
        width = np.maximum(end - start, _SLIVER * self.grain)[:, None, None]
        derivatives = (
            (values - values[:, :, :1]) @ derivative_matrices(_DERIVATIVES)[:, None] / width**orders
        )
        derivatives[0] = values
        derivatives[1:, self.is_flat] = 0
        jumps = np.abs(derivatives[:, 1:, :, 0] - derivatives[:, :-1, :, -1]).sum(axis=1)
        return jumps, np.abs(np.diff(derivatives)).sum(axis=(1, 3))

    def variation_above(self, frequency: float) -> Array:
        """V with |∫g·exp(iEt)dt| ≤ V/E for all E ≥ frequency, apart from the terms at the ends.

        Integrating by parts M + 1 times gives Σₘ (jumps of g⁽ᵐ⁾)/Eᵐ + (variation of g⁽ᴹ⁾)/Eᴹ.
        """
        jumps, between = self._variations
        powers = frequency ** -np.arange(_DERIVATIVES, dtype=float)[:, None]
        return (np.cumsum(jumps * powers, axis=0) + between * powers).min(axis=0)


@routine
def _is_level(low: float, high: float, threshold: float) -> bool:
    return high - low <= threshold + VALUE_ROUNDING * abs(high)


@routine
def _decays_slowly(values: Array, threshold: float) -> bool:
    """Whether degrees that step doubling takes for negligible rival the ones that it measures."""
    measured = neglected = 0.0
    for degree in range(6, DEGREE + 1):
        coefficient = 0.0
        for i in range(len(values)):
            coefficient += (values[i] - values[0]) * TO_CHEBYSHEV[i, degree]
        measured += abs(coefficient) * (degree < 8)
        neglected += abs(coefficient) * (degree >= 8)
    noise = VALUE_ROUNDING * max(abs(values[0]), abs(values[len(values) // 2]), abs(values[-1]))
    return neglected > max(_SLOW_DECAY * measured, _SIGNIFICANT * (threshold + noise))


@kernel
def _summarise(
    start: Array, end: Array, node: Array, values: Array, threshold: float, grain: float
) -> tuple[Array, Array, float]:
    longest, ranges, narrowest = np.empty(len(start)), np.empty((3, values.shape[1])), np.inf
    for s in range(values.shape[1]):
        ranges[0, s], ranges[1, s] = np.inf, -np.inf
    for p in range(len(start)):
        is_flat, width = True, end[p] - start[p]
        # Step doubling takes two steps in any case, and they must suffice for a whole stretch.
        steps = 2 if node[p] == 1 else _STEPS_IN_A_PANEL
        for s in range(values.shape[1]):
            low, high = np.inf, -np.inf
            for value in values[p, s]:
                low, high = min(low, value), max(high, value)
            ranges[0, s], ranges[1, s] = min(ranges[0, s], low), max(ranges[1, s], high)
            is_flat = is_flat and _is_level(low, high, threshold)
            if width > _GRADED * grain and _decays_slowly(values[p, s], threshold):
                steps = _STEPS_IN_A_POLYNOMIAL
        longest[p] = np.inf if is_flat or width <= _SLIVER * grain else width / steps
        narrowest = min(narrowest, width)
    for s in range(values.shape[1]):
        low, high = ranges[0, s], ranges[1, s]
        ranges[2, s] = 0.0 if _is_level(low, high, threshold) else high - low
    return longest, ranges, narrowest


def scan(
    signals: Signals,
    edges: Array,
    density: Array,
    threshold: float,
    span: float,
    most: int,
    opaque: bool = True,
) -> Scan:
    """Scan between rising `edges`, which are never sampled, in a run of length `span`.

    Each stretch starts with `density` panels in a unit of time. More than `most` panels are a
    `TooManyPanelsError`. Signals that are not `opaque` have no breaks but the edges.
    """
    scanner = _Scanner(signals, threshold, span, grain_of(edges[0], edges[-1]), most, opaque)
    panels = scanner.resolve(edges[:-1], edges[1:], density)
    breaks = edges[:0]
    if scanner.brackets.size:
        # Cut the breaks out and look again, or the panels would stay graded towards each.
        left, right = np.sort(scanner.brackets)
        cuts = np.unique(np.concatenate([edges, left, right]))
        kept = left.searchsorted(cuts[:-1], "right") == right.searchsorted(cuts[1:])
        starts, ends = cuts[:-1][kept], cuts[1:][kept]
        panels = scanner.resolve(starts, ends, density[edges.searchsorted(starts, "right") - 1])
        left, right = scanner.brackets
        # Between adjacent doubles, the later is the first that has the new value.
        breaks = np.sort(np.where(right - left <= scanner.grain, right, (left + right) / 2))
    return Scan(panels, breaks, scanner.threshold, scanner.noise, scanner.grain)


def smooth_rate(
    signals: Signals, traits: Traits, low: float, high: float, density: float, threshold: float
) -> float | None:
    """Return the steps in a unit of time that the signals need, if one polynomial fits them.

    This takes the first samples that `scan` would, and judges them alike. It returns None where a
    scan would have to look closer. A stepper's stretches are short, so it seldom needs more.
    """
    if traits.switches or (high - low) * density > _FEW_PANELS:
        return None
    for knots in (table_knots(function, low, high) for function in traits.functions):
        if np.count_nonzero((low < knots) & (knots < high)):
            return None
    grain = grain_of(low, high)
    start, end, node = cover(np.array([low]), np.array([high]), np.array([density]), _WIDESPREAD)
    values = sample(signals, sample_times(start, end, grain))
    if not misfit(values, end - start, grain, threshold).max() <= threshold:
        return None
    panels = Panels(start, end, node, values).joined(threshold, grain)
    if high - low <= _GRADED * grain or len(panels.start) > 1:
        return None
    return 1 / _summarise(*panels, threshold, grain)[0].item()


class _Scanner:
    def __init__(
        self, signals: Signals, threshold: float, span: float, grain: float, most: int, opaque: bool
    ) -> None:
        self._signals, self._span, self._most = signals, span, most
        self.threshold, self.grain, self._opaque = threshold, grain, opaque
        self.brackets = np.zeros((2, 0))  # the times before and after each break
        self.noise: Noise | None = None

    def resolve(self, starts: Array, ends: Array, density: Array) -> Panels:
        """Panels in order of time, each as wide as the signals allow."""
        start, end, node = cover(starts, ends, density, self._most)
        done: list[Panels] = []
        isolated = np.zeros(len(start), np.intp)
        halved = 0
        while True:
            values = sample(self._signals, sample_times(start, end, self.grain))
            panels = Panels(start, end, node, values)
            error = misfit(values, end - start, self.grain, self.threshold).max(axis=1)
            rough = self._judge(panels, error)
            if not rough.any():
                done.append(panels)
                break
            if not done and rough.all() and len(start) < _WIDESPREAD:
                # No panel is spared, so this is no lone break: go at once to the likely width.
                ratio = (np.median(error) / self.threshold) ** (1 / (DEGREE + 1))
                likely = ratio * len(start) / (ends - starts).sum()
                start, end, node = cover(starts, ends, np.maximum(density, likely), self._most)
                isolated, done = np.zeros(len(start), np.intp), [panels.where(slice(0))]
                continue
            # The first `halved` panels are left halves, and their right halves follow.
            alone = rough[: 2 * halved] & ~np.roll(rough[: 2 * halved], halved)
            isolated[: 2 * halved] = np.where(alone, isolated[: 2 * halved] + 1, 0)
            rough &= end - start > _SLIVER * self.grain
            done.append(panels.where(~rough))
            if not rough.any():
                break
            start, end, node, isolated, halved = self._divide(panels.where(rough), isolated[rough])
            if len(start) + sum(len(part.start) for part in done) > self._most:
                raise TooManyPanelsError
        panels = Panels.in_order(done).joined(self.threshold, self.grain)
        if self._opaque and len(panels.start) > len(starts):
            at = seams(self._signals, panels, starts, _SEAM_MARGIN * self.threshold, self.grain)
            self.brackets = np.hstack([self.brackets, [at, at]])
        return panels

    def _judge(self, panels: Panels, error: Array) -> Array:
        """Which panels are rough, once the threshold is above any noise."""
        rough = error > self.threshold
        if np.count_nonzero(rough) >= _WIDESPREAD and (
            noise := noise_in(
                self._signals, panels.where(rough), self._span, self.threshold, self.grain
            )
        ):
            self.noise, self.threshold = noise, _NOISE_MARGIN * noise.level
            rough = error > self.threshold
        return rough

    def _divide(self, rough: Panels, isolated: Array) -> tuple[Array, Array, Array, Array, int]:
        """Cut each panel at its break, if one is found, and otherwise in the middle."""
        start, end, node, _ = rough
        cut = (isolated > 0) & (isolated % _ISOLATED == 0) & self._opaque
        left = right = start[:0]
        if cut.any():
            found, left, right = locate_breaks(
                self._signals, start[cut], end[cut], self.threshold, self.grain
            )
            # A bracket on the panel's end is a singularity at an edge, which halving follows.
            inner = np.minimum(left - start[cut][found], end[cut][found] - right) > (
                _SLIVER * self.grain
            )
            found[found], left, right = inner, left[inner], right[inner]
            cut[cut] = found
            self.brackets = np.hstack([self.brackets, [left, right]])
        halves, roots = halve(start[~cut], end[~cut], node[~cut]), np.ones(2 * len(left), np.intp)
        return (
            np.concatenate([halves[0], start[cut], right]),
            np.concatenate([halves[1], left, end[cut]]),
            np.concatenate([halves[2], roots]),
            np.concatenate([isolated[~cut], isolated[~cut], 0 * roots]),
            len(start) - len(left),
        )
