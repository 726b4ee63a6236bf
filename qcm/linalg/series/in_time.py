"""Power series in t for eight kets at once, each at its own time and with its own step.

Where x' = −iH(t)x and H is a polynomial in t, the Taylor coefficients of x follow from a
recurrence. They give the ket anywhere in the step, so outputs, and the time at which the norm falls
to a threshold, need no further products with H. The cut series solves the equation but for a
defect, and each step is as long as a bound on that defect allows. So no step is ever rejected.

No lane's arithmetic depends on another's, so a ket's path does not depend on its companions.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from qcm.arrays import EPS, Array
from qcm.linalg.kernels.jit import kernel, routine
from qcm.linalg.kernels.lanes import (
    LANES,
    abs2,
    aligned_zeros,
    conj,
    flush,
    imag_part,
    load,
    load_complex,
    splat,
    store,
    times_i,
)

ORDER = 20  # It is even. A higher one takes longer steps, but loses more digits to cancellation.
_ROW = 2 * LANES
_GROWTH, _SHRINKAGE = 1.25, 0.92  # of the trial step: from one step to the next, and until it fits
_ROOT = 1e-13  # the logarithm of the squared norm over the threshold, at which the search ends
_SEARCHES = 64  # Bisection alone would reach rounding in fewer.
_NEGLIGIBLE = 1e-200  # a squared amplitude that is dropped, since subnormal numbers are slow


class Polynomials(NamedTuple):
    """H(t) = Σ gⱼ(t)·Hⱼ, where each gⱼ is a polynomial on each of some panels."""

    ends: Array  # of each row of the matrices −iHⱼ, which stand side by side as one CSR array
    col: Array  # each entry's column, as an index into a vector of complex lanes
    value: Array
    norms: Array  # a bound for each Hⱼ
    degrees: Array  # of each gⱼ
    edges: Array  # of the panels
    powers: Array  # (panels, j, power): gⱼ in the variable that goes from −1 to 1 on the panel
    longest: Array  # for each panel, a step whose series cannot overflow


class Kets(NamedTuple):
    """Kets on their way through some output times. Each array has a row for each ket."""

    x: Array  # of unit norm
    t: Array
    threshold: Array  # the part of its present squared norm at which it is to stop
    has_fallen: Array  # whether it has reached that
    output: Array  # the index of its next output time
    step: Array  # to try next
    energy: Array  # which the series subtracts from H, and restores as a phase


class Passed(NamedTuple):
    """Outputs that kets have passed, with a row for each."""

    x: Array  # of unit norm
    ket: Array
    output: Array
    threshold: Array  # as in `Kets`, at that time


class Work(NamedTuple):
    """Scratch space. In each row, the innermost index is the lane."""

    terms: Array  # (ORDER + 1, dim): the series in s, for the time t + h·s
    mixed: Array  # (j, dim): what each Hⱼ is applied to; later, the sum of the series
    weights: Array  # (j, power): h·gⱼ as a polynomial in s
    sizes: Array  # (ORDER + 1): the norms of the terms
    lanes: Array  # a few rows with one number for each lane

    @classmethod
    def of(cls, h: Polynomials) -> "Work":
        (_, members, powers), dim = h.powers.shape, len(h.ends)
        return cls(
            # An odd length keeps the terms from competing for the same places in the cache.
            aligned_zeros((ORDER + 1) * (dim | 1) * _ROW).reshape(ORDER + 1, -1),
            aligned_zeros(members * dim * _ROW),
            np.zeros((members, powers, LANES)),
            np.zeros((ORDER + 1, LANES)),
            np.zeros((12, LANES)),
        )


@routine
def _shift(h: Polynomials, panel: int, t: float, step: float, weights: Array, lane: int) -> None:
    """Write each step·gⱼ(t + step·s) as a polynomial in s, by repeated synthetic division."""
    half = (h.edges[panel + 1] - h.edges[panel]) / 2
    origin = (t - h.edges[panel]) / half - 1
    for j, degree in enumerate(h.degrees):
        for m in range(degree + 1):
            weights[j, m, lane] = h.powers[panel, j, m]
        scale = step
        for m in range(degree + 1):
            for k in range(degree - 1, m - 1, -1):
                weights[j, k, lane] += origin * weights[j, k + 1, lane]
            weights[j, m, lane] *= scale
            scale *= step / half


@routine
def _expand(h: Polynomials, work: Work, angles: Array, turns: Array) -> None:
    """Compute the terms from the first: (n + 1)cₙ₊₁ = i·angle·cₙ − iΣⱼ Hⱼ Σₘ wⱼₘcₙ₋ₘ.

    `angles` is step·energy. `turns` gets Im⟨c₀|c₁⟩, by which that exceeds step·⟨H⟩.
    """
    terms, mixed, length = work.terms, work.mixed, len(h.ends) * _ROW
    angle, stride, powers = load(angles, 0), terms.shape[1], work.weights.shape[1]
    for n in range(ORDER):
        for j, degree in enumerate(h.degrees):
            for at in range(0, length, _ROW):
                total = splat(0j)
                for m in range(min(degree, n) + 1):
                    weight = load(work.weights, (j * powers + m) * LANES)
                    total += weight * load_complex(terms, (n - m) * stride + at)
                store(mixed, j * length + at, total)
        size, turn, k, part = splat(0.0), splat(0.0), np.uintp(0), 1 / (n + 1)
        for i, end in enumerate(h.ends):
            last = load_complex(terms, n * stride + i * _ROW)
            total = times_i(angle * last)
            while k < np.uintp(end):
                total, k = total + h.value[k] * load_complex(mixed, h.col[k]), k + np.uintp(1)
            store(terms, (n + 1) * stride + i * _ROW, total := part * total)
            size += abs2(total)
            if n == 0:
                turn += imag_part(conj(last) * total)
        store(work.sizes, (n + 1) * LANES, size)
        if n == 0:
            store(turns, 0, turn)
    for n in range(ORDER + 1):
        for lane in range(LANES):
            work.sizes[n, lane] = math.sqrt(work.sizes[n, lane]) if n else 1.0


@routine
def _bound_defect(h: Polynomials, work: Work, angles: Array, defect: Array) -> None:
    """Fill `defect` so that Σₖ defectₖ·s^(ORDER + k) bounds the norm of the defect at s."""
    for k in range(len(defect)):
        for lane in range(LANES):
            defect[k, lane] = 0.0 if k else abs(angles[lane]) * work.sizes[ORDER, lane]
        for j, degree in enumerate(h.degrees):
            for m in range(k, degree + 1):
                for lane in range(LANES):
                    size = h.norms[j] * work.sizes[ORDER + k - m, lane]
                    defect[k, lane] += abs(work.weights[j, m, lane]) * size


@routine
def _error_rate(defect: Array, lane: int, s: float) -> float:
    """Return a bound on the integral of the defect from 0 to s, over s."""
    total = 0.0
    for k in range(len(defect) - 1, -1, -1):
        total = total * s + defect[k, lane]
    return total * s**ORDER / (ORDER + 1)


@routine
def _sum(work: Work, dim: int, places: Array, squares: Array) -> None:
    """Sum the series at s = `places` into `work.mixed`, and its squared norms into `squares`."""
    s, square, stride = load(places, 0), splat(0.0), work.terms.shape[1]
    for at in range(0, dim * _ROW, _ROW):
        # The even and the odd powers are summed apart, so that neither waits for the other.
        even, odd = load_complex(work.terms, ORDER * stride + at), splat(0j)
        for n in range(ORDER - 2, -1, -2):
            even = s * s * even + load_complex(work.terms, n * stride + at)
            odd = s * s * odd + load_complex(work.terms, (n + 1) * stride + at)
        total = even + s * odd
        store(work.mixed, at, flush(total, _NEGLIGIBLE))
        square += abs2(total)
    store(squares, 0, square)


@routine
def _take(sums: Array, lane: int, square: float, angle: float, x: Array) -> None:
    """Copy a lane to x, normalised, and with the phase of its energy restored."""
    factor = cmath.rect(1 / math.sqrt(square), -angle)
    for i in range(len(x)):
        x[i] = factor * complex(sums[i * _ROW + lane], sums[i * _ROW + LANES + lane])


@routine
def _stop_at_thresholds(work: Work, dim: int, thresholds: Array, s: Array, squares: Array) -> None:
    """Move s back to where the squared norm meets its threshold, in the lanes that are below it.

    The logarithm of the norm is nearly linear, so the secant method needs few sums. Where it would
    leave the bracket, the bracket is halved.
    """
    rows = work.lanes
    low, high, before, gap_before = rows[8], rows[9], rows[10], rows[11]
    for lane in range(LANES):
        low[lane] = before[lane] = 0.0
        high[lane] = s[lane] if squares[lane] < thresholds[lane] else 0.0
        gap_before[lane] = -math.log(thresholds[lane]) if high[lane] else 0.0
    for _ in range(_SEARCHES):
        has_moved = False
        for lane in range(LANES):
            if high[lane] - low[lane] <= EPS:
                continue
            here, gap = s[lane], math.log(squares[lane] / thresholds[lane])
            if gap >= -_ROOT:
                low[lane] = here
            if gap <= _ROOT:
                high[lane] = here
            if low[lane] == high[lane]:
                continue
            secant = here - gap * (here - before[lane]) / (gap - gap_before[lane])
            s[lane] = secant if low[lane] < secant < high[lane] else (low[lane] + high[lane]) / 2
            before[lane], gap_before[lane], has_moved = here, gap, True
        if not has_moved:
            break
        _sum(work, dim, s, squares)


@kernel
def advance(
    h: Polynomials,
    kets: Kets,
    waiting: Array,
    times: Array,
    allowed: float,
    rounds: tuple[int, int],
    work: Work,
    passed: Passed,
    spent: Array,
) -> int:
    """Move the `waiting` kets towards their thresholds, and return the rows of `passed` filled.

    A lane whose ket falls to its threshold, or passes the last time, takes the next ket. The call
    ends when `passed` is nearly full, or after `rounds[1]` steps. After `rounds[0]` steps it also
    ends if a lane is idle and a ket has fallen, since after its jump that ket can fill the lane.
    `allowed` is the error in a unit of time. Each ket's error, steps and falls add to `spent`.
    """
    dim, rows, defect = len(h.ends), work.lanes, np.empty((h.degrees.max() + 1, LANES))
    steps, ends, angles, turns = rows[0], rows[1], rows[2], rows[3]
    s, places, squares, thresholds = rows[4], rows[5], rows[6], rows[7]
    owners, taken, filled, any_fallen = np.full(LANES, -1), 0, 0, False
    most_outputs = len(passed.x) // (2 * LANES)  # in one step
    for count in range(rounds[1]):
        busy = 0
        for lane in range(LANES):
            if owners[lane] < 0 and taken < len(waiting):
                owners[lane], taken = waiting[taken], taken + 1
            busy += owners[lane] >= 0
        is_full = filled + LANES * most_outputs > len(passed.x)
        if is_full or not busy or (busy < LANES and any_fallen and count >= rounds[0]):
            break

        for lane, k in enumerate(owners):
            if k < 0:  # An idle lane repeats its last series, and has no root to look for.
                thresholds[lane] = 0.0
                continue
            t, panel = kets.t[k], np.searchsorted(h.edges, kets.t[k], "right") - 1
            step = max(min(kets.step[k], h.longest[panel]), 4 * EPS * abs(t))
            last = times[min(kets.output[k] + most_outputs, len(times)) - 1]
            ends[lane] = min(t + step, h.edges[panel + 1], last)
            steps[lane], thresholds[lane] = ends[lane] - t, kets.threshold[k]
            angles[lane] = steps[lane] * kets.energy[k]
            _shift(h, panel, t, steps[lane], work.weights, lane)
            for i in range(dim):
                work.terms[0, i * _ROW + lane] = kets.x[k, i].real
                work.terms[0, i * _ROW + LANES + lane] = kets.x[k, i].imag
        _expand(h, work, angles, turns)
        _bound_defect(h, work, angles, defect)

        for lane, k in enumerate(owners):
            if k >= 0:
                t, step, part = kets.t[k], steps[lane], 1.0
                while _error_rate(defect, lane, part) > allowed * step:
                    if part * step < 4 * EPS * abs(t):  # The clock has no shorter step.
                        break
                    part *= _SHRINKAGE
                if part < 1:
                    ends[lane], kets.step[k] = t + part * step, part * step
                kets.step[k] = max(kets.step[k], _GROWTH * part * step)
                s[lane] = places[lane] = (ends[lane] - t) / step
        _sum(work, dim, s, squares)
        for lane, k in enumerate(owners):
            if k >= 0:
                kets.has_fallen[k] = squares[lane] < thresholds[lane]
        _stop_at_thresholds(work, dim, thresholds, s, squares)

        for lane, k in enumerate(owners):
            if k >= 0:
                spent[k, 0] += s[lane] * _error_rate(defect, lane, s[lane])
                spent[k, 1] += 1
                _take(work.mixed, lane, squares[lane], s[lane] * angles[lane], kets.x[k])
                kets.threshold[k] /= squares[lane]
                kets.energy[k] -= turns[lane] / steps[lane]
                if kets.has_fallen[k]:
                    ends[lane] = min(kets.t[k] + s[lane] * steps[lane], ends[lane])
                    spent[k, 0] += abs(kets.threshold[k] - 1)
                    spent[k, 2] += 1

        has_output = True
        while has_output:  # Each lane takes its next output within the step, if it has one.
            has_output = False
            for lane, k in enumerate(owners):
                places[lane] = -1.0
                if k >= 0 and kets.output[k] < len(times) and times[kets.output[k]] <= ends[lane]:
                    places[lane] = (times[kets.output[k]] - kets.t[k]) / steps[lane]
                    has_output = True
            if has_output:
                _sum(work, dim, places, squares)
            for lane, k in enumerate(owners):
                if places[lane] >= 0:
                    angle = places[lane] * angles[lane]
                    _take(work.mixed, lane, squares[lane], angle, passed.x[filled])
                    passed.ket[filled], passed.output[filled] = k, kets.output[k]
                    passed.threshold[filled] = thresholds[lane] / squares[lane]
                    filled, kets.output[k] = filled + 1, kets.output[k] + 1

        for lane, k in enumerate(owners):
            if k >= 0:
                kets.t[k], any_fallen = ends[lane], any_fallen or kets.has_fallen[k]
                if kets.has_fallen[k] or kets.output[k] == len(times):
                    owners[lane] = -1
    return filled
