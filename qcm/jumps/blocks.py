"""Sharing trajectories among cores, in blocks of consecutive ones."""

import math
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

import numpy as np

from qcm.archive.samples import Sample
from qcm.arrays import Array
from qcm.engine.fingerprint import fingerprint, observed, same_numbers
from qcm.jumps.ensemble import Ensemble
from qcm.jumps.streams import keys_of
from qcm.linalg.kernels.lanes import LANES
from qcm.studies.checks import isolated
from qcm.studies.digest import holds_functions
from qcm.studies.pool import dispatcher

_PROBES = 8  # times at which an observable that is a function is compared


def witness(ensemble: Ensemble) -> list[Array]:
    """Return samples of the user's functions, which tell this problem from one that only looks so.

    Archives store these numbers, so how they are computed is part of the format.
    """
    model, times, rows = ensemble.model, ensemble.times, []
    if holds_functions(model):
        rows.append(fingerprint(model, times))
    if holds_functions(ensemble.given):
        rows += observed(ensemble.observables, times)
        levels, some = np.arange(model.dim), times[:: -(-len(times) // _PROBES)].tolist()
        ket = (2 + np.sin(levels)) * np.exp(1j * np.sqrt(levels))
        for function in filter(callable, (isolated(ensemble.given) or {}).values()):
            rows.append(np.ravel([function(t, ket / np.linalg.norm(ket)) for t in some]) + 0j)
    return rows


def same_witness(a: list[Array], b: list[Array]) -> bool:
    return len(a) == len(b) and all(map(same_numbers, a, b))


class Blocks:
    """The trajectories from `first` up to `last`, as a `Job` for the pool.

    `seed` is a whole number, or an array with the key of each trajectory.
    """

    def __init__(
        self, ensemble: Ensemble, seed: int | Array, first: int, last: int, must_jump: bool = False
    ) -> None:
        self._ensemble, self._seed, self._must_jump = ensemble, seed, must_jump
        self._first, self._last = first, last
        self.count = -(-(last - first) // ensemble.together)
        self._size = -(-(last - first) // max(self.count, 1))
        if ensemble.together % LANES == 0:  # Equal blocks still fill the lanes.
            self._size += -self._size % LANES
        self.holds_functions = holds_functions([ensemble.model, ensemble.given])
        self._witness: list[Array] | None = None
        self._show: Callable[[float], None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_witness": None, "_show": None}

    def _range(self, index: int) -> range:
        first = self._first + index * self._size
        return range(first, min(first + self._size, self._last))

    def __call__(self, index: int, deadline: float) -> Sample | None:
        numbers, report = self._range(index), self._show
        if isinstance(self._seed, int):
            keys = keys_of(self._seed, numbers.start, len(numbers))
        else:
            keys = self._seed[numbers.start : numbers.stop]
        show = (lambda part: report(numbers.start + part * len(numbers))) if report else None
        return self._ensemble.sample(keys, deadline, show, self._must_jump)

    def _own_witness(self) -> list[Array]:
        if self._witness is None:
            self._witness = witness(self._ensemble)
        return self._witness

    def with_evidence(self, index: int) -> tuple[Sample | None, list[Array]]:
        return self(index, math.inf), self._own_witness()

    def is_same_problem(self, index: int, evidence: list[Array], outcome: Any, /) -> bool:
        return same_witness(self._own_witness(), evidence)

    def parameters(self, index: int) -> dict[str, Any]:
        return {"trajectories": self._range(index)}

    def samples(
        self, executor: Any, show: Callable[[float], None] | None = None
    ) -> Generator[Sample, None, None]:
        """Yield the blocks in order. `show` gets the number of trajectories that are done.

        Trajectories with few jumps finish first. So one that is early waits for those before it,
        or a run that is stopped would be biased.
        """
        self._show = show if executor is None else None
        early: dict[int, Sample | Exception] = {}
        due, done = 0, self._first
        with closing(dispatcher(self, executor)(range(self.count))) as outcomes:
            for index, outcome in outcomes:
                early[index], done = outcome, done + len(self._range(index))
                while due in early:
                    if not isinstance(sample := early.pop(due), Sample):
                        numbers = self._range(due)
                        raise ChildProcessError(
                            f"the worker with trajectories {numbers[0]} to {numbers[-1]} was lost "
                            f"({sample!r})"
                        )
                    yield sample
                    due += 1
                if show:
                    show(done)
