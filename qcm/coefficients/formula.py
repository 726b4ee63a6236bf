"""Arithmetic written as text.

Python's parser reads the text, but never runs it: each whitelisted node of the tree becomes a
NumPy call. Every number is a float, so no operation can take long or fill memory.
"""

import ast
import copy
import difflib
import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property, lru_cache, partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from qcm.arrays import Array
from qcm.coefficients.edges import Switch

MAX_LENGTH = 4000
MAX_DEPTH = 150


def _special(name: str) -> Callable[[Any], Any]:
    def call(x: Any) -> Any:
        from scipy import special

        return getattr(special, name)(x)

    return call


def sech(x: Any) -> Any:
    decay = np.exp(np.where(np.real(x) > 0, -x, x))  # cosh itself would overflow.
    return 2 * decay / (1 + decay * decay)


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: test(*values) * 1.0


# Each gives 1 where it holds, and 0 elsewhere.
LESS, LESS_EQUAL, GREATER, GREATER_EQUAL, EQUAL, NOT_EQUAL = COMPARISONS = tuple(
    map(_truth, (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal))
)
AND, OR = _truth(np.logical_and), _truth(np.logical_or)


def heaviside(x: Any) -> Any:
    return np.heaviside(x, 1.0)


_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_PLAIN = ("exp", "log", "log2", "log10", "sqrt", "abs", "sign", "floor", "ceil", "real", "imag")
# Name → (function, number of arguments).
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in (*_INVERSES, *_PLAIN, "conj")},
    **{arc + name: (getattr(np, "arc" + name), 1) for name in _INVERSES for arc in ("a", "arc")},
    "sech": (sech, 1),
    "erf": (_special("erf"), 1),
    "erfc": (_special("erfc"), 1),
    "heaviside": (heaviside, 1),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (np.where, 3),
}
CONSTANTS = {"pi": np.pi, "π": np.pi, "e": np.e}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: LESS,
    ast.LtE: LESS_EQUAL,
    ast.Gt: GREATER,
    ast.GtE: GREATER_EQUAL,
    ast.And: AND,
    ast.Or: OR,
}
_SPELLINGS = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "·": "*"})

ERF, ERFC = FUNCTIONS["erf"][0], FUNCTIONS["erfc"][0]
KINKED = (np.abs, np.sign, heaviside)  # at 0
_STEPPED = (np.floor, np.ceil)  # at each integer
_PEAKED = (np.exp, sech, np.cosh, np.tanh, ERF, ERFC, np.arctan, np.sqrt)  # around 0
_LARGEST = 1e100  # stands for an infinite argument in the search for its roots

Node = Any  # a NumPy scalar, the name of a variable, or (function, *nodes)


