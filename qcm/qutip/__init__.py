"""The bridge to QuTiP. Importing it registers the integrator "qcm" with QuTiP's solvers."""

from qcm.qutip.comparison import Comparison, compare
from qcm.qutip.convert import from_qobj, from_qobjevo, to_qobj, to_qobjevo
from qcm.qutip.correlations import (
    correlation_2op_1t,
    correlation_2op_2t,
    correlation_3op_1t,
    correlation_3op_2t,
    spectrum,
)
from qcm.qutip.integrator import register as _register
from qcm.qutip.master import mesolve
from qcm.qutip.monte_carlo import mcsolve
from qcm.qutip.propagators import propagator
from qcm.qutip.solve import sesolve
from qcm.qutip.steady import steadystate

__all__ = [
    "Comparison",
    "compare",
    "correlation_2op_1t",
    "correlation_2op_2t",
    "correlation_3op_1t",
    "correlation_3op_2t",
    "from_qobj",
    "from_qobjevo",
    "mcsolve",
    "mesolve",
    "propagator",
    "sesolve",
    "spectrum",
    "steadystate",
    "to_qobj",
    "to_qobjevo",
]

_register()
