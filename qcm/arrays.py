"""The array type, and the checks that numbers from a user go through."""

import math
import os
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qcm import cgroups

Array = NDArray[Any]
SparseArray: TypeAlias = sparse.sparray  # SciPy has no annotations, so mypy cannot check its use.
Matrix: TypeAlias = Array | SparseArray

EPS = float(np.finfo(float).eps)
_SURELY_FITS = 2**20  # bytes


def numbers(value: object, name: str, *, real: bool = False) -> Array:
    """A finite, read-only float64 or complex128 copy of `value`."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "U" and array.size:  # Word processors have two more minus signs.
            array = np.char.replace(np.char.replace(array, "−", "-"), "–", "-")
        array = array.astype(float if array.dtype.kind in "biuf" else complex)
    except (TypeError, ValueError, OverflowError):
        hint = "; a Parameter can stand only in a coefficient" * ("Parameter(" in repr(value))
        raise ValueError(f"{name}: expected numbers, got {value!r:.80}{hint}") from None
    if np.count_nonzero(np.isfinite(array)) < array.size:
        index = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        found = f"{np.asarray(value)[index]} at index {list(index)}" if index else repr(value)
        raise ValueError(f"{name}: expected finite numbers, not NaN or infinity; got {found}")
    if array.dtype.kind == "c" and not np.count_nonzero(array.imag):
        array = array.real.copy()
    if real and array.dtype.kind == "c":
        raise ValueError(f"{name}: expected real numbers, got complex ones")
    array.flags.writeable = False
    return array


def vector(value: object, name: str, *, real: bool = False) -> Array:
    """As `numbers`, for a one-dimensional array."""
    array = numbers(value, name, real=real)
    if array.ndim != 1:
        found = f"shape {array.shape}" if array.ndim else f"the single number {array.item():g}"
        raise ValueError(f"{name}: expected a one-dimensional array, got {found}")
    return array


def real_number(value: object, name: str) -> float:
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    array = numbers(value, name, real=True)
    if array.ndim or isinstance(value, bool):
        raise ValueError(f"{name}: expected one real number, got {value!r:.80}")
    return float(array)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse an allocation of `size` bytes that exceeds this machine's memory, or our quota."""
    if size < _SURELY_FITS:
        return
    try:
        total: float = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        total = math.inf
    quota = cgroups.memory_quota()
    if size > (limit := min(total, quota)):
        holder = "this process's cgroup allows" if quota < total else "this machine has"
        raise ValueError(
            f"{what} would take {size / 2**30:.3g} GiB of memory, "
            f"and {holder} {limit / 2**30:.3g} GiB; {remedy}"
        )


def rows_of(matrix: SparseArray) -> Array:
    """Return the row of each stored entry of a CSR array."""
    return np.arange(matrix.shape[0]).repeat(matrix.indptr[1:] - matrix.indptr[:-1])


def distinct(*parts: Array) -> Array:
    """The rising union of some arrays. `np.unique` is slow on those that are nearly sorted."""
    values = np.sort(np.concatenate(parts), kind="stable")
    return values[np.concatenate([[True], values[1:] != values[:-1]])] if len(values) else values


def running_sum(terms: Array) -> Array:
    """`cumsum`, corrected by Knuth's TwoSum. Equal terms would all be rounded the same way."""
    sums = terms.cumsum()
    if len(terms) > 2:
        added = sums[1:] - sums[:-1]
        sums[1:] += ((sums[:-1] - (sums[1:] - added)) + (terms[1:] - added)).cumsum()
    return sums
