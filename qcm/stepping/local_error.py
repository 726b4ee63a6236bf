"""The terms of the error that one window adds, and what they are estimated from.

docs/error-model.md derives them; `truncation`, `unresolved` and `rounding` compute them.
"""

from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.linalg.matrices.norms import frobenius, spectral
from qcm.methods.product import Method
from qcm.stepping.flow import Snapshot
from qcm.stepping.mesh import Window

NEGLIGIBLE = 1e-2  # of a window's share: a term this small is not measured more closely


class Scale(NamedTuple):
    """The norms of the first state, which errors are relative to."""

    frobenius: float
    spectral: float
    levels: int = 0  # if the states are density matrices

    @classmethod
    def of(cls, x: Array) -> "Scale":
        size = float(frobenius(x)) or 1.0
        return cls(size, size if len(x) == 1 else float(spectral(x)) or 1.0)

    def relative(self, x: Array) -> float:
        if self.levels:  # A Lindblad flow contracts the trace norm, which the rows' norms bound.
            rows = frobenius(x.reshape(len(x), self.levels, 1, self.levels))
            return float(np.linalg.norm(rows.sum(axis=1))) / self.spectral
        size = float(frobenius(x)) / self.frobenius
        return size if len(x) == 1 else max(size, float(spectral(x)) / self.spectral)


class LocalError(NamedTuple):
    truncation: float
    unresolved: float = 0.0
    arithmetic: float = 0.0  # from rounding the numbers
    clock: float = 0.0  # from rounding the times
    noise: float = 0.0  # of the coefficients, which the section has paid for

    @property
    def rounding(self) -> float:
        return self.arithmetic + self.clock


class Setting(NamedTuple):
    """A window as it was taken."""

    method: Method
    window: Window
    snapshot: Snapshot  # H where it is widest
    signals: Array  # (terms, steps): the size of each term of H
    start: Array  # the state
    scale: Scale
    share: float  # about the error that would be accepted

    @property
    def duration(self) -> float:
        return abs(self.window.steps.last - self.window.steps.first)

    @property
    def slopes(self) -> Array:
        """(terms, pairs): h·‖Ḣⱼ‖, from the two steps of each pair, which holds no jump."""
        return np.abs(self.signals[:, 1::2] - self.signals[:, :-1:2])

    @property
    def energy(self) -> float:
        """What the steps subtract from H, and restore exactly."""
        family, weights = self.snapshot
        return float(weights @ family.energies(self.start, self.method.response.rational))
