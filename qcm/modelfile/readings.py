"""The states and observables of a model file, which are read off its model."""

from typing import Annotated, Any

import numpy as np
from pydantic import WrapValidator
from scipy import sparse

from qcm.alerts import warn
from qcm.arrays import Array
from qcm.coefficients.fields import Positive, Real, Whole
from qcm.engine.observables import Observables, spelled_out
from qcm.equations.projector import Projector
from qcm.equations.spaces import Kets
from qcm.frozen import Frozen, fields_of
from qcm.modelfile import data
from qcm.modelfile.model import Reader
from qcm.modelfile.tables import build, plain, under
from qcm.models.base import Model, QuantumModel
from qcm.models.lindblad import hamiltonian_of
from qcm.models.particle import Particle
from qcm.models.schrodinger import Schrodinger1D
from qcm.models.schrodinger_nd import SchrodingerND

_UNIT = 1e-3  # A norm further from 1 than this is no rounding of printed digits.


class _Packet(Frozen):
    center: Real
    width: Positive
    momentum: Real = 0.0
    surface: Whole = 0


class _PacketND(Frozen):
    center: Real | tuple[Real, ...] | dict[str, Real]
    width: Real | tuple[Real, ...] | dict[str, Real]
    momentum: Real | tuple[Real, ...] | dict[str, Real] = 0.0
    surface: Whole = 0


def _one_or_more(value: object, read: Any) -> Any:
    return tuple(map(read, value)) if isinstance(value, list) and value else read(value)


_Levels = Annotated[Whole | None, WrapValidator(_one_or_more)]


class _State(Frozen):
    level: _Levels = None
    eigenstate: _Levels = None
    gaussian: Any = None
    values: Any = None
    file: Any = None  # Read apart, with its own keys.


class _Population(Frozen):
    population: Whole | None = None
    eigenstate: Whole | None = None
    through: Whole | None = None


def _level(level: int | None, model: Model) -> int:
    if level is None or not 0 <= level < model.dim:
        raise ValueError(f"expected a level from 0 to {model.dim - 1}, got {level}")
    return level


def _warn_on_a_grid(model: Model, key: str, first: int, last: int) -> None:
    if isinstance(model, Particle):
        place = model._grid.site
        points = f"the grid point at {place(first)}"
        if last > first:
            end = place(last).removeprefix("x = " if isinstance(model, Schrodinger1D) else "")
            points = f"the grid points from {place(first)} to {end}"
        warn(
            f"{key} means {points}, and no energy level; for that, write eigenstate = {first}",
            UserWarning,
        )


def read_state(table: Any, reader: Reader, model: Model, t: float, key: str) -> Array:
    """An eigenstate is one of H(t)."""
    if data.names_a_file(table):
        return _state_from_file(table, reader, model, key)
    given = {k: v for k, v in fields_of(build(_State, table, key)).items() if v is not None}
    if len(given) != 1:
        raise ValueError(
            f"{key}: expected one of {', '.join(_State.model_fields)}; got {list(given)}"
        )
    ((how, value),) = given.items()
    with under(key := f"{key}.{how}"):
        if how == "values":
            return (
                _state_from_file(value, reader, model, key)
                if data.names_a_file(value)
                else model._state(value)
            )
        model = quantum = hamiltonian_of(model)
        if how == "gaussian" and isinstance(model, Schrodinger1D | SchrodingerND):
            kind = _Packet if isinstance(model, Schrodinger1D) else _PacketND
            return model.gaussian(**fields_of(build(kind, value, key)))
        if how == "level" or (how == "eigenstate" and isinstance(model, QuantumModel)):
            levels = [_level(n, model) for n in (value if isinstance(value, tuple) else [value])]
            if how == "level":
                _warn_on_a_grid(model, key, levels[0], levels[0])
            columns = [
                np.eye(1, model.dim, n)[0] if how == "level" else quantum.eigenstate(n, t)
                for n in levels
            ]
            return np.transpose(columns) if isinstance(value, tuple) else columns[0]
        raise ValueError(f"a {type(model).__name__} has no such state")


def _state_from_file(table: dict[str, Any], reader: Reader, model: Model, key: str) -> Array:
    source = {name: value for name, value in table.items() if plain(name) != "normalize"}
    normalize = next((value for name, value in table.items() if name not in source), None)
    grid = hamiltonian_of(model)
    # A curve in x cannot say which surface it is on, so a table must then list every value.
    places = grid.x if isinstance(grid, Schrodinger1D) and grid.surfaces == 1 else None
    values = data.read_vector(source, reader.folder, key, places, grid.dim)
    with under(key):
        if not isinstance(normalize, bool | None):
            raise ValueError(f"normalize: expected true or false, got {normalize!r:.40}")
        state = model._state(values)
        is_mixed = grid is not model
        norms = np.trace(state).real if is_mixed else np.linalg.norm(state, axis=0)
        if normalize:
            if not np.all(norms):
                raise ValueError("normalize: the state is zero")
            return state / norms
        if normalize is None and isinstance(grid, QuantumModel) and np.any(abs(norms - 1) > _UNIT):
            warn(
                f"{key}: its {'trace' if is_mixed else 'norm as a vector'} is "
                f"{np.ravel(norms)[np.argmax(abs(norms - 1))]:.6g}, and it is used as it is; "
                "write normalize = true, or false",
                UserWarning,
            )
        return state


def read_observable(value: object, reader: Reader, model: Model, start: float, key: str) -> Any:
    with under(key):
        operator = _observable(value, reader, hamiltonian_of(model), start, key)
    operator = spelled_out(operator, model, key)  # Its errors and warnings name the key.
    with under(key):
        name = key.removeprefix("observables.")
        return Observables({name: operator}, model.dim, None, Kets()).given[name]


def _observable(value: object, reader: Reader, model: Model, start: float, key: str) -> Any:
    if data.names_a_file(value):
        return data.read_operator(value, reader.folder, key)
    if isinstance(value, dict):
        return _population(value, model, start, key)
    if isinstance(value, list) and any(isinstance(term, dict) for term in value):
        return reader.terms(value, key)
    return value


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
