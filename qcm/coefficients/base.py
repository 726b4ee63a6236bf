"""What all coefficients share, and how they combine."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator
from functools import cache, cached_property, partial, reduce
from numbers import Number as AnyNumber
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PlainValidator

from qcm.arrays import Array, distinct
from qcm.coefficients.bandwidth import HIGHEST_DEGREE
from qcm.coefficients.elementwise import Entries
from qcm.coefficients.fields import Number, scalar
from qcm.coefficients.formula import Node, applied
from qcm.coefficients.symbols import Symbol
from qcm.coefficients.traits import Traits as Traits
from qcm.coefficients.vectorise import Vectorised
from qcm.frozen import Frozen, cause_of

_NONE = np.zeros(0)
# Text stands for an `Expression`, which is a subclass of what is here and so enters itself.
_SUBCLASSES: dict[str, Callable[[str], "Coefficient"]] = {}


class Slope(NamedTuple):
    """A term of ∂g/∂θ at some times. For a vector θ it is `factor` times a table of θ."""

    name: str
    factor: Array
    table: Any = None

    def times(self, factor: complex | Array) -> "Slope":
        return Slope(self.name, self.factor * factor, self.table)

    def generic(self, t: Array) -> Array:
        """Along a direction of θ that changes every entry by 1 to 2, and no two alike."""
        if self.table is None:
            return self.factor
        direction = 1 + np.arange(self.table._count) * 2**0.5 % 1
        return self.factor * self.table._interpolate(direction, t)

    def summed(self, weights: Array, t: Array) -> Any:
        """Σ weights·∂g/∂θ over the times, shaped like θ."""
        if self.table is None:
            return self.factor @ weights
        return self.table._project(self.factor * weights, t)


def merge_traits(traits: Iterable[Traits]) -> Traits:
    """Of a sum. The times come out rising."""
    real, opaque, degrees, jumps, peaks, *lists = zip(Traits(real=True), *traits, strict=True)
    joined = [sum(tuples, ()) for tuples in lists]
    return Traits(all(real), any(opaque), max(degrees), _union(jumps), _union(peaks), *joined)


def product_traits(factors: list[Traits]) -> Traits:
    merged, degree = merge_traits(factors), sum(factor.degree for factor in factors)
    return merged._replace(degree=degree, opaque=merged.opaque or degree > HIGHEST_DEGREE)


def _union(times: tuple[Array, ...]) -> Array:
    return distinct(*times) if any(map(len, times)) else _NONE


class Coefficient(Frozen):
    """A function of time. It takes numbers and arrays, and combines with +, − and *."""

    _positional = True
    __array_ufunc__ = None  # A NumPy number on the left defers to the methods below.

    def _values(self, t: Array) -> Array:
        """At a one-dimensional array of times."""
        raise NotImplementedError

    def _traits(self) -> Traits:
        raise NotImplementedError

    def _bandwidth(self, t: Array) -> Array | float:
        """The highest angular frequency between the jumps and peaks around each time.

        It is −inf where the coefficient vanishes, which carries through a product.
        """
        return 0.0

    def _slopes(self, t: Array) -> Iterator[Slope]:
        """The derivatives by its parameters. Those with the same name add up."""
        return iter(())

    def _as_factor(self) -> "Coefficient":
        """Itself, if it can multiply an operator."""
        return self

    @property
    def _is_stepwise(self) -> bool:
        """Whether it is constant between its jumps."""
        return False

    def _tree(self) -> Node:
        """Return it as part of a formula in t, so that an `Expression` can read its features."""
        return self, "t"

    def conj(self) -> "Coefficient":
        """The complex conjugate, as in the Hermitian pair of terms (A, g) and (A†, g.conj())."""
        return self if self._traits().real else Conjugate(self)

    def __call__(self, t: ArrayLike) -> Any:
        if isinstance(t, Symbol):
            return t.passed_to(self._as_factor())
        if isinstance(t, Entries):
            return Entries(self(t.values))
        times = np.asarray(t, float)
        values = self._as_factor()._values(times.ravel()).reshape(times.shape)
        return np.require(values, requirements="W") if times.ndim else values.item()

    def __add__(self, other: object) -> "Coefficient":
        return Sum((*_parts(self, Sum), *_parts(other, Sum)))

    def __mul__(self, other: object) -> "Coefficient":
        return Product((*_parts(self, Product), *_parts(other, Product)))

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: object) -> "Coefficient":
        return self * (1 / other) if isinstance(other, AnyNumber) else NotImplemented  # type: ignore[operator]

    def __pow__(self, power: object) -> "Coefficient":
        if not isinstance(power, int) or not 0 < power < 100:
            raise TypeError("a coefficient takes small whole powers; for others, use an Expression")
        return Product(_parts(self, Product) * power)

    def __neg__(self) -> "Coefficient":
        return self * -1

    def __sub__(self, other: object) -> "Coefficient":
        return self + -as_coefficient(other)

    def __rsub__(self, other: object) -> "Coefficient":
        return -self + other


def _parts(value: object, kind: "type[Sum | Product]") -> tuple[Coefficient, ...]:
    """Long sums and products stay flat, out of reach of the recursion limit."""
    return value.parts if isinstance(value, kind) else (as_coefficient(value),)


def read_text_as(kind: Callable[[str], Coefficient]) -> None:
    _SUBCLASSES["Expression"] = kind


def as_coefficient(value: object) -> Coefficient:
    if isinstance(value, Coefficient):
        return value._as_factor()
    if isinstance(value, str):
        try:
            return _SUBCLASSES["Expression"](value)
        except ValueError as error:
            raise cause_of(error) from None
    if isinstance(value, AnyNumber) or (isinstance(value, np.ndarray) and not value.ndim):
        return Constant(scalar(value))
    if callable(value) and not hasattr(value, "dims"):  # A Qobj is callable too.
        return Function(value)
    hint = "; a term is the pair (operator, coefficient)" * (len(getattr(value, "shape", ())) == 2)
    raise ValueError(
        f"expected a coefficient (a number, an expression, a function of t, or qcm.Sampled "
        f"for an array), got {type(value).__name__}{hint}"
    )


AnyCoefficient = Annotated[Any, PlainValidator(as_coefficient)]


class Constant(Coefficient):
    value: Number

    def _values(self, t: Array) -> Array:
        return np.full(len(t), self.value)

    def _traits(self) -> Traits:
        return Traits(real=self.value.imag == 0)

    def _tree(self) -> Node:
        return np.asarray(self.value)[()]

    def conj(self) -> Coefficient:
        return Constant(self.value.conjugate())


class Sum(Coefficient):
    parts: tuple[AnyCoefficient, ...] = Field(min_length=1)

    def _values(self, t: Array) -> Array:
        return reduce(np.add, (part._values(t) for part in self.parts))

    def _slopes(self, t: Array) -> Iterator[Slope]:
        for part in self.parts:
            yield from part._slopes(t)

    def _bandwidth(self, t: Array) -> Array | float:
        return reduce(np.maximum, (part._bandwidth(t) for part in self.parts))

    def _traits(self) -> Traits:
        return merge_traits(part._traits() for part in self.parts)

    def _tree(self) -> Node:
        return _balanced(operator.add, self.parts)


class Product(Coefficient):
    parts: tuple[AnyCoefficient, ...] = Field(min_length=1)

    def _values(self, t: Array) -> Array:
        return reduce(np.multiply, (part._values(t) for part in self.parts))

    def _slopes(self, t: Array) -> Iterator[Slope]:
        values = cache(lambda k: self.parts[k]._values(t))
        for k, part in enumerate(self.parts):
            if slopes := list(part._slopes(t)):
                rest = math.prod(values(j) for j in range(len(self.parts)) if j != k)
                yield from (slope.times(rest) for slope in slopes)

    def _bandwidth(self, t: Array) -> Array | float:
        return sum(part._bandwidth(t) for part in self.parts)

    def _traits(self) -> Traits:
        return product_traits([part._traits() for part in self.parts])

    def _tree(self) -> Node:
        return _balanced(operator.mul, self.parts)


def _balanced(function: Callable[[Any, Any], Any], parts: tuple[Coefficient, ...]) -> Node:
    """Return the tree of a sum or product. It is split in halves, so a long one is not deep."""
    if len(parts) == 1:
        return parts[0]._tree()
    halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    return applied(function, *map(partial(_balanced, function), halves))


class Conjugate(Coefficient):
    of: AnyCoefficient

    def _values(self, t: Array) -> Array:
        return self.of._values(t).conj()

    def _slopes(self, t: Array) -> Iterator[Slope]:
        return (slope._replace(factor=slope.factor.conj()) for slope in self.of._slopes(t))

    def _bandwidth(self, t: Array) -> Array | float:
        return self.of._bandwidth(t)

    def _traits(self) -> Traits:
        return self.of._traits()

    def _tree(self) -> Node:
        return applied(np.conj, self.of._tree())

    def conj(self) -> Coefficient:
        return self.of


class Function(Coefficient):
    """A Python function of t, which need not take arrays."""

    function: Callable[..., Any]

    @cached_property
    def _vectorised(self) -> Vectorised:
        return Vectorised(self.function, "t")

    def _values(self, t: Array) -> Array:
        return self._vectorised(t)

    def _traits(self) -> Traits:
        return Traits(opaque=True, functions=(self.function,))


def _moved(name: str) -> Any:
    """Pickles of released models look for `Expression` here."""
    if name != "Expression":
        raise AttributeError(name)
    return _SUBCLASSES[name]


if not TYPE_CHECKING:  # A type checker would accept every misspelt name.
    __getattr__ = _moved
