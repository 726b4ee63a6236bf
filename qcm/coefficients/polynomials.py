"""Smooth signals as polynomials, one for each step of a power series in t."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from qcm.arrays import EPS, Array
from qcm.coefficients.panels import DEGREE, NODES, TO_CHEBYSHEV, Signals, grain_of, sample_times

_NOISE = 4 * EPS  # of the largest value: a smaller Chebyshev coefficient is rounding
_BETWEEN_SAMPLES = 2  # times the largest misfit at the samples, which may lie beside its peaks


class Fits(NamedTuple):
    edges: Array  # of the steps
    powers: Array  # (steps, DEGREE + 1, signals), in the variable that goes from 0 to 1 in a step
    misfits: Array  # for each signal, the area between it and its polynomials
    values: Array  # (signals, steps, points): the samples


@cache
def _to_powers() -> Array:
    """Return the matrix from a Chebyshev series on [0, 1] to the coefficients of the powers."""
    matrix = np.zeros((DEGREE + 1, DEGREE + 1))
    for n, row in enumerate(matrix):
        row[: n + 1] = Chebyshev.basis(n, [0, 1]).convert(kind=Polynomial).coef
    return matrix


def _fit(signals: Signals, edges: Array) -> Fits:
    """Fit the signals between each two edges, which rise or fall and are never sampled."""
    low, high = np.minimum(edges[:-1], edges[1:]), np.maximum(edges[:-1], edges[1:])
    times = sample_times(low, high, grain_of(edges[0], edges[-1]))
    times = times if edges[-1] > edges[0] else times[:, ::-1]
    values = signals(times.ravel()).reshape(-1, *times.shape)
    series = (values - values[..., :1]) @ TO_CHEBYSHEV  # A constant stays exact.
    series[np.abs(series) < _NOISE * np.abs(values).max(axis=2, keepdims=True)] = 0
    series[..., 0] += values[..., 0]
    powers = series @ _to_powers()
    misses = powers @ NODES ** np.arange(DEGREE + 1)[:, None] - values
    misfits = _BETWEEN_SAMPLES * np.abs(misses).max(axis=2) @ (high - low)
    return Fits(edges, powers.transpose(1, 2, 0), misfits, values)


def fit_in_steps(
    signals: Signals, knots: Array, longest: Array, reach: Array, strictness: Array, most: float
) -> Fits | None:
    """Cut each stretch between two knots into equal steps, and fit the signals on them.

    Args:
        longest: the longest step in each stretch.
        reach: no step is longer than 1/Σ reachⱼ·|signalⱼ|.
        strictness: Σ strictnessⱼ·misfitⱼ comes out below 1.
        most: if more steps than this would be needed, the result is None.
    """
    counts = np.floor(np.abs(np.diff(knots)) / longest) + 1
    while counts.sum() <= most:
        marks = np.append(0, counts.cumsum()).astype(int)
        fits = _fit(signals, np.interp(np.arange(marks[-1] + 1), marks, knots))
        lengths = np.abs(np.diff(fits.edges)) * (reach @ np.abs(fits.values).max(axis=2))
        if lengths.max() > 1:
            counts = np.ceil(counts * np.maximum.reduceat(lengths, marks[:-1]).clip(1))
        elif strictness @ fits.misfits < 1:
            return fits
        else:
            counts *= 2
    return None
