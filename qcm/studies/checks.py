"""Whether an outcome from another process, or from an archive, answers the problem posed here."""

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


def answers(run: Run, claimed: complex, point: Point | None) -> bool | None:
    """`claimed` is the digest of the problem that gave `point`. None if that cannot be told."""
    if abs(digest(run) - claimed) > ROUNDING:
        return False
    observed = point is None or _same_observables(run, point)
    return None if observed and np.isnan(claimed) else observed


def _same_observables(run: Run, point: Point) -> bool | None:
    """Functions are called again on the two states that are known: the first and the last."""
    names = [name for name, value in run.observables.given.items() if holds_functions(value)]
    if not names:
        return True
    if point.final_state.shape != run.stepper.initial.shape:
        return False

    def observe(first: Array = run.stepper.initial) -> dict[str, Array]:
        states = np.array([first, point.final_state])
        return run.observables(run.times[[0, -1]], run.stepper.frames(states), states)

    now = observe()
    changed = [name for name in names if not _same_ends(point.expect[name], now[name])]
    if not changed:
        return True
    steady = changed
    for _ in range(_REPEATS):
        again = observe()
        steady = [name for name in steady if _same_ends(now[name], again[name])]
    # The first state is the same only to rounding, which is all of a value that symmetry forbids.
    nudged = observe(_nudged(run.stepper.initial))
    for name in steady:
        if not _same_ends(point.expect[name], now[name], abs(nudged[name] - 1.0 * now[name])):
            return False
    return True if steady == changed else None


def _nudged(state: Array) -> Array:
    """Moved by about `ROUNDING` along every direction."""
    noise = np.random.default_rng(0).standard_normal((2, *state.shape))
    step = noise[0] + 1j * noise[1] if np.iscomplexobj(state) else noise[0]
    return state + ROUNDING * np.linalg.norm(state) * step


def _same_ends(values: Array, ends: Array, slack: Array | float = 0.0) -> bool:
    values, ends = np.nan_to_num(values + 0.0), np.nan_to_num(ends + 0.0)
    allowed = ROUNDING * np.abs(values).max(initial=0) + np.nan_to_num(slack)
    return values.shape[1:] == ends.shape[1:] and np.allclose(values[[0, -1]], ends, 0, allowed)


def muted(observables: Any) -> Any:
    """Copies of the functions, with their own lists and dicts: a check is not theirs to log."""
    if not isinstance(observables, Mapping):
        return observables
    return {name: _muted(value) for name, value in observables.items()}


def _muted(function: Any) -> Any:
    def own(value: Any) -> Any:
        return copy.copy(value) if isinstance(value, list | dict | set) else value

    if not isinstance(function, FunctionType):
        return function
    try:
        cells = tuple(CellType(own(cell.cell_contents)) for cell in function.__closure__ or ())
    except ValueError:  # A variable that is yet to be set.
        return function
    code, names = function.__code__, dict(function.__globals__)
    names.update({name: own(names[name]) for name in code.co_names if name in names})
    twin = FunctionType(code, names, None, tuple(map(own, function.__defaults__ or ())), cells)
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin
