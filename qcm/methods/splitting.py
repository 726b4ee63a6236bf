"""Splitting: the exact exponentials of two parts of H in turn. It is exactly unitary.

Time runs on while part A acts, and stands still for part B. Both see the coefficients as the
polynomial that the α's describe, so none is evaluated outside its step.
"""

from functools import cache

import numpy as np

from qcm.arrays import Array
from qcm.linalg.adjoints import Return, Returned, backwards, retrace
from qcm.linalg.exponentials import Exponentials
from qcm.linalg.parts import NoSplitError, Parts
from qcm.methods.product import Mode
from qcm.methods.response import Response
from qcm.schemes.splittings import SPLITTINGS


@cache
def _weights(name: str) -> tuple[Array, Array]:
    """From the α's to the exponents of A, which are integrals, and of B, which are samples."""
    order, a, b = SPLITTINGS[name]
    times, powers = np.cumsum([-0.5, *a])[:, None], np.arange(order // 2)
    integrals = np.diff(times ** (powers + 1) / (powers + 1), axis=0)
    return integrals, np.array(b)[:, None] * times[1:-1] ** powers


class Split:
    response = Response()

    def __init__(self, name: str) -> None:
        self.name, self.order, self.solver = name, SPLITTINGS[name].order, ""
        self.alphas, self.maps = self.order // 2, len(SPLITTINGS[name].b)

    def parts(self, family: Exponentials) -> Parts:
        try:
            return Parts.of(family.operators)
        except NoSplitError as error:
            raise ValueError(
                f"method {self.name} needs H in two parts that are each cheap to diagonalise: "
                f'{error}. Use method="auto", or a grid with accuracy="spectral"'
            ) from None

    def cost(self, family: Exponentials, size: float) -> float:
        return self.maps * self.parts(family).cost(family.columns)

    def run(
        self, family: Exponentials, x: Array, rates: Array, sizes: Array, stops: Array, mode: Mode
    ) -> Array:
        parts, (to_a, to_b), alphas = self.parts(family), _weights(self.name), rates * sizes
        self.solver = parts.name
        if not family.operators.count:
            return x[None].repeat(len(stops), axis=0)
        a = alphas[:, parts.member].T @ to_a.T  # (steps, stages + 1)
        b = np.einsum("sa,ajk->ksj", to_b, alphas).reshape(-1, alphas.shape[1])
        closing = a[stops - 1, -1]
        a[1:, 0] += a[:-1, -1]  # One step's last exponential is joined to the next one's first.
        return parts.run(x, a[:, :-1].ravel(), np.ascontiguousarray(b), stops * self.maps, closing)

    def pull_back(self, family: Exponentials, rates: Array, sizes: Array, back: Return) -> Returned:
        """The frames lie after each exponential of A, where both parts' derivatives are local."""
        parts, (to_a, to_b), steps = self.parts(family), _weights(self.name), len(sizes)
        to_b = np.vstack([to_b, np.zeros(self.alphas)])  # so that each step ends on a frame
        a, b = (
            np.einsum("sa,ajk->ksj", table, rates * sizes).reshape(-1, rates.shape[1])
            for table in (to_a, to_b)
        )
        a, stops = a[:, parts.member], np.arange(1, len(b) + 1)
        earlier_a, earlier_b = np.append(0, a[:-1]), np.roll(b, 1, axis=0)
        adjoint, reverse = Parts.of(family.operators.adjoint), (backwards(a), backwards(earlier_b))

        def backward(x: Array, some: slice) -> Array:
            a, b = (weights[some] for weights in reverse)
            return adjoint.run(x, a, b, np.arange(1, len(b) + 1), np.zeros(len(b)))

        frames = retrace(
            back,
            len(b),
            steps,
            lambda x: parts.run(x, earlier_a, earlier_b, stops, a + 0),
            backward,
        )
        overlaps = parts.slopes(family.operators, back.wanted, frames.later, frames.states[:-1])
        slopes = np.zeros_like(rates)
        for table, found in zip((to_a, to_b), overlaps, strict=True):
            found = table.T @ found[::-1].reshape(steps, len(table), -1)
            slopes[:, back.wanted] += found.transpose(1, 2, 0) * sizes
        return Returned(frames.states[-1].copy(), frames.adjoint, slopes)
