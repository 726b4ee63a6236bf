"""The spaces that states live in: kets, real frames, operators and density matrices.

The equation says how a state moves. Its space says what the state is: in which norm its errors add
up, which quantity it should keep, and how an expectation value is read off it. Within the engine a
state is a complex array (columns, dim), and a stack of states is called *frames*.
"""

import copy
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array, SparseArray
from qcm.equations.density import hermitian_parts
from qcm.equations.drift import Drift, FormDrift, TraceDrift
from qcm.equations.equation import Equation
from qcm.equations.expectations import Brackets, Observable, brackets_of, traces_of
from qcm.linalg.matrices.norms import frobenius, spectral
from qcm.linalg.matrices.operators import Operators

Basis = Callable[[Array], Array]  # a change of basis along the last axis, which is its own inverse
# (first, last) → batches of times at which the coefficients show all their features.
Looks = Callable[[float, float], Iterable[Array]]

_COMPLEX = 1e-7  # of the state: a smaller imaginary part may be what is left of terms that cancel


class ErrorNorm(NamedTuple):
    """Measures an error relative to the first state, whose two norms are kept here."""

    frobenius: float
    spectral: float
    starts: Array | None = None  # of the rows, if each column is a flattened matrix

    @property
    def over_frobenius(self) -> float:
        """The most that an error can be in this norm, if it is 1 in the Frobenius norm."""
        return 1.0 if self.starts is None else math.sqrt(len(self.starts))

    def relative(self, x: Array) -> float:
        # A Lindblad flow contracts the trace norm, which the sum of the rows' norms bounds.
        if self.starts is not None:
            parts = np.ascontiguousarray(x).view(float)
            sums = np.sqrt(np.add.reduceat(parts * parts, 2 * self.starts, axis=1)).sum(axis=1)
            return math.sqrt(sums @ sums) / self.spectral
        size = float(frobenius(x)) / self.frobenius
        return size if len(x) == 1 else max(size, float(spectral(x)) / self.spectral)


class Kets:
    """Column vectors, which keep x*Jx if there is no loss. J is `form`, or I if that is None.

    The other spaces are described by how they differ from this one.
    """

    is_mixed = False  # whether the user sees one density matrix, rather than columns
    is_real = False  # whether the user sees real numbers
    starts: Array | None = None  # as in `ErrorNorm`
    dropped = 0.0  # the norm of the largest part of a state that `as_seen` has had to leave out

    def __init__(self, form: SparseArray | None = None, basis: Basis | None = None) -> None:
        self._form, self._basis = form, basis

    def error_norm(self, x: Array) -> ErrorNorm:
        """Return the norm for a run that starts from x."""
        size = math.sqrt(np.vdot(x, x).real) or 1.0
        return ErrorNorm(size, size if len(x) == 1 else float(spectral(x)) or 1.0, self.starts)

    def on_rows(self, rows: Array) -> "Kets":
        """Return the space as a driver sees it, if its states have only these rows."""
        return self

    def drift_from(self, x: Array, norm: ErrorNorm) -> Drift:
        return FormDrift(x, self._form, norm.spectral)

    def expectation(self, operator: Observable, hermitian: bool = False) -> Brackets:
        """Return the function from frames to the operator's values, of shape (n, columns)."""
        return brackets_of(operator, hermitian)

    def to_equation(self, frames: Array) -> Array:
        """Take frames from the user's basis to that of the equation."""
        return self._basis(frames) if self._basis else frames

    def to_user(self, frames: Array) -> Array:
        return self.to_equation(frames)

    def from_rows(self, frames: Array, rows: Array, dim: int) -> Array:
        """Apply `to_user` to frames that have only these rising rows of `dim`."""
        return self.to_user(widened(frames, rows, dim))

    def as_seen(self, frames: Array, t: float) -> Array:
        """Return frames, from before the time t, as the kind of numbers that the user gets."""
        return frames

    def admit(self, equation: Equation, first: float, last: float, looks: Looks) -> None:
        """Prepare for a run between two times, or refuse it."""

    def notice(self, equation: Equation, weights: Array) -> None:
        """See the weights at which steps are about to be taken."""

    def notice_function(self, samples: Operators) -> None:
        """See the samples of F likewise."""


