"""A power series in t under dense Hermitian matrices: its steps, its cost and its error.

The general driver analyses dense matrices by products of whole matrices, which take longer than a
short run does. This series needs only products with the state, and bounds its own error, so it is
no candidate of that driver. Its work goes with ‖H‖, so it declines long or stiff runs.
"""

from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.polynomials import Fits, fit_in_steps
from qcm.equations.equation import Equation
from qcm.linalg.series.dense_in_time import RADIANS, StackedMembers, Summed, step_cost

# Nanoseconds: the general driver's for each call, and for its analysis over dim³; and for one leg.
_CALL, _ANALYSIS, _LEG = 2e6, 3.0, 5e8
_BANDWIDTHS = 2.0  # a step times the bandwidth, at which a polynomial fits a wave to rounding


class Taken(NamedTuple):
    summed: Summed
    fits: Fits
    misfit: float  # the error from taking the weights to be polynomials
    variation: float  # of H, summed over the steps


class SeriesInTime:
    """It serves one run, whose calls together may cost what the general driver would."""

    def __init__(self, equation: Equation) -> None:
        self._equation, self._credit = equation, _ANALYSIS * equation.dim**3

    @staticmethod
    def may_serve(equation: Equation) -> bool:
        is_known = not (equation.varying or equation.traits.opaque or equation.variations)
        return is_known and equation.hermitian and equation.operators.is_dense

    def take(
        self,
        x: Array,
        knots: Array,
        outputs: Array,
        bandwidth: Array,
        max_step: float,
        allowance: float,
    ) -> Taken | None:
        """Go from the first knot to the last, or return None. The weights are smooth in between."""
        equation, self._credit = self._equation, min(self._credit + _CALL, _LEG)
        if (cost := step_cost(equation.operators, len(x))) > self._credit:
            return None
        members = StackedMembers.of(equation.operators)
        limits = members.radii / RADIANS, 2 * members.bounds / allowance, self._credit / cost
        longest = np.minimum(_BANDWIDTHS / bandwidth.clip(1e-300), max_step)
        if (fits := fit_in_steps(equation.weights, knots, longest, *limits)) is None:
            return None
        self._credit -= cost * len(fits.powers)
        variation = float(members.norms @ np.ptp(fits.values, axis=2).sum(axis=1))
        summed = members.run(x, fits.edges, fits.powers, outputs)
        return Taken(summed, fits, float(members.bounds @ fits.misfits), variation)
