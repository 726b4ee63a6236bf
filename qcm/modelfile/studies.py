"""The tables [sweep] and [optimize], as the arguments of those functions."""

from collections.abc import Callable, Container
from functools import partial, reduce
from itertools import product
from operator import add
from typing import Any

import numpy as np
from pydantic import Field
from scipy import sparse

from qcm.alerts import silenced, warn
from qcm.arrays import Array
from qcm.coefficients.fields import Real, Whole, scalar
from qcm.coefficients.parameter import require_known
from qcm.equations.density import fault_of
from qcm.equations.projector import Projector
from qcm.frozen import Frozen
from qcm.modelfile.model import Reader
from qcm.modelfile.readings import read_observable, read_state
from qcm.modelfile.tables import build, plain, spelled, split_kind, under, with_keys
from qcm.models.base import Model, QuantumModel
from qcm.models.lindblad import Lindblad, hamiltonian_of
from qcm.studies.axes import Axes, require_ensemble_fits, require_sweep_fits
from qcm.studies.objectives import Average, Cost, Expectation, Infidelity, Penalty
from qcm.studies.points import updated

_OBJECTIVES = {kind.__name__.lower(): kind for kind in (Infidelity, Expectation, Average, Penalty)}
_SAME = 1e-12  # of a state or an operator


class _Range(Frozen):
    start: Real
    stop: Real
    count: Whole = Field(ge=1)


class _Weight(Frozen):
    weight: Real = 1.0


class _Optimize(Frozen):
    objective: Any
    free: str | tuple[str, ...] | None = None
    ensemble: dict[str, Any] = Field(default_factory=dict)
    goal: Real | None = None
    iterations: Whole = Field(default=500, ge=0)


def _axis(values: object, key: str) -> _Range | list[Any]:
    """A range is not yet turned into its values, since there may be too many."""
    with under(key):
        if isinstance(values, dict):
            span = build(_Range, values, key)
            if span.count == 1 and span.start != span.stop:
                raise ValueError("count: one value cannot go from start to stop")
            return span
        if not isinstance(values, list) or not values:
            raise ValueError(f"expected a list, or {{ start, stop, count }}; got {values!r:.60}")
        return [_number_if_any(value) for value in values]


def _length(axis: _Range | list[Any]) -> int:
    return axis.count if isinstance(axis, _Range) else len(axis)


def _values(axis: _Range | list[Any]) -> list[Any]:
    if isinstance(axis, _Range):
        return np.linspace(axis.start, axis.stop, axis.count).tolist()
    return axis


def _number_if_any(value: object) -> Any:
    try:
        return scalar(value) if isinstance(value, str) else value
    except ValueError:
        return value


def read_sweep(table: dict[str, Any], model: Model, point_bytes: int) -> Axes:
    """Return name → values. The outputs of each point will take at least `point_bytes`."""
    fields, over = type(model).model_fields | type(hamiltonian_of(model)).model_fields, {}
    with under("sweep"):
        for name, values in table.items():
            known = (
                name
                if name in model.parameters
                else spelled(name, [*fields, *model.parameters], "name")
            )
            if known in over:
                raise ValueError(f"{known!r} is given twice, in two spellings")
            over[known] = _axis(values, f"sweep.{name}")
        if not over:
            raise ValueError("expected name = values, for a parameter or a field of the model")
        require_sweep_fits(map(_length, over.values()), point_bytes)
    return {name: _values(axis) for name, axis in over.items()}


def varies(
    read: Callable[[Model], Any], model: Model, over: dict[str, list[Any]], is_spectral: bool
) -> bool:
    """Whether what is read off a model is another at some point of the sweep.

    Parameters reach it only if it `is_spectral`: made of eigenstates.
    """
    if isinstance(first := read(model), Model):  # A sweep gives it the parameters, but no fields.
        return bool(over.keys() - model.parameters.keys()) and first is hamiltonian_of(model)
    axes = {name: v for name, v in over.items() if is_spectral or name not in model.parameters}
    for point in product(*axes.values()) if axes else ():
        fields = dict(zip(axes, point, strict=True))
        values = {name: fields.pop(name) for name in axes if name in model.parameters}
        try:
            other = read((updated(model, fields) if fields else model).with_parameters(**values))
        except ValueError:  # That point will fail, and say why.
            continue
        if not _is_same(first, other):
            return True
    return False


def _is_same(a: Any, b: Any) -> bool:
    if isinstance(a, Projector):
        a, b = a.vectors, b.vectors
    if not (isinstance(a, np.ndarray) or sparse.issparse(a)):
        return bool(a == b)
    return a.shape == b.shape and abs(a - b).max() <= _SAME * abs(a).max()


def names_eigenstates(table: object) -> bool:
    return isinstance(table, dict) and any(plain(key) == "eigenstate" for key in table)


