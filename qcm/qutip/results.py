"""A run's outputs, as a `qutip.Result`."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import qutip

from qcm.archive.record import Batch
from qcm.arrays import Array
from qcm.engine.run import Run
from qcm.equations.conservation import NotHermitianError
from qcm.qutip.internals import dense_copy, set_final_state


class Outputs:
    """A run that gives each output once. QuTiP allows loss untold, and it may show only late."""

    def __init__(self, start: Callable[[bool], Run]) -> None:
        self._start, self.started = start, time.perf_counter()
        try:
            self.run = start(True)
        except NotHermitianError:
            self.run = start(False)

    def __iter__(self) -> Iterator[tuple[Batch, int]]:
        """Each batch, and how many of its outputs were given before."""
        given = 0
        try:
            for batch in filter(None, self.run.watched(may_join=True)):
                given = self.run.done
                yield batch, 0
        except NotHermitianError:
            self.run = self._start(False)  # From the start, so that one `tol` covers it all.
            for batch in filter(None, self.run.watched(may_join=True)):
                yield batch, max(given - (self.run.done - len(batch.times)), 0)


class Reading(NamedTuple):
    """A batch as QuTiP wants it."""

    states: Array  # each shaped like the first Qobj
    norms: Array | None  # to divide them by
    expect: dict[Any, Array]  # by QuTiP's keys; the other e_ops are called on each state


def typed_as_by_qutip(values: Array, is_real: bool) -> Array:
    is_real = is_real and qutip.settings.core["auto_real_casting"]
    return values.real if is_real else values.astype(complex)


def fill(
    result: Any,
    outputs: Outputs,
    read: Callable[[Batch], Reading],
    options: dict[str, Any],
    **like: Any,
) -> None:
    """`like` goes to the Qobj of each state."""
    count = len(outputs.run.times)
    keep = not result.e_ops if options["store_states"] is None else options["store_states"]
    bar = qutip.ui.progress_bars[options["progress_bar"]](count, **options["progress_kwargs"])
    prepared = time.perf_counter()

    for batch, known in outputs:
        states, norms, expect = read(batch)
        singly = {key: e_op for key, e_op in result.e_ops.items() if key not in expect}
        for key, values in expect.items():
            result.e_data[key].extend(values[known:].tolist())
        if not (keep or singly or options["progress_bar"]):  # Only the last state can be wanted.
            result.times.extend(batch.times[known:-1].tolist())
            known = max(known, len(batch.times) - 1)
        for k, t in enumerate(batch.times[known:].tolist(), known):
            is_last = len(result.times) + 1 == count
            if keep or singly or (is_last and options["store_final_state"]):
                state = states[k] if norms is None else states[k] / norms[k]
                qobj = qutip.Qobj(dense_copy(state, "C"), copy=False, **like)
                for key, e_op in singly.items():
                    result.e_data[key].append(e_op(t, qobj))
                if keep:
                    result.states.append(qobj)
                elif is_last and options["store_final_state"]:
                    set_final_state(result, qobj)
            result.times.append(t)
            bar.update()
    bar.finished()

    summary = outputs.run.summary()
    result.stats.update(summary["stats"], error_estimate=summary["error_estimate"])
    del result.stats["seconds"]
    result.stats["preparation time"] = prepared - outputs.started
    result.stats["run time"] = time.perf_counter() - prepared
