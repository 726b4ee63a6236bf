"""A whole model file, as the arguments of `propagate`."""

from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field
from scipy import sparse

from qcm.alerts import warn
from qcm.arrays import Array, numbers, require_memory
from qcm.coefficients.fields import Positive, Real, Whole
from qcm.coefficients.formula import Formula
from qcm.engine.observables import Observables
from qcm.engine.run import read_times
from qcm.frozen import Frozen, fields_of
from qcm.methods.names import NAMES
from qcm.modelfile.model import KINDS, read_model, read_terms
from qcm.modelfile.tables import build, spelled, under
from qcm.modelfile.text import read_tables
from qcm.models.base import Model, QuantumModel
from qcm.models.lindblad import hamiltonian_of
from qcm.models.particle import Particle
from qcm.models.poles import warn_of_poles_on_grid
from qcm.models.projector import Projector
from qcm.models.schrodinger import Schrodinger1D
from qcm.models.schrodinger_nd import SchrodingerND
from qcm.schemes.quadrature import Quadrature
from qcm.schemes.scheme import Scheme
from qcm.stepping.options import Options

FORMAT = 1


class Problem(NamedTuple):
    model: Model
    state: Array
    times: Array
    options: dict[str, Any]


class _File(Frozen):
    format: Whole = FORMAT
    model: Any
    state: Any
    times: Any
    options: Any = Field(default_factory=dict)
    observables: dict[str, Any] = Field(default_factory=dict)


class _Packet(Frozen):
    center: Real
    width: Positive
    momentum: Real = 0.0


class _PacketND(Frozen):
    center: Real | tuple[Real, ...] | dict[str, Real]
    width: Real | tuple[Real, ...] | dict[str, Real]
    momentum: Real | tuple[Real, ...] | dict[str, Real] = 0.0


class _State(Frozen):
    level: Whole | None = None
    eigenstate: Whole | None = None
    gaussian: Any = None
    values: Any = None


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
    store: str = "all"


class _Population(Frozen):
    population: Whole | None = None
    eigenstate: Whole | None = None
    through: Whole | None = None


def read_problem(path: Path) -> Problem:
    """Raises a one-line ValueError that names the file and the key."""
    try:
        tables = read_tables(path)
        if isinstance(version := tables.get("format"), int) and version > FORMAT:
            raise ValueError(f"format: version {version} is newer than this qcm's, {FORMAT}")
        file = build(_File, tables, "")
        if file.format != FORMAT:
            raise ValueError(f"format: expected {FORMAT}, got {file.format}")
        model, times = read_model(file.model), _times(file.times)
        options = _options(file.options)
        options["observables"] = _observables(file.observables, hamiltonian_of(model), times[0])
        return Problem(model, _state(file.state, model, times[0]), times, options)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def starter(kind: str) -> str:
    """A commented file to begin from."""
    name = spelled(kind, KINDS, "kind")
    return resources.files(__package__).joinpath("starters", f"{name}.toml").read_text("utf-8")


def _times(table: Any) -> Array:
    with under("times"):
        if isinstance(table, list):
            return read_times(table)
        span = build(_Times, table, "times")
        require_memory(200.0 * span.count, f"{span.count} times", "ask for fewer")
        start, stop = read_times([span.start, span.stop])
        return np.linspace(start, stop, span.count)


def _level(level: int, model: Model) -> int:
    if not 0 <= level < model.dim:
        raise ValueError(f"expected a level from 0 to {model.dim - 1}, got {level}")
    return level


def _warn_on_a_grid(model: Model, key: str, first: int, last: int) -> None:
    if isinstance(model, Particle):
        place = model._grid.place
        points = f"the grid point at {place(first)}"
        if last > first:
            end = place(last).removeprefix("x = " if isinstance(model, Schrodinger1D) else "")
            points = f"the grid points from {place(first)} to {end}"
        warn(
            f"{key} means {points}, and no energy level; for that, write eigenstate = {first}",
            UserWarning,
        )