def is_open_gate(table: object, reader: Reader, model: Model, times: Array) -> bool:
    """Whether the model is open and a target has several columns, so that the state has too."""
    if not isinstance(model, Lindblad):
        return False
    given = build(_Optimize, table, "optimize").objective
    for k, part in enumerate(given if isinstance(given, list) else [given]):
        kind, rest = split_kind(part, _OBJECTIVES, key := f"optimize.objective[{k}]")
        if kind is Infidelity:
            fields = with_keys(rest, ["target", "weight"], key)
            fields.pop("weight", None)
            with silenced():  # The target is read again, and gives its warnings then.
                infidelity = build(Infidelity, _with_target(fields, reader, model, times, key), key)
            with under(f"{key}.target"):
                return len(infidelity._open_kets(model)) > 1
    return False


def _with_target(
    fields: dict[str, Any], reader: Reader, model: Model, times: Array, key: str
) -> dict[str, Any]:
    """Return the fields of an objective, with a target that is a table turned into a state."""
    if not isinstance(target := fields.get("target"), dict):
        return fields
    read = partial(read_state, target, reader, t=times[-1], key=f"{key}.target")
    with silenced():  # Read as columns, a density matrix would draw a warning.
        columns = read(hamiltonian_of(model))
    is_square = columns.shape == (model.dim, model.dim)
    is_mixed = is_square and not fault_of(columns) and round(columns.trace().real) == 1
    return fields | {"target": read(model if is_mixed else hamiltonian_of(model))}


def read_optimize(
    table: object,
    state: object,
    reader: Reader,
    model: Model,
    times: Array,
    observables: dict[str, Any],
) -> dict[str, Any]:
    """An objective may name one of the `observables`."""
    given, unused = build(_Optimize, table, "optimize"), dict(observables)
    if not model.parameters:
        raise ValueError("optimize: it needs [parameters], named in the model's coefficients")

    fixed = [("state", times[0])] * names_eigenstates(state)  # and the time of their H

    def objective(part: object, key: str) -> Cost:
        kind, rest = split_kind(part, _OBJECTIVES, key)
        fields = with_keys(rest, [*kind.model_fields, "weight"], key)
        fixed.extend([(f"{key}.target", times[-1])] * names_eigenstates(fields.get("target")))
        fixed.extend([(f"{key}.operator", times[0])] * names_eigenstates(fields.get("operator")))
        weight = build(_Weight, {"weight": fields.pop("weight", 1)}, key).weight
        fields = _with_target(fields, reader, model, times, key)
        if (operator := fields.get("operator")) is not None:
            if isinstance(operator, str) and operator in observables:
                unused.pop(operator, None)
                operator = observables[operator]
            else:
                operator = read_observable(operator, reader, model, times[0], f"{key}.operator")
            if isinstance(operator, QuantumModel) and kind is Expectation:
                operator = _at_the_end(operator, times[-1], key)
            fields["operator"] = operator
        return weight * build(kind, fields, key)

    parts = given.objective if isinstance(given.objective, list) else [given.objective]
    if not parts:
        raise ValueError(f"optimize.objective: expected tables of a kind: {', '.join(_OBJECTIVES)}")
    total = reduce(add, (objective(p, f"optimize.objective[{k}]") for k, p in enumerate(parts)))
    axes = {name: _axis(v, f"optimize.ensemble.{name}") for name, v in given.ensemble.items()}
    with under("optimize.ensemble"):
        require_ensemble_fits(map(_length, axes.values()))
    ensemble = {name: _values(axis) for name, axis in axes.items()}
    free = [given.free] if isinstance(given.free, str) else given.free
    require_known(ensemble, model.parameters, "optimize.ensemble")
    require_known(free or (), model.parameters, "optimize.free")
    for key, t in fixed:
        if name := _changing(hamiltonian_of(model), t, [*ensemble, *(free or model.parameters)]):
            warn(
                f"{key}: it stays the eigenstate at the first values of the parameters, though "
                f"{name!r} changes H at t = {t:g}",
                UserWarning,
            )
    with under("optimize.ensemble"):
        for name, values in ensemble.items():
            for value in values:
                model.with_parameters(**{name: value})
    if unused:
        warn(f"observables: an optimisation records none, so {list(unused)} go unused", UserWarning)
    limits = {"goal": given.goal, "iterations": given.iterations}
    return {"objective": total, "free": free, "ensemble": ensemble, **limits}


def _changing(model: Model, t: float, names: Container[str]) -> str | None:
    """One of these parameters that changes H(t)."""
    at = np.array([t])
    for _, slope in model._system.slopes(at):
        if slope.name in names and np.abs(slope.generic(at)).max() > _SAME:
            return slope.name
    return None


def _at_the_end(operator: QuantumModel, t: float, key: str) -> Any:
    if name := _changing(operator, t, operator.parameters):
        with under(key):
            raise ValueError(f"the operator must be fixed, but at the end {name!r} changes it")
    return operator.matrix(t)
