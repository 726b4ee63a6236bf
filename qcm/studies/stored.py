"""Taking up the points that an archive holds, if they are this sweep's."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from qcm.alerts import warn
from qcm.archive.hdf5 import Source
from qcm.archive.record import Point, Request
from qcm.archive.sweeps import SweepWriter, read_points
from qcm.engine.fingerprint import same_description, same_numbers
from qcm.studies.points import Points


def open_archive(
    stack: ExitStack, path: Any, points: Points, overwrite: bool
) -> tuple[dict[int, Point], SweepWriter | None]:
    """The points that are done, and the writer for the rest unless the archive is complete."""
    request, done, is_same = points.request(), dict[int, Point](), False
    writer = stack.enter_context(SweepWriter(path))
    if writer.claim.path.exists() and not overwrite:
        source = Source(path)
        done, is_same = read_points(source), _same_request(request, source.request)
        if done and not is_same:
            raise ValueError(f"{path} holds another sweep; pass overwrite=True to replace it")
        _check_points(path, points, done)
        if source.complete:
            return done, None
    writer.begin(request, is_same)
    return done, writer


def _check_points(path: Any, points: Points, done: dict[int, Point]) -> None:
    unchecked = []
    for index, point in sorted(done.items()):
        if not points.holds_functions and np.isnan(point.digest):
            continue  # The requests are the same, and they say everything.
        verdict = points.answered_by(index, point.digest, point)
        if verdict is None:
            unchecked.append(index)
        elif not verdict:
            raise ValueError(
                f"{path} holds another sweep: its model, state or observables differ at "
                f"{points.parameters(index)}; pass overwrite=True to replace it"
            )
    if unchecked:
        is_old = np.isnan(done[unchecked[0]].digest)
        cause = "an older qcm wrote them" if is_old else "a function fails there now, or is random"
        warn(
            f"{path}: {len(unchecked)} of its points cannot be checked against this sweep's "
            f"functions, the first at {points.parameters(unchecked[0])}: {cause}. They are used as "
            "they are; pass overwrite=True if a function has changed",
            UserWarning,
        )


def _same_request(now: Request, then: Request) -> bool:
    def outline(request: Request) -> list[Any]:
        asked = request.description
        # An option that is not set may be one that the older of two releases lacks.
        options = {name: value for name, value in asked["options"].items() if value is not None}
        axes, names = asked["over"]["items"].items(), asked["observables"]["items"]
        return [request.times, asked["model"], options, list(axes), list(names)]

    def witnessed(index: str) -> bool:
        (tree, samples), (other_tree, others) = (each[index] for each in witnesses)
        trees = ({**each, "options": None} for each in (tree, other_tree))
        # The model and the state. The observables' first values follow, but may be mere rounding.
        return same_description(*trees) and all(map(same_numbers, samples[:2], others[:2]))

    witnesses = now.description["witnesses"], then.description["witnesses"]
    both = witnesses[0].keys() & witnesses[1].keys()
    return same_description(outline(now), outline(then)) and all(map(witnessed, both))
