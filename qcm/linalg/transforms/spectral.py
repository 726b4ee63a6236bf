"""An operator on a grid that is diagonal in Fourier waves or in sines, applied by FFT."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from qcm.arrays import Array, require_memory
from qcm.linalg.threads import available_threads

_THREADS_FROM = 2**16  # points: below this, waking the threads costs more than they save


class Spectral:
    """Σₐ f(kₐ), a real function of each axis's wave number. Vectors are flat, in C order.

    Args:
        values: f for each axis: in the order of `scipy.fft.fftfreq` if the axis is periodic, and
            otherwise for the sines of 1, 2, … half waves, which vanish one point beyond each end.
    """

    def __init__(self, values: Sequence[Array], periodic: Sequence[bool]) -> None:
        self.values, self.periodic = tuple(values), tuple(periodic)
        self.grid = tuple(map(len, values))
        self.shape = (math.prod(self.grid),) * 2
        # Counted from the end, for states come in stacks.
        self._fourier = [a - len(self.grid) for a, is_it in enumerate(periodic) if is_it]
        self._sines = [a - len(self.grid) for a, is_it in enumerate(periodic) if not is_it]

    @cached_property
    def eigenvalues(self) -> Array:
        """Flat, in the order of `transform`."""
        return reduce(np.add.outer, self.values).ravel()

    def transform(self, x: Array, inverse: bool = False, overwrite: bool = False) -> Array:
        """The unitary change to the eigenbasis, or back, along the last axis of x."""
        from scipy import fft

        y = x.reshape(*x.shape[:-1], *self.grid)
        workers = available_threads() if x.size >= _THREADS_FROM else 1
        if self._sines:
            y = fft.dstn(
                y, 1, axes=self._sines, norm="ortho", overwrite_x=overwrite, workers=workers
            )
        if self._fourier:
            overwrite, run = overwrite or bool(self._sines), fft.ifftn if inverse else fft.fftn
            y = run(y, axes=self._fourier, norm="ortho", overwrite_x=overwrite, workers=workers)
        return y.reshape(x.shape)

    def cost(self, columns: int) -> float:
        """Nanoseconds for one transform. Sines are Fourier waves on twice the length."""
        per_point = sum(
            math.log2(n) * (1 if is_it else 3)
            for n, is_it in zip(self.grid, self.periodic, strict=True)
        )
        return 6e3 + 0.35 * columns * self.shape[0] * per_point

    def __mul__(self, factor: float) -> "Spectral":
        return Spectral([factor * values for values in self.values], self.periodic)

    def times(self, x: Array) -> Array:
        """The operator on each row of x."""
        waves = self.transform(x)
        waves *= self.eigenvalues
        return self.transform(waves, inverse=True, overwrite=True)

    def __matmul__(self, x: Array) -> Array:
        """On a vector, or on the columns of a matrix."""
        return self.times(np.asarray(x).T).T

    def tocsr(self) -> Any:
        """The matrix, which is dense along each axis."""
        size = 40.0 * self.shape[0] * sum(self.grid)
        require_memory(size, "the matrix of a spectral grid", "use fewer points")
        total = sparse.csr_array(self.shape)
        for a, (values, periodic) in enumerate(zip(self.values, self.periodic, strict=True)):
            block = Spectral([values], [periodic]) @ np.eye(len(values))
            block = (block + block.conj().T) / 2
            if not periodic or np.array_equal(values[1:], values[:0:-1]):  # an even function of k
                block = block.real
            before, after = (
                sparse.eye_array(math.prod(n)) for n in (self.grid[:a], self.grid[a + 1 :])
            )
            total = total + sparse.kron(sparse.kron(before, block), after, format="csr")
        return total
