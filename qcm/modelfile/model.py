"""The table [model], for the same classes that Python code uses."""

from typing import Any

from qcm.coefficients.base import as_coefficient
from qcm.modelfile.tables import build, spelled, split_kind, under, with_keys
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
    "jumps": "operator",
    "drives": "profile",
    "diagonal": "values",
    "off_diagonal": "values",
}
_CHOICES = {"boundary": ("dirichlet", "periodic"), "interpolation": ("hold", "linear", "cubic")}


def read_model(table: Any) -> Model:
    return _read(table, KINDS, "model")


def read_terms(terms: list[Any], key: str) -> list[Any]:
    """Terms as in `model.terms`, for an observable."""
    return _field("terms", terms, key)


def _read(table: Any, kinds: dict[str, Any], key: str) -> Any:
    kind, rest = split_kind(table, kinds, key)
    fields = with_keys(rest, kind.model_fields, key)
    return build(kind, {name: _field(name, v, f"{key}.{name}") for name, v in fields.items()}, key)


def _field(name: str, value: Any, key: str) -> Any:
    with under(key):
        if name == "hamiltonian":
            return _read(value, KINDS, key) if isinstance(value, dict) else read_terms(value, key)
        if name in _TERMS and isinstance(value, list):
            return [_term(term, _TERMS[name], f"{key}[{k}]") for k, term in enumerate(value)]
        if name == "parts" and isinstance(value, list):
            return [_coefficient(part, f"{key}[{k}]") for k, part in enumerate(value)]
        if name in ("f1", "f2"):
            return _coefficient(value, key)
        if name in _CHOICES:
            return read_each(lambda word: spelled(word, _CHOICES[name], name), value)
        return build(Absorber, value, key) if name == "absorber" else value


def _term(term: Any, part: str, key: str) -> Any:
    if not isinstance(term, dict):
        return term  # Written as in Python: an operator, or [operator, coefficient].
    fields = with_keys(term, (part, "coefficient"), key)
    with under(key):
        if part not in fields:
            raise ValueError(f"{part} is missing")
    return fields[part], _coefficient(fields.get("coefficient", 1), f"{key}.coefficient")


def _coefficient(value: Any, key: str) -> Any:
    with under(key):
        return (
            _read(value, _COEFFICIENTS, key) if isinstance(value, dict) else as_coefficient(value)
        )
