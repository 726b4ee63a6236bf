"""The exponential of a dense matrix by scaling and squaring, which minds no defective matrix.

Take a time τ so short that Taylor's series gives exp(τA) in a few terms. Squaring that again and
again gives the propagators for 2τ, 4τ, …. Any time is nτ + r, so it takes one product for each
binary digit of n, and a series for r. The squares are kept as E = U − I, with E ← 2E + E², since a
slow mode would lose its digits in the sum with I. This is plain NumPy, and needs no compiler.
"""

import math

import numpy as np

from qcm.arrays import EPS, Array
from qcm.linalg.matrices.norms import spectral

_REACH, _TERMS = 0.3, 12  # the most that ‖τA‖ is, and the terms that then reach rounding
_PRODUCTS = 5  # that those terms take, by the scheme of Paterson and Stockmeyer
# Their coefficients in three groups of four, the highest group first.
_GROUPS = np.array([1 / math.factorial(n) for n in range(1, _TERMS + 1)]).reshape(3, 4)[::-1]
_STEP_DIGITS = 48  # bits that `rounded` keeps
_ENTRY, _CALL = 0.25, 3e3  # nanoseconds for a complex multiplication in a product, and for a call


def cost(dim: int, phase: float, rows: int) -> tuple[float, float]:
    """Return the nanoseconds for the squares up to ‖A‖·t = `phase`, and for so many states."""
    squares = _PRODUCTS + math.log2(2 + phase / _REACH)
    return squares * (_CALL + _ENTRY * dim**3), 2 * _ENTRY * rows * dim**2


def rounded(step: float) -> float:
    """Return the step without its last bits, so that steps which differ by rounding are equal."""
    mantissa, exponent = math.frexp(step)
    return math.ldexp(round(mantissa * 2**_STEP_DIGITS), exponent - _STEP_DIGITS)


class Powers:
    """exp(tA) for any t ≥ 0. States are rows.

    If `step` is given, it is τ times a power of two, and so takes a single product. Threads may
    share an instance, and no result depends on what was asked of it before.
    """

    def __init__(self, generator: Array, step: float | None = None) -> None:
        sizes = np.abs(generator)
        self.norm = math.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max())
        self._step = step = step or _REACH / (self.norm or 1)
        self._digit = max(math.ceil(math.log2(step * self.norm / _REACH or 1)), 0)  # that of `step`
        self._unit = step / 2**self._digit
        self._scaled = generator.T * self._unit
        powers = np.empty((4, *generator.shape), complex)
        powers[0] = self._scaled
        for k in range(3):
            np.matmul(powers[k], self._scaled, out=powers[k + 1])
        high, middle, low = (_GROUPS @ powers.reshape(4, -1)).reshape(3, *generator.shape)
        self._squares = {0: low + (middle + high @ powers[3]) @ powers[3]}
        self._norms: dict[int, float] = {}

    def _square(self, digit: int) -> Array:
        for k in range(len(self._squares), digit + 1):
            last = self._squares[k - 1]
            self._squares[k] = last @ last + 2 * last
        return self._squares[digit]

    def roundings(self, time: float) -> float:
        """Return the relative error in units of ε, for a flow that does not amplify it."""
        return 2 * self.norm * time + _TERMS + math.log2(1 + time / self._unit)

    def amplification(self, time: float) -> float:
        """Return about the largest ‖U(s)‖·‖U(time − s)‖, from the norms of the squares."""
        digits = range(int(time / self._unit + 0.5).bit_length() or 1)
        if missing := [digit for digit in digits if digit not in self._norms]:
            stack = np.array([self._square(digit) for digit in missing]) + np.eye(len(self._scaled))
            if not np.abs(stack).max() < 1e50:
                return math.inf
            self._norms.update(zip(missing, spectral(stack).tolist(), strict=True))
        return max(1.0, *(self._norms[digit] for digit in digits)) ** 2

    def _moved(self, rows: Array, fractions: Array | float, largest: float) -> Array:
        """Return rows·exp(fraction·τA), by Horner's rule with as few terms as will do."""
        reach, terms, term = largest * self._unit * self.norm, 0, 1.0
        while (term := term * reach / (terms + 1)) > EPS / 4:
            terms += 1
        total = rows
        for n in range(terms, 0, -1):
            total = rows + total @ self._scaled * (fractions / n)
        return total

    def at_times(self, x: Array, times: Array, slip: float) -> Array:
        """As `at_each`, but times within `slip` of 1, 2, … times `step` are taken to be those."""
        if len(times) == 1:
            return self.at(x, times.item())[None]
        if np.abs(times - self._step * np.arange(1, len(times) + 1)).max() <= slip:
            return self.at_steps(x, len(times))
        return self.at_each(x, times)

    def at(self, x: Array, time: float) -> Array:
        """Return the state that x (columns, dim) becomes."""
        whole = round(time / self._unit)
        x = self._moved(x, fraction := time / self._unit - whole, abs(fraction))
        while whole:
            digit = whole.bit_length() - 1
            x, whole = x + x @ self._square(digit), whole - 2**digit
        return x

    def at_each(self, x: Array, times: Array) -> Array:
        """Return the states (times, columns, dim) that x becomes."""
        whole = np.rint(units := times.repeat(len(x)) / self._unit)
        fractions = (units - whole)[:, None]
        rows = self._moved(np.tile(x, (len(times), 1)), fractions, np.abs(fractions).max())
        for digit in range(int(whole.max()).bit_length()):
            whole, is_set = np.divmod(whole, 2)
            if len(some := is_set.nonzero()[0]):
                rows[some] += rows[some] @ self._square(digit)
        return rows.reshape(len(times), *x.shape)

    def at_steps(self, x: Array, count: int) -> Array:
        """Return the states after 1, 2, …, `count` times `step`, by doubling."""
        rows, known = np.empty(((count + 1) * len(x), x.shape[1]), complex), len(x)
        rows[:known] = x
        for digit in range(self._digit, self._digit + count.bit_length()):
            new = rows[known : 2 * known]
            np.matmul(rows[: len(new)], self._square(digit), out=new)
            new += rows[: len(new)]
            known *= 2
        return rows.reshape(count + 1, *x.shape)[1:]
