"""Runs that write an archive as they go, and go on from one."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from qcm.archive.hdf5 import Source
from qcm.archive.record import Checkpoint, Record, Request
from qcm.archive.runs import RunWriter, read_run
from qcm.engine.fingerprint import fingerprint, observed, same_description, same_numbers
from qcm.engine.result import Result
from qcm.engine.run import Run
from qcm.equations.operands import as_dims
from qcm.models.base import Model
from qcm.models.tree import HoldsFunctionError, from_tree
from qcm.stepping.legs import Position
from qcm.stepping.options import Options

Path = str | os.PathLike[str]


def load_run(source: Source, model: Model | None = None) -> Result:
    record, request = read_run(source)[0], source.request
    with source.reading():
        try:
            model = model or from_tree(request.description["model"])
        except HoldsFunctionError:
            model = None
        return Result(record, request.times, model, as_dims(request.description["dims"]), request)


def stream(run: Run, path: Path, overwrite: bool, progress: bool | None) -> Result:
    def request() -> Request:
        asked = run.request()
        asked.description["fingerprint"] = fingerprint(run.stepper.model, run.times)
        if samples := observed(run.observables, run.times):
            asked.description["observed"] = samples
        return asked

    with RunWriter(path) as writer:
        writer.begin(request, run.store == "all", overwrite)
        return _finish(run, writer, progress)


def _finish(run: Run, writer: RunWriter, progress: bool | None) -> Result:
    for batch in run.watched(progress=progress):
        at = run.stepper.position
        writer.add(batch, Checkpoint(run.stepper.in_whole_space(at.x), at.saved(), run.summary()))
        del batch, at
    return load_run(writer.finish(), run.stepper.model)


def resume_run(
    path: Path, model: object, observables: Mapping[str, object] | None, progress: bool | None
) -> Result:
    if (source := Source(path)).complete and source.content == "run":
        return load_run(source)  # No claim is needed, so the folder may be read-only.
    if source.content == "sweep":
        raise ValueError(f"{path}: a sweep; to finish it, call qcm.sweep again with this archive")
    with RunWriter(path) as writer:
        source = Source(path)  # Another writer may have gone on until the claim was ours.
        record, checkpoint = read_run(source)
        if record.complete:
            return load_run(source)
        if checkpoint is None:
            raise ValueError(f"{path}: a saved copy of an unfinished run; resume the original")
        request, asked = source.request, source.request.description
        with source.reading():
            options = Options(**{name: from_tree(tree) for name, tree in asked["options"].items()})
            position = Position.restored(checkpoint.state, **checkpoint.position)
        if model is None:
            model = restored(source, "model")
        if observables is None:
            observables = restored(source, "observables")
        run = Run(model, request.state, request.times, options, observables, asked["store"])
        _check_same(path, run, request, record)
        run.go_on_from(position, len(record.drift), record.summary)
        writer.go_on(record)
        return _finish(run, writer, progress)


def restored(source: Source, name: str) -> Any:
    with source.reading():
        try:
            return from_tree(source.request.description[name])
        except HoldsFunctionError as error:
            function = error
    raise ValueError(
        f"{source.name}: the archive only names the Python function {function} in its {name}; "
        f"pass the same again, as in qcm.resume(path, {name}=...)"
    )


def _check_same(path: Path, run: Run, request: Request, record: Record) -> None:
    then, now = request.description, run.request().description
    differs = f"{path}: the model is not the same as the one that the run began with"
    if not same_description(now["model"], then["model"]):
        raise ValueError(differs)
    if not same_numbers(fingerprint(run.stepper.model, run.times), then["fingerprint"]):
        if not same_description(then["model"], now["model"]):
            differs += (
                ": a function has other values than the expression in the archive. If it is one of "
                "QuTiP's strings, an older qcm misread it, so start afresh; qcm.resume(path) "
                "without a model goes on with the expression"
            )
        raise ValueError(differs)

    def repeats(name: str, function: Any) -> bool:
        last = len(record.drift) - 1
        known = ((run.times[0], request.state), (run.times[last], record.final_state))
        values = [function(float(t), state.copy()) for t, state in known]
        return same_numbers(np.ravel(values), record.expect[name][[0, last]].ravel())

    given = run.observables.given
    if not (
        same_description(now["observables"], then["observables"])
        and list(given) == list(record.expect)
        and all(map(same_numbers, observed(run.observables, run.times), then.get("observed", [])))
        and all(repeats(name, value) for name, value in given.items() if callable(value))
    ):
        raise ValueError(
            f"{path}: the observables are not the same as those that the run began with, "
            f"which were {list(record.expect)}, in that order"
        )
