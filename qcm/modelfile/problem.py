"""A whole model file, as the arguments of `propagate`, `sweep`, `optimize` or `trajectories`."""

import re
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from qcm.alerts import silenced
from qcm.arrays import Array, require_memory
from qcm.coefficients.fields import Positive, Real, Whole
from qcm.engine.run import read_times
from qcm.equations.projector import Projector
from qcm.frozen import Frozen, fields_of
from qcm.methods.registry import NAMES
from qcm.modelfile.model import KINDS, ON_A_LINE, Reader, read_parameters
from qcm.modelfile.readings import read_observable, read_state
from qcm.modelfile.studies import is_open_gate, names_eigenstates, read_optimize, read_sweep, varies
from qcm.modelfile.tables import build, spelled, under
from qcm.modelfile.text import read_tables
from qcm.modelfile.trajectories import read_trajectories
from qcm.models.base import Model
from qcm.models.lindblad import hamiltonian_of
from qcm.schemes.quadrature import Quadrature
from qcm.schemes.scheme import Scheme
from qcm.stepping.options import Options
from qcm.studies.axes import least_point_bytes
from qcm.studies.steady import STEADY, steady_options

FORMAT = 1
STARTERS = (*KINDS, "sweep", "optimize", "trajectories")


class Problem(NamedTuple):
    """The options have "over" for a sweep, "objective" for an optimisation, or "count"."""

    model: Model
    state: Any
    times: Array | str
    options: dict[str, Any]


class _File(Frozen):
    format: Whole = FORMAT
    model: Any
    state: Any = None  # Only a steady state needs none.
    times: Any
    options: Any = Field(default_factory=dict)
    observables: dict[str, Any] = Field(default_factory=dict)
    parameters: dict[str, Any] = Field(default_factory=dict)
    sweep: dict[str, Any] | None = None
    optimize: Any = None
    trajectories: Any = None


class _Times(Frozen):
    start: Real = 0.0
    stop: Real
    count: Whole = Field(default=101, ge=2)


class _Options(Frozen):
    method: Any = None
    tol: Positive | None = None
    dt: Positive | None = None
    max_step: Positive | None = None
    breakpoints: tuple[Real, ...] | None = None
    quadrature: Any = None
    drift_limit: Positive | None = None
    resolution: Positive | None = None
    period: Positive | None = None
    store: str | None = None


def read_problem(path: Path) -> Problem:
    """Raises a one-line ValueError that names the file and the key."""
    parameters: dict[str, Any] = {}
    try:
        tables = read_tables(path)
        if isinstance(version := tables.get("format"), int) and version > FORMAT:
            raise ValueError(f"format: version {version} is newer than this qcm's, {FORMAT}")
        file = build(_File, tables, "")
        if file.format != FORMAT:
            raise ValueError(f"format: expected {FORMAT}, got {file.format}")
        parameters = read_parameters(file.parameters)
        reader = Reader(path.parent, parameters)
        model = reader.model(file.model)
        if unused := [name for name in parameters if name not in model.parameters]:
            raise ValueError(f"parameters.{unused[0]}: no coefficient of the model names it")
        return _problem(file, reader, model)
    except ValueError as error:
        message = str(error)
        if (name := re.search(r"unknown name '(\w+)'", message)) and name[1] in parameters:
            message = message[: name.start()] + (
                f"the parameter {name[1]!r} can stand only in a coefficient's expression, or alone "
                "for an amplitude, center, width, omega, phase or values"
            )
        raise ValueError(f"{path}: {message}") from None


