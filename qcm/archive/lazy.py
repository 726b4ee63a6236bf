"""States that stay on disk until they are indexed."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from qcm.archive.files import BLOCK
from qcm.arrays import Array, require_memory


def states_from(
    read: Callable[[int, int], Array],
    close: Callable[[], None],
    shape: tuple[int, ...],
    dtype: DTypeLike,
) -> Any:
    """A plain array if that is small, else `LazyStates`. `read` gives a range of frames."""
    lazy = LazyStates(read, close, shape, np.dtype(dtype))
    return lazy if lazy.nbytes > BLOCK else lazy[:]


class LazyStates(NDArrayOperatorsMixin):
    """A read-only array, time first. Indexing reads the frames that it touches; the rest, all."""

    def __init__(
        self,
        read: Callable[[int, int], Array],
        close: Callable[[], None],
        shape: tuple[int, ...],
        dtype: Any,
    ) -> None:
        self._read, self._close, self.shape, self.dtype = read, close, shape, dtype
        self.ndim, self.size = len(shape), math.prod(shape)
        self.nbytes = self.size * dtype.itemsize
        self._rows = max(1, BLOCK * len(self) // max(self.nbytes, 1))

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Array]:
        for start in range(0, len(self), self._rows):
            yield from self._read(start, min(start + self._rows, len(self)))

    def __getitem__(self, key: Any) -> Any:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if first is Ellipsis and len(rest) < self.ndim and not any(k is None for k in rest):
            first, rest = slice(None), [Ellipsis, *rest]
        if isinstance(first, int | np.integer):
            k = range(len(self))[first]
            return self._read(k, k + 1)[(0, *rest)]
        plain = all(isinstance(k, int | np.integer | slice) or k is Ellipsis for k in rest)
        if not (plain and (isinstance(first, slice) or np.ndim(first) == 1)):
            return self[:][key]
        frames, part = np.arange(len(self))[first], (slice(None), *rest)
        shape = (len(frames), *np.broadcast_to(0, self.shape)[part].shape[1:])
        require_memory(math.prod(shape) * self.dtype.itemsize, "these states", "index fewer")
        out = np.empty(shape, self.dtype)
        runs = np.split(np.arange(len(frames)), np.flatnonzero(np.diff(frames) != 1) + 1)
        for run in runs:
            for k in run[:: self._rows]:
                count = min(self._rows, run[-1] + 1 - k)
                out[k : k + count] = self._read(frames[k], frames[k] + count)[part]
        return out

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> Any:
        if any(isinstance(target, LazyStates) for target in options.get("out", ())):
            return NotImplemented
        arrays = (x[:] if isinstance(x, LazyStates) else x for x in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self[:], name)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self[:],)

    def __repr__(self) -> str:
        return f"<states on disk: shape {self.shape}, {self.dtype}>"


def close_states(states: Any) -> None:
    """Close the file behind states that will not be read."""
    if isinstance(states, LazyStates):
        states._close()
