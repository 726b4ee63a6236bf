"""The drift: how far a state has moved from the value of the quantity that it should keep."""

from abc import ABC, abstractmethod

import numpy as np

from qcm.arrays import Array, SparseArray
from qcm.linalg.matrices.norms import spectral


class Drift(ABC):
    @abstractmethod
    def __call__(self, frames: Array) -> Array:
        """Return the drift of each of the frames (n, columns, dim)."""

    def may_exceed(self, x: Array, limit: float) -> bool:
        """Look quickly at one frame. If this is False, its drift is within the limit."""
        return bool(self(x[None])[0] > limit)


class FormDrift(Drift):
    """The relative change of the squared norm.

    For several columns X, or for a form J other than I, it is ‖X*JX − X₀*JX₀‖₂ / ‖X₀‖₂².
    """

    def __init__(self, x: Array, form: SparseArray | None, norm: float) -> None:
        self._form, self._square = form, norm**2
        self._is_plain = form is None and len(x) == 1
        self._first = np.vecdot(x, x).real if self._is_plain else self._gram(x[None])

    def _gram(self, frames: Array) -> Array:
        images = frames
        if self._form is not None:
            images = (self._form @ frames.reshape(-1, frames.shape[2]).T).T.reshape(frames.shape)
        return frames.conj() @ images.mT

    def may_exceed(self, x: Array, limit: float) -> bool:
        if self._is_plain:
            return bool(abs(np.vdot(x, x).real / self._square - 1) > limit)
        change = (self._gram(x[None]) - self._first) / self._square
        return bool(np.vdot(change, change).real > limit**2)

    def __call__(self, frames: Array) -> Array:
        if self._is_plain:
            kets = frames[:, 0]
            return np.abs(np.vecdot(kets, kets).real - self._first) / self._square
        return spectral((self._gram(frames) - self._first) / self._square)


class TraceDrift(Drift):
    """The relative change of the trace, where each column is a flattened matrix."""

    def __init__(self, x: Array, levels: int, norm: float) -> None:
        self._diagonal = slice(None, None, levels + 1)
        self._first = x[:, self._diagonal].sum(axis=-1)
        # The trace of a density matrix is the larger; that of another operator may be 0.
        self._size = max(np.vdot(self._first, self._first).real ** 0.5, norm)

    def __call__(self, frames: Array) -> Array:
        change = frames[..., self._diagonal].sum(axis=-1) - self._first
        return np.sqrt(np.vecdot(change, change).real) / self._size
