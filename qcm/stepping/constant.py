"""Runs under a constant generator of moderate size: one exponential, and then products.

A Hermitian H is diagonalised. Any other is exponentiated by scaling and squaring, which needs no
eigenbasis. Neither has a truncation error, so there is no scan and no step control, and neither
needs a compiled kernel. The general driver takes the runs for which this would be slower, and those
in which it would lose too many digits.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from qcm.arrays import EPS, Array
from qcm.equations.equation import Equation
from qcm.equations.spaces import ErrorNorm, Kets
from qcm.linalg.series import powers
from qcm.linalg.series.powers import Powers
from qcm.linalg.transforms import eigenbasis
from qcm.stepping.accounting import NO_ERROR, ErrorTerms, account
from qcm.stepping.flow import most_frames
from qcm.stepping.legs import ARRIVED, Goal, Leg, Pace, Position, Work
from qcm.stepping.options import Options

LARGEST = 640  # rows, at which the squares take seconds
_LARGEST_HERMITIAN = 256  # Beyond this, the general driver makes better use of the structure of H.
_KEPT_UP_TO = 256  # rows, up to which the squares stay with the problem for later calls
# Nanoseconds in the general driver: at least; and for a product with H, and each entry in that.
_GENERAL, _PRODUCT, _ENTRY = 1.5e6, 60, 0.7
_PRODUCTS_IN_A_RADIAN, _PRODUCTS_IN_AN_OUTPUT = 3, 12  # of its series
_EIGENVALUE_ERROR = 4  # in units of ε·‖H‖
_EVEN = 16 * EPS  # of the latest time: outputs that are this close to equal steps count as those
_STEP_DIGITS = 48  # bits of the step, so that calls whose times differ by rounding share it


def may_serve(equation: Equation, options: Options) -> bool:
    is_plain = options.method == "auto" and options.quadrature is None and not options.max_step
    return is_plain and equation.variations is None and equation.is_constant


class Generator:
    """What is prepared of a constant equation, on the `rows` that a state reaches; None for all."""

    def __init__(self, equation: Equation, rows: Array | None, t: float) -> None:
        self.equation, self.rows, operators = equation, rows, equation.operators
        self.weights = equation.weights(np.array([t]))
        self._values = self.weights[operators.term, 0] * operators.value
        self.norm = float(np.bincount(operators.row, np.abs(self._values), 1).max())

    @cached_property
    def _matrix(self) -> Array:
        operators = self.equation.operators
        matrix = np.zeros((operators.dim, operators.dim), complex)
        np.add.at(matrix, (operators.row, operators.col), self._values)
        return matrix

    @cached_property
    def eigenbasis(self) -> tuple[Array, Array, Array]:
        """−i times the energies, and the matrices that take rows into the basis and out of it."""
        matrix = self._matrix if np.count_nonzero(self._matrix.imag) else self._matrix.real
        energies, vectors = np.linalg.eigh(matrix)
        return -1j * energies, vectors.conj() + 0j, vectors.T + 0j

    def powers(self, step: float) -> Powers:
        def build() -> Powers:
            return Powers(-1j * math.copysign(1, step) * self._matrix, abs(step))

        if self.equation.dim > _KEPT_UP_TO and not self.equation.is_restarted:
            return build()
        return self.equation.kept(Powers, step, build, 2)


class ConstantRun:
    """The shortcut for one run. It remembers its exponential from one call to the next."""

    def __init__(self, equation: Equation, space: Kets, norm: ErrorNorm, start: Position) -> None:
        self._equation, self._space, self._norm = equation, space, norm
        explicit, rows = equation.with_entries(start.x, LARGEST)
        largest = _LARGEST_HERMITIAN if equation.hermitian else LARGEST
        self._generator: Generator | None = None
        if explicit is not None and explicit.dim <= largest:
            self._generator = explicit.kept(
                Generator, None, lambda: Generator(explicit, rows, start.t), 1
            )
            space.notice(explicit, self._generator.weights)
        self._powers: dict[bool, tuple[float, Powers]] = {}  # by whether time runs forwards
        self._is_worthwhile = False
        self._spent = 0.0  # the nanoseconds that the general driver would have taken so far
        # Gain raises the errors of earlier calls too. So these are the position after the last
        # call, and since time last turned round: the error before any gain, and the time elapsed.
        self._last, self._unamplified, self._elapsed = start, start.error, 0.0

    def _pays(self, generator: Generator, length: float, outputs: int, columns: int) -> bool:
        """Return whether the general driver would cost more, with what it has cost so far."""
        operators, phase = generator.equation.operators, generator.norm * length
        products = _PRODUCTS_IN_A_RADIAN * phase + _PRODUCTS_IN_AN_OUTPUT * outputs
        self._spent += _GENERAL + columns * products * (_PRODUCT + _ENTRY * len(operators.row))
        setup, each = powers.cost(operators.dim, phase, outputs * columns)
        if self._equation.hermitian:
            setup = eigenbasis.cost(operators, is_chain=False)
        self._is_worthwhile = setup + each < self._spent
        return self._is_worthwhile

    def legs(self, goal: Goal, at: Position, allowance: float) -> Iterator[Leg] | None:
        if (generator := self._generator) is None:
            return None
        times, last = goal.times, goal.times.item(-1)
        times = times[1:] if times.item(0) == at.t else times[(times - at.t) * (last - at.t) > 0]
        if not (
            self._is_worthwhile or self._pays(generator, abs(last - at.t), len(times), len(at.x))
        ):
            return None
        count = most_frames(self._equation, at.x)
        with np.errstate(over="ignore", invalid="ignore"):
            errors, growth = self._errors(generator, at, last, len(times), -(-len(times) // count))
        if not errors.total <= allowance:
            return None
        return self._legs(generator, times, count, at._replace(growth=at.growth + growth), errors)

    def _errors(
        self, generator: Generator, at: Position, last: float, outputs: int, legs: int
    ) -> tuple[ErrorTerms, float]:
        """Return the error that the way to `last` adds, and the logarithm of its amplification."""
        duration, amplification, inherited = last - at.t, self._norm.over_frobenius, NO_ERROR
        if self._equation.hermitian:
            products = 2 * legs * math.sqrt(generator.equation.dim)
            roundings = _EIGENVALUE_ERROR * generator.norm * abs(duration) + products
        else:
            if (duration > 0) not in self._powers:
                step = duration / outputs
                if outputs == 1 and self._equation.is_restarted:  # One serves for every length.
                    step = math.copysign(1 / (generator.norm or 1), duration)
                mantissa, exponent = math.frexp(step)
                step = math.ldexp(round(mantissa * 2**_STEP_DIGITS), exponent - _STEP_DIGITS)
                self._powers[duration > 0] = step, generator.powers(step)
            roundings = legs * self._powers[duration > 0][1].roundings(abs(duration) / legs)
        gain = 1.0
        if self._equation.growth.may_amplify:
            if at is not self._last or duration * self._elapsed < 0:
                self._unamplified, self._elapsed = at.error, 0.0
            self._elapsed += duration
            gain = self._powers[duration > 0][1].amplification(abs(self._elapsed))
            inherited = ErrorTerms(
                rounding=max(self._unamplified - at.error / gain, 0) / amplification
            )
            self._unamplified += EPS * roundings * amplification
        errors = account(
            truncation=0.0,
            unresolved=0.0,
            roundings=roundings * self._norm.frobenius / self._norm.spectral,
            # Outputs that are nearly evenly spaced are taken to be exactly so.
            latest=max(abs(at.t), abs(last)),
            variation=_EVEN / EPS * generator.norm * (outputs > 1 and not self._equation.hermitian),
            inherited=inherited,
            amplification=amplification * gain,
        )
        return errors, math.log(gain)

    def _legs(
        self, generator: Generator, times: Array, count: int, at: Position, errors: ErrorTerms
    ) -> Iterator[Leg]:
        rows, is_hermitian = generator.rows, self._equation.hermitian
        method = (
            ("eigenbasis", "diagonalisation") if is_hermitian else ("squaring", "dense exponential")
        )
        for first in range(0, len(times), count):
            some, x = times[first : first + count], at.x if rows is None else at.x[:, rows]
            if is_hermitian:
                rates, analysis, synthesis = generator.eigenbasis
                amplitudes = np.exp((some - at.t)[:, None, None] * rates) * (x @ analysis)
                frames = (amplitudes.reshape(-1, x.shape[1]) @ synthesis).reshape(amplitudes.shape)
            else:
                frames = self._by_squares(x, at.t, some)
            if rows is not None:
                reached, frames = frames, np.zeros((len(some), *at.x.shape), complex)
                frames[..., rows] = reached
            work = Work(*method, len(some), len(some))
            self._last = at = at.advanced(some.item(-1), frames[-1], errors, work)
            errors, progress = NO_ERROR, len(some) / (len(times) - first)
            yield Leg(frames, at, ARRIVED if progress == 1 else Pace(progress, 0.0, "accuracy"))

    def _by_squares(self, x: Array, t: float, times: Array) -> Array:
        step, squares = self._powers[times.item(-1) > t]
        if len(times) == 1:
            return squares.at(x, abs(times.item() - t))[None]
        slips = times - t - step * np.arange(1, len(times) + 1)
        if np.abs(slips).max() <= _EVEN * max(abs(t), abs(times.item(-1))):
            return squares.at_steps(x, len(times))
        return squares.at_each(x, np.abs(times - t))
