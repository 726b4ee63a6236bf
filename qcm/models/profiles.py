"""Functions of position as users give them: numbers, arrays, expressions and Python functions."""

import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from qcm.alerts import warn
from qcm.arrays import Array, numbers
from qcm.coefficients.base import Coefficient, Traits
from qcm.coefficients.formula import Formula
from qcm.coefficients.symbols import UntraceableError
from qcm.coefficients.traced import Tracer, tree_of
from qcm.equations.terms import Varying
from qcm.equations.traced_operators import Separated
from qcm.models.grid import Grid
from qcm.models.pointwise import Pointwise
from qcm.models.separable import separated

WALL = "inf"  # its name in an expression
_MOMENTUM = (
    "looks like a momentum, and this must be a function of position. The operator is "
    'model.momentum, which can be a term of a Hamiltonian; as an observable, "momentum"'
)


def _split_walls(value: Any, name: str, real: bool) -> tuple[Array, Array | None]:
    """The values, with 0 in the place of +inf; and where that was, if anywhere."""
    walls = None
    with suppress(TypeError, ValueError):  # `numbers` says what is wrong.
        if (is_infinite := np.asarray(value) == np.inf).any():
            value, walls = np.where(is_infinite, 0, value), is_infinite
    return numbers(value, name, real=real), walls


def read_profile(value: object, may_have_walls: bool = False) -> Any:
    """Check a profile, or a matrix of them, as far as that needs no grid.

    Nested lists become an array if they hold numbers alone, and otherwise a tuple of rows.
    """
    try:
        return _read_single(value, may_have_walls)
    except ValueError:
        if not isinstance(value, list | tuple) or not value or _holds_numbers(value):
            raise
        if not all(isinstance(row, list | tuple) for row in value):
            raise ValueError(
                f"expected numbers, or for several surfaces a matrix of profiles such as "
                f'[["x", 0], [0, "-x"]]; got {value!r:.80}'
            ) from None
    return tuple(tuple(_read_single(entry, may_have_walls) for entry in row) for row in value)


def _holds_numbers(value: object) -> bool:
    """Whether it is a regular array of numbers, of which some may not be finite."""
    try:
        return np.asarray(value).dtype.kind in "biufc"
    except ValueError:
        return False


def _read_single(value: object, may_have_walls: bool) -> Any:
    if isinstance(value, Coefficient) and value._traits().parameters:
        raise ValueError(
            "a Parameter cannot stand here; write that part as a drive, (g(x), parameter)"
        )
    if isinstance(value, Coefficient) and value._traits().kicks:
        raise ValueError("Kicks cannot stand here; write that part as a drive, (g(x), kicks)")
    if isinstance(value, str) or callable(value):
        return value
    name = "values on the grid"
    values, walls = _split_walls(value, name, False) if may_have_walls else (None, None)
    if values is None or walls is None:
        values = numbers(value, name)
    else:
        values = np.where(walls, np.inf, values)
        values.flags.writeable = False
    return values if values.ndim else values.item()


Profile = Annotated[Any, PlainValidator(lambda value: read_profile(value))]
Potential = Annotated[Any, PlainValidator(lambda value: read_profile(value, True))]


def _flat(values: Array, grid: Grid, label: str) -> Array:
    """An array must have the grid's shape, be flat, or have length 1 on the axes that it omits."""
    if values.shape == (grid.size,):
        return values.copy()
    fits = all(n in (1, points) for n, points in zip(values.shape, grid.shape, strict=False))
    if values.ndim and not (values.ndim == len(grid.shape) > 1 and fits):
        raise ValueError(f"{label}: expected shape {grid.shape}, got {values.shape}")
    return np.broadcast_to(values, grid.shape).flatten()


def _pointwise(function: Callable[..., object], grid: Grid, label: str) -> Pointwise:
    check_arguments(function, grid, label)
    points = np.array([grid.flat(x) for x in grid.mesh.values()])
    return Pointwise(function, points, grid.names, label)


def _is_momentum(name: str, grid: Grid) -> bool:
    """Whether it is spelt as momentum, p, px or p_x, and names no axis."""
    along = {f"p{joint}{axis}".lower() for axis in grid.names for joint in ("", "_")}
    return name.lower() in {"momentum", "p", *along} - {"pi"} and name not in grid.names


def formula_on(text: str, grid: Grid, label: str, *others: str) -> Formula:
    """An expression in the grid's axes, and in any `others`."""
    try:
        return Formula(text, (*grid.names, *others))
    except ValueError as error:
        if not (unknown := re.search(r"unknown name '(\w+)'", str(error))):
            raise ValueError(f"{label}: {error}") from error
        name, problem = unknown[1], f"{error} (the grid's axes are {', '.join(grid.names)})"
        if _is_momentum(name, grid):
            problem = f"unknown name {name!r} in {text!r:.80}: it {_MOMENTUM}"
        elif name == "t":
            problem = (
                f"unknown name 't' in {text!r:.80}: this must be a function of position alone; "
                "time belongs in a coefficient, as in (g(x), f(t)), or in the potential"
            )
        raise ValueError(f"{label}: {problem}") from error


