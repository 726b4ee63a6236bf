"""`optimize`: reading its arguments, running a `Search`, and archiving and resuming it."""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qcm.alerts import warn
from qcm.archive.record import Descent, Request
from qcm.arrays import Array, real_number
from qcm.coefficients.parameter import Parameter, require_known
from qcm.engine.fingerprint import fingerprint, same_description, same_numbers
from qcm.engine.progress import Progress
from qcm.equations.operands import is_complex
from qcm.linalg.kernels import threads
from qcm.models.base import Model
from qcm.models.general import as_model
from qcm.models.tree import HoldsFunctionError, from_tree, to_tree
from qcm.studies.axes import Axes, copied, lengths_of, require_ensemble_fits
from qcm.studies.gradient import Task
from qcm.studies.objectives import gate_basis
from qcm.studies.optimum import OptimizeResult
from qcm.studies.search import Map, Search, Variables

if TYPE_CHECKING:
    from qcm.archive.hdf5 import Source

_UNFINISHED = "unfinished; the same call goes on"
# The relative difference, beyond that from `tol`, by which the first values of two searches may
# differ if they are to count as the same problem.
_SAME_VALUE = 1e-9


def _read_ensemble(ensemble: Mapping[str, object] | None) -> Axes:
    if ensemble is None or (isinstance(ensemble, Mapping) and not ensemble):
        return {}
    given, lengths = lengths_of(ensemble, "ensemble")
    require_ensemble_fits(lengths)
    return copied(given)


def _free_parameters(model: Model, free: Any, ensemble: Axes) -> dict[str, Parameter]:
    """The parameters that the search varies, by name."""
    known = model.parameters
    require_known(ensemble, known, "ensemble")
    if free is None:
        free = [name for name in known if name not in ensemble]
    elif isinstance(free, str | Parameter) or not np.iterable(free):
        free = [free]
    names = [name.name if isinstance(name, Parameter) else name for name in free]
    require_known(names, known, "free")
    if both := [name for name in names if name in ensemble]:
        raise ValueError(f"free: {both[0]!r} is in the ensemble, which fixes its values")
    if not names:
        raise ValueError("free: no parameter is left to vary")
    return {name: known[name] for name in names}