class Formula:
    """A function of `variables`, which it takes by keyword. `params` names further constants.

    The variables are real, except those that are also listed in `complex_variables`.
    """

    def __init__(
        self,
        text: str,
        variables: tuple[str, ...],
        params: Mapping[str, complex] | None = None,
        complex_variables: Collection[str] = (),
    ) -> None:
        self._ones = {
            v: np.ones(1, complex if v in complex_variables else float) for v in variables
        }
        self._variables, self._constants = variables, {**CONSTANTS, **(params or {})}
        self.used: set[str] = set()
        try:
            if clash := set(params or ()) & {*variables, *FUNCTIONS}:
                raise ValueError(f"{clash.pop()!r} cannot be the name of a parameter")
            self.root = self._read(_parse(text), 0)
            self.is_complex = np.iscomplexobj(self(**self._ones))
        except TypeError:
            raise ValueError(f"expression {text!r:.80}: a function needs real values") from None
        except ValueError as error:
            raise ValueError(f"expression {text!r:.80}: {error}") from None

    def __call__(self, /, **values: object) -> Any:
        with np.errstate(all="ignore"):  # Callers check the result, and can say where it failed.
            return evaluate(self.root, values)

    def at(self, t: float) -> complex:
        """The value at one time, as cheaply as may be."""
        return complex(evaluate(self.root, {"t": np.float64(t)}))

    def composed(self, trees: Mapping[str, Node]) -> "Formula":
        """Return the formula with these trees in the place of some of its variables."""
        formula = copy.copy(self)
        vars(formula).pop("switches", None)
        formula.root = _substituted(self.root, trees)
        formula.used = variables_in(formula.root)
        return formula

    @cached_property
    def switches(self) -> tuple[Switch, ...]:
        return switches_in(self.root)

    def _read(self, node: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise ValueError(f"nested more than {MAX_DEPTH} operations deep")

        def call(function: Callable[..., object], *parts: ast.expr) -> Node:
            return applied(function, *[self._read(part, depth + 1) for part in parts])

        match node:
            case ast.Constant(value=int() | float() | complex() as v) if not isinstance(v, bool):
                return _finite(v if abs(v) < 1e308 else np.inf)
            case ast.Name(id=name) if name in self._variables:
                self.used.add(name)
                return name
            case ast.Name(id=name) if name in self._constants:
                return _finite(self._constants[name])
            case ast.Name(id="i" | "j" | "I" | "im" as name):
                raise ValueError(f"unknown name {name!r}; the imaginary unit is written 1j")
            case ast.Name(id=name):
                raise ValueError(_unknown("name", name, [*self._variables, *self._constants]))
            case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                return call(_OPERATORS[type(op)], node.operand)
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                return call(_OPERATORS[type(op)], node.left, node.right)
            case ast.BoolOp(op=op):
                return call(lambda *v: reduce(_OPERATORS[type(op)], v), *node.values)
            case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
                sides = [self._read(part, depth + 1) for part in (node.left, *node.comparators)]
                return self._chain(ops, sides)
            case ast.IfExp():
                return call(np.where, node.test, node.body, node.orelse)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                if name not in FUNCTIONS:
                    raise ValueError(_unknown("function", name, list(FUNCTIONS)))
                function, count = FUNCTIONS[name]
                if len(node.args) != count:
                    raise ValueError(f"{name} takes {count} argument(s), got {len(node.args)}")
                return call(function, *node.args)
            case ast.Call(func=ast.Attribute(attr=name)) if name in FUNCTIONS:
                raise ValueError(
                    f"write functions by their bare names: {name}(...), with no prefix"
                )
        raise ValueError(
            f"{type(node).__name__} is not allowed: use numbers with a decimal point, "
            "+ - * / ** % < >, and functions by their bare names, as in cos(t)"
        )

    def _chain(self, ops: list[ast.cmpop], sides: list[Node]) -> Node:
        """Return a < b < c as the product of a < b and b < c."""
        with np.errstate(all="ignore"):
            if any(np.iscomplexobj(evaluate(side, self._ones)) for side in sides):
                raise TypeError
        if len(ops) > MAX_DEPTH:
            raise ValueError(f"nested more than {MAX_DEPTH} operations deep")
        pairs = zip(ops, pairwise(sides), strict=True)
        tests = (applied(_OPERATORS[type(op)], *pair) for op, pair in pairs)
        return reduce(partial(applied, operator.mul), tests)


def _substituted(node: Node, trees: Mapping[str, Node]) -> Node:
    if isinstance(node, tuple):
        return applied(node[0], *(_substituted(part, trees) for part in node[1:]))
    return trees.get(node, node) if isinstance(node, str) else node


def switches_in(root: Node) -> tuple[Switch, ...]:
    """Return where a formula can change suddenly in t, everywhere at once; innermost first."""
    found = dict.fromkeys(pair for node in operations(root) for pair in _switches_of(*node))
    return tuple(
        Switch(partial(_argument, node), kind)
        for node, kind in found
        # A table must not be read outside its range, which only the whole formula keeps it to.
        if variables_in(node) == {"t"} and not any(is_call(inner) for inner in operations(node))
    )


def operations(node: Node) -> Iterator[tuple[Any, ...]]:
    """Yield every operation in a tree, each after its arguments."""
    if isinstance(node, tuple):
        for part in node[1:]:
            yield from operations(part)
        yield node


def same_tree(a: Node, b: Node) -> bool:
    """With `==`, a NumPy number would take an operation for an array."""
    if isinstance(a, tuple) and isinstance(b, tuple):
        return a[0] == b[0] and all(map(same_tree, a[1:], b[1:]))
    return type(a) is type(b) and bool(a == b)


def is_call(node: tuple[Any, ...]) -> bool:
    """Return whether the function of an operation is a `Coefficient`, as in a traced function."""
    return hasattr(node[0], "_traits")


def _switches_of(function: Callable[..., object], *parts: Node) -> list[tuple[Node, Any]]:
    """The arguments, and the kinds, of the switches in one operation."""
    if function in (*COMPARISONS, np.minimum, np.maximum):
        return [((operator.sub, *parts), "zero")]
    if function in (operator.mod, operator.floordiv):
        return [((operator.truediv, *parts), "integer")]
    if function is np.rint:
        return [((operator.add, parts[0], np.float64(0.5)), "integer")]
    if function is operator.pow:
        return [(parts[1], "peak")]
    kinds = {"zero": KINKED, "integer": _STEPPED, "peak": _PEAKED}
    return [(parts[0], kind) for kind, functions in kinds.items() if function in functions]


def _argument(node: Node, t: Array) -> Array:
    """The real part, kept finite: where an argument is undefined, `where` may discard it."""
    with np.errstate(all="ignore"):
        values = np.real(evaluate(node, {"t": t}))
    return np.fmin(np.fmax(values, -_LARGEST), _LARGEST)


def variables_in(node: Node) -> set[str]:
    if isinstance(node, tuple):
        return set().union(*map(variables_in, node[1:]))
    return {node} if isinstance(node, str) else set()


def varies(node: Node) -> bool:
    return isinstance(node, str | tuple)


@lru_cache(256)  # The same text comes again with other parameters.
def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise ValueError(f"{len(text)} characters long; the limit is {MAX_LENGTH}")
    if "#" in text:
        raise ValueError("'#' is not allowed")
    # Python's parser warns of a bad escape in a string, and of a number that touches a keyword.
    if "\\" in text:
        raise ValueError("cannot be read: a backslash is not allowed")
    text = " ".join(text.translate(_SPELLINGS).split())
    text = re.sub(r"(?<!\w)(\d[\w.]*?)(?=and|else|if|in|is|not|or)", r"\1 ", text)
    try:
        return ast.parse(text, mode="eval").body
    except SyntaxError as error:
        raise ValueError(f"cannot be read ({error.msg}); a product needs its *") from None
    except (RecursionError, MemoryError):
        raise ValueError(f"nested more than {MAX_DEPTH} operations deep") from None


def _unknown(what: str, name: str, known: list[str]) -> str:
    close = difflib.get_close_matches(name.lower(), known, 1)
    some = ", ".join(known[:12]) + ", …" * (len(known) > 12)
    hint = f"did you mean {close[0]!r}?" if close else f"known: {some}"
    return f"unknown {what} {name!r:.40}; {hint}"


def _finite(value: Any) -> Node:
    if not np.isfinite(value + 0.0):
        raise ValueError("a constant in it overflows or is undefined")
    return np.complex128(value) if np.iscomplexobj(value) else np.float64(value)


def applied(function: Callable[..., object], *parts: Node) -> Node:
    """The call as a node, worked out at once if it is constant."""
    if any(map(varies, parts)):
        return (function, *parts)
    with np.errstate(all="ignore"):
        return _finite(function(*parts))


def evaluate(node: Node, values: Mapping[str, object]) -> Any:
    if isinstance(node, tuple):
        if len(node) == 2:
            return node[0](evaluate(node[1], values))
        return node[0](*[evaluate(part, values) for part in node[1:]])
    return values[node] if isinstance(node, str) else node
