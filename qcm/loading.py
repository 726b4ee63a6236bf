"""`load` and `resume`. They import h5py only when called."""

import os
from collections.abc import Mapping
from typing import Any


def load(path: str | os.PathLike[str]) -> Any:
    """Read an archive: a `Result`, `SweepResult`, `OptimizeResult` or `TrajectoryResult`.

    The run may have been killed, or may still be going: the result then holds every committed
    output, and `complete` is False. Large states are read only as they are indexed.

    Raises:
        OSError: if the file cannot be opened.
        ValueError: if it is foreign, damaged, or from a newer qcm.
    """
    from qcm.archive.hdf5 import Source
    from qcm.engine.streaming import load_run
    from qcm.jumps.stored import load_trajectories
    from qcm.studies.optimize import load_optimum
    from qcm.studies.sweep import load_sweep

    source = Source(path)
    loaders = {"sweep": load_sweep, "optimization": load_optimum, "trajectories": load_trajectories}
    return loaders.get(source.content, load_run)(source)


def resume(
    path: str | os.PathLike[str],
    model: object = None,
    *,
    observables: Mapping[str, object] | None = None,
    progress: bool | None = None,
) -> Any:
    """Finish what `propagate`, `optimize` or `trajectories` began in an archive, and return it.

    With `dt` a run ends bit for bit as if unbroken, and with `tol` within `tol`. A search must
    learn the curvature again, so it takes another path.

    Args:
        path: the archive.
        model, observables: needed only if they hold Python functions, which an archive names but
            does not store. They are checked to be the same as before.
        progress: as for `propagate`.
    """
    from qcm.archive.hdf5 import Source
    from qcm.engine.streaming import resume_run
    from qcm.jumps.resuming import resume_trajectories
    from qcm.studies.optimize import resume_search

    if (source := Source(path)).content == "optimization":
        if observables is not None:
            raise ValueError(f"observables: {path} holds an optimisation, which has none")
        return resume_search(source, model, progress)
    if source.content == "trajectories":
        return resume_trajectories(source, model, observables, progress)
    source.close()
    return resume_run(path, model, observables, progress)
