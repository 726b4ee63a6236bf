"""One number that tells a point's problem from any other, but is not upset by rounding.

Archives store it, so how it is computed is part of the format.
"""

import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from qcm.coefficients.base import Function
from qcm.engine.fingerprint import fingerprint, observed
from qcm.engine.run import Run
from qcm.equations.operands import is_qutip
from qcm.frozen import Frozen, fields_of

ROUNDING = 1e-10  # relative to an array's norm: more than another machine or BLAS changes


def holds_functions(value: Any) -> bool:
    """Whether it has any of the user's Python in it, which can mean more than it shows."""
    if isinstance(value, Frozen) and not isinstance(value, Function):
        is_ours = type(value).__module__.startswith("qcm.")
        return not is_ours or holds_functions(fields_of(value))
    if isinstance(value, Mapping):
        return any(map(holds_functions, value.values()))
    if isinstance(value, list | tuple):
        return any(map(holds_functions, value))
    return callable(value) and not is_qutip(value)


def digest(run: Run) -> complex:
    """Of the model, the first state and the observables, with samples of their functions of t."""
    request, model = run.request(), run.stepper.model
    parts = {name: request.description[name] for name in ("model", "observables")}
    parts["state"] = request.state
    if holds_functions(model):
        with suppress(Exception):  # A function may fail at a time that the run never asks for.
            parts["samples"] = list(fingerprint(model, run.times))
    if holds_functions(run.observables.given):
        with suppress(Exception):  # The point then fails, and says why.
            parts["observed"] = observed(run.observables, run.times)
    return complex(sum(_phase(_hashed(path)) * _condensed(leaf) for path, leaf in _leaves(parts)))


def _leaves(tree: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    match tree:
        case {"kind": "function"}:
            pass
        case {"kind": "csr", "data": data, "indices": columns, "indptr": starts}:
            # By rows, so that it is no matter whether an entry is zero or rounding.
            entries = np.append(data * _phase(columns), 0)
            yield path, np.add.reduceat(entries, starts[:-1]) * (np.diff(starts) > 0)
        case dict():
            for key, item in tree.items():
                yield from _leaves(item, f"{path}/{key}")
        case list():
            for place, item in enumerate(tree):
                yield from _leaves(item, f"{path}/{place}")
        case str():
            yield path, _phase(_hashed(tree))
        case np.ndarray() if path.endswith("/potential") and (walls := tree == np.inf).any():
            yield path, np.where(walls, 0, tree)  # Beside an infinity, no value would count.
            yield f"{path}/walls", walls
        case int() | float() | np.ndarray():
            yield path, tree


def _hashed(text: str) -> int:
    return zlib.crc32(text.encode(errors="replace")) >> 8  # Its square is exact in a double.


def _phase(k: Any) -> Any:
    """Weights with no pattern that a model could share."""
    return np.exp(1j * (k + 1.0) ** 2)


def _condensed(leaf: Any) -> complex:
    """Its direction and the logarithm of its size, so that the units do not matter."""
    values = np.nan_to_num(np.array(leaf, complex).ravel())
    if not (largest := np.abs(values).max(initial=0)):
        return 0j
    values /= largest
    direction = (values * _phase(np.arange(len(values)))).sum() / np.linalg.norm(values)
    return complex(direction + np.log(largest))
