"""The split-operator method on a periodic grid, with all the stages of a window in one kernel.

The state stays in the layout of `transforms/slabs` from the first stage to the last, and a stage
goes over it twice. First each band of eight rows is taken to waves, given its kinetic phases, and
taken back. Then each slab is taken to positions, given its potential phases, and transformed again
for the next stage.

On several axes the kinetic energy is a sum, so its phase is a factor for the row times one for the
column, and few sines are needed. A single axis that was folded into a matrix has no such factors.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import kernel, routine
from qcm.linalg.kernels.lanes import (
    LANES,
    Lanes,
    any_lane,
    load,
    load_complex,
    plus_product,
    splat,
    store,
)
from qcm.linalg.kernels.shuffles import prefetch
from qcm.linalg.kernels.threads import over_columns
from qcm.linalg.transforms.phases import padded, phase_at
from qcm.linalg.transforms.slabs import (
    ROW,
    Slabs,
    from_waves,
    has_small_primes,
    line_start,
    read_state,
    slabs_of,
    to_waves,
    transform_slab,
    write_state,
)
from qcm.linalg.transforms.spectral import Spectral

# A slab takes eight points from each row of a potential, which is not copied into slabs because
# that would take much memory. They are fetched this many rows ahead, to hide the wait for them.
_AHEAD = 8


class _Energies(NamedTuple):
    """The two parts of H. Each array has a row for each member that it holds."""

    # The kinetic energy of each row and of each column, in the order of the waves. On a folded axis
    # the first is that of each wave, and the second is empty.
    kinetic_rows: Array
    kinetic_columns: Array
    potentials: Array
    gains: Array  # the imaginary parts of the potentials, or no rows
    normaliser: tuple[float, float]  # 1/points, and the error of rounding it


class SplitOperator:
    """Alternates the exponentials of a kinetic energy and of a sum of potentials."""

    def __init__(self, kinetic: Spectral, potentials: Array, gains: Array) -> None:
        plan = self._plan = slabs_of(kinetic.grid)
        *others, last = kinetic.values
        if others:
            by_row = np.add.outer(*others).ravel() if len(others) == 2 else others[0]
            rows, columns = by_row[plan.row_waves // plan.columns], last[plan.column_waves]
        else:
            rows, columns = plan.per_wave(last.astype(float)), np.zeros(0)
        points = kinetic.shape[0]
        self._energies = _Energies(
            rows[None].astype(float, copy=False),
            padded(columns[None].astype(float)),
            _with_margin(potentials, -plan.columns % LANES),
            _with_margin(gains, -plan.columns % LANES),
            (1 / points, float(Fraction(1, points) - Fraction(1 / points))),
        )

    @staticmethod
    def suits(kinetic: Spectral) -> bool:
        return all(kinetic.periodic) and has_small_primes(kinetic.grid)

    def cost(self, columns: int) -> float:
        """Return the nanoseconds for one stage."""
        plan, energies = self._plan, self._energies
        points = plan.bands * plan.slabs * LANES**2
        phases = 1 + bool(len(plan.folding)) + 0.1 * len(energies.potentials)
        per_point = 0.2 * math.log2(points) + 0.8 + 1.3 * phases + 2 * bool(len(energies.gains))
        return columns * (150 + points * per_point)

    def alternate(self, x: Array, a: Array, b: Array, stops: Array, closing: Array) -> Array:
        """As `Parts.run`, where `a` and `closing` have one column, for the kinetic energy."""
        plan, (a, b, closing) = self._plan, (np.array(w, order="C") for w in (a, b, closing))

        def run_columns(x: Array) -> Array:
            frames = np.empty((len(stops), *x.shape), complex)
            frames[-1] = x
            tables = a, b, stops, closing
            _run(plan, self._energies, *tables, plan.workspace(), frames.view(float))
            return frames

        return over_columns(run_columns, x, len(b) * self.cost(len(x)))


def _with_margin(values: Array, margin: int) -> Array:
    """Return contiguous rows with `margin` zeros appended, which the last slab reads."""
    rows = np.pad(values, [(0, 0), (0, margin)]) if margin else values
    return np.ascontiguousarray(rows)


@routine
def _normalised(energies: _Energies, z: Lanes) -> Lanes:
    """Return z/points. A rounded 1/points would change the norm the same way in every stage."""
    rounded, rest = energies.normaliser
    return plus_product(rest * z, rounded, z)


@routine
def _kinetic(plan: Slabs, energies: _Energies, weight: Array, work: Array, phases: Array) -> None:
    """Apply exp(−i·weight·T) to slabs that are transformed already, and leave them so."""
    line, is_folded = line_start(plan), len(plan.folding) > 0
    for c in range(0, energies.kinetic_columns.shape[1], LANES):
        store(phases, 2 * c, _normalised(energies, phase_at(energies.kinetic_columns, weight, c)))
    for band in range(plan.bands):
        to_waves(plan, work, band)
        if is_folded:
            for c in range(plan.columns):
                phase = phase_at(energies.kinetic_rows, weight, (band * plan.columns + c) * LANES)
                at = line + c * ROW
                store(work, at, _normalised(energies, phase) * load_complex(work, at))
        else:
            of_rows = phase_at(energies.kinetic_rows, weight, band * LANES)
            for c in range(plan.columns):
                at, k = line + c * ROW, c + (c & -LANES)
                of_column = complex(phases[np.uintp(k)], phases[np.uintp(k + LANES)])
                store(work, at, of_rows * of_column * load_complex(work, at))
        from_waves(plan, work, band)


@routine
def _fetch(values: Array, point: int) -> None:
    """Prefetch eight points of each row of `values`. They may straddle two cache lines."""
    j = 0
    while j < len(values):
        prefetch(values, j * values.shape[1] + point)
        prefetch(values, j * values.shape[1] + point + LANES - 1)
        j += 1


@routine
def _gain_at(gains: Array, weights: Array, point: int, scratch: Array) -> Lanes:
    """Return exp(Σ wⱼ·gainⱼ), for the eight points from `point` on."""
    exponent, j = splat(0.0), 0
    while j < len(gains):
        exponent, j = exponent + weights[j] * load(gains, j * gains.shape[1] + point), j + 1
    if not any_lane(exponent):  # An absorber leaves most of the grid alone.
        return splat(1.0)
    store(scratch, 0, exponent)
    for lane in range(LANES):
        scratch[lane] = math.exp(scratch[lane])
    return load(scratch, 0)


@routine
def _potential(plan: Slabs, energies: _Energies, weights: Array, work: Array, slab: int) -> None:
    """Apply exp(−iΣ wⱼVⱼ) to one slab, which is in the basis of positions."""
    potentials, gains, scratch = energies.potentials, energies.gains, work[line_start(plan) :]
    for i in range(plan.outer):
        start = (slab * plan.slab_rows + i * plan.pitch) * ROW
        first = i * plan.inner * plan.columns + slab * LANES
        for j in range(plan.inner):
            at, point = start + j * ROW, first + j * plan.columns
            _fetch(potentials, point + _AHEAD * plan.columns)
            store(work, at, phase_at(potentials, weights, point) * load_complex(work, at))
        for j in range(plan.inner if len(gains) else 0):
            at, point = start + j * ROW, first + j * plan.columns
            _fetch(gains, point + _AHEAD * plan.columns)
            store(work, at, _gain_at(gains, weights, point, scratch) * load_complex(work, at))


@routine
def _stages(
    plan: Slabs, energies: _Energies, a: Array, b: Array, work: Array, phases: Array
) -> None:
    """Take the state in `work` through a stage for each row of a. If b is empty, B is left out."""
    for k in range(len(a) + 1):
        for slab in range(plan.slabs):
            if k > 0:
                transform_slab(plan, work, slab, True)
                if len(b):
                    _potential(plan, energies, b[k - 1], work, slab)
            if k < len(a):
                transform_slab(plan, work, slab, False)
        if k < len(a):
            _kinetic(plan, energies, a[k], work, phases)


@kernel
def _run(
    plan: Slabs,
    energies: _Energies,
    a: Array,
    b: Array,
    stops: Array,
    closing: Array,
    work: Array,
    frames: Array,
) -> None:
    """Fill the frames, which are viewed as doubles. At first the last of them holds the state.

    Closing an output would spoil the state for the stages that follow. So that no second workspace
    is needed, all outputs are first stored as they are, and then read again and closed.
    """
    phases, count = np.empty(plan.slabs * ROW), len(stops)
    for column in range(frames.shape[1]):
        for job in range(2 * count):
            n, is_closing = job % count, job >= count
            if is_closing and closing[n, 0] == 0:
                continue
            if is_closing or n == 0:
                read_state(plan, frames[n if is_closing else count - 1, column], work)
            start, stop = stops[n - 1] if n else 0, stops[n]
            in_a, in_b = (
                (closing[n : n + 1], b[:0]) if is_closing else (a[start:stop], b[start:stop])
            )
            _stages(plan, energies, in_a, in_b, work, phases)
            write_state(plan, work, frames[n, column])
