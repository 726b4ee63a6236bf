"""Commutator-free methods: a step is a product of exponentials of combinations of the α's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcm.arrays import Array
from qcm.linalg.kernels.jit import kernel
from qcm.linalg.products.adjoints import Cotangent, PulledBack, through_maps, through_series
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.solves.rational import Rational, SingularMapError
from qcm.methods.base import Method, Mode, Stepped
from qcm.schemes.order import Table

# The largest h·Γ for a method that does not damp. Beyond it, the gain from a negative weight does
# harm, and so does a map that tends to ±1.
MILD_LOSS = 5.0


@dataclass(frozen=True, eq=False)
class Product(Method):
    """`table` has a row for each factor, the first to act last, and a column for each α.

    Each exponential is replaced by `rational`, or is exact if that is None.
    """

    name: str
    order: int
    table: Table
    rational: Rational | None = None

    @cached_property
    def alphas(self) -> int:  # type: ignore[override]
        return len(self.table[0])

    @cached_property
    def maps(self) -> int:  # type: ignore[override]
        return len(self.table) * (len(self.rational) if self.rational else 1)

    @cached_property
    def _in_order(self) -> Array:
        return np.array(self.table[::-1])

    def run(
        self, family: Exponentials, x: Array, rates: Array, sizes: Array, stops: Array, mode: Mode
    ) -> Stepped:
        factors, weights = len(self.table), self._exponents(rates, sizes)
        try:
            frames = family.run(x, weights, stops * factors, self.rational, *mode)
        except SingularMapError as error:
            raise SingularMapError(error.index // factors) from None
        return Stepped(frames, family.solver_name)

    def _exponents(self, rates: Array, sizes: Array) -> Array:
        """Return the weights of all the factors in turn, as (steps·factors, operators)."""
        return _combine(self._in_order, np.ascontiguousarray(rates), np.ascontiguousarray(sizes))

    def can_undo(self, family: Exponentials, mode: Mode) -> bool:
        return family.with_entries.undoer(self.rational, mode.centred) is not None

    def pull_back(
        self, family: Exponentials, rates: Array, sizes: Array, back: Cotangent
    ) -> PulledBack:
        weights, steps = self._exponents(rates, sizes), len(sizes)
        if self.rational is None:
            done = through_series(family, weights, steps, back)
        else:
            done = through_maps(family, weights, self.rational, steps, back)
        stages = done.slopes.reshape(steps, len(self.table), -1).transpose(1, 2, 0)
        return done._replace(slopes=np.tensordot(self._in_order, stages, (0, 0)) * sizes)


@kernel
def _combine(table: Array, rates: Array, sizes: Array) -> Array:
    (factors, alphas), terms, steps = table.shape, rates.shape[1], len(sizes)
    weights, row = np.empty((steps, factors, terms)), np.empty(steps)
    for j in range(terms):
        for f in range(factors):
            for a in range(alphas):
                for n in range(steps):
                    row[n] = (row[n] if a else 0.0) + table[f, a] * (rates[a, j, n] * sizes[n])
            for n in range(steps):
                weights[n, f, j] = row[n]
    return weights.reshape(steps * factors, terms)


def states_at_starts(
    method: Method, family: Exponentials, rates: Array, sizes: Array, back: Cotangent
) -> Array:
    """Return the state before each step, the last step first.

    Without the first state they are found by stepping back, so the method must be symmetric in
    time.
    """
    stops, mode = np.arange(1, len(sizes) + 1), Mode(back.energies is not None)
    if back.start is None:
        mirrored = rates[:, :, ::-1] * (-1.0) ** np.arange(len(rates))[:, None, None]
        return method.run(family, back.end, mirrored, -sizes[::-1], stops, mode).frames
    frames = method.run(family, back.start, rates, sizes, stops, mode).frames
    return np.concatenate([frames[-2::-1], back.start[None]])
