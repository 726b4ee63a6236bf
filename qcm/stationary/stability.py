"""Whether a model with a negative rate relaxes at all.

With rates that are not negative, no mode can grow, so every solution of ℒρ = 0 is a state that the
system can tend to. With a negative rate, the equation still has a solution, but the system may run
away from it. Only the whole spectrum can tell, so larger models are refused.
"""

import numpy as np

from qcm.arrays import Array

MOST_LEVELS = 24  # The work for all the eigenvalues grows as the sixth power of this.
ROUNDING = 1e-12  # of the norm of a matrix: the error of an eigenvalue that is well conditioned


def require_few_levels(finding: str, levels: int, most: int) -> None:
    """`finding` says which rate is negative."""
    if levels > most:
        raise ValueError(
            f"rates: {finding}, so the system may never settle. That can be checked for up to "
            f"{most} levels, and this model has {levels}; use qcm.propagate"
        )


def require_decay(finding: str, liouvillian: Array) -> None:
    growth = np.linalg.eigvals(liouvillian).real.max()
    if growth > ROUNDING * np.linalg.norm(liouvillian, 1):
        raise ValueError(
            f"rates: {finding}, and a mode of ρ grows at the rate {growth:.3g}, so the system has "
            "no steady state to relax to"
        )


def require_contraction(finding: str, period_map: Array, error: float) -> None:
    """`error` is that of the map over one period."""
    factor = np.abs(np.linalg.eigvals(period_map)).max()
    if factor > 1 + 10 * error + ROUNDING * np.linalg.norm(period_map, 1):
        raise ValueError(
            f"rates: {finding}, and a mode of ρ grows by {factor - 1:.3g} of itself in each "
            "period, so the system has no periodic state to relax to"
        )
