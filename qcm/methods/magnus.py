"""The exponential Magnus methods: one exponential of α's and their commutators in each step."""

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from qcm.arrays import Array
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.products.adjoints import Cotangent, PulledBack
from qcm.linalg.products.exponentials import Exponentials
from qcm.methods.product import Mode
from qcm.methods.response import Response
from qcm.schemes.tables import MAGNUS

Word = tuple[int, ...]

_FEW_TERMS = 4  # The commutators of m terms number about m⁴/2.


def _commutators(matrices: Sequence[Any], words: Sequence[Word]) -> list[Any]:
    """For each word (a, b, c), the matrix H with −iH = [−iHa, [−iHb, −iHc]]."""

    @cache
    def nested(word: Word) -> Any:
        if len(word) == 1:
            return matrices[word[0]]
        first, rest = matrices[word[0]], nested(word[1:])
        return -1j * (first @ rest - rest @ first)

    return [nested(word) for word in words]


class Magnus:
    """With few terms their commutators are formed once, and only the weights change."""

    maps = 1
    response = Response((1.0,))

    def __init__(self, order: int) -> None:
        self.name, self.order, self.alphas, self.solver = f"mag{order}", order, order // 2, ""
        self._series = {tuple(k - 1 for k in word): c for word, c in MAGNUS[order].items()}
        self._known: tuple[Exponentials, list[Word], Exponentials] | None = None

    def cost(self, family: Exponentials, weights: Array) -> float:
        return self.alphas * family.cost(None, family.size(weights)) + 5e6 * (
            family.operators.count > _FEW_TERMS
        )

    def run(
        self, family: Exponentials, x: Array, rates: Array, sizes: Array, stops: Array, mode: Mode
    ) -> Array:
        alphas = rates * sizes
        if alphas.shape[2] == 1 or family.operators.count > _FEW_TERMS:
            return self._step_by_step(family.operators, x, alphas, stops, mode)
        if self._known is None or self._known[0] is not family:
            self._known = family, *self._basis(family.operators, len(x))
        _, basis, wide = self._known
        weights = np.zeros((alphas.shape[2], len(basis)))
        for word, coefficient in self._series.items():
            for j, terms in enumerate(basis):
                if len(terms) == len(word):
                    weight = alphas[word, terms].prod(axis=0)
                    if len(word) > 1:  # The basis holds [Ha, Hb] but not [Hb, Ha].
                        weight -= alphas[word, (*terms[:-2], terms[-1], terms[-2])].prod(axis=0)
                    weights[:, j] += coefficient * weight
        frames = wide.run(x, weights, stops, None, *mode)
        self.solver = wide.solver_name
        return frames

    def pull_back(
        self, family: Exponentials, rates: Array, sizes: Array, back: Cotangent
    ) -> PulledBack:
        raise ValueError(
            f"method: {self.name} has no gradient, since its commutators are not differentiated; "
            f"cf{self.order} has the same order without them"
        )

    def _basis(self, operators: Operators, columns: int) -> tuple[list[Word], Exponentials]:
        lengths = sorted({len(word) for word in self._series})
        words = (w for n in lengths for w in product(range(operators.count), repeat=n))
        basis = [word for word in words if len(word) == 1 or word[-2] < word[-1]]
        matrices = _commutators(operators.matrices(), basis)
        return basis, Exponentials(
            Operators.of(matrices, operators.dim, operators.hermitian), columns
        )

    def _step_by_step(
        self, operators: Operators, x: Array, alphas: Array, stops: Array, mode: Mode
    ) -> Array:
        weights, frames = np.array([list(self._series.values())]), list[Array]()
        for step in range(alphas.shape[2]):
            matrices = _commutators([*map(operators.matrix, alphas[:, :, step])], [*self._series])
            wide = Exponentials(Operators.of(matrices, operators.dim, operators.hermitian), len(x))
            x = wide.run(x, weights, np.array([1]), None, *mode)[0]
            self.solver = wide.solver_name
            if step + 1 == stops[len(frames)]:
                frames.append(x)
        return np.array(frames)
