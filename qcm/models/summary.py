"""How models and coefficients print: as a short sum of terms, with the sizes of the operators.

Nothing here knows a particular model. It reads the terms and the fields, so a new model or a new
field prints without a change to this file.
"""

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from scipy import sparse

from qcm.coefficients.base import Coefficient, Conjugate, Constant, Function, Product, Sum
from qcm.coefficients.expression import Expression
from qcm.coefficients.parameter import Parameter
from qcm.coefficients.peierls import PeierlsFactor, RealField
from qcm.coefficients.traced import Traced
from qcm.equations.terms import Term, Varying
from qcm.frozen import Frozen, given_fields
from qcm.printing import Rows, brief, ends_of, name_of, shortened, size_of

if TYPE_CHECKING:
    from qcm.models.base import Model

# These fields hold nothing but what the title and the sum of terms already show.
_SHOWN_AS_TERMS = ("terms", "diagonal", "off_diagonal", "dims", "f1", "f2")


@brief.register
def _of_sum(value: Sum) -> str:
    return " + ".join(map(brief, ends_of(_operands(value))))


@brief.register
def _of_product(value: Product) -> str:
    parts = ends_of(_operands(value))
    return " * ".join(f"({brief(p)})" if isinstance(p, Sum) else brief(p) for p in parts)


def _operands(value: Sum | Product) -> list[object]:
    return [part.value if isinstance(part, Constant) else part for part in value.parts]


def formula(coefficient: object) -> str:
    """Return a coefficient as one would write it in an equation."""
    match coefficient:
        case Constant(value=value):
            return f"{value:g}"
        case Parameter(name=name):
            return shortened(name)
        case Expression(text=text, params=params):
            where = ", ".join(f"{name} = {formula(value)}" for name, value in params.items())
            return shortened(text) + f" where {shortened(where)}" * bool(params)
        case Function(function=function):
            return f"{name_of(function)}(t)"
        case Traced():  # It is a factor that qcm has split off a function or an expression.
            return "f(t)"
        case Sum(parts=parts):
            return " + ".join(map(formula, ends_of(parts)))
        case Product(parts=parts):
            return "·".join(map(_factor, ends_of(parts)))
        case Conjugate(of=inner):
            return f"conj({formula(inner)})"
        case RealField(of=inner):
            return formula(inner)
        case PeierlsFactor(of=inner, scale=scale, part=part):
            angle = f"{scale:g}·{_factor(inner)}"
            return f"sin({angle})" if part == "sine" else f"1 − cos({angle})"
        case Coefficient():
            fields = (f"{name}={formula(v)}" for name, v in given_fields(coefficient).items())
            return f"{type(coefficient).__name__}({', '.join(fields)})"
        case float() | complex():
            return f"{coefficient:g}"
    return brief(coefficient)


def _factor(coefficient: object) -> str:
    """As `formula`, in brackets unless it binds as tightly as a product."""
    outer = text = formula(coefficient)
    while outer != (stripped := re.sub(r"\([^()]*\)", "", outer)):
        outer = stripped
    return f"({text})" if re.search(r"[^\w.*·^/]", outer) else text


def _times(coefficient: Coefficient, operator: str) -> str:
    is_one = isinstance(coefficient, Constant) and coefficient.value == 1
    return operator if is_one else f"{_factor(coefficient)}·{operator}"


def _is_term(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 2 and isinstance(value[1], Coefficient)


def _entry(value: Any) -> str:
    """Return the text for a field's value, which may be a term or a sum of terms."""
    if _is_term(value):
        return _times(value[1], brief(value[0]))
    if isinstance(value, tuple) and value and all(map(_is_term, value)):
        return " + ".join(map(_entry, ends_of(value)))
    return formula(value)


def _symbol(model: "Model") -> str:
    return "H" if hasattr(model, "matrix") else "A"


def _operator(matrix: Any) -> str:
    """The kinetic energy of a spectral grid has a shape, but no entries to count."""
    if sparse.issparse(matrix):
        return brief(matrix).strip("<>")
    return f"{size_of(matrix.shape)} operator"


def _sum_rows(terms: Sequence[Term | Varying], symbol: str) -> Iterator[tuple[str, str]]:
    """Yield the sum, and then a row for each of its operators."""
    summands, legend = [], []
    for k in ends_of(range(len(terms))):
        if not isinstance(k, int):
            summands.append(f"... ({len(terms)} terms)")
            continue
        term, name = terms[k], f"{symbol}{k}"
        label = "" if term.label == f"term {k}" else f", {term.label}"
        if isinstance(term, Term):
            summands.append(_times(term.coefficient, name))
            legend.append((name, _operator(term.matrix) + label))
        else:
            summands.append(f"{name}(t)")
            what = "diagonal matrix" if term.diagonal else f"function {name_of(term.function)}"
            legend.append((f"{name}(t)", what + label))
    yield f"{symbol}(t)", " + ".join(summands)
    yield from legend


def _field_rows(name: str, value: object) -> Iterator[tuple[str, str]]:
    """A list of operators or coefficients, such as the jumps, gets a row for each."""
    if not (isinstance(value, tuple) and any(isinstance(v, tuple | Coefficient) for v in value)):
        yield name, _entry(value)
        return
    for k in ends_of(range(len(value))):
        yield (f"{name}[{k}]", _entry(value[k])) if isinstance(k, int) else ("...", "")


def _inner(model: "Model") -> "Model | None":
    """Return the model that this one wraps, as `Lindblad` wraps its Hamiltonian."""
    models: Any = (v for _, v in model if isinstance(v, Frozen) and hasattr(v, "_terms"))
    return next(models, None)


def _rows(model: "Model") -> Rows:
    inner = _inner(model)
    try:
        rows = _rows(inner) if inner else list(_sum_rows(model._terms(), _symbol(model)))
    except NotImplementedError:  # The models inside the QuTiP bridge have no list of terms.
        rows = []
    for name, value in given_fields(model).items():
        if name not in _SHOWN_AS_TERMS and value is not inner:
            rows.extend(_field_rows(name, value))
    return rows


def title_of(model: "Model") -> str:
    factors = getattr(model, "dims", None) or getattr(model, "shape", None) or ()
    product = f" = {size_of(factors)}" * (len(factors) > 1)
    return f"{type(model).__name__} of dimension {model.dim}{product}"


def rows_of(model: "Model") -> Rows:
    """Return the sum of terms, its operators, the other fields, and the parameters."""
    values = ((f"parameter {name}", formula(p.value)) for name, p in model.parameters.items())
    return [*_rows(model), *values]


def line_of(model: "Model") -> str:
    """Return the title and the sum of terms on one line, with the number of any jumps."""
    sums = "".join(f": {name} = {text}" for name, text in _rows(model)[:1])
    jumps = len(getattr(model, "jumps", ()))
    jumped = f", with {jumps} jump{'s' * (jumps > 1)}" * bool(jumps)
    return f"<{title_of(model)}{sums}{jumped}>"
