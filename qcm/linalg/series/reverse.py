"""The derivatives of exact exponentials, by running their series backwards.

The derivative of exp(−iK) by a weight is no simple product, because dK does not commute with K. But
the series that computes the exponential can be differentiated term by term.

With N = −i·scale·(K − center), the series is Ux = Σ cₙφₙ, where φ₀ = x and φₙ₊₁ = Nφₙ +
behind·φₙ₋₁. For Taylor's series `behind` is 0. For Chebyshev's it is 1, and c₀ and φ₁ are halved.
From the adjoint λ′ after the exponential, Clenshaw's recurrence

    bₙ = cₙλ′ + N†bₙ₊₁ + behind·bₙ₊₂

gives the adjoint U†λ′ before it. Its intermediate vectors give dJ = Σ Re⟨bₙ, dN·φₙ₋₁⟩.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import kernel, routine
from qcm.linalg.kernels.lanes import (
    LANES,
    aligned_zeros,
    conj,
    imag_part,
    load,
    real_part,
    real_sum,
    splat,
    store,
)
from qcm.linalg.matrices.operators import Exponents, Operators, times
from qcm.linalg.products.matrix_free import MatrixFreeOperators
from qcm.linalg.series.expansion import (
    MOST_TERMS,
    ROUNDING,
    Series,
    expand_for_slopes,
    most_terms,
    parts_for,
    series_for,
)
from qcm.linalg.series.segments import Cells, Segments, form, one_round, read

# From this many rows, a dense matrix's products outweigh the overhead of a loop in Python.
_BLAS_FROM = 64


class _Reverse:
    """The recurrences in NumPy, for large dense matrices and for spectral grids."""

    def __init__(self, operators: Operators, wanted: tuple[int, ...]) -> None:
        self._operators, self._some = operators, operators.some(wanted)

    def _series(self, weights: Array, cut: float) -> Series:
        exponents = Exponents(weights, np.zeros(len(weights)), np.zeros(0, np.intp))
        return series_for(self._operators, exponents, cut)

    def run(
        self, starts: Array, adjoint: Array, weights: Array, sources: Array, cut: float
    ) -> tuple[Array, Array]:
        """Return the first adjoint, and the slopes as (exponentials, wanted).

        All arrays run from the last exponential to the first. `starts` are the states before the
        exponentials. The `sources` are added to the adjoint at equal intervals.
        """
        series, slopes = self._series(weights, cut), np.zeros((len(weights), self._some.count))
        for k, x in enumerate(starts):
            c, scale = _coefficients(series, k)
            center, behind = float(series.centers[k]), float(series.hermitian)
            forward = backward = _product(self._operators, weights[k], center)
            if not series.hermitian:
                backward = _product(self._operators.adjoint, weights[k], center)
            terms = np.empty((len(c) - 1, *x.shape), complex)
            terms[0], terms[1] = x, -1j * scale / (1 + behind) * forward(x)
            for n in range(2, len(terms)):
                terms[n] = behind * terms[n - 2] - 1j * scale * forward(terms[n - 1])
            adjoint = series.phases[k].conjugate() * adjoint
            b = np.zeros((len(c) + 1, *x.shape), complex)
            b[-2] = c[-1] * adjoint
            for n in range(len(c) - 2, -1, -1):
                b[n] = c[n] * adjoint + 1j * scale * backward(b[n + 1]) + behind * b[n + 2]
            adjoint = (b[0] + behind * b[2]) / (1 + behind)
            b[1] /= 1 + behind
            slopes[k] = scale * self._some.between(b[1:-1], terms).imag.sum(axis=0)
            if len(sources) and (k + 1) * len(sources) % len(starts) == 0:
                adjoint += sources[k * len(sources) // len(starts)]
        return adjoint, slopes


def _product(operators: Operators, weights: Array, center: float) -> Callable[[Array], Array]:
    """Return the function that multiplies a state by K − center."""
    if isinstance(operators, MatrixFreeOperators):
        return partial(operators.apply, weights, center)
    terms = operators.transposes
    flat = weights @ terms.reshape(len(terms), -1).view(float)  # Real arithmetic serves.
    flat.view(terms.dtype)[:: operators.dim + 1] -= center
    return partial(times, matrix=flat.view(terms.dtype).reshape(terms.shape[1:]))


@kernel
def _coefficients(series: Series, k: int) -> tuple[Array, float]:
    c = np.empty(MOST_TERMS)
    rounds, scale = expand_for_slopes(series, k, c)
    return c[: rounds + 1], scale


class InSegments(_Reverse):
    """The recurrences as a kernel, for sparse matrices in the layout of `Segments`."""

    def __init__(self, operators: Operators, wanted: tuple[int, ...]) -> None:
        super().__init__(operators, wanted)
        self._layouts = [Segments.of(each) for each in (operators, operators.adjoint, self._some)]

    def run(
        self, starts: Array, adjoint: Array, weights: Array, sources: Array, cut: float
    ) -> tuple[Array, Array]:
        return self._run(starts, adjoint, weights, sources, sources[:0], cut)

    def each(self, states: Array, adjoints: Array, weights: Array) -> Array:
        """Return the slopes of unitary exponentials that are not consecutive.

        `states` and `adjoints` hold the frames just before each exponential.
        """
        if (parts := parts_for(self._operators, weights)) == 1:
            return self._run(states, adjoints[0], weights, states[:0], adjoints, ROUNDING)[1]
        both, once, slopes = np.concatenate([states, adjoints], axis=1), np.ones(1, np.intp), []
        for _ in range(parts):
            states, adjoints = np.split(both, 2, axis=1)
            slopes.append(self.each(states, adjoints, weights / parts))
            exponents = (Exponents(row[None] / parts, np.zeros(1), once) for row in weights)
            both = np.array(
                [self._layouts[0].run(*p, ROUNDING)[0] for p in zip(both, exponents, strict=True)]
            )
        return np.mean(slopes, axis=0)

    def _run(
        self,
        starts: Array,
        adjoint: Array,
        weights: Array,
        sources: Array,
        given: Array,
        cut: float,
    ) -> tuple[Array, Array]:
        series, slopes = self._series(weights, cut), np.zeros((len(weights), self._some.count + 1))
        length = self._layouts[0].length
        work = aligned_zeros((most_terms(series) + 4) * length).reshape(-1, length)
        weights = np.concatenate([weights, -series.centers[:, None]], axis=1)
        there, back, wanted = ((each.cells, each.lists, each.blank()) for each in self._layouts)
        starts, sources, given = map(np.ascontiguousarray, (starts, sources, given))
        adjoint = adjoint.copy()
        _run(there, back, wanted, weights, series, starts, sources, given, work, adjoint, slopes)
        return adjoint, slopes[:, :-1]


def reverse_series(operators: Operators, wanted: tuple[int, ...]) -> _Reverse:
    """Return the faster implementation for this family, cached with it."""
    if (key := ("reverse", wanted)) not in operators.analysis:
        is_large = operators.is_dense and operators.dim >= _BLAS_FROM
        kind = _Reverse if is_large or isinstance(operators, MatrixFreeOperators) else InSegments
        operators.analysis[key] = kind(operators, wanted)
    return operators.analysis[key]


Layout = tuple[Cells, Array, Array]  # the cells and lists of `Segments`, and space for a matrix


@routine
def _unpack(x: Array, phase: complex, vector: Array) -> None:
    """Store phase·x in `vector`, in the layout of `Segments`."""
    half = len(vector) >> 1
    for i in range(len(x)):
        z = phase * x[i]
        vector[LANES + i], vector[half + LANES + i] = z.real, z.imag


@routine
def _powers(layout: Layout, x: Array, count: int, behind: float, terms: Array) -> None:
    """Fill `terms` with the first `count` vectors φₙ, starting from φ₀ = x."""
    _unpack(x, 1 + 0j, terms[0])
    for n in range(1, count):
        step = (1 / (1 + behind) + 0j, 0.0, 0.0) if n == 1 else (1 + 0j, 0.0, behind)
        before, last = terms[max(n - 2, 0)], terms[n - 1]
        one_round(layout[1], layout[2], step, last, before, last, terms[n])


@routine
def _correlate(lists: Array, weight: float, b: Array, term: Array, sums: Array) -> None:
    """Add the derivatives of weight·Re⟨b, −i·matrix·term⟩ by the entries of each segment."""
    s, one, two = np.uintp(0), np.uintp(1), np.uintp(2)
    for at in range(LANES, (len(b) >> 1) - LANES, LANES):
        left = weight * conj(read(b, at))
        while lists[s]:
            home = lists[s + one]
            store(sums, home, load(sums, home) + imag_part(left * read(term, lists[s])))
            s += two
        s += two
        while lists[s]:
            home = lists[s + one]
            store(sums, home, load(sums, home) + real_part(left * read(term, lists[s])))
            s += two
        s += two


@routine
def _collect(cells: Cells, sums: Array, scale: float, spare: Array, slopes: Array) -> None:
    """Turn derivatives by the entries into derivatives by the weights, and clear `sums`."""
    for at in range(0, len(spare), LANES):
        store(spare, at, splat(0.0))
    for cell, home in enumerate(cells.home):
        at = cells.term[cell] * LANES
        store(spare, at, load(spare, at) + load(sums, home) * load(cells.data, cell * LANES))
    for j in range(len(slopes)):
        slopes[j] += scale * real_sum(load(spare, j * LANES))
    for at in range(0, len(sums), LANES):
        store(sums, at, splat(0.0))


@kernel
def _run(
    forward: Layout,
    backward: Layout,
    wanted: Layout,
    weights: Array,
    series: Series,
    starts: Array,
    sources: Array,
    given: Array,
    work: Array,
    adjoint: Array,
    slopes: Array,
) -> None:
    c, spare = np.empty(MOST_TERMS), np.empty(slopes.shape[1] * LANES)
    behind, half = 1.0 if series.hermitian else 0.0, work.shape[1] >> 1
    final, zero, terms = work[2], work[3], work[4:]
    for k in range(len(weights)):
        rounds, scale = expand_for_slopes(series, k, c)
        form(forward[0], weights[k], scale, forward[2])
        form(backward[0], weights[k], -scale, backward[2])
        for column in range(len(adjoint)):
            _unpack(adjoint[column], series.phases[k].conjugate(), final)
            if len(given):  # The adjoint is known before the exponential, and needed after it.
                _powers(forward, given[k, column], rounds + 1, behind, terms)
                for at in range(0, len(final), LANES):
                    total = c[0] / (1 + behind) * load(terms[0], at)
                    for n in range(1, rounds + 1):
                        total += c[n] * load(terms[n], at)
                    store(final, at, total)
            _powers(forward, starts[k, column], rounds, behind, terms)
            before, last = zero, zero
            for n in range(rounds, -1, -1):
                step = (1 + 0j, c[n], behind) if n else (1 / (1 + behind) + 0j, c[0], 2 * behind)
                one_round(backward[1], backward[2], step, final, before, last, work[n % 2])
                before, last = last, work[n % 2]
                if n:
                    weight = 1.0 if n > 1 else 1 / (1 + behind)
                    _correlate(wanted[1], weight, last, terms[n - 1], wanted[2])
            is_fed = len(sources) > 0 and (k + 1) * len(sources) % len(weights) == 0
            for i in range(adjoint.shape[1]):
                adjoint[column, i] = complex(last[LANES + i], last[half + LANES + i])
                if is_fed:
                    adjoint[column, i] += sources[k * len(sources) // len(weights), column, i]
        _collect(wanted[0], wanted[2], scale, spare, slopes[k])
