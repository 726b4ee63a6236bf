"""`spectrum`: the Fourier transform of a correlation in the steady state.

With x = bρ − ⟨b⟩ρ, the spectrum is S(ω) = 2 Re tr(az), where (iω − ℒ)z = x. An error r in that
equation changes S by 2 Re(yᵀr), where y solves the transposed equation for a. So a rough y comes
first. Its norm is large on a narrow line, and says how small each residual must be, how well ρ must
be known, and how much rounding matters.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import sparse

from qcm.alerts import AccuracyWarning, warn
from qcm.arrays import EPS, Array, vector
from qcm.correlations.operands import read_operator
from qcm.correlations.shifted import ShiftedSystems
from qcm.correlations.source import Source
from qcm.engine.progress import Progress
from qcm.models.general import as_model
from qcm.models.lindblad import Lindblad
from qcm.stationary.liouvillian import Liouvillian, of_model, require_stable, time_dependent_term
from qcm.stationary.solver import NotUniqueError, Watcher
from qcm.stationary.steady import open_model
from qcm.stepping.options import DEFAULT_TOL, Options

_ROUGH = 1e-4  # the relative residual of y. A line with less weight in a may go unnoticed in ‖y‖.
_SHARE = 0.25  # of the allowed error, for the residual and again for the error of ρ
_FIRST_STATE_TOL = 1e-4  # of tol, which is enough unless the light is weak or a line is narrow
_FIRST_PART = 0.35  # of the work, which goes into y
_CAUSES = (
    "the iteration does not converge for so large a model with such narrow lines",
    "rounding, magnified by a narrow line, allows no better",
    "the steady state is not known well enough for so weak a signal or so narrow a line",
)


class Spectrum(NamedTuple):
    values: Array
    error: float  # the largest estimate among the frequencies
    cause: str  # of most of that error


def spectrum(
    model: Any,
    omegas: Any,
    a: Any,
    b: Any,
    *,
    tol: float = DEFAULT_TOL,
    progress: bool | None = None,
) -> Array:
    """S(ω) = 2 Re ∫₀^∞ (⟨a(τ)b(0)⟩ − ⟨a⟩⟨b⟩)·exp(−iωτ) dτ, in the steady state.

    Args:
        model: a constant `Lindblad` model with a Hermitian H, and with only one steady state.
        omegas: the angular frequencies, in any order. The result is a real array over them.
        a, b: operators. For the light that a jump L emits, they are L† and L.
        tol: the bound on the error at each frequency, relative to the largest |S| among them.
        progress: as for `propagate`.

    Raises:
        ValueError: for bad input, or if there are several steady states.

    Warns:
        AccuracyWarning: if `tol` is out of reach.
    """
    model, checked_tol = as_model(model), Options(tol=tol).tol
    if isinstance(model, Lindblad) and (label := time_dependent_term(model)):
        raise ValueError(
            f"model: {label} depends on time, or is a function that may, and a spectrum needs a "
            "constant model. Go to a rotating frame, or transform the result of qcm.correlation"
        )
    model = open_model(model, None)
    a, b = read_operator(a, "a", model), read_operator(b, "b", model)
    assert checked_tol is not None
    return checked_spectrum(require_stable(of_model(model)), omegas, a, b, checked_tol, progress)


def checked_spectrum(
    liouvillian: Liouvillian,
    omegas: Any,
    a: sparse.csr_array,
    b: sparse.csr_array,
    tol: float,
    progress: bool | None,
) -> Array:
    """Return the spectrum at any list of frequencies, and give the warning that it earns."""
    distinct, order = np.unique(vector(omegas, "omegas", real=True), return_inverse=True)
    try:
        with Progress(progress, "spectrum") as bar:
            values, error, cause = solve(liouvillian, distinct, a, b, tol, bar.show)
            bar.show(1.0)
    except NotUniqueError as refusal:
        raise ValueError(
            f"model: {refusal.finding}. So the spectrum depends on how the system began. Add the "
            "weak decay that decides it, or transform the result of qcm.correlation from your state"
        ) from None
    if not error <= tol * (peak := float(np.abs(values).max(initial=0))):
        warn(_shortfall(error, peak, tol, cause), AccuracyWarning)
    return values[order]


def _shortfall(error: float, peak: float, tol: float, cause: str) -> str:
    """Word the warning. If the spectrum may be zero, only the absolute error says anything."""
    if peak <= error < math.inf:
        return (
            f"the spectrum cannot be told from zero, since its error may be {error:.1e} and its "
            f"largest value is {peak:.1e}. If it is not zero, then {cause}"
        )
    size = f"{error / peak:.1e} of its largest value" if error < peak else "as large as its values"
    return f"the error of the spectrum may be {size}, above tol = {tol:g}: {cause}"


def solve(
    liouvillian: Liouvillian,
    omegas: Array,
    a: sparse.csr_array,
    b: sparse.csr_array,
    tol: float,
    watch: Watcher,
) -> Spectrum:
    """Return the spectrum at distinct rising frequencies, with an estimate of its error."""

    def waiting(_: float) -> None:
        watch(0.0)

    source = Source(liouvillian, b, _FIRST_STATE_TOL * tol, waiting)
    x, places, trace = source.x, source.places, source.trace
    steady = source.solution.state.ravel()[places] * trace.any()
    row = a.T.toarray().ravel()[places]
    row = row - (row @ steady) * trace
    if not (len(omegas) and x.any() and row.any()):
        return Spectrum(np.zeros(len(omegas)), 0.0, "")

    matrix = liouvillian.matrix(places)
    # A power of two scales the matrix and the frequencies without rounding them.
    unit = 2.0 ** math.frexp(abs(matrix).sum(axis=1).max())[1]
    systems, omegas = ShiftedSystems(matrix / unit, steady, trace), omegas / unit
    rough = np.full(len(omegas), _ROUGH * norm(row))
    y = systems.solve(omegas, row, x, rough, True, lambda done: watch(_FIRST_PART * done))
    sensitivities = np.where(y.residuals <= rough, y.norms, np.inf)

    values, peak = y.values.real, np.inf
    # The rough values may be mostly error. Then the first accurate ones ask for a second pass.
    while (seen := float(np.abs(values).max())) < peak / 2:
        peak = seen
        goals = (_SHARE * tol * peak / y.norms.clip(EPS)).clip(EPS * norm(x), _ROUGH * norm(x))
        source.improve(goals.min())
        x = source.x
        z = systems.solve(
            omegas, x, row, goals, False, lambda done: watch(_FIRST_PART + (1 - _FIRST_PART) * done)
        )
        values = z.values.real

    terms = np.array([z.residuals, z.roundings, np.full(len(omegas), source.error)])
    errors = sensitivities * terms.sum(axis=0)
    worst = int(errors.argmax())
    cause = _CAUSES[terms[:, worst].argmax() if np.isfinite(errors[worst]) else 0]
    return Spectrum(2 * values / unit, 2 * float(errors[worst]) / unit, cause)
