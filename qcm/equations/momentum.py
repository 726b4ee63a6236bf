"""The momentum of a spectral grid, applied by FFT, since its matrix is dense along the axis."""

import math
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import model_validator
from scipy import sparse

from qcm.arrays import Array, require_memory
from qcm.coefficients.fields import Positive, Whole
from qcm.frozen import Frozen

_BLOCK = 2**16  # entries transformed at a time, so that a large state is not copied


class SpectralMomentum(Frozen):
    """−iħ d/dx along one axis: an observable, with `@`, `tocsr()` and `toarray()`.

    `scale` is ħ/dx. An axis that is not periodic is continued by zeros to twice its length.
    """

    grid: tuple[Whole, ...]
    axis: Whole
    periodic: bool
    scale: Positive
    ndim: ClassVar[int] = 2
    __array_ufunc__: ClassVar[None] = None  # NumPy then leaves `array @ self` to us.

    @model_validator(mode="after")
    def _validate(self) -> Self:
        if not 0 <= self.axis < len(self.grid) or min(self.grid) < 2:
            raise ValueError(f"a grid of shape {self.grid} has no axis {self.axis}")
        return self

    @property
    def dim(self) -> int:
        return math.prod(self.grid)

    @property
    def shape(self) -> tuple[int, int]:
        return self.dim, self.dim

    def _times(self, x: Array) -> Array:
        """The operator on each row of x."""
        from scipy import fft

        points = self.grid[self.axis]
        length = points if self.periodic else fft.next_fast_len(2 * points)
        cycles = fft.fftfreq(length)
        # The highest wave runs both ways at once, so that a real state has no momentum.
        momenta = (2 * np.pi * self.scale * cycles * (2 * np.arange(length) != length))[:, None]
        lines = x.reshape(-1, points, math.prod(self.grid[self.axis + 1 :]))
        images = np.empty(lines.shape, complex)
        rows, columns = max(_BLOCK // lines[0].size, 1), max(_BLOCK // points, 1)
        for i in range(0, len(lines), rows):
            for j in range(0, lines.shape[2], columns):
                block = np.s_[i : i + rows, :, j : j + columns]
                waves = momenta * fft.fft(lines[block], length, axis=1)
                images[block] = fft.ifft(waves, axis=1, overwrite_x=True)[:, :points]
        return images.reshape(x.shape)

    def brackets(self, x: Array) -> Array:
        """⟨x|p|x⟩ along the last axis."""
        return np.vecdot(x, self._times(x)).real

    def __matmul__(self, x: Any) -> Any:
        if isinstance(x, SpectralMomentum) or sparse.issparse(x):
            return self.tocsr() @ x.tocsr()
        if (x := np.asarray(x)).ndim not in (1, 2) or len(x) != self.dim:
            raise ValueError(f"momentum: expected a flat state of {self.dim}, got shape {x.shape}")
        return self._times(x.T).T

    def __rmatmul__(self, x: Any) -> Any:
        return x @ self.tocsr() if sparse.issparse(x) else (self @ np.conj(x).T).conj().T

    def __mul__(self, factor: object) -> sparse.csr_array:
        return self.tocsr() * factor

    __rmul__ = __mul__

    def __truediv__(self, divisor: object) -> sparse.csr_array:
        return self.tocsr() / divisor

    def tocsr(self) -> sparse.csr_array:
        points = self.grid[self.axis]
        require_memory(64.0 * self.dim * points, "the matrix of momentum", "apply it with @")
        block = (self.model_copy(update={"grid": (points,), "axis": 0}) @ np.eye(points)).imag
        before = sparse.eye_array(math.prod(self.grid[: self.axis]))
        after = sparse.eye_array(math.prod(self.grid[self.axis + 1 :]))
        along = sparse.kron(before, sparse.csr_array(0.5j * (block - block.T)), format="csr")
        return sparse.csr_array(sparse.kron(along, after, format="csr"))

    def toarray(self) -> Array:
        require_memory(16.0 * self.dim**2, "the dense matrix of momentum", "apply it with @")
        return self.tocsr().toarray()
