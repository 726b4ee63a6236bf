"""One code for substitutions on a single column and on eight columns at once.

An LU solve has the same loops in both cases, and only the type of a vector's *element* differs. It
is one complex number, or the same row of eight columns, with one column in each lane. Code that is
written with `get` and `put` compiles to scalar arithmetic for a complex array, and to SIMD
arithmetic for an array of doubles.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numba import types
from numba.extending import overload

from qcm.arrays import Array
from qcm.linalg.kernels.jit import routine
from qcm.linalg.kernels.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    load_complex,
    plus_product,
    product,
    store,
)

Element: TypeAlias = Lanes  # or one complex number, which has the same arithmetic

_ROW = 2 * LANES
_INLINE = {"forceinline": True, "_nrt": False}


def get(vector: Array, i: int | np.integer) -> Element:
    """Return element i. Only kernels can call this."""


def put(vector: Array, i: int | np.integer, value: Element) -> None:
    """Set element i. Only kernels can call this."""


@routine
def mapped(alpha: complex, solved: Element, beta: complex, old: Element) -> Element:
    """Return α·solved + β·old. A Cayley map, the usual kind, has a real α and β = −1."""
    if alpha.imag == 0 and beta == -1:
        return plus_product(-old, alpha.real, solved)
    return plus_product(product(beta, old), alpha, solved)


@overload(get, jit_options=_INLINE, strict=False)
def _get(vector: types.Type, i: types.Type) -> Callable[..., Element]:
    if isinstance(vector.dtype, types.Complex):
        return lambda vector, i: vector[np.uintp(i)]
    return lambda vector, i: load_complex(vector, i * _ROW)


@overload(put, jit_options=_INLINE, strict=False)
def _put(vector: types.Type, i: types.Type, value: types.Type) -> Callable[..., Element]:
    def scalar(vector: Array, i: int, value: complex) -> None:
        vector[np.uintp(i)] = value

    if isinstance(vector.dtype, types.Complex):
        return scalar
    return lambda vector, i, value: store(vector, i * _ROW, value)


def to_lanes(x: Array) -> Array:
    """Rearrange a state (columns, dim) as (groups of eight columns, dim·16), padded with zeros."""
    groups, dim = -(-len(x) // LANES), x.shape[1]
    padded = np.zeros((groups * LANES, dim), complex)
    padded[: len(x)] = x
    lanes = aligned_zeros(groups * dim * _ROW).reshape(groups, dim, 2, LANES)
    lanes[:] = padded.view(float).reshape(groups, LANES, dim, 2).transpose(0, 2, 3, 1)
    return lanes.reshape(groups, -1)


def from_lanes(frames: Array, columns: int) -> Array:
    """The inverse of `to_lanes`, for each frame."""
    count, groups, _ = frames.shape
    parts = frames.reshape(count, groups, -1, 2, LANES).transpose(0, 1, 4, 2, 3)
    joined = np.ascontiguousarray(parts).view(complex)
    return joined.reshape(count, groups * LANES, -1)[:, :columns]
