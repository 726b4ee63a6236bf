"""Taking apart the piece of a state that lies beyond a wide gap, as in a wall or at r → 0.

Steps subtract the energy of the state that they move. So each piece alone can take long steps,
where the two together would have to follow the gap. The equation is linear, and any split is
exact: a poor one only costs time.
"""

import numpy as np

from qcm.arrays import Array
from qcm.linalg.solves.filters import high_pass
from qcm.methods.evidence import Snapshot
from qcm.stepping.sections import Section

_WIDE_GAP = 1e3  # times the width of the levels below it
_WORTHWHILE = 1e5  # radians that the gap makes in the section
_OFF_RESONANCE = 100  # radians that it makes in the shortest step that the coefficients ask for
_CUTOFF, _ORDER = 10, 10  # in widths of the lower levels: 10⁻¹⁰ of those leaks through
_PASSES = 8  # Each leaves a fifteenth of the far piece behind, or less.


def _least_gap(section: Section) -> float:
    shortest = float(section.scan.longest_steps.min())
    return max(_WORTHWHILE / section.mesh.length, _OFF_RESONANCE / shortest)


def may_have_far_levels(section: Section) -> bool:
    """Look quickly for a gap. A constant H needs no split, since it is diagonalised."""
    if not section.equation.may_have_far_levels:
        return False
    scan = section.scan
    size = 2 * float(np.maximum(scan.high, -scan.low).sum())
    return (
        size * section.mesh.length > _WORTHWHILE
        and size > _least_gap(section)
        and not scan.is_flat.all()
    )


def far_piece(snapshot: Snapshot, section: Section, x: Array) -> Array | None:
    """Return the piece of x beyond the gap, or None if Gershgorin's discs show no such gap."""
    family, weights = snapshot.family, snapshot.weights
    scan, least = section.scan, _least_gap(section)
    matrix = family.operators.matrix(weights)
    diagonal = matrix.diagonal()
    reach = abs(matrix).sum(axis=1) - np.abs(diagonal) + scan.ranges.sum()
    centre = diagonal[np.abs(x).max(axis=0).argmax()].real
    order = np.argsort(distance := np.abs(diagonal.real - centre))
    below = np.maximum.accumulate((distance + reach + np.abs(diagonal.imag))[order])[:-1]
    above = np.minimum.accumulate((distance - reach)[order][::-1])[::-1][1:]
    if not len(gaps := np.flatnonzero(above > np.maximum(_WIDE_GAP * below, least))):
        return None
    # Time's direction keeps the filter's poles clear of any loss.
    cutoff = np.copysign(_CUTOFF * below[gaps[0]], section.mesh.last - section.mesh.first)
    far = np.zeros_like(x)
    for _ in range(_PASSES):
        far += family.filter(x - far, weights / cutoff, centre / cutoff, high_pass(_ORDER))
    return far
