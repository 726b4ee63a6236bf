"""Reading the points that an archive holds, and checking that they belong to this sweep."""

from contextlib import ExitStack, closing
from os import PathLike
from typing import Any

import numpy as np

from qcm.alerts import AccuracyWarning, warn
from qcm.archive.hdf5 import Source
from qcm.archive.record import Request
from qcm.archive.sweeps import SweepWriter, read_points, stored_shape
from qcm.engine.fingerprint import same_description, same_numbers
from qcm.studies.outputs import Outputs
from qcm.studies.points import Points


def read_outputs(source: Source) -> Outputs:
    """Read the points that an archive holds, and close it."""
    with closing(source):
        outputs = Outputs(stored_shape(source))
        read_points(source, outputs.add)
    return outputs


def open_archive(
    stack: ExitStack, path: str | PathLike[str], points: Points, overwrite: bool
) -> tuple[Outputs, SweepWriter | None]:
    """Return the points that are done, and a writer for the rest unless the archive is complete.

    The path stays claimed until `stack` is closed.
    """
    request, done, is_same = points.request(), Outputs(points.shape), False
    writer = stack.enter_context(SweepWriter(path))
    if writer.claim.path.exists() and not overwrite:
        source = Source(path)
        stored, is_same = read_outputs(source), _same_request(request, source.request)
        if is_same:
            done = stored
        elif stored.done:
            raise ValueError(f"{path} holds another sweep; pass overwrite=True to replace it")
        _check_points(path, points, done)
        _warn_of_errors(path, points, done)
        if source.complete:
            return done, None
    writer.begin(request, is_same)
    return done, writer


def _check_points(path: str | PathLike[str], points: Points, done: Outputs) -> None:
    """Refuse stored points that come from another problem, and warn of those that may."""
    unchecked, is_old = list[int](), False
    # Without functions a point needs no digest, since the equal requests describe it completely.
    for index, point in done.points(only_with_digest=not points.holds_functions):
        verdict = points.is_same_problem(index, point.digest, point)
        if verdict is None:
            is_old = is_old if unchecked else np.isnan(point.digest)
            unchecked.append(index)
        elif not verdict:
            raise ValueError(
                f"{path} holds another sweep: its model, state or observables differ at "
                f"{points.parameters(index)}; pass overwrite=True to replace it"
            )
    if unchecked:
        cause = "an older qcm wrote them" if is_old else "a function fails there now, or is random"
        warn(
            f"{path}: {len(unchecked)} of its points cannot be checked against this sweep's "
            f"functions, the first at {points.parameters(unchecked[0])}: {cause}. They are used as "
            "they are; pass overwrite=True if a function has changed",
            UserWarning,
        )


def _warn_of_errors(path: str | PathLike[str], points: Points, done: Outputs) -> None:
    """Warn of stored points that miss `tol`. The call that computed them may have been killed."""
    if (tol := points.options.tol) is None or not done.done:
        return
    errors = done.arrays(len(points.times)).error_estimate
    if len(missed := np.flatnonzero(errors > tol)):
        worst = int(missed[errors[missed].argmax()])
        warn(
            f"{path}: tol = {tol:g} was out of reach at {len(missed)} of its points: the largest "
            f"error reached is about {errors[worst]:.2g}, at {points.parameters(worst)}",
            AccuracyWarning,
        )


def _same_request(now: Request, then: Request) -> bool:
    """Whether two requests describe the same sweep, as far as their witnesses can tell."""

    def outline(request: Request) -> list[Any]:
        asked = request.description
        # An option that is not set may be one that the older of two releases lacks.
        options = {name: value for name, value in asked["options"].items() if value is not None}
        axes = [(name, list(values)) for name, values in asked["over"]["items"].items()]
        names = asked["observables"]["items"]
        return [request.times, asked["model"], options, axes, list(names), asked.get("steady")]

    def agree_at(index: str) -> bool:
        (tree, samples), (other_tree, others) = (each[index] for each in witnesses)
        trees = ({**each, "options": None} for each in (tree, other_tree))
        # Compare the samples of the model and the state. The rest are the observables' first
        # values, which may be nothing but rounding.
        return same_description(*trees) and all(map(same_numbers, samples[:2], others[:2]))

    witnesses = now.description["witnesses"], then.description["witnesses"]
    both = witnesses[0].keys() & witnesses[1].keys()
    return same_description(outline(now), outline(then)) and all(map(agree_at, both))
