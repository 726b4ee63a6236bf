"""The many-level Rosen–Zener model of Blanes, Casas and Iserles."""

from typing import Any

import numpy as np
from pydantic import Field, model_validator
from scipy import sparse

from qcm.alerts import warn
from qcm.arrays import Array, require_memory
from qcm.coefficients.base import AnyCoefficient
from qcm.coefficients.fields import Positive, Real, Whole
from qcm.coefficients.pulses import Cosine, Sech
from qcm.equations.operands import Dims, as_operator
from qcm.equations.system import System
from qcm.equations.terms import Term, Varying
from qcm.linalg.transforms.sines import sine_transform
from qcm.models.base import QuantumModel


class RosenZener(QuantumModel):
    """H(t) = f1(t)·σ₃⊗I + f2(t)·σ₁⊗R on two bands of k levels, in that basis order. ħ = 1.

    This is the many-level test problem of Blanes, Casas and Iserles. The two-level model of the
    textbooks is `RosenZener(coupling=[[1]], f1=detuning/2, f2=Sech(rabi/2, 0, width))`.

    Args:
        k: the size of R.
        v0, omega, width: f1 = v0·cos(omega·t)/cosh(t/width), f2 = −v0·sin(omega·t)/cosh(t/width).
        f1, f2: real coefficients that replace those pulses.
        coupling: a Hermitian k × k matrix that replaces R = tridiag(1, 0, 1).
    """

    k: Whole = Field(default=50, ge=1)
    v0: Real = 10.0
    omega: Real = 5.0
    width: Positive = 1.0
    f1: AnyCoefficient | None = None
    f2: AnyCoefficient | None = None
    coupling: Any = None

    @model_validator(mode="before")
    @classmethod
    def _read_coupling(cls, fields: dict[str, Any]) -> dict[str, Any]:
        if fields.get("coupling") is None:
            return fields
        coupling = as_operator(fields["coupling"], "coupling")
        return {"k": coupling.shape[0], **fields, "coupling": coupling}

    @property
    def dim(self) -> int:
        """The number of components of a state, 2k."""
        return 2 * self.k

    @property
    def dims(self) -> Dims:
        """The sizes of the tensor factors, (2, k)."""
        return 2, self.k

    def _check(self) -> None:
        require_memory(800.0 * self.k, f"a model with k = {self.k}", "choose a smaller k")
        if self.coupling is not None and self.coupling.shape[0] != self.k:
            raise ValueError(
                f"coupling: expected shape {(self.k, self.k)} for k = {self.k}, "
                f"got {self.coupling.shape}"
            )
        if self.coupling is None and self.k == 1:
            warn(
                "with k = 1 the coupling R = tridiag(1, 0, 1) is zero, so nothing drives a "
                "transition; pass coupling=[[1]] for the two-level Rosen–Zener model",
                UserWarning,
            )

    def _terms_with(self, coupling: Any) -> list[Term | Varying]:
        envelope = Sech(self.v0, 0, self.width)
        f1 = self.f1 or envelope * Cosine(1, self.omega)
        f2 = self.f2 or envelope * Cosine(1, self.omega, np.pi / 2)
        detuning = sparse.diags_array(np.repeat([1.0, -1.0], self.k), format="csr")
        mixing = sparse.block_array([[None, coupling], [coupling, None]], format="csr")
        return [Term("the f1 term", detuning, f1), Term("the f2 term", mixing, f2)]

    def _terms(self) -> list[Term | Varying]:
        if self.coupling is not None:
            return self._terms_with(self.coupling)
        return self._terms_with(sparse.eye_array(self.k, k=1) + sparse.eye_array(self.k, k=-1))

    def _lower(self) -> System:
        if self.coupling is not None:
            return System(self._terms(), self.dim)
        # Sine waves diagonalise the standard R, and leave k two-level systems.
        levels = 2 * np.cos(np.pi * np.arange(1, self.k + 1) / (self.k + 1))
        return System(self._terms_with(sparse.diags_array(levels)), self.dim, basis=_sine_waves)


def _sine_waves(states: Array) -> Array:
    """The sine transform of each band, along the last axis."""
    return sine_transform(states.reshape(-1, states.shape[-1] // 2)).reshape(states.shape)
