"""The search for a negative rate, for the callers that cannot take one."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from qcm.equations.dissipators import Jump
from qcm.equations.system import System
from qcm.models.lindblad import Lindblad
from qcm.stepping.options import DEFAULT_TOL, Options
from qcm.stepping.sections import Sections

_ROUNDING = 1e-12  # of its largest value: a rate that touches zero may come out so far below it


def negative_rate(model: Lindblad, first: float, last: float, options: Options) -> str | None:
    """Return words that say which rate is negative between two times and when; None if none is."""
    options = replace(options, tol=options.tol or DEFAULT_TOL, dt=None, period=None)
    for jump in model._jumps():
        if jump.may_be_negative and (found := _negative_value(jump, first, last, options)):
            return found
    return None


def _negative_value(jump: Jump, first: float, last: float, options: Options) -> str | None:
    """Scan the rate as a run would, which finds its narrow pulses too."""
    assert jump.rate is not None
    alone = System([jump.rate._replace(matrix=sparse.csr_array([[1.0]]))], 1, conserved=False)
    if not alone.operators.count:  # The rate is the number zero.
        return None
    ends = np.array([first, last])
    sections, t = Sections(alone.traced(first, last), ends, options, last - first), first
    while t != last:
        section = sections.starting_at(t)
        signals = range(len(section.scan.low))
        times = np.concatenate([section.scan.extremes(signal) for signal in signals])
        values = jump.rates(times)
        if values.min() < -_ROUNDING * values.max():
            return f"{jump.rate.label} is {values.min():.3g} at t = {times[values.argmin()]:.9g}"
        t = section.mesh.last
    return None
