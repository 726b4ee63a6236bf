"""One number that tells a point's problem from any other, but is not upset by rounding.

Archives store it, so how it is computed is part of the format.
"""

import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.base import Function
from qcm.engine.fingerprint import fingerprint, observed
from qcm.engine.run import Run
from qcm.equations.operands import is_qutip
from qcm.frozen import Frozen, fields_of

ROUNDING = 1e-10  # of an array's norm. Another machine or BLAS changes it by less than this.


def holds_functions(value: object) -> bool:
    """Whether it contains code of the user's, whose behaviour no description can capture."""
    if isinstance(value, Frozen) and not isinstance(value, Function):
        is_ours = type(value).__module__.startswith("qcm.")
        return not is_ours or holds_functions(fields_of(value))
    if isinstance(value, Mapping):
        return any(map(holds_functions, value.values()))
    if isinstance(value, list | tuple):
        return any(map(holds_functions, value))
    return callable(value) and not is_qutip(value)


def digest(run: Run) -> complex:
    """Condense the model, the first state and the observables into one complex number.

    It is a sum over the numbers, arrays and strings in their descriptions, and over samples of
    their functions of t. Each term has a phase that depends on its place in the description.
    """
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


def _leaves(tree: Any, path: str = "") -> Iterator[tuple[str, complex | Array]]:
    """Yield the path and the numbers of each leaf of a description."""
    match tree:
        case {"kind": "function"}:
            pass
        case {"kind": "csr", "data": data, "indices": columns, "indptr": starts}:
            # Sum each row, so that an entry of the size of rounding counts like an absent one.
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
            yield path, np.where(walls, 0, tree)  # An infinity would swamp the other values.
            yield f"{path}/walls", walls
        case int() | float() | np.ndarray():
            yield path, tree


def _hashed(text: str) -> int:
    return zlib.crc32(text.encode(errors="replace")) >> 8  # Its square is exact in a double.


def _phase(k: int | Array) -> Array:
    """The phase exp(i(k + 1)²), which has no regular pattern in k that a model could share."""
    return np.exp(1j * (k + 1.0) ** 2)


def _condensed(leaf: complex | Array) -> complex:
    """A projection of the normalised array, plus the logarithm of its largest entry.

    A relative change of the array then changes the result by as much, whatever the units.
    """
    values = np.nan_to_num(np.array(leaf, complex).ravel())
    if not (largest := np.abs(values).max(initial=0)):
        return 0j
    values /= largest
    direction = (values * _phase(np.arange(len(values)))).sum() / np.linalg.norm(values)
    return complex(direction + np.log(largest))