@contextmanager
def _map_on_threads(count: int) -> Iterator[Map]:
    """Provide a `map` that shares the `count` members of an ensemble among the cores."""
    if (workers := min(count, threads.available_threads())) == 1:
        yield map
        return

    def on_one_core(function: Callable[[object], object], item: object) -> object:
        with threads.granting(1):
            return function(item)

    pool = ThreadPoolExecutor(workers)
    try:
        with threads.reserved():
            yield lambda function, items: pool.map(on_one_core, [function] * len(items), items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _request(model: Model, task: Task, free: list[str], ensemble: Axes) -> Request:
    """Describe the problem for its archive."""
    description = {
        "model": to_tree(model),
        "objective": to_tree(task.objective),
        "options": task.options.tree(),
        "parameters": to_tree({name: p.value for name, p in model.parameters.items()}),
        "free": free,
        "ensemble": to_tree(ensemble),
        "fingerprint": fingerprint(model, task.span),
    }
    basis = gate_basis(model, task.state, task.objective)
    state = model._state(task.state) if basis is None else basis
    return Request(description, task.span, state + 0j if is_complex(task.state) else state)


def _read_same_search(
    path: str | os.PathLike[str], request: Request, first: float, tol: float
) -> tuple["Source", Descent]:
    """Read an archive, which must hold this problem. `first` is the value at the start."""
    from qcm.archive.hdf5 import Source
    from qcm.archive.searches import read_descent

    descent, then = read_descent(source := Source(path)), source.request
    now = dict(request.description)
    is_same = {
        "coefficients": same_numbers(now.pop("fingerprint"), then.description["fingerprint"]),
        **{key: same_description(now[key], then.description[key]) for key in now},
        "span": np.array_equal(request.times, then.times),
        "state": same_numbers(request.state.ravel(), then.state.ravel()),
        # Only its value can tell one function of the user's from another.
        "first value": abs(first - descent.history[0])
        <= (_SAME_VALUE + 10 * tol) * max(abs(first), 1e-300),
    }
    if other := [what for what, same in is_same.items() if not same]:
        raise ValueError(
            f"{path} holds another optimisation, which differs in: {', '.join(other)}. Give "
            "another archive, or pass overwrite=True to replace it"
        )
    return source, descent


def optimize(
    model: object,
    state: object,
    span: ArrayLike,
    objective: object,
    *,
    free: object = None,
    ensemble: Mapping[str, object] | None = None,
    goal: float | None = None,
    iterations: int = 500,
    archive: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    **options: object,
) -> OptimizeResult:
    """Minimise an objective over the model's parameters, within their bounds, by L-BFGS-B.

    It finds a local minimum near the present values. Ctrl-C returns the best point so far.

    Args:
        model, state, span, objective, options: as for `gradient`.
        free: the names to vary; by default all but the ensemble's.
        ensemble: name → values. The objective is the mean over all their combinations.
        goal: stop once the value is this low.
        iterations: stop after so many, counting those in the archive.
        archive: a file that gets the iterations as they come. If it holds the same problem, the
            search goes on from there.
        overwrite: whether to start `archive` afresh.
        progress: as for `propagate`.
    """
    model = as_model(model)
    task = Task.of(model, state, span, objective, options)
    axes = _read_ensemble(ensemble)
    variables = Variables(_free_parameters(model, free, axes))
    combinations = (dict(zip(axes, values, strict=True)) for values in product(*axes.values()))
    members = [model.with_parameters(**values) for values in combinations]
    if (
        isinstance(iterations, bool)
        or not isinstance(iterations, int | np.integer)
        or iterations < 0
    ):
        raise ValueError(f"iterations: expected a whole number from 0, got {iterations!r:.60}")
    if overwrite and archive is None:
        raise ValueError("overwrite: it applies to archive=, which was not given")
    limits = {
        "goal": None if goal is None else real_number(goal, "goal"),
        "iterations": int(iterations),
    }

    def descent(x: Array, value: float, message: str, complete: bool = False) -> Descent:
        values = [np.atleast_1d(value) for value in variables.named(x).values()]
        summary = {"value": value, "message": message, **limits}
        return Descent(values, np.array(history), summary, complete)

    def observe() -> None:
        if writer:
            writer.add(descent(search.x, history[-1], _UNFINISHED))
        bar.show((len(history) - 1) / iterations, f"value {history[-1]:.3e}")

    with ExitStack() as stack:
        bar, writer, source = stack.enter_context(Progress(progress, "optimize")), None, None
        search = Search(
            members, task, variables, stack.enter_context(_map_on_threads(len(members)))
        )
        request, history = _request(model, task, [*variables.parameters], axes), [search.best.value]
        if archive is not None:
            from qcm.archive.searches import DescentWriter

            writer = stack.enter_context(DescentWriter(archive))
            if writer.claim.path.exists() and not overwrite:
                source, stored = _read_same_search(
                    archive, request, history[0], task.options.tol or 0
                )
                if stored.complete and limits.items() <= stored.summary.items():
                    return OptimizeResult(model, request, stored)
                history, search.x = stored.history.tolist(), np.concatenate(stored.values)
                search.check()
            writer.begin(request, descent(search.best.x, search.best.value, _UNFINISHED), source)
        try:
            message = search.run(history, -math.inf if goal is None else goal, iterations, observe)
            complete = True
        except KeyboardInterrupt:
            message, complete = "interrupted by Ctrl-C", False
            with suppress(ValueError, ArithmeticError):
                search.check()
        found = descent(search.best.x, search.best.value, message, complete)
        if writer:
            (writer.finish if complete else writer.add)(found)
    for category, text in {category: text for text, category in search.best.alarms}.items():
        warn(text, category)
    return OptimizeResult(model, request, found)


def load_optimum(source: "Source") -> OptimizeResult:
    """Read the archive of an optimisation, finished or not."""
    from qcm.archive.searches import read_descent

    descent = read_descent(source)
    with source.reading():
        model = None
        with suppress(HoldsFunctionError):
            model = from_tree(source.request.description["model"])
        return OptimizeResult(model, source.request, descent)


def resume_search(source: "Source", model: object, progress: bool | None) -> OptimizeResult:
    """Call `optimize` again with the arguments that the archive holds."""
    if (found := load_optimum(source)).complete:
        return found
    (asked, span, state), summary = source.request, found._descent.summary
    if model is None and found.model is None:
        raise ValueError(
            f"{source.name}: the model holds Python functions; pass it again as model="
        )
    with source.reading():
        model, objective = model or from_tree(asked["model"]), None
        options = {name: from_tree(tree) for name, tree in asked["options"].items()}
        options |= {"free": asked["free"], "ensemble": from_tree(asked["ensemble"])}
        options |= {"goal": summary["goal"], "iterations": summary["iterations"]}
        with suppress(HoldsFunctionError):
            objective = from_tree(asked["objective"])
    if objective is None:
        raise ValueError(
            f"{source.name}: the archive only names the objective's Python function; "
            "call qcm.optimize again with this archive"
        )
    return optimize(
        model, state, span, objective, archive=source.name, progress=progress, **options
    )
