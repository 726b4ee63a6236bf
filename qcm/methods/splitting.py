"""Splitting: the exact exponentials of two parts of H in turn. It is exactly unitary.

Time runs on while part A acts, and stands still for part B. Both see the coefficients as the
polynomial that the α's describe, so none is evaluated outside its step.
"""

from contextlib import suppress
from functools import cache

import numpy as np

from qcm.arrays import Array
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.products.adjoints import Cotangent, PulledBack, backwards, retrace
from qcm.linalg.products.exponentials import Exponentials
from qcm.linalg.splits.bases import TwoBases
from qcm.linalg.splits.parts import NoSplitError, Parts
from qcm.linalg.splits.spins import Spins
from qcm.methods.product import Mode
from qcm.methods.response import Response
from qcm.schemes.splittings import TABLES

_STAGE = 1.5  # times an equal share of the step: some weights are negative


@cache
def _weights(name: str) -> tuple[Array, Array]:
    """From the α's to the exponents of A, which are integrals, and of B, which are samples."""
    _, alphas, a, b = TABLES[name]
    times, powers = np.cumsum([-0.5, *a])[:, None], np.arange(alphas)
    integrals = np.diff(times ** (powers + 1) / (powers + 1), axis=0)
    return integrals, np.array([*b, 0])[:, None] * times[1:] ** powers


class Split:
    """`kind` says how H comes apart; by default in two bases, or else as spins."""

    response = Response()

    def __init__(self, name: str, kind: type[Parts] | None = None) -> None:
        self.name, self.order, self.solver, self.kind = name, TABLES[name].order, "", kind
        self.alphas, self.maps = TABLES[name].alphas, len(TABLES[name].b)

    def parts(self, operators: Operators) -> Parts:
        try:
            return (self.kind or TwoBases).of(operators)
        except NoSplitError as error:
            with suppress(NoSplitError):
                return Spins.of(operators)
            raise ValueError(
                f"method {self.name} needs H in two parts that are each cheap to diagonalise: "
                f'{error}. Use method="auto", or a grid with accuracy="spectral"'
            ) from None

    def cost(self, family: Exponentials, weights: Array) -> float:
        stage = weights * _STAGE / self.maps
        return self.maps * self.parts(family.operators).cost(family.columns, stage)

    def _exponents(self, rates: Array, sizes: Array) -> tuple[Array, Array]:
        """Of A and of B, each (steps, stages + 1, members). B's last is zero."""
        (to_a, to_b), (alphas, members, steps) = _weights(self.name), rates.shape
        flat = (rates * sizes).reshape(alphas, -1)
        a, b = (
            (table @ flat).reshape(-1, members, steps).transpose(2, 0, 1) for table in (to_a, to_b)
        )
        return a, b

    def run(
        self, family: Exponentials, x: Array, rates: Array, sizes: Array, stops: Array, mode: Mode
    ) -> Array:
        parts, members = self.parts(family.operators), family.operators.count
        self.solver = parts.name
        if not members:
            return x[None].repeat(len(stops), axis=0)
        a, b = self._exponents(rates, sizes)
        closing = a[stops - 1, -1]
        a[1:, 0] += a[:-1, -1]  # One step's last exponential is joined to the next one's first.
        a, b = (np.ascontiguousarray(w[:, :-1]).reshape(-1, members) for w in (a, b))
        return parts.run(x, a, b, stops * self.maps, closing)

    def is_frameless(self, family: Exponentials, mode: Mode) -> bool:
        return self.parts(family.operators).can_undo

    def pull_back(
        self, family: Exponentials, rates: Array, sizes: Array, back: Cotangent
    ) -> PulledBack:
        """The frames lie after each exponential of A, where both parts' derivatives are local."""
        parts, adjoint = self.parts(family.operators), self.parts(family.operators.adjoint)
        a, b = (w.reshape(-1, rates.shape[1]).copy() for w in self._exponents(rates, sizes))
        earlier_a, earlier_b = np.concatenate([0 * a[:1], a[:-1]]), np.roll(b, 1, axis=0)
        reverse, stops = (backwards(a), backwards(earlier_b)), np.arange(1, len(a) + 2)

        def backward(x: Array, some: slice) -> Array:
            a, b = (weights[some] for weights in reverse)
            return adjoint.run(x, a, b, stops[: len(b)], np.zeros_like(a))

        def forward(x: Array) -> Array:
            return parts.run(x, earlier_a, earlier_b, stops[:-1], a)

        if back.is_joint and parts.can_undo:
            ends = np.array([back.end, back.adjoint])
            overlaps, (x, first) = parts.undo(ends, a, b, back.wanted), ends
        else:
            frames = retrace(back, len(a), len(sizes), forward, backward)
            in_a, in_b = parts.slopes(back.wanted, frames.later, frames.states[:-1], b[::-1])
            overlaps = in_a[::-1], in_b[::-1]
            x, first = frames.states[-1].copy(), frames.adjoint
        slopes = np.zeros_like(rates)
        for table, found in zip(_weights(self.name), overlaps, strict=True):
            found = table.T @ found.reshape(len(sizes), len(table), -1)
            slopes[:, back.wanted] += found.transpose(1, 2, 0) * sizes
        return PulledBack(x, first, slopes)


def is_found(method: object) -> bool:
    """Whether it is a splitting that `auto` found in plain matrices."""
    return isinstance(method, Split) and method.kind is not None