def check_arguments(function: Callable[..., object], grid: Grid, label: str) -> None:
    """Coordinates go by position, so a name in another's place would make another model."""
    parameters = positional(function)
    for parameter in parameters:
        if parameter.default is parameter.empty and _is_momentum(parameter.name, grid):
            warn(f"{label}: its argument {parameter.name!r} {_MOMENTUM}", UserWarning)
    names = [parameter.name for parameter in parameters][: len(grid.names)]
    pairs = zip(names, grid.names, strict=False)
    is_misplaced = any(name != axis and name in (*grid.names, "t") for name, axis in pairs)
    if len(grid.names) > 1 and is_misplaced:
        raise ValueError(
            f"{label}: expected a function of every axis in order, ({', '.join(grid.names)}), "
            f"got one of ({', '.join(names)})"
        )


def _called(function: Callable[..., object], grid: Grid, label: str) -> Array:
    at_points = _pointwise(function, grid, label)
    try:
        return at_points()
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from error


def on_grid(profile: object, grid: Grid, label: str, real: bool = True) -> Array:
    """The flat values of a profile that has no walls, and does not depend on time."""
    if isinstance(profile, str):
        profile = formula_on(profile, grid, label)(**grid.mesh)
    elif callable(profile):
        profile = _called(profile, grid, label)
    return _flat(numbers(profile, label, real=real), grid, label)


def potential_on_grid(
    potential: object, grid: Grid, label: str = "potential", real: bool = True
) -> tuple[Array | Varying, Array | None]:
    """Its flat values, 0 in a wall, or a term that gives them; and the flat mask of its walls."""
    if isinstance(potential, str):
        formula = formula_on(potential, grid, label, "t", WALL)
        if "t" in formula.used:
            return _timed_expression(formula, grid, label, real)
        if WALL not in formula.used:  # An infinity is then a pole.
            return on_grid(formula(**grid.mesh), grid, label, real), None
        potential = formula(**grid.mesh, inf=np.inf)
        if np.isnan(potential).any():
            raise ValueError(
                f"{label}: it is NaN at {grid.place(int(grid.flat(np.isnan(potential)).argmax()))}"
                ", as 0*inf is; write a wall as where(test, inf, 0)"
            )
    elif callable(potential):
        if takes_time(potential, len(grid.axes)):
            return _timed_function(potential, grid, label, real), None
        potential = _called(potential, grid, label)
    values, walls = _split_walls(potential, label, real)
    return _flat(values, grid, label), None if walls is None else _flat(walls, grid, label)


def _timed_expression(
    formula: Formula, grid: Grid, label: str, real: bool
) -> tuple[Varying, Array | None]:
    mesh, walls = {**grid.mesh, WALL: np.inf}, None
    if WALL in formula.used:
        walls = np.broadcast_to(formula(**mesh, t=np.float64(0)) == np.inf, grid.shape)

    def outside_walls(t: Any) -> Array:
        values = formula(**mesh, t=t)
        if walls is None:
            return values
        if ((values == np.inf) != walls).any():
            raise ValueError("a wall of inf cannot move; give a moving one a finite height")
        return np.where(walls, 0, values)

    def many(t: Array) -> Array | None:
        with suppress(ValueError):  # The call for one time names the fault.
            values = outside_walls(t.reshape(-1, *[1] * len(grid.axes)))
            if np.isrealobj(values):
                return np.broadcast_to(values, (len(t), *grid.shape)).reshape(len(t), -1)
        return None

    def at(t: float) -> Array:
        return on_grid(outside_walls(np.float64(t)), grid, label, real)

    @cache
    def as_drives() -> Separated | None:
        with suppress(UntraceableError, ValueError), np.errstate(all="ignore"):
            return separated(formula.root, grid, mesh, walls, real)
        return None

    traits = Traits(real=True, opaque=True, switches=(formula.switches,))
    term = Varying(label, at, True, many, traits, as_drives)
    return term, walls.ravel() if walls is not None and walls.any() else None


def _timed_function(function: Callable[..., object], grid: Grid, label: str, real: bool) -> Varying:
    at_points = _pointwise(function, grid, label)

    def at(t: float) -> Array:
        if ((values := at_points(t)) == np.inf).any():
            raise ValueError(
                "expected finite numbers, not NaN or infinity: a function of time can have no "
                "walls; write it as an expression, or put what varies into drives"
            )
        return on_grid(values, grid, label, real)

    def as_drives() -> Separated:
        return separated(tree_of(function, (*grid.names, "t")), grid, grid.mesh, None, real)

    return Varying(label, at, True, at_points.at_times, separated=Tracer(function, as_drives))


def positional(function: Callable[..., object]) -> list[inspect.Parameter]:
    """Its parameters that have a place. Some compiled functions have no signature."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]


def takes_time(function: Callable[..., object], axes: int) -> bool:
    """Whether it has a parameter after the coordinates that is required, or that is named t."""
    return any(p.default is p.empty or p.name == "t" for p in positional(function)[axes : axes + 1])
