"""How much harder the rest of a run is than its present, from a few looks ahead."""

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.panels import grain_of, misfit, sample, sample_times
from qcm.equations.equation import Equation
from qcm.stepping.times import spread_over

_LOOKS = 32
_SHRINK = 4  # a panel that does not fit, until it does
_STEPS_IN_A_PANEL = 3
_TIED = 0.1, 30  # A step with h‖H‖ between these follows ‖H‖.


def hardening(
    equation: Equation, t: float, last: float, step: float, threshold: float, follows_norm: bool
) -> float:
    """Return the mean work in a unit of time from t to `last`, over the present work.

    The work `follows_norm` if it goes with ‖H‖ however long the step is, as that of a series does.
    """
    if equation.varying:  # Looking would cost as much as the steps.
        return 1.0
    if equation.slack:  # Its polynomials fit a function on one section, and diverge beyond it.
        return 1.0
    times, grain = spread_over(t, last, _LOOKS + 2)[:-1], grain_of(t, last)
    width, rough = np.full(len(times), (last - t) / (4 * _LOOKS)), np.ones(len(times), bool)
    sizes: Array | None = None
    while rough.any():
        start, end = np.sort([times[rough], (times + width)[rough]], axis=0)
        values = sample(equation.signals, sample_times(start, end, grain))
        if sizes is None:  # A constant H costs nothing, however large.
            sizes = np.abs(values[:, :, 0]).sum(axis=1) * np.ptp(values, axis=2).any(axis=1)
        error = misfit(values, end - start, grain, threshold).max(axis=1)
        rough[rough] = (error > threshold) & (end - start > _SHRINK**2 * grain)
        width[rough] /= _SHRINK
    rates = _STEPS_IN_A_PANEL / (_SHRINK * np.abs(width))
    if sizes is not None and _TIED[0] < step * sizes[0] < (np.inf if follows_norm else _TIED[1]):
        rates = np.maximum(rates, sizes / (step * sizes[0]))
    # One look may have met a lone pulse, but two neighbours speak for the time between them.
    return max(step * float(np.minimum(rates[1:], rates[:-1]).mean()), 1.0)
