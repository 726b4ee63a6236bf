"""A solver that shares nothing with qcm: Dormand and Prince's order 8, in short fixed steps."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numba
import numpy as np
from scipy import sparse
from scipy.integrate import DOP853

Terms = Sequence[tuple[Any, Callable[[np.ndarray], Any]]]

_BATCH = 20_000


@numba.njit(cache=True)
def _add_slopes(weights: np.ndarray, slopes: np.ndarray, total: np.ndarray) -> None:
    """The weights are real, so this runs over real and imaginary parts alike."""
    parts = total.view(np.float64)
    for r, weight in enumerate(weights):
        slope = slopes[r].view(np.float64)
        for i in range(len(parts) if weight else 0):
            parts[i] += weight * slope[i]


@numba.njit(cache=True)
def _steps(entries: tuple, g: np.ndarray, a: np.ndarray, b: np.ndarray, x: np.ndarray) -> None:
    """g is h·(−i)·coefficient, as (steps, stages, terms)."""
    term, row, col, value = entries
    k, y, lost = np.empty((len(b), len(x)), np.complex128), x.copy(), np.zeros_like(x)
    for step in range(len(g)):
        for s in range(len(b)):
            y[:] = 0
            _add_slopes(a[s, :s], k, y)
            y += x
            slope, weights = k[s], g[step, s]
            slope[:] = 0
            for e in range(len(term)):
                slope[row[e]] += weights[term[e]] * value[e] * y[col[e]]
        _add_slopes(b, k, lost)
        for i in range(len(x)):  # A compensated sum: there can be millions of steps.
            change = lost[i]
            lost[i] = (x[i] - (x[i] + change)) + change
            x[i] += change


def solve(
    terms: Terms, state: np.ndarray, times: np.ndarray, step: float, jumps: Sequence[float] = ()
) -> np.ndarray:
    """The states of iψ' = Σ fⱼ(t)·Hⱼψ at `times`. Each f takes arrays; it may jump at `jumps`."""
    if state.ndim == 2:
        return np.stack([solve(terms, x, times, step, jumps) for x in state.T], axis=-1)
    parts = [sparse.coo_array(matrix) for matrix, _ in terms]
    entries = (
        np.repeat(np.arange(len(parts), dtype=np.uint32), [part.nnz for part in parts]),
        *(np.concatenate([part.coords[k] for part in parts]).astype(np.uint32) for k in (0, 1)),
        np.concatenate([part.data for part in parts]).astype(complex),
    )
    x, states = state.astype(complex), [state.astype(complex)]
    for first, last in pairwise(times):
        inner = (t for t in jumps if min(first, last) < t < max(first, last))
        for start, end in pairwise([first, *sorted(inner, reverse=bool(last < first)), last]):
            count = int(abs(end - start) / step) + 1
            h, inset = (end - start) / count, 4 * np.spacing(max(abs(start), abs(end)))
            for done in range(0, count, _BATCH):
                t = start + h * (np.arange(done, min(done + _BATCH, count))[:, None] + DOP853.C)
                t = t.clip(min(start, end) + inset, max(start, end) - inset)
                g = np.stack([-1j * h * (f(t) + 0 * t) for _, f in terms], axis=-1)
                _steps(entries, g, np.ascontiguousarray(DOP853.A), DOP853.B, x)
        states.append(x.copy())
    return np.array(states)