def _state(table: Any, model: Model, start: float) -> Array:
    given = {k: v for k, v in fields_of(build(_State, table, "state")).items() if v is not None}
    if len(given) != 1:
        raise ValueError(
            f"state: expected one of {', '.join(_State.model_fields)}; got {list(given)}"
        )
    ((how, value),) = given.items()
    with under(f"state.{how}"):
        if how == "values":
            return model._state(value)
        model = hamiltonian_of(model)
        if how == "level":
            _warn_on_a_grid(model, "state.level", _level(value, model), value)
            return np.eye(1, model.dim, value)[0]
        if how == "eigenstate" and isinstance(model, QuantumModel):
            return model.eigenstate(_level(value, model), start)
        if how == "gaussian" and isinstance(model, Schrodinger1D | SchrodingerND):
            kind = _Packet if isinstance(model, Schrodinger1D) else _PacketND
            return model.gaussian(**fields_of(build(kind, value, "state.gaussian")))
        raise ValueError(f"a {type(model).__name__} has no such state")


def _options(table: Any) -> dict[str, Any]:
    given = {k: v for k, v in fields_of(build(_Options, table, "options")).items() if v is not None}
    with under("options.method"):
        if isinstance(method := given.get("method", "auto"), dict):
            given["method"] = build(Scheme, method, "options.method")
        else:
            given["method"] = spelled(method, ("auto", *NAMES), "method")
    if "quadrature" in given:
        given["quadrature"] = build(Quadrature, given["quadrature"], "options.quadrature")
    with under("options.store"):
        store = spelled(given.pop("store"), ("all", "final"), "choice")
    with under("options"):
        Options(**given)
    return given | {"store": store}


def _observables(table: dict[str, Any], model: Model, start: float) -> dict[str, Any]:
    operators: dict[str, Any] = {}
    for name, value in table.items():
        with under(key := f"observables.{name}"):
            operator = _observable(value, model, start, key)
            operators |= Observables({name: operator}, model.dim, None).given
    return operators


def _observable(value: Any, model: Model, start: float, key: str) -> Any:
    if isinstance(value, dict):
        return _population(value, model, start, key)
    if isinstance(value, list) and any(isinstance(term, dict) for term in value):
        return read_terms(value, key)
    if not isinstance(value, str):
        return value
    if (word := value.strip().lower()) == "norm":
        return sparse.eye_array(model.dim)
    if word == "energy":
        return model
    if not isinstance(model, Particle):
        raise ValueError(
            'expected "norm", "energy", {population = n}, {eigenstate = n}, a matrix or terms, '
            f"got {value!r:.60}"
        )
    return _on_a_grid(value, model, key)


def _on_a_grid(text: str, model: Particle, key: str) -> Any:
    """An expression in the axes; or "position" or "momentum", and the axis if there are several."""
    grid, (word, *rest) = model._grid, text.split() or [""]
    if (word := word.lower()) in ("position", "momentum") and word not in grid.names:
        if (name := " ".join(rest or grid.names)) not in grid.names:
            known = " or ".join(f'"{word} {axis}"' for axis in grid.names)
            raise ValueError(f"expected {known}, got {text!r:.60}")
        a = grid.names.index(name)
        return grid.position(a) if word == "position" else grid.momentum(a, model._walls)
    values = numbers(grid.flat(Formula(text, grid.names)(**grid.mesh)), "its values")
    warn_of_poles_on_grid(values.real, key, grid)
    return sparse.diags_array(values)


def _population(table: dict[str, Any], model: Model, start: float, key: str) -> Any:
    """The projector on some basis states, or on some eigenstates of H at the start."""
    span = build(_Population, table, key)
    given = [n for n in (span.population, span.eigenstate) if n is not None]
    if len(given) != 1:
        raise ValueError(f"expected one of population, eigenstate; got {list(table)}")
    first = _level(given[0], model)
    last = first if span.through is None else _level(span.through, model)
    if last < first:
        raise ValueError(f"through: expected at least {first}, got {last}")
    if span.population is not None:
        _warn_on_a_grid(model, f"{key}.population", first, last)
        levels = np.arange(model.dim)
        return sparse.diags_array(1.0 * ((first <= levels) & (levels <= last)))
    if not isinstance(model, QuantumModel):
        raise ValueError(f"a {type(model).__name__} has no eigenstates")
    return Projector(vectors=model._eigenpairs(first, last + 1, start)[1])
