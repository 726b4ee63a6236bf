"""The tables [model] and [parameters], for the same classes that Python code uses."""

import keyword
import re
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from qcm.arrays import Array, require_memory
from qcm.coefficients.base import as_coefficient
from qcm.coefficients.expression import Expression
from qcm.coefficients.fields import Real, Whole
from qcm.coefficients.formula import CONSTANTS, FUNCTIONS
from qcm.coefficients.kicks import Kicks
from qcm.coefficients.parameter import Parameter
from qcm.coefficients.tables import Sampled
from qcm.frozen import Frozen
from qcm.modelfile import data
from qcm.modelfile.tables import build, plain, spelled, split_kind, under, with_keys
from qcm.models.base import Model
from qcm.models.general import Hamiltonian, LinearSystem
from qcm.models.lindblad import Lindblad
from qcm.models.particle import Absorber
from qcm.models.rosen_zener import RosenZener
from qcm.models.schrodinger import Schrodinger1D
from qcm.models.schrodinger_nd import SchrodingerND, read_each
from qcm.models.tree import COEFFICIENTS
from qcm.models.tridiagonal import Tridiagonal

KINDS: dict[str, type[Model]] = {
    "rosen-zener": RosenZener,
    "schrodinger-1d": Schrodinger1D,
    "schrodinger-nd": SchrodingerND,
    "hamiltonian": Hamiltonian,
    "tridiagonal": Tridiagonal,
    "linear-system": LinearSystem,
    "lindblad": Lindblad,
}
_COEFFICIENTS = {kind.__name__.lower(): kind for kind in COEFFICIENTS}
# The fields that are lists of terms → the key that stands beside a term's coefficient.
_TERMS = {
    "terms": "operator",
    "drives": "profile",
    "diagonal": "values",
    "off_diagonal": "values",
}
_CHOICES = {"boundary": ("dirichlet", "periodic"), "interpolation": data.INTERPOLATIONS}
ON_A_LINE = ("x_min", "x_max", "points", "boundary")


class _Parameter(Frozen):
    value: Any
    lower: Any = None
    upper: Any = None
    count: Whole | None = Field(default=None, ge=1, le=10**6)


class _EvenTimes(Frozen):
    start: Real
    stop: Real
    count: Whole = Field(ge=2)


class _Repeated(Frozen):
    value: Real


def read_parameters(table: dict[str, Any]) -> dict[str, Parameter]:
    parameters = {}
    for name, given in table.items():
        with under(key := f"parameters.{name}"):
            if (
                not name.isidentifier()
                or keyword.iskeyword(name)
                or name in ("t", *CONSTANTS, *FUNCTIONS)
            ):
                raise ValueError(
                    "expected a name that an expression could use, and that is not taken"
                )
            fields = build(_Parameter, given if isinstance(given, dict) else {"value": given}, key)
            value = fields.value
            if fields.count is not None:
                value = np.full(fields.count, build(_Repeated, {"value": value}, key).value)
            parameters[name] = Parameter(name, value, fields.lower, fields.upper)
    return parameters


def _has_kind(value: object) -> bool:
    return isinstance(value, dict) and any(plain(word) == "kind" for word in value)


def _has_tables(value: object) -> bool:
    """Whether nested lists hold a table, as a matrix of profiles does if one comes from a file."""
    return isinstance(value, list) and any(isinstance(v, dict) or _has_tables(v) for v in value)


