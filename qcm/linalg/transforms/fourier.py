"""Fourier transforms on a periodic grid, and products with functions of momentum.

They work in the SIMD lanes (see `slabs`), and so only on a grid that `is_in_lanes`: its sizes have
no prime factor above 7. `Spectral` leaves all other grids to SciPy. States are flat, in C order,
along the last axis of an array. Waves are in the order of `numpy.fft.fftn`.
"""

import math
from collections.abc import Callable

import numba
import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import kernel
from qcm.linalg.kernels.lanes import LANES, load_complex, splat, store
from qcm.linalg.transforms.slabs import (
    ROW,
    Slabs,
    from_waves,
    has_small_primes,
    line_start,
    read_state,
    slabs_of,
    to_waves,
    transform_slab,
    write_state,
)


def is_in_lanes(grid: tuple[int, ...]) -> bool:
    """Whether this grid is transformed in the lanes, which exist only in compiled code."""
    return has_small_primes(grid) and not numba.config.DISABLE_JIT


def fourier_transform(
    x: Array, grid: tuple[int, ...], inverse: bool = False, overwrite: bool = False
) -> Array:
    """Return the unitary transform of each state in x. With `overwrite`, x may be destroyed."""
    plan, states = slabs_of(grid), _as_doubles(x, math.prod(grid))
    out = states if overwrite else np.empty_like(states)
    _transform(plan, states, bool(inverse), plan.workspace(), out)
    return out.view(complex).reshape(x.shape)


def momentum_multiplier(values: Array) -> Callable[[Array], Array]:
    """Return the function x ↦ ifftn(values·fftn(x)), which acts on each state in x.

    `values` has the shape of the grid, and may be complex. Preparing it costs a few products, so
    keep the function. It returns a new array, and several threads may call it at once.
    """
    plan, points = slabs_of(values.shape), values.size
    factors = plan.per_wave(values.astype(complex).ravel())
    factors /= points

    def in_lanes(x: Array) -> Array:
        states = _as_doubles(x, points)
        out = np.empty_like(states)
        _multiply(plan, factors, states, plan.workspace(), out)
        return out.view(complex).reshape(x.shape)

    return in_lanes


def _as_doubles(x: Array, points: int) -> Array:
    """View the states as rows of doubles. A read-only x is copied, or Numba would compile anew."""
    states = np.ascontiguousarray(x, complex).reshape(-1, points).view(float)
    return states if states.flags.writeable else states.copy()


@kernel
def _multiply(plan: Slabs, factors: Array, states: Array, work: Array, out: Array) -> None:
    line = line_start(plan)
    for k in range(len(states)):
        read_state(plan, states[k], work)
        for slab in range(plan.slabs):
            transform_slab(plan, work, slab, False)
        for band in range(plan.bands):
            to_waves(plan, work, band)
            for c in range(plan.columns):
                factor = load_complex(factors, (band * plan.columns + c) * ROW)
                store(work, line + c * ROW, factor * load_complex(work, line + c * ROW))
            from_waves(plan, work, band)
        for slab in range(plan.slabs):
            transform_slab(plan, work, slab, True)
        write_state(plan, work, out[k])


@kernel
def _transform(plan: Slabs, states: Array, inverse: bool, work: Array, out: Array) -> None:
    """Transform each state, and sort its waves. `out` may be `states`."""
    line, scale = line_start(plan), 1 / math.sqrt(states.shape[1] // 2)
    for k in range(len(states)):
        x, y = states[k], out[k]
        if not inverse:
            read_state(plan, x, work)
            for slab in range(plan.slabs):
                transform_slab(plan, work, slab, False)
        for band in range(plan.bands):
            if inverse:
                for c in range(plan.slabs * LANES):
                    store(work, line + c * ROW, splat(0j))
            else:
                to_waves(plan, work, band)
            for lane in range(LANES):
                first = plan.row_waves[band * LANES + lane]
                for c in range(plan.columns if first >= 0 else 0):
                    wave, at = 2 * (first + plan.column_waves[c]), line + c * ROW + lane
                    for part in range(2):
                        there, here = np.uintp(wave + part), np.uintp(at + part * LANES)
                        if inverse:
                            work[here] = scale * x[there]
                        else:
                            y[there] = scale * work[here]
            if inverse:
                from_waves(plan, work, band)
        if inverse:
            for slab in range(plan.slabs):
                transform_slab(plan, work, slab, True)
            write_state(plan, work, y)
