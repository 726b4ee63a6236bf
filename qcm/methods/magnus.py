"""The exponential Magnus methods: one exponential of α's and their commutators in each step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import product

import numpy as np

from qcm.arrays import Array, SparseArray
from qcm.linalg.matrices.operators import Operators
from qcm.linalg.products.adjoints import Cotangent, PulledBack
from qcm.linalg.products.exponentials import Exponentials
from qcm.methods.base import Family, Mode, Stepped
from qcm.methods.evidence import Snapshot
from qcm.methods.exponential import SeriesMethod
from qcm.schemes.tables import MAGNUS

Word = tuple[int, ...]

_FEW_TERMS = 4  # The commutators of m terms number about m⁴/2.
_FORMING = 5e6  # nanoseconds to form the commutators of one step


def _commutators(matrices: Sequence[SparseArray], words: Sequence[Word]) -> list[SparseArray]:
    """For each word (a, b, c), the matrix H with −iH = [−iHa, [−iHb, −iHc]]."""

    @cache
    def nested(word: Word) -> SparseArray:
        if len(word) == 1:
            return matrices[word[0]]
        first, rest = matrices[word[0]], nested(word[1:])
        return -1j * (first @ rest - rest @ first)

    return [nested(word) for word in words]


@dataclass(frozen=True, eq=False)
class Magnus(SeriesMethod):
    """With few terms, their commutators are formed once and only the weights change."""

    name: str
    order: int
    alphas: int

    maps, aliased_phase = 1, 2 * math.pi

    @cached_property
    def _series(self) -> dict[Word, float]:
        return {tuple(k - 1 for k in word): c for word, c in MAGNUS[self.order].items()}

    def cost(self, snapshot: Snapshot, step: float) -> float:
        forming = _FORMING * (snapshot.family.operators.count > _FEW_TERMS)
        return self.alphas * snapshot.family.cost(None, snapshot.radius * step) + forming

    def run(
        self, family: Exponentials, x: Array, rates: Array, sizes: Array, stops: Array, mode: Mode
    ) -> Stepped:
        alphas = rates * sizes
        if alphas.shape[2] == 1 or family.operators.count > _FEW_TERMS:
            return self._step_by_step(family.operators, x, alphas, stops, mode)
        known = family.workspace.get(self.name)
        if known is None or known[0] is not family:
            known = family.workspace[self.name] = family, *self._basis(family.operators, len(x))
        _, basis, wide = known
        weights = np.zeros((alphas.shape[2], len(basis)))
        for word, coefficient in self._series.items():
            for j, terms in enumerate(basis):
                if len(terms) == len(word):
                    weight = alphas[word, terms].prod(axis=0)
                    if len(word) > 1:  # The basis holds [Ha, Hb] but not [Hb, Ha].
                        weight -= alphas[word, (*terms[:-2], terms[-1], terms[-2])].prod(axis=0)
                    weights[:, j] += coefficient * weight
        return Stepped(wide.run(x, weights, stops, None, *mode), wide.solver_name)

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
    ) -> Stepped:
        weights, frames = np.array([list(self._series.values())]), list[Array]()
        for step in range(alphas.shape[2]):
            matrices = _commutators([*map(operators.matrix, alphas[:, :, step])], [*self._series])
            wide = Exponentials(Operators.of(matrices, operators.dim, operators.hermitian), len(x))
            x = wide.run(x, weights, np.array([1]), None, *mode)[0]
            if step + 1 == stops[len(frames)]:
                frames.append(x)
        return Stepped(np.array(frames), wide.solver_name)


FAMILY = Family({f"mag{p}": partial(Magnus, f"mag{p}", p, p // 2) for p in (4, 6)})
