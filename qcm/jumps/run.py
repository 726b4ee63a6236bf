"""The public call for quantum trajectories."""

import os
from collections.abc import Mapping
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from qcm.alerts import warn
from qcm.archive.record import Request
from qcm.archive.samples import Sample
from qcm.arrays import require_memory
from qcm.engine.monitor import Alarms
from qcm.engine.progress import Progress
from qcm.jumps.blocks import Blocks, witness
from qcm.jumps.ensemble import BIAS, Ensemble
from qcm.jumps.result import TrajectoryResult
from qcm.jumps.streams import read_seed
from qcm.models.tree import to_tree
from qcm.stepping.accounting import ErrorTerms
from qcm.stepping.options import Options

DEFAULT_TOL = 1e-6  # The standard error of a million trajectories is still far above this.
_RECORD_BYTES = 64.0  # for each trajectory at least: its counts and a jump or two, and their copy
_MERGED = 64  # blocks, after which their means are merged so as not to fill the memory


def trajectories(
    model: Any,
    state: Any,
    times: Any,
    count: int = 500,
    seed: int | None = None,
    *,
    observables: Mapping[str, Any] | None = None,
    keep: bool = False,
    executor: Any = None,
    archive: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> TrajectoryResult:
    """Solve a `Lindblad` model as the mean over kets that jump at random.

    Memory goes with the number of levels, and not with its square. Ctrl-C returns the trajectories
    that are done, with a warning.

    Args:
        model: a `Lindblad` model.
        state: a ket, or a density matrix from whose eigenvectors each trajectory draws one.
        times: the output times, rising. The first is that of `state`.
        count: the number of trajectories.
        seed: a whole number. Trajectory k depends on it and on k alone. By default it is that of
            `archive`, or else one is drawn; the result has it.
        observables: as for `propagate`. A function gets the time and the normalised ket.
        keep: whether to keep each trajectory's values and its final state.
        executor: a `concurrent.futures` executor or a Dask `Client`; by default the local cores.
        archive: a file that gets the trajectories as they come. If it holds some of the same
            problem, only the rest are computed, so a larger `count` extends it.
        overwrite: whether to start `archive` afresh.
        progress, options: as for `propagate`: method, tol, dt, max_step, breakpoints, resolution
            and quadrature. `tol` is 1e-6 by default, and bounds the bias of the mean state.
    """
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
        raise ValueError(f"count: expected a whole number of at least 1, got {count!r:.80}")
    if keep not in (True, False):
        raise ValueError(f"keep: expected True or False, got {keep!r:.80}")
    ensemble = Ensemble(model, state, times, observables, read_options(options), bool(keep))
    count, request = int(count), _request(ensemble, read_seed(seed))
    require_room(ensemble, count)
    with ExitStack() as stack:
        bar = stack.enter_context(Progress(progress, "trajectories"))
        samples, writer = list[Sample](), None
        if archive is not None:
            from qcm.jumps.stored import open_archive

            request, samples, writer = open_archive(
                stack, archive, request, count, seed is None, overwrite
            )
        blocks = Blocks(ensemble, request.description["seed"], sum(s.size for s in samples), count)
        try:
            with closing(blocks.samples(executor, lambda done: bar.show(done / count))) as coming:
                for sample in coming:
                    samples.append(sample)
                    if writer:
                        writer.add(sample)
                    if len(samples) > _MERGED and ensemble.entries > sample.size and not keep:
                        samples = [Sample.joined(samples)]
        except (KeyboardInterrupt, ChildProcessError) as error:
            if not samples:
                raise
            cause = str(error) or "interrupted"
        whole = Sample.joined(samples)
        if writer and whole.size == count:
            writer.finish(whole)
    if whole.size < count:
        warn(f"{cause}: the result holds {whole.size} of {count} trajectories", UserWarning)
    check_bias(ensemble, whole)
    return TrajectoryResult(request, whole, count)


def read_options(given: Mapping[str, Any]) -> Options:
    if given.get("tol") is None and given.get("dt") is None:
        given = {**given, "tol": DEFAULT_TOL}
    return Options.of(given)


def require_room(ensemble: Ensemble, count: int) -> None:
    """Refuse a count whose results cannot fit. Joining the blocks holds them twice."""
    kept = ensemble.keep * 16.0 * (ensemble.entries + 2 * ensemble.model.dim)
    remedy = "ask for fewer" + ", or do not keep them" * ensemble.keep
    require_memory(count * (_RECORD_BYTES + kept), f"count: {count} trajectories", remedy)


def check_bias(ensemble: Ensemble, sample: Sample) -> None:
    """Warn if the bias may exceed `tol`."""
    if ensemble.options.tol:
        errors = ErrorTerms(*(BIAS * sample.errors / sample.size).tolist())
        alarms = Alarms(ensemble.options, ensemble.model)
        alarms.check_error(errors.total, lambda: (errors.largest(), False))


def _request(ensemble: Ensemble, seed: int) -> Request:
    description = {
        "model": to_tree(ensemble.model),
        "options": ensemble.options.tree(),
        "observables": to_tree(ensemble.given),
        "dims": to_tree(ensemble.dims),
        "seed": seed,
        "keep": ensemble.keep,
        "method": ensemble.mover.name,
        "witness": witness(ensemble),
    }
    return Request(description, ensemble.times, ensemble.start.given)
