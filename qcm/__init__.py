"""Time-dependent quantum dynamics with Cayley–Magnus methods."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qcm import readers as _readers  # noqa: F401
from qcm.alerts import AccuracyWarning, DriftWarning, SlowRunWarning
from qcm.coefficients.bspline import BSpline
from qcm.coefficients.expression import Expression
from qcm.coefficients.kicks import Kicks
from qcm.coefficients.parameter import Parameter
from qcm.coefficients.pulses import Cosine, Gaussian, Sech
from qcm.coefficients.tables import Piecewise, Sampled
from qcm.engine.propagate import propagate, propagator
from qcm.engine.result import Result
from qcm.engine.stepper import Propagator
from qcm.loading import load, resume
from qcm.models.general import Hamiltonian, LinearSystem
from qcm.models.lindblad import Lindblad
from qcm.models.particle import Absorber
from qcm.models.rosen_zener import RosenZener
from qcm.models.schrodinger import Schrodinger1D
from qcm.models.schrodinger_nd import SchrodingerND
from qcm.models.tridiagonal import Tridiagonal
from qcm.schemes.quadrature import Quadrature
from qcm.schemes.scheme import Scheme

if TYPE_CHECKING:
    from qcm.correlations.correlation import correlation
    from qcm.correlations.spectra import spectrum
    from qcm.jumps.result import TrajectoryResult
    from qcm.jumps.run import trajectories
    from qcm.stationary.steady import SteadyStateResult, steady_state
    from qcm.studies.floquet import FloquetResult, floquet
    from qcm.studies.gradient import gradient
    from qcm.studies.objectives import Average, Expectation, Infidelity, Objective, Penalty
    from qcm.studies.optimize import optimize
    from qcm.studies.optimum import OptimizeResult
    from qcm.studies.sweep import SweepResult, sweep

__version__ = "0.1.0"

__all__ = [
    "Absorber",
    "AccuracyWarning",
    "Average",
    "BSpline",
    "Cosine",
    "DriftWarning",
    "Expectation",
    "Expression",
    "FloquetResult",
    "Gaussian",
    "Hamiltonian",
    "Infidelity",
    "Kicks",
    "Lindblad",
    "LinearSystem",
    "Objective",
    "OptimizeResult",
    "Parameter",
    "Penalty",
    "Piecewise",
    "Propagator",
    "Quadrature",
    "Result",
    "RosenZener",
    "Sampled",
    "Scheme",
    "Schrodinger1D",
    "SchrodingerND",
    "Sech",
    "SlowRunWarning",
    "SteadyStateResult",
    "SweepResult",
    "TrajectoryResult",
    "Tridiagonal",
    "correlation",
    "floquet",
    "gradient",
    "load",
    "optimize",
    "propagate",
    "propagator",
    "resume",
    "spectrum",
    "steady_state",
    "sweep",
    "trajectories",
]

# The studies are imported on first use, since a single run needs none of them.
_STUDIES = {
    "correlations.correlation": ("correlation",),
    "correlations.spectra": ("spectrum",),
    "jumps.result": ("TrajectoryResult",),
    "jumps.run": ("trajectories",),
    "stationary.steady": ("SteadyStateResult", "steady_state"),
    "studies.floquet": ("FloquetResult", "floquet"),
    "studies.gradient": ("gradient",),
    "studies.objectives": ("Average", "Expectation", "Infidelity", "Objective", "Penalty"),
    "studies.optimize": ("optimize",),
    "studies.optimum": ("OptimizeResult",),
    "studies.sweep": ("SweepResult", "sweep"),
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # A type checker would accept every misspelt name.

    def __getattr__(name: str) -> Any:
        for module, names in _STUDIES.items():
            if name in names:
                return getattr(import_module(f"qcm.{module}"), name)
        raise AttributeError(f"module 'qcm' has no attribute {name!r}")
