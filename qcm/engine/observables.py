"""Expectation values and user functions of the state, for many frames at once."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qcm.arrays import Array
from qcm.linalg.operators import Operators
from qcm.models.operands import Dims, as_operator, common_dims, dims_of, is_qutip


class Observables:
    def __init__(self, given: Mapping[str, Any] | None, dim: int, dims: Dims | None) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise ValueError(f"observables: expected a dict of name → operator, got {given!r:.80}")
        self.given: dict[str, Any] = {}  # CSR arrays and functions
        self._operators: dict[str, Operators] = {}
        self._shapes: dict[str, tuple[int, ...]] = {}
        for name, value in (given or {}).items():
            if not isinstance(name, str) or not name:
                raise ValueError(f"observables: expected names that are text, got {name!r:.80}")
            if is_qutip(value, "QobjEvo"):
                value = _timed(value)
            if is_qutip(value) or not callable(value):
                label = f"observable {name!r}"
                common_dims(dims, dims_of(value), label)
                value = as_operator(value, label)
                if value.shape[0] != dim:
                    raise ValueError(f"{label}: expected shape {(dim, dim)}, got {value.shape}")
                skew = np.abs((value - value.conj().T).data).max(initial=0)
                hermitian = skew <= 1e-13 * np.abs(value.data).max(initial=0)
                self._operators[name] = Operators.of([value], dim, hermitian)
            self.given[name] = value

    def __call__(self, times: Array, frames: Array, states: Array) -> dict[str, Array]:
        """`frames` (n, columns, dim) and `states` (n, …) are the same states in two layouts."""
        expect = {}
        for name in self.given:
            if operator := self._operators.get(name):
                values = operator.brackets(frames.reshape(-1, frames.shape[2]))
                values = values.reshape(len(frames), *states.shape[2:])
                all_real = np.isrealobj(states) and np.isrealobj(self.given[name])
                expect[name] = values.real if operator.hermitian or all_real else values
            else:
                pairs = zip(times.tolist(), states, strict=True)
                expect[name] = np.array([self._call(name, t, state) for t, state in pairs])
        return expect

    def _call(self, name: str, t: float, state: Array) -> Array:
        value = np.array(self.given[name](t, state.copy()))
        shape = self._shapes.setdefault(name, value.shape)
        if value.dtype.kind not in "biufc" or value.shape != shape:
            raise ValueError(
                f"observable {name!r}: expected numbers of one shape at all times, "
                f"got {value!r:.80} at t = {t:.9g}"
            )
        return value


def _timed(operator: Any) -> Any:
    return lambda t, state: np.vecdot(state.T, (as_operator(operator(t), "observable") @ state).T)
