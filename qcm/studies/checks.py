"""Checking that an outcome from another process, or from an archive, belongs to this problem."""

import copy
from collections.abc import Mapping
from types import CellType, FunctionType
from typing import Any

import numpy as np

from qcm.archive.record import Point
from qcm.arrays import Array
from qcm.engine.run import Run
from qcm.studies.digest import ROUNDING, digest, holds_functions

_REPEATS = 32  # calls that must agree before an observable is believed not to be random


def matches(run: Run, claimed: complex, point: Point | None) -> bool | None:
    """Whether `run` is the problem that gave `point`, or None if that cannot be told.

    `claimed` is the digest of that problem. `point` is None if it failed.
    """
    if abs(digest(run) - claimed) > ROUNDING:
        return False
    observed = point is None or same_observables(run, point)
    return None if observed and np.isnan(claimed) else observed


def same_observables(run: Run, point: Point) -> bool | None:
    """Whether the observables that are functions give the point's values; None if one is random.

    They are called again on the two states that are known, the first and the last.
    """
    names = [name for name, value in run.observables.given.items() if holds_functions(value)]
    if not names:
        return True
    if point.final_state.shape != run.stepper.initial.shape:
        return False

    def observe(first: Array = run.stepper.initial) -> dict[str, Array]:
        states = np.array([first, point.final_state])
        return run.observables(run.times[[0, -1]], run.stepper.frames(states), states)

    now = observe()
    differing = [name for name in names if not _same_ends(point.expect[name], now[name])]
    if not differing:
        return True
    repeatable = differing
    for _ in range(_REPEATS):
        again = observe()
        repeatable = [name for name in repeatable if _same_ends(now[name], again[name])]
    # The first state is the same only up to rounding, and a value that symmetry forbids is nothing
    # but rounding. So allow for as much as a small change of the state does to the value.
    nudged = observe(_nudged(run.stepper.initial))
    for name in repeatable:
        if not _same_ends(point.expect[name], now[name], abs(nudged[name] - 1.0 * now[name])):
            return False
    return True if repeatable == differing else None


def _nudged(state: Array) -> Array:
    """The state, with each entry changed by about `ROUNDING` of its norm."""
    noise = np.random.default_rng(0).standard_normal((2, *state.shape))
    step = noise[0] + 1j * noise[1] if np.iscomplexobj(state) else noise[0]
    return state + ROUNDING * np.linalg.norm(state) * step


def _same_ends(values: Array, ends: Array, slack: Array | float = 0.0) -> bool:
    """Whether the first and last of `values` equal `ends`, up to rounding and `slack`."""
    values, ends = np.nan_to_num(values + 0.0), np.nan_to_num(ends + 0.0)
    allowed = ROUNDING * np.abs(values).max(initial=0) + np.nan_to_num(slack)
    return values.shape[1:] == ends.shape[1:] and np.allclose(values[[0, -1]], ends, 0, allowed)


def isolated(observables: Mapping[str, object] | None) -> Mapping[str, Any] | None:
    """Copy the observables that are functions, along with the lists, dicts and sets that they use.

    A function may log its calls in such a container, where those of a check should not show.
    """
    if not isinstance(observables, Mapping):
        return observables
    return {name: _isolated(value) for name, value in observables.items()}


def _isolated(function: object) -> object:
    def own(value: object) -> object:
        return copy.copy(value) if isinstance(value, list | dict | set) else value

    if not isinstance(function, FunctionType):
        return function
    try:
        cells = tuple(CellType(own(cell.cell_contents)) for cell in function.__closure__ or ())
    except ValueError:  # Its closure has a variable that is not yet set.
        return function
    code, names = function.__code__, dict(function.__globals__)
    names.update({name: own(names[name]) for name in code.co_names if name in names})
    twin = FunctionType(code, names, None, tuple(map(own, function.__defaults__ or ())), cells)
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin
