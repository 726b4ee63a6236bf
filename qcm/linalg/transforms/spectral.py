"""Operators on a grid that are diagonal in Fourier waves or in sines.

A kinetic energy with spectral accuracy is a dense matrix along each axis. It is applied instead by
transforming to the waves, multiplying by the eigenvalues, and transforming back. Long axes use fast
transforms, and short ones a product with the transform's matrix.
"""

import math
from collections.abc import Callable, Collection, Sequence
from functools import cached_property, lru_cache, partial, reduce

import numpy as np
from scipy import sparse

from qcm.arrays import Array, SparseArray, require_memory
from qcm.linalg.kernels.threads import available_threads
from qcm.linalg.transforms.fourier import fourier_transform, is_in_lanes, momentum_multiplier
from qcm.linalg.transforms.sines import sine_matrix

# Up to this many points on a periodic axis (True) or on one with walls (False), a product with the
# matrix beats the fast transform.
_MATRIX_UP_TO = {True: 32, False: 160}
_THREADS_FROM = 2**16  # points: below this, waking SciPy's threads costs more than they save


def _is_even(values: Array) -> bool:
    """Whether f(k) = f(−k), for values in the order of `fftfreq`."""
    return np.array_equal(values[1:], values[:0:-1])


@lru_cache(12)
def _real_waves(points: int, periodic: bool, interleaved: bool = False) -> Array:
    """Return the matrix of a real transform that is its own inverse.

    With walls it is the sine transform. On a periodic axis it is Hartley's, cos + sin, which
    diagonalises any f that is even in k. If `interleaved`, it acts on a complex array's floats.
    """
    if interleaved:
        return np.kron(_real_waves(points, periodic), np.eye(2))
    if not periodic:
        return sine_matrix(points)
    angles = 2 * np.pi * (np.outer(np.arange(points), np.arange(points)) % points) / points
    return (np.cos(angles) + np.sin(angles)) / math.sqrt(points)