class Reader:
    """Files are relative to `folder`, and a coefficient may name the `parameters`."""

    def __init__(self, folder: Path, parameters: dict[str, Parameter]) -> None:
        self.folder, self._parameters = folder, parameters
        self.has_curves = False  # whether the model has values from a table, on its grid's points
        self._line: dict[str, Any] | None = None  # the fields of the grid at hand, if of one axis

    def model(self, table: object, key: str = "model") -> Model:
        kind, rest = split_kind(table, KINDS, key)
        fields = with_keys(rest, kind.model_fields, key)
        if kind is Schrodinger1D:
            self._line = {
                n: self._field(n, fields[n], f"{key}.{n}") for n in ON_A_LINE if n in fields
            }
        return build(kind, {n: self._field(n, v, f"{key}.{n}") for n, v in fields.items()}, key)

    def terms(self, terms: list[Any], key: str) -> list[Any]:
        """As in `model.terms`."""
        return self._field("terms", terms, key)

    def _places(self) -> Array | None:
        return None if self._line is None else build(Schrodinger1D, self._line, "model").x

    def _field(self, name: str, value: Any, key: str) -> Any:
        with under(key):
            if name == "hamiltonian":
                return self.model(value, key) if isinstance(value, dict) else self.terms(value, key)
            if name == "jumps" and isinstance(value, list):
                return [self._jump(jump, f"{key}[{k}]") for k, jump in enumerate(value)]
            if name == "rates" and isinstance(value, list):
                return [self._coefficient(rate, f"{key}[{k}]") for k, rate in enumerate(value)]
            if name in _TERMS and isinstance(value, list):
                return [
                    self._term(term, _TERMS[name], f"{key}[{k}]") for k, term in enumerate(value)
                ]
            if name in ("f1", "f2", "rates"):
                return self._coefficient(value, key)
            if name in _CHOICES:
                return read_each(lambda word: spelled(word, _CHOICES[name], name), value)
            if name in ("operator", "form", "coupling") and isinstance(value, str | dict):
                return data.read_operator(value, self.folder, key)
            if name == "vector_potential":
                return self._vector_potential(value, key)
            if name in ("potential", "profile") and _has_tables(value):
                return [self._field(name, part, f"{key}[{k}]") for k, part in enumerate(value)]
            if name in ("potential", "profile", "values") and data.names_a_file(value):
                self.has_curves |= any(plain(word) == "interpolation" for word in value)
                return data.read_vector(value, self.folder, key, self._places())
            return build(Absorber, value, key) if name == "absorber" else value

    def _vector_potential(self, value: Any, key: str) -> Any:
        """One component or several. A component is a profile, or a coefficient A(t)."""
        if data.names_a_file(value) and not _has_kind(value):
            return self._field("profile", value, key)
        if _has_kind(value):
            return self._coefficient(value, key)
        if self._used(value):
            try:
                return self._coefficient(value, key)
            except ValueError as error:
                raise ValueError(
                    f"{error}. A vector potential that holds a parameter can depend on t alone"
                ) from None
        if isinstance(value, dict):
            return {axis: self._vector_potential(v, f"{key}.{axis}") for axis, v in value.items()}
        if isinstance(value, list):
            return [self._vector_potential(v, f"{key}[{k}]") for k, v in enumerate(value)]
        return value

    def _jump(self, jump: Any, key: str) -> Any:
        """A jump is one term, or a list of terms of which at least one is a table."""
        if isinstance(jump, list) and any(isinstance(term, dict) for term in jump):
            return self.terms(jump, key)
        return self._term(jump, "operator", key)

    def _param(self, value: object, key: str) -> Any:
        """Text among the params of an expression stays a number, unless it names a parameter."""
        is_coefficient = isinstance(value, dict) or self._used(value)
        return self._coefficient(value, key) if is_coefficient else value

    def _term(self, term: Any, part: str, key: str) -> Any:
        if not isinstance(term, dict):  # Written as in Python: an operator, or a pair.
            is_pair = isinstance(term, list) and len(term) == 2 and isinstance(term[1], str)
            if is_pair and (part == "profile" or isinstance(term[0], list)) and self._used(term[1]):
                return term[0], self._coefficient(term[1], f"{key}[1]")
            return term
        fields = with_keys(term, (part, "coefficient"), key)
        with under(key):
            if part not in fields:
                raise ValueError(f"{part} is missing")
        coefficient = self._coefficient(fields.get("coefficient", 1), f"{key}.coefficient")
        return self._field(part, fields[part], f"{key}.{part}"), coefficient

    def _used(self, text: object) -> dict[str, Parameter]:
        words = re.findall(r"\w+", text) if isinstance(text, str) else ()
        return {word: self._parameters[word] for word in words if word in self._parameters}

    def _named(self, value: object) -> Any:
        return self._parameters.get(value.strip(), value) if isinstance(value, str) else value

    def _coefficient(self, value: object, key: str) -> Any:
        with under(key):
            if not isinstance(value, dict):
                used = self._used(value := self._named(value))
                return Expression(value, used) if used else as_coefficient(value)
            kind, rest = split_kind(value, _COEFFICIENTS, key)
            if kind is Sampled and data.names_a_file(rest):
                return data.read_sampled(rest, self.folder, key)
            fields = with_keys(rest, kind.model_fields, key)
            for name, given in fields.items():
                if name == "parts" and isinstance(given, list):
                    fields[name] = [
                        self._coefficient(p, f"{key}.parts[{k}]") for k, p in enumerate(given)
                    ]
                elif name == "params" and isinstance(given, dict):
                    fields[name] = {
                        w: self._param(v, f"{key}.params.{w}") for w, v in given.items()
                    }
                elif kind is Kicks and name == "times" and isinstance(given, dict):
                    span = build(_EvenTimes, given, f"{key}.times")
                    require_memory(200.0 * span.count, f"{span.count} kicks", "ask for fewer")
                    fields[name] = np.linspace(span.start, span.stop, span.count)
                elif name in _CHOICES:
                    fields[name] = self._field(name, given, f"{key}.{name}")
                elif name != "text":
                    fields[name] = self._named(given)
            if kind is Expression and isinstance(params := fields.get("params", {}), dict):
                fields["params"] = self._used(fields.get("text")) | params
            return build(kind, fields, key)
