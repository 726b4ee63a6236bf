"""H as a function of time, expanded in a few fixed matrices: F(t) ≈ F₀ + Σ cₖ(t)·Bₖ.

The Bₖ are found from the samples themselves, by Gram–Schmidt with pivoting. Each entry of F is
measured in units of the error allowed in it, so a wall of 1e10 does not drown a weak drive.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from qcm.arrays import EPS, Array, Matrix
from qcm.equations.terms import Varying

_MOST_TERMS = 32  # Beyond this, forming the sum costs more than the solves.
_FEWEST_TERMS = 4  # that are allowed however large F is
_MOST_ENTRIES = 2**23  # in all the Bₖ
_CHUNK = 2**17  # entries sampled at once, which stay in the cache
_FIRST_CHUNK = 64  # times: enough to show an F that will not separate
_ROUNDING = 16 * EPS  # of an entry that takes a few operations


class TooManyTermsError(Exception):
    """F does not separate on this span, though it may on a shorter one."""


class Expansion:
    """Of the sum of `terms`, to about `accuracy` in the 2-norm."""

    def __init__(self, terms: Sequence[Varying], dim: int, accuracy: float) -> None:
        self._terms, self._dim, self._accuracy = terms, dim, accuracy
        self._places = np.zeros(0, np.intp)  # row·dim + column of each entry seen
        self._origin: Array | None = None  # F₀; like all rows of entries, as real numbers
        self._parts = 1 if all(term.diagonal for term in terms) else 2  # of a number
        self._unit, self._basis = np.zeros(0), np.zeros((0, 0))
        self._known: dict[bytes, Array] = {}  # the coordinates of each chunk of times
        self.version = 0  # counts the changes of basis

    def coordinates(self, t: Array) -> Array:
        """(terms, times): the cₖ. An error of 1 in them is one of about `accuracy` in F."""
        chunks, start = [], 0
        while start < len(t):
            room = max(_CHUNK // max(len(self._unit), self._dim), 1)
            chunks.append(t[start : start + (room if start else min(room, _FIRST_CHUNK))])
            if (key := chunks[-1].tobytes()) not in self._known:
                self._known[key] = self._project(self._sample(chunks[-1]))
            start += len(chunks[-1])
        out, start = np.zeros((len(self._basis), len(t))), 0
        for chunk in chunks:
            known = self._known[chunk.tobytes()]
            out[: known.shape[1], start : start + len(chunk)] = known.T
            start += len(chunk)
        return out

    @property
    def error(self) -> float:
        """A bound on the Frobenius norm of what the expansion leaves of any sample of F."""
        return float(np.linalg.norm(self._unit))

    def matrices(self) -> list[Matrix]:
        """F₀ and the Bₖ."""
        assert self._origin is not None
        rows = np.ascontiguousarray(np.vstack([self._origin, self._basis * self._unit]))
        row, col = np.divmod(self._places, self._dim)
        pointers, shape = row.searchsorted(np.arange(self._dim + 1)), (self._dim, self._dim)
        entries = rows if self._parts == 1 else rows.view(complex)
        matrices = [sparse.csr_array((data, col, pointers), shape, copy=True) for data in entries]
        for matrix in matrices:
            matrix.eliminate_zeros()
        return matrices

    def _sample(self, t: Array) -> Array:
        """(times, entries)."""
        samples = [term.entries(t, self._dim) for term in self._terms]
        for places, _ in samples:
            if not np.array_equal(places, self._places):
                self._widen(np.union1d(self._places, places))
        if len(samples) == 1 and len(samples[0][0]) == len(self._places):
            total = np.ascontiguousarray(samples[0][1], float if self._parts == 1 else complex)
        else:
            total = np.zeros((len(t), len(self._places)), float if self._parts == 1 else complex)
            for places, values in samples:
                total[:, self._places.searchsorted(places)] += values
        return total.view(float)

    def _widen(self, places: Array) -> None:
        """Make room for entries that were zero until now."""
        old = (
            self._parts * places.searchsorted(self._places)[:, None] + range(self._parts)
        ).ravel()
        in_a_row = np.bincount(places // self._dim).max(initial=1)
        unit = np.full(self._parts * len(places), self._accuracy / in_a_row)
        rows = np.zeros((len(self._basis) + 1, len(unit)))
        unit[old], rows[1:, old] = self._unit, self._basis
        if self._origin is not None:
            rows[0, old] = self._origin
            self._origin = rows[0]
        self._places, self._unit, self._basis = places, unit, rows[1:]

    def _allow_for_rounding(self, samples: Array) -> None:
        """Coarsen the units of entries that are too large to be known so well."""
        sizes = np.maximum(samples.max(axis=0), -samples.min(axis=0))
        rounding = _ROUNDING * sizes.reshape(-1, self._parts).sum(axis=1).repeat(self._parts)
        if (rounding <= self._unit).all():
            return
        unit = np.maximum(self._unit, 2 * rounding)  # With room, so that this stays rare.
        if len(self._basis):
            basis, change = np.linalg.qr((self._basis * (self._unit / unit)).T)
            self._known = {k: c @ change.T[: c.shape[1]] for k, c in self._known.items()}
            self._basis, self.version = basis.T, self.version + 1
        self._unit = unit

    def _project(self, samples: Array) -> Array:
        """The coordinates (times, terms), after adding to the basis what it lacks."""
        if self._origin is None:
            self._origin = samples[0].copy()
        self._allow_for_rounding(samples)
        rest = samples - self._origin
        rest /= self._unit
        found = rest @ self._basis.T
        rest -= found @ self._basis
        most = min(max(_MOST_ENTRIES // max(len(self._unit), 1), _FEWEST_TERMS), _MOST_TERMS)
        while max(rest.max(initial=0), -rest.min(initial=0)) > 1:
            if len(self._basis) == most:
                raise TooManyTermsError
            new = rest[np.vecdot(rest, rest).argmax()]
            new = new - (self._basis @ new) @ self._basis  # Twice is enough.
            self._basis, self.version = (
                np.vstack([self._basis, new / np.linalg.norm(new)]),
                self.version + 1,
            )
            # Projecting on the whole basis again also removes what rounding left of the rest.
            more = rest @ self._basis.T
            rest -= more @ self._basis
            more[:, :-1] += found
            found = more
        return found