class RealFrames(Kets):
    """Real vectors under a real A. Steps use complex maps, whose imaginary part is only error.

    One of these serves one run, since it must remember whether A has been real.
    """

    def __init__(self, form: SparseArray | None) -> None:
        super().__init__(form)
        self.is_real = self._has_been_real = True

    def admit(self, equation: Equation, first: float, last: float, looks: Looks) -> None:
        """The result becomes complex if A is seen to be so in advance."""
        if self.is_real and (len(equation.complex_in_a) or equation.varying):
            self.is_real = all(map(equation.is_real, looks(first, last)))

    def notice(self, equation: Equation, weights: Array) -> None:
        self._has_been_real = self._has_been_real and not weights[equation.complex_in_a].any()

    def notice_function(self, samples: Operators) -> None:
        self._has_been_real = self._has_been_real and not samples.value.real.any()

    def as_seen(self, frames: Array, t: float) -> Array:
        if not self.is_real:
            return frames
        if not self._has_been_real:
            imaginary = float(frobenius(frames.imag + 0j).max())
            if imaginary > _COMPLEX * frobenius(frames).max():
                raise ValueError(
                    f"A turns complex before t = {t:.9g}, though it seemed real: "
                    "pass a complex state"
                )
            self.dropped = max(self.dropped, imaginary)
        return frames.real


class OperatorKets(Kets):
    """Operators under a Lindblad equation, each flattened to a column. They keep their trace."""

    def __init__(self, levels: int, basis: Basis | None = None) -> None:
        super().__init__(None, basis)
        self._levels, self.starts = levels, np.arange(0, levels**2, levels)

    def on_rows(self, rows: Array) -> Kets:
        twin = copy.copy(self)
        left = rows // self._levels
        twin.starts = np.concatenate([[True], left[1:] != left[:-1]]).nonzero()[0]
        return twin

    def drift_from(self, x: Array, norm: ErrorNorm) -> Drift:
        return TraceDrift(x, self._levels, norm.spectral)

    def admit(self, equation: Equation, first: float, last: float, looks: Looks) -> None:
        refuse_backward(first, last)


class DensityMatrices(OperatorKets):
    """One Hermitian matrix, flattened in C order."""

    is_mixed = True

    def expectation(self, operator: Observable, hermitian: bool = False) -> Brackets:
        return traces_of(operator)

    def to_user(self, frames: Array) -> Array:
        """The true ρ is Hermitian, so taking the Hermitian part removes nothing but error."""
        square = frames.reshape(-1, self._levels, self._levels)
        return hermitian_parts(square).reshape(frames.shape)

    def from_rows(self, frames: Array, rows: Array, dim: int) -> Array:
        """The Hermitian part costs much less before the zeros are filled in."""
        left, right = np.divmod(rows, self._levels)
        transposed = right * self._levels + left
        if np.count_nonzero(rows[mirror := transposed.argsort()] != transposed):
            return super().from_rows(frames, rows, dim)
        return widened((frames.take(mirror, axis=-1).conj() + frames) * 0.5, rows, dim)


def widened(frames: Array, rows: Array, dim: int) -> Array:
    """Return frames that have only some rows, with zeros in all the others."""
    whole = np.zeros((*frames.shape[:-1], dim), complex)
    whole[..., rows] = frames
    return whole


def refuse_backward(first: float, last: float) -> None:
    if last < first:
        raise ValueError(
            "times: a master equation runs only forwards, since backwards it amplifies every "
            f"error and ρ does not stay positive; got t = {last:.15g} after {first:.15g}"
        )
