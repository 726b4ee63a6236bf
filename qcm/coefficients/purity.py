"""Telling, without calling a Python function, that its value depends on its arguments alone.

A function may be traced only if a symbol can leave no mark on it, and if it cannot tell a symbol
from a number. No call can show that: a function might draw a random number, or append t to a list,
in one narrow branch only. So its bytecode is read, together with all that it can reach: globals,
closure, defaults, attributes and other functions. Every one of these must be plain data or known to
be harmless. The values that are met make a *snapshot*. While the snapshot stays the same, so does
the meaning of the function.
"""

import builtins
import cmath
import dis
import math
import operator
import sys
from collections.abc import Callable, Iterator
from functools import lru_cache, partial, reduce
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qcm.coefficients.base import Coefficient

_MOST_VALUES = 4096  # in a snapshot, which is taken at every call
_FEW_ROWS = 16  # A Qobj this small is read fastest as a dense array.

# These instructions write to what may outlive the call, catch errors, or inspect a value.
_FORBIDDEN = (
    *("STORE_GLOBAL", "STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "DELETE_", "IMPORT_"),
    *("PUSH_EXC_INFO", "MATCH_", "FORMAT_", "LOAD_BUILD_CLASS", "LOAD_NAME", "LOAD_SUPER_ATTR"),
)
# These attributes change their object, or show how it is stored.
_FORBIDDEN_ATTRIBUTES = {
    *("append", "extend", "insert", "pop", "popitem", "remove", "clear", "update", "setdefault"),
    *("sort", "reverse", "fill", "put", "resize", "partition", "setflags", "setfield", "setdiag"),
    *("byteswap", "tidyup", "tofile", "dump", "at", "format", "format_map", "dtype", "tobytes"),
    *("view", "ctypes", "gi_frame", "from_file"),
}
_HARMLESS_NUMPY = (
    "array asarray zeros ones eye identity diag kron dot outer trace transpose sum prod arange "
    "linspace where clip interp sinc real imag round polyval zeros_like ones_like all any "
    "float64 complex128"
)
_HARMLESS_BUILTINS = (
    "abs min max sum pow round divmod range len zip enumerate reversed all any map bool int float "
    "complex list tuple"
)
_HARMLESS_OPERATORS = "add sub mul truediv matmul neg pow"
_HARMLESS = {
    id(function): function
    for function in (
        *(getattr(np, name) for name in _HARMLESS_NUMPY.split()),
        *(getattr(builtins, name) for name in _HARMLESS_BUILTINS.split()),
        *(getattr(operator, name) for name in _HARMLESS_OPERATORS.split()),
        *(f for module in (math, cmath) for k, f in vars(module).items() if k[0] != "_"),
        *(np.linalg.norm, reduce),
    )
}
# These can put symbols into a plain array of objects, or into a sequence that NumPy makes one of.
_GATHERING = {"literal", "list", "tuple", "array", "asarray", "diag", "kron", "outer", "dot"}
_GATHERING |= {"where", "polyval", "linspace"}
_HARMLESS_MODULES = ("qutip.core.operators", "qutip.core.states", "qutip.core.tensor")
_ATOMS = {float, int, complex, bool, str, type(None), range}
_ATOMS |= {np.float64, np.complex128, np.int64, np.int32, np.bool_}
# A class may define these. Any other special method would run without being named in the code.
_INERT_METHODS = {
    *("__init__", "__post_init__", "__new__", "__call__", "__repr__", "__str__", "__setattr__"),
    *("__delattr__", "__reduce__", "__getstate__", "__setstate__", "__getnewargs__", "__replace__"),
}
_HEAP_TYPE, _IMMUTABLE_TYPE = 1 << 9, 1 << 8  # The flags tell a class that is written in Python.


class _ImpureError(Exception):
    pass


class _Code(NamedTuple):
    """What a function's bytecode refers to."""

    paths: tuple[tuple[int | None, str, tuple[str, ...]], ...]  # (cell or None, name, attributes)
    attributes: frozenset[str]  # those that are read from local variables and from results
    # "+=" if it adds in place, "literal" if it writes out a list or tuple, and "sequence" if it
    # may build one in any way.
    habits: frozenset[str]


def snapshot(function: Callable[..., object]) -> list[Any] | None:
    """Return all that the function's values depend on; None if it may not be traced."""
    walk = _Walk()
    try:
        walk.visit(function)
        walk.finish()
    except (_ImpureError, RecursionError):
        return None
    return walk.found


@lru_cache(512)
def _read(code: CodeType) -> _Code | None:
    paths: list[tuple[int | None, str, list[str]]] = []
    attributes, habits = set[str](), set[str]()
    for inner in _with_nested(code):
        chain: list[str] | None = None  # the attributes read so far from a name of the outer scope
        before = None
        for step in dis.get_instructions(inner):
            name, value = step.opname, step.argval
            if name == "EXTENDED_ARG":
                continue
            is_outer = name.endswith("_DEREF") and value in code.co_freevars
            if name.startswith(_FORBIDDEN) or (is_outer and name != "LOAD_DEREF"):
                return None
            if name == "IS_OP" and not (before and before.argrepr == "None"):
                return None
            if name in ("LOAD_ATTR", "LOAD_METHOD"):
                if value.startswith("__"):
                    return None
                if chain is None or step.is_jump_target:
                    attributes.add(value)
                    chain = None
                else:
                    chain.append(value)
            elif name == "LOAD_GLOBAL" or is_outer:
                cell = code.co_freevars.index(value) if is_outer else None
                chain = []
                paths.append((cell, value, chain))
            else:
                chain = None
            if name in ("BUILD_LIST", "BUILD_TUPLE") or inner is not code:
                habits.add("sequence")
            # A tuple that is followed by code is only the closure of an inner function.
            is_built: bool = before is not None and before.opname in ("BUILD_LIST", "BUILD_TUPLE")
            if is_built and not isinstance(value, CodeType):
                habits.add("literal")
            if name == "BINARY_OP" and step.argrepr in ("+=", "|="):
                habits.add(step.argrepr)
            before = step
    distinct = dict.fromkeys((cell, name, tuple(names)) for cell, name, names in paths)
    return _Code(tuple(distinct), frozenset(attributes), frozenset(habits))


def global_names(code: CodeType) -> list[str]:
    """Return the global names that the code reads; none if it may not be traced."""
    read = _read(code)
    return [name for cell, name, _ in read.paths if cell is None] if read else []


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


class _Walk:
    __slots__ = ("_attributes", "_habits", "_objects", "_seen", "found")

    def __init__(self) -> None:
        self.found: list[Any] = []
        self._attributes: set[str] = set()
        self._habits: set[str] = set()
        self._seen: dict[int, int] = {}  # the place in `found` of each function and object
        self._objects: list[tuple[Any, set[str]]] = []  # each with the attributes already visited

    def visit(self, value: Any) -> None:
        kind, found = type(value), self.found
        if kind in _ATOMS:
            found += kind, value
        elif id(value) in _HARMLESS:
            found.append(value)
            self._habits.add(getattr(value, "__name__", ""))
        elif kind is np.ufunc:
            if value.ntypes == 1 and "O" in value.types[0]:  # `np.frompyfunc` hides any code.
                raise _ImpureError
            found.append(value)
        elif id(value) in self._seen:
            found.append(self._seen[id(value)])
        elif len(found) > _MOST_VALUES:
            raise _ImpureError
        elif kind is FunctionType:
            self._visit_function(value)
        elif kind in (tuple, list, dict):
            self._habits.add(f"a {kind.__name__}")
            self._visit_all(kind, *((*value, *value.values()) if kind is dict else value))
        elif kind is partial:
            found += kind, tuple(value.keywords)
            self._visit_all(kind, value.func, *value.args, *value.keywords.values())
            self._note_own_attributes(value)
        elif kind is MethodType:
            self._visit_all(kind, value.__func__, value.__self__)
        elif kind is np.ndarray and not value.dtype.hasobject:
            found += value.dtype.str, value.shape, value.tobytes()
        elif isinstance(value, Coefficient):
            if value._traits().functions:
                raise _ImpureError
            found.append(value)
        elif sparse.issparse(value):
            matrix = value.tocsr()
            found += kind, value.shape
            self._visit_all(kind, matrix.data, matrix.indices, matrix.indptr)
        elif kind is (qobj := getattr(sys.modules.get("qutip"), "Qobj", None)):
            is_dense = value.shape[0] <= _FEW_ROWS or value.dtype.__name__ not in ("CSR", "Dia")
            found.append(value.dims)
            self.visit(value.full() if is_dense else value.data_as(copy=False))
        elif value is qobj or (kind is type(Coefficient) and issubclass(value, Coefficient)):
            found.append(value)
        else:
            self._visit_object(value)

    def _visit_all(self, kind: type, *values: object) -> None:
        self.found += kind, len(values)
        for value in values:
            self.visit(value)

    def _visit_function(self, function: FunctionType) -> None:
        if function.__module__ in _HARMLESS_MODULES:
            self.found.append(function)
            return
        if (code := _read(function.__code__)) is None:
            raise _ImpureError
        self._seen[id(function)] = len(self.found)
        self.found.append(function.__code__)
        self._attributes |= code.attributes
        self._habits |= code.habits
        self._note_own_attributes(function)
        if function.__defaults__ or function.__kwdefaults__:
            keywords = (function.__kwdefaults__ or {}).items()
            self._visit_all(FunctionType, function.__defaults__, *keywords)
        for cell, name, chain in code.paths:
            try:
                if cell is not None:
                    value = (function.__closure__ or ())[cell].cell_contents
                elif name in function.__globals__:
                    value = function.__globals__[name]
                else:
                    value = vars(builtins)[name]
                while chain and type(value) is ModuleType:
                    value, chain = vars(value)[chain[0]], chain[1:]
            except (KeyError, ValueError):  # The name has no value.
                raise _ImpureError from None
            if chain:
                self._attributes.update(chain)
            self.visit(value)

    def _note_own_attributes(self, function: Callable[..., object]) -> None:
        """A function can hold its own settings, as after `pulse.amplitude = 2`."""
        if vars(function):
            self._seen.setdefault(id(function), len(self.found))
            self._objects.append((function, set()))

    def _visit_object(self, value: object) -> None:
        """Note an instance of a plain class. Its attributes are visited as they are named."""
        kind: type = type(value)
        if not is_plain_class(kind):
            raise _ImpureError
        self._seen[id(value)] = len(self.found)
        self.found.append(kind)
        self._objects.append((value, set()))
        if isinstance(value, tuple):
            self._visit_all(tuple, *value)
        if callable(value):
            self.visit(_attribute(value, "__call__"))

    def finish(self) -> None:
        """Visit the attributes that the code names, and judge what it does as a whole."""
        while self._objects and (
            unvisited := [pair for pair in self._objects if self._attributes - pair[1]]
        ):
            for value, visited in unvisited:
                for name in sorted(self._attributes - visited):
                    visited.add(name)
                    self.found.append(name)
                    self.visit(_attribute(value, name))
        if not (habits := self._habits) and not self._attributes:
            return
        may_extend = {"+=", "a list"} <= habits and {"sequence", "list", "tuple"} & habits
        may_update = {"|=", "a dict"} <= habits
        # NumPy takes an array of symbols for its own real part, and says nothing.
        parts = {"real", "imag"} & (self._attributes | habits)
        may_drop_a_part = parts and _GATHERING & habits
        if may_extend or may_update or may_drop_a_part or self._attributes & _FORBIDDEN_ATTRIBUTES:
            raise _ImpureError


@lru_cache(256)
def is_plain_class(kind: type) -> bool:
    """Return whether its instances run no code but that of the attributes which are read."""
    for base in kind.__mro__:
        if base in (object, tuple, SimpleNamespace):
            continue
        if base.__flags__ & (_HEAP_TYPE | _IMMUTABLE_TYPE) != _HEAP_TYPE:
            return False
        inert = _INERT_METHODS
        if "__dataclass_fields__" in vars(base):
            inert = inert | {"__eq__", "__hash__"}
        special = (k for k, v in vars(base).items() if k.startswith("__") and callable(v))
        if not inert.issuperset(special):
            return False
    return True


def _attribute(value: object, name: str) -> Any:
    """Return what reading an attribute would give or run, without running it; None if absent."""
    for base in type(value).__mro__:
        if name in vars(base):
            member = vars(base)[name]
            if type(member) is property:
                return member.fget
            if type(member).__name__ in ("member_descriptor", "_tuplegetter"):
                return getattr(value, name, None)
            if hasattr(member, "__set__"):
                raise _ImpureError
            member = member.__func__ if type(member) is staticmethod else member
            return getattr(value, "__dict__", {}).get(name, member)
    return getattr(value, "__dict__", {}).get(name)
