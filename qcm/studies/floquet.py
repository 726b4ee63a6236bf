"""Floquet modes and quasienergies.

If H has the period T, the modes are the eigenvectors of the propagator over one period, and its
eigenvalues are exp(−iεT/ħ) for the quasienergies ε.
"""

from typing import Any

import numpy as np

from qcm.arrays import EPS, Array, real_number, require_memory
from qcm.engine.propagate import propagate
from qcm.engine.summary import Summarised
from qcm.equations.system import System
from qcm.equations.terms import Term, Varying
from qcm.models.base import QuantumModel
from qcm.models.general import as_model
from qcm.stepping.options import Options
from qcm.stepping.periodicity import check_first_periods

# A mode's phase makes its first entry of at least this part of the largest real and positive. The
# largest itself would not do, since rounding decides between equal entries.
_LEADING = 0.5


class FloquetResult(Summarised):
    """The outputs of `floquet`.

    Attributes:
        quasienergies: rising, in (−πħ/T, πħ/T].
        modes: orthonormal columns at t0, one for each quasienergy.
        propagator: U(t0 + T, t0), of shape (dim, dim).
        error_estimate: of the propagator, in the 2-norm; None with `dt`. That of a quasienergy is
            at most ħ/T times as much.
    """

    def __init__(
        self, quasienergies: Array, modes: Array, propagator: Array, error_estimate: float | None
    ) -> None:
        self.quasienergies, self.modes = quasienergies, modes
        self.propagator, self.error_estimate = propagator, error_estimate

    def __repr__(self) -> str:
        levels = np.array2string(self.quasienergies, precision=6, threshold=8)
        return f"<FloquetResult: quasienergies {levels}>"


def floquet(model: Any, period: float, t0: float = 0, **options: Any) -> FloquetResult:
    """Diagonalise the propagator over one period of a Hermitian H.

    Args:
        model: a model, a QobjEvo, or a list of terms.
        period: T. Each term must repeat after it, as far as its table reaches.
        t0: the time of the modes.
        options: as for `propagate`: method, tol, dt, max_step, breakpoints, resolution, quadrature,
            drift_limit, archive, overwrite and progress.
    """
    from scipy.linalg import schur

    model, t0 = as_model(model), real_number(t0, "t0")
    if not isinstance(model, QuantumModel) or not model._system.hermitian:
        raise ValueError(
            "floquet needs a Hermitian H, or its modes would not be orthogonal; for the "
            "multipliers of any other model, take the eigenvalues of qcm.propagator"
        )
    output_options = {
        key: options.pop(key) for key in ("archive", "overwrite", "progress") if key in options
    }
    chosen = Options.of(options | {"period": real_number(period, "period")})
    period, system = float(period), model._system
    terms: list[Term | Varying] = [*system.moving, *system.varying]
    for term in terms:  # Each is checked alone, since one term's table may end before another's.
        alone = System([term], system.dim, factor=system.factor, conserved=False)
        check_first_periods(alone, t0, chosen)
    require_memory(200.0 * model.dim**2, f"the modes of dimension {model.dim}", "use fewer levels")

    identity = model._identity()
    run = propagate(model, identity, [t0, t0 + period], store="final", **options, **output_options)
    free = np.flatnonzero(identity.diagonal())  # Grid points in an infinite wall have no modes.
    # The Schur form of a unitary matrix is diagonal, and its basis is orthonormal even where
    # eigenvalues coincide, which that of `eig` is not.
    triangle, basis = schur(run.final_state[np.ix_(free, free)], "complex")
    angles = -np.angle(triangle.diagonal())
    angles[angles <= -np.pi * (1 - EPS)] = np.pi
    order, sizes = np.argsort(angles, kind="stable"), np.abs(basis)
    leading = basis[(sizes >= _LEADING * sizes.max(axis=0)).argmax(axis=0), np.arange(len(free))]
    modes = np.zeros((model.dim, len(free)), complex)
    modes[free] = (basis * np.abs(leading) / leading)[:, order]
    quasienergies = angles[order] * model._hbar() / period
    return FloquetResult(quasienergies, modes, run.final_state, run.error_estimate)
