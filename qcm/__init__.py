"""Time-dependent quantum dynamics with Cayley–Magnus methods."""

from qcm import readers as _readers  # noqa: F401
from qcm.alerts import AccuracyWarning, DriftWarning, SlowRunWarning
from qcm.coefficients.base import Expression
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
from qcm.studies.sweep import SweepResult, sweep

__version__ = "0.1.0"

__all__ = [
    "Absorber",
    "AccuracyWarning",
    "Cosine",
    "DriftWarning",
    "Expression",
    "Gaussian",
    "Hamiltonian",
    "Lindblad",
    "LinearSystem",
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
    "SweepResult",
    "Tridiagonal",
    "load",
    "propagate",
    "propagator",
    "resume",
    "sweep",
]