class Spectral:
    """Σₐ f(kₐ), a real function of each axis's wave number. Vectors are flat, in C order.

    Args:
        values: f for each axis: in the order of `scipy.fft.fftfreq` if the axis is periodic, and
            otherwise for the sines of 1, 2, … half waves, which vanish one point beyond each end.
        along: the axes that `transform` acts on, if not all. It is for subclasses.
    """

    def __init__(
        self,
        values: Sequence[Array],
        periodic: Sequence[bool],
        along: Collection[int] | None = None,
    ) -> None:
        self.values, self.periodic = tuple(values), tuple(periodic)
        self.grid = tuple(map(len, values))
        self.shape = (math.prod(self.grid),) * 2
        # Axes count from the end, for states come in stacks.
        self._small, self._fourier, self._sines = list[int](), list[int](), list[int]()
        for a, (f, is_periodic) in enumerate(zip(values, periodic, strict=True), -len(values)):
            if along is not None and a + len(values) not in along:
                continue
            if len(f) <= _MATRIX_UP_TO[is_periodic] and (_is_even(f) or not is_periodic):
                self._small.append(a)
            else:
                (self._fourier if is_periodic else self._sines).append(a)
        self.is_in_lanes = len(self._fourier) == len(self.grid) and is_in_lanes(self.grid)

    @cached_property
    def eigenvalues(self) -> Array:
        """The eigenvalues as a flat array, in the order of the waves that `transform` gives."""
        return reduce(np.add.outer, self.values).ravel()

    def transform(self, x: Array, inverse: bool = False, overwrite: bool = False) -> Array:
        """The unitary change to an eigenbasis, or back, along the last axis of x."""
        if self.is_in_lanes:
            return fourier_transform(x, self.grid, inverse, overwrite)
        y = np.ascontiguousarray(x, complex) if self._small else x
        for a in self._small:  # A real matrix acts on the real and imaginary parts alike.
            points, after = self.grid[a], math.prod(self.grid[a:][1:])
            matrix, parts = _real_waves(points, self.periodic[a], a == -1), y.view(float)
            if a == -1:
                y = (parts.reshape(-1, 2 * points) @ matrix).view(complex)
            else:
                y = (matrix @ parts.reshape(-1, points, 2 * after)).view(complex)
        if self._sines or self._fourier:
            y = self._fast(y.reshape(-1, *self.grid), inverse, overwrite or bool(self._small))
        return y.reshape(x.shape)

    def _fast(self, y: Array, inverse: bool, overwrite: bool) -> Array:
        """Transform the axes that are long enough for SciPy's fast transforms."""
        from scipy import fft

        options = {
            "norm": "ortho",
            "workers": available_threads() if y.size >= _THREADS_FROM else 1,
        }
        if self._sines:
            y, overwrite = fft.dstn(y, 1, axes=self._sines, overwrite_x=overwrite, **options), True
        if self._fourier:
            run = fft.ifftn if inverse else fft.fftn
            y = run(y, axes=self._fourier, overwrite_x=overwrite, **options)
        return y

    def eigenvectors(self) -> Array:
        """The matrix that takes rows to an eigenbasis: a real one, if there is one."""
        if all(
            _is_even(f) or not is_it for f, is_it in zip(self.values, self.periodic, strict=True)
        ):
            return reduce(np.kron, map(_real_waves, self.grid, self.periodic))
        return self.transform(np.eye(self.shape[0]))

    def cost(self, columns: int) -> float:
        """Return the nanoseconds for one transform.

        For each point, an axis of n points costs in proportion to n by its matrix, and to log n by
        an FFT. A fast sine transform counts as three FFTs, since it works on twice the length.
        """
        if self.is_in_lanes:
            return 6e3 + columns * self.shape[0] * (1.2 + 0.1 * math.log2(self.shape[0]))
        per_point = sum(0.15 * self.grid[a] for a in self._small)
        per_point += sum(0.6 * math.log2(self.grid[a]) for a in [*self._fourier, *self._sines * 3])
        return (2e4 if self._fourier or self._sines else 4e3) + columns * self.shape[0] * per_point

    def __mul__(self, factor: float) -> "Spectral":
        return Spectral([factor * values for values in self.values], self.periodic)

    def times(self, x: Array) -> Array:
        """Apply the operator to each row of x."""
        return self._times(self.eigenvalues, x)

    def multiplier(self, factors: Array) -> Callable[[Array], Array]:
        """Return the function that multiplies each wave of a state by its own factor.

        The factors are in the order of `eigenvalues`. Keep the function for many products.
        """
        if self.is_in_lanes:
            return momentum_multiplier(factors.reshape(self.grid))
        return partial(self._times, factors)

    def _times(self, factors: Array, x: Array) -> Array:
        waves = self.transform(x)
        waves *= factors
        return self.transform(waves, inverse=True, overwrite=True)

    def __matmul__(self, x: Array) -> Array:
        """Apply the operator to a vector, or to the columns of a matrix."""
        return self.times(np.asarray(x).T).T

    def tocsr(self) -> SparseArray:
        """The matrix, which is dense along each axis."""
        size = 40.0 * self.shape[0] * sum(self.grid)  # An entry takes about 40 bytes, with copies.
        require_memory(size, "the matrix of a spectral grid", "use fewer points")
        total = sparse.csr_array(self.shape)
        for a, (values, periodic) in enumerate(zip(self.values, self.periodic, strict=True)):
            block = Spectral([values], [periodic]) @ np.eye(len(values))
            block = (block + block.conj().T) / 2
            if not periodic or _is_even(values):
                block = block.real
            before, after = (
                sparse.eye_array(math.prod(n)) for n in (self.grid[:a], self.grid[a + 1 :])
            )
            total = total + sparse.kron(sparse.kron(before, block), after, format="csr")
        return total