def _problem(file: _File, reader: Reader, model: Model) -> Problem:
    is_steady = isinstance(file.times, str) and bool(spelled(file.times, (STEADY,), "times"))
    times, options = np.zeros(1) if is_steady else _times(file.times), _options(file.options)
    if is_steady:
        if file.optimize is not None:
            raise ValueError('optimize: it needs a span of time, and not times = "steady"')
        with under("options"):
            steady_options({name: value for name, value in options.items() if name != "store"})
    elif file.state is None:
        raise ValueError("state: missing")
    readers = {
        name: partial(read_observable, value, reader, start=times[0], key=f"observables.{name}")
        for name, value in file.observables.items()
    }
    observables = {name: read(model) for name, read in readers.items()}
    state_of = partial(read_state, file.state, reader, t=times[0], key="state")
    if file.trajectories is not None:
        if is_steady or file.sweep is not None or file.optimize is not None:
            raise ValueError('trajectories: they cannot go with [sweep], [optimize] or "steady"')
        options |= read_trajectories(file.trajectories, model, options)
        ket = state_of(hamiltonian_of(model))  # Its projector may not fit in memory.
        first = ket if ket.size == model.dim else state_of(model)
        return Problem(model, first, times, options | {"observables": observables})
    state: Any = None
    if file.state is not None:
        is_gate = file.optimize is not None and is_open_gate(file.optimize, reader, model, times)
        state = state_of(hamiltonian_of(model) if is_gate else model)
    if file.sweep is None and file.optimize is None:
        if is_steady:  # It is archived as a sweep of one point.
            return Problem(model, state, STEADY, options | {"observables": observables, "over": {}})
        return Problem(model, state, times, {"store": "all", "observables": observables} | options)
    if options.pop("store", "final") != "final":
        raise ValueError("options.store: a sweep or an optimisation keeps no states on the way")
    if file.sweep is None:
        options |= read_optimize(file.optimize, file.state, reader, model, times, observables)
        return Problem(model, state, times[[0, -1]], options)
    if file.optimize is not None:
        raise ValueError("expected [sweep] or [optimize], got both; optimize.ensemble averages")
    entries = model.dim**2 if state is None else state.size
    over = read_sweep(file.sweep, model, least_point_bytes(len(times), len(readers), entries))
    if reader.has_curves and (moved := [name for name in over if name in ON_A_LINE]):
        raise ValueError(
            f"sweep.{moved[0]}: it moves the grid, but a table is interpolated only once; write "
            "the potential and the profiles as expressions, or sweep a function in Python"
        )
    with silenced():  # Reading the state and the observables has already given its warnings.
        for name, read in readers.items():
            if varies(read, model, over, isinstance(observables[name], Projector)):
                raise ValueError(
                    f"observables.{name}: it would differ from point to point of the sweep. An "
                    "observable can follow [parameters] in its coefficients, as the energy does, "
                    "but not the model's fields or eigenstates"
                )
        if state is not None and varies(state_of, model, over, names_eigenstates(file.state)):
            state = state_of
    options |= {"observables": observables, "over": over}
    return Problem(model, state, STEADY if is_steady else times, options)


def starter(kind: str) -> str:
    """A commented file to begin from."""
    name = spelled(kind, STARTERS, "kind")
    return resources.files(__package__).joinpath("starters", f"{name}.toml").read_text("utf-8")


def _times(table: object) -> Array:
    with under("times"):
        if isinstance(table, list):
            return read_times(table)
        span = build(_Times, table, "times")
        require_memory(200.0 * span.count, f"{span.count} times", "ask for fewer")
        start, stop = read_times([span.start, span.stop])
        return np.linspace(start, stop, span.count)


def _options(table: object) -> dict[str, Any]:
    given = {k: v for k, v in fields_of(build(_Options, table, "options")).items() if v is not None}
    with under("options.method"):
        if isinstance(method := given.get("method", "auto"), dict):
            given["method"] = build(Scheme, method, "options.method")
        else:
            given["method"] = spelled(method, ("auto", *NAMES), "method")
    if "quadrature" in given:
        given["quadrature"] = build(Quadrature, given["quadrature"], "options.quadrature")
    with under("options.store"):
        store = (
            {"store": spelled(given.pop("store"), ("all", "final"), "choice")}
            if "store" in given
            else {}
        )
    with under("options"):
        Options(**given)
    return given | store
