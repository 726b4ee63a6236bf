"""`load` and `resume`. They import h5py only when called."""

import os
from collections.abc import Mapping
from typing import Any

from qcm.engine.result import Result


def load(path: str | os.PathLike[str]) -> Any:
    """Read an archive: a `Result` for a run, a `SweepResult` for a sweep.

    The run may have been killed, or may still be going: the result then holds every committed
    output, and `complete` is False. Large states are read only as they are indexed.

    Raises:
        OSError: if the file cannot be opened.
        ValueError: if it is foreign, damaged, or from a newer qcm.
    """
    from qcm.archive.hdf5 import Source
    from qcm.engine.streaming import load_run
    from qcm.studies.sweep import load_sweep

    source = Source(path)
    return load_sweep(source) if source.content == "sweep" else load_run(source)


def resume(
    path: str | os.PathLike[str],
    model: Any = None,
    *,
    observables: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """Finish a run that `propagate(..., archive=path)` began. A finished one is only loaded.

    With `dt` the result is bit for bit that of an unbroken run; with `tol` it is within `tol`.

    Args:
        path: the archive.
        model, observables: needed only if they hold Python functions, which an archive names but
            does not store. They are checked to be the same as before.
        progress: as for `propagate`.
    """
    from qcm.engine.streaming import resume_run

    return resume_run(path, model, observables, progress)
