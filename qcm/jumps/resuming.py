"""`qcm.resume` for an archive of trajectories."""

from collections.abc import Mapping
from typing import Any

from qcm.archive.hdf5 import Source
from qcm.engine.streaming import restored
from qcm.jumps.result import TrajectoryResult
from qcm.jumps.run import trajectories
from qcm.jumps.stored import load_trajectories
from qcm.models.tree import from_tree


def resume_trajectories(
    source: Source, model: Any, observables: Mapping[str, Any] | None, progress: bool | None
) -> TrajectoryResult:
    if (result := load_trajectories(source)).complete and source.complete:
        return result
    request, asked = source.request, source.request.description
    return trajectories(
        restored(source, "model") if model is None else model,
        request.state,
        request.times,
        result._wanted,
        asked["seed"],
        observables=restored(source, "observables") if observables is None else observables,
        keep=asked["keep"],
        archive=source.name,
        progress=progress,
        **{name: from_tree(tree) for name, tree in asked["options"].items()},
    )
