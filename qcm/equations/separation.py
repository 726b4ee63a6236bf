"""A system whose H is a function of time, rewritten on one span as matrices times coefficients."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.base import Slope, Traits
from qcm.coefficients.panels import TO_CHEBYSHEV, Signals, evaluate, sample_times
from qcm.coefficients.scan import Scan
from qcm.equations.equation import Equation
from qcm.equations.expansion import Expansion
from qcm.equations.terms import ONE, Term

_FIT = 2  # in the expansion's units: the entries' rounding makes the coordinates this rough
_LEBESGUE = 4  # Interpolation on a panel magnifies the errors of its samples by less than this.


class _BasisChangedError(Exception):
    """The scan must start again. It costs no new samples."""


class _Interpolant:
    """A coefficient that is a polynomial on each panel of a scan."""

    def __init__(self, domains: Array, series: Array, traits: Traits) -> None:
        self._domains, self._series, self._its_traits = domains, series, traits

    def _values(self, t: Array) -> Array:
        return evaluate(self._domains, self._series, t)

    def _slopes(self, t: Array) -> Iterator[Slope]:
        return iter(())

    def _bandwidth(self, t: Array) -> float:
        return 0.0

    def _traits(self) -> Traits:
        return self._its_traits


def separate(
    system: Equation, threshold: float, known: Array, scan: Callable[[Signals], Scan]
) -> tuple[Equation, Scan, float]:
    """The new system, the scan of its new coefficients, and a bound on its distance from H.

    `known` are the breaks that the scan starts from.
    Raises `TooManyTermsError` if H does not separate on the span that `scan` covers.
    """
    expansion = Expansion(system.varying, system.levels, threshold / abs(system.factor))
    scale, seen = threshold / _FIT, list[int]()

    def signals(t: Array) -> Array:
        coordinates = expansion.coordinates(t)
        seen.append(expansion.version)
        if seen[0] != seen[-1]:
            raise _BasisChangedError
        return scale * coordinates if len(coordinates) else np.zeros((1, len(t)))

    while True:
        try:
            scanned = scan(signals)
            break
        except _BasisChangedError:
            seen.clear()

    start, end, _, values = scanned.panels
    series = (values - values[:, :, :1]) @ TO_CHEBYSHEV * ~scanned.is_flat[:, None, None]
    series[:, :, 0] += values[:, :, 0]
    domains = np.vstack([start, sample_times(start, end, scanned.grain)[:, [0, -1]].T])
    found = start[start.searchsorted(scanned.breaks).clip(max=len(start) - 1)]
    traits = Traits(real=True, jumps=np.append(known, found), peaks=start)
    label, (origin, *basis) = ", ".join(term.label for term in system.varying), expansion.matrices()
    terms: list[Any] = [Term(label, origin, ONE)]
    for k, matrix in enumerate(basis):
        weight: Any = _Interpolant(domains, series[:, k].copy(), traits)
        terms.append(Term(label, matrix / scale, weight))
    distance = threshold + scanned.threshold * len(basis) ** 0.5
    # The expansion need not be Hermitian to better than its own error, even if H is exactly so.
    slack = _LEBESGUE * abs(system.factor) * expansion.error
    return system.with_terms(terms, slack), scanned, distance
