"""Going on from the trajectories that an archive holds, if they belong to this problem."""

from contextlib import ExitStack
from os import PathLike

from qcm.archive.hdf5 import Source
from qcm.archive.record import Request
from qcm.archive.samples import Sample
from qcm.archive.trajectories import SampleWriter, read_samples
from qcm.engine.fingerprint import same_description, same_numbers
from qcm.jumps.blocks import same_witness
from qcm.jumps.result import TrajectoryResult


def open_archive(
    stack: ExitStack,
    path: str | PathLike[str],
    request: Request,
    count: int,
    takes_any_seed: bool,
    overwrite: bool,
) -> tuple[Request, list[Sample], SampleWriter | None]:
    """Return the request in force, what is done, and a writer unless the archive is complete.

    The path stays claimed until `stack` is closed.
    """
    writer = stack.enter_context(SampleWriter(path))
    if writer.claim.path.exists() and not overwrite:
        source = Source(path)
        samples, _ = read_samples(source)
        difference = _difference(request, source.request, takes_any_seed)
        if samples and difference:
            raise ValueError(
                f"{path} holds trajectories with {difference}; pass overwrite=True to replace it"
            )
        if (done := sum(sample.size for sample in samples)) > count:
            raise ValueError(
                f"count: {path} already holds {done} trajectories, and {count} were asked for; "
                "read them with qcm.load, or pass overwrite=True to replace them"
            )
        if not difference:
            if source.complete and done == count:
                return source.request, samples, None
            writer.go_on(source, samples, count)
            return source.request, samples, writer
    writer.begin(request, count)
    return request, [], writer


def _difference(now: Request, then: Request, takes_any_seed: bool) -> str | None:
    """Say in what two requests differ, if they do."""
    new, old = now.description, then.description
    options = [{k: v for k, v in d["options"].items() if v is not None} for d in (new, old)]
    names = [list(d["observables"]["items"]) for d in (new, old)]
    agreements = {
        f"another seed, {old['seed']}": takes_any_seed or new["seed"] == old["seed"],
        f"keep={old['keep']}": new["keep"] == old["keep"],
        "other times": same_description(now.times, then.times),
        "another state": same_numbers(now.state.ravel(), then.state.ravel()),
        "another model": same_description(new["model"], old["model"]),
        "other options": same_description(*options),
        "other observables": same_description(new["observables"], old["observables"])
        and names[0] == names[1],
        "other functions in the model or the observables": same_witness(
            new["witness"], old["witness"]
        ),
    }
    return next((what for what, agrees in agreements.items() if not agrees), None)


def load_trajectories(source: Source) -> TrajectoryResult:
    """Read an archive of trajectories, finished or not."""
    samples, wanted = read_samples(source)
    with source.reading():
        none = Sample.empty(source.observables, len(source.request.times))
        whole = Sample.joined(samples or [none])
        return TrajectoryResult(source.request, whole, wanted)
