"""The keys under which compiled kernels are cached.

Cached machine code is valid only while nothing that went into it has changed. The key therefore has
two hashes. A kernel's *edition* covers the compilers, and all the code and constants that the
kernel reaches. Its *variant* covers the argument types, the processor and Numba's settings.

Code is hashed as bytecode, so that comments, docstrings and the numbers of lines do not count.
"""

import dis
import hashlib
import inspect
import sys
from collections.abc import Iterator, Sequence
from importlib.machinery import EXTENSION_SUFFIXES, SourceFileLoader
from itertools import pairwise
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import llvmlite
import numba
import numpy as np
from numba.core.dispatcher import Dispatcher

ArgumentTypes = Sequence[numba.types.Type]

# These files shape every kernel, though none names them. They set how it is compiled and stored,
# and define operations such as `+` on lanes.
COMMON_FILES = ("cache.py", "compiler.py", "jit.py", "lanes.py")
_COMMON_PATHS = [str(Path(__file__).with_name(name)) for name in COMMON_FILES]

_SETTINGS = (  # those of Numba's that change the code
    *("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "DISABLE_INTEL_SVML"),
    *("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "DEBUG_NRT"),
)
_CONSTANTS = (int, float, complex, str, bytes, slice, np.generic, np.dtype)


def _hashed(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _without_prose(item: object) -> object:
    """Describe a code object, or one of its constants, leaving out docstrings."""
    if isinstance(item, frozenset):  # Its order differs from one process to the next.
        return sorted(map(repr, item))
    if not isinstance(item, CodeType):
        return item
    constants, code = list(item.co_consts), item.co_code
    if item.co_flags & inspect.CO_OPTIMIZED:  # A function's docstring comes first, and is not used.
        used = zip(code[::2], code[1::2], strict=True)
        if not any(operation in dis.hasconst for operation, index in used if index == 0):
            constants[:1] = []
    elif "__doc__" in item.co_names:  # A module or a class assigns its docstring.
        steps = dis.get_instructions(item)
        for step, following in pairwise(steps):
            if following.opname == "STORE_NAME" and following.argval == "__doc__":
                constants = [each for each in constants if each is not step.argval]
                break
    arguments = item.co_argcount, item.co_kwonlyargcount, item.co_varnames, item.co_freevars
    return code, item.co_names, arguments, list(map(_without_prose, constants))


def _file_code(path: str) -> object:
    """Describe all the code in a source file."""
    return _without_prose(SourceFileLoader("hashed", path).get_code("hashed"))


def _common_edition() -> str | None:
    """Hash what all kernels depend on. Return None if the source files are unreadable."""
    try:
        files = list(map(_file_code, _COMMON_PATHS))
    except OSError:
        return None
    # Numba uses only the first two numbers of NumPy's version. Python's builds differ in their ABI.
    numpy, python = np.__version__.split(".")[:2], (sys.version_info[:2], EXTENSION_SUFFIXES[0])
    return _hashed(files, numba.__version__, llvmlite.__version__, numpy, python)


# Read at import, as the code itself is: an upgrade may come before a kernel's first call.
EDITION = _common_edition()


def edition(kernel: Dispatcher) -> str:
    """Hash the compilers and the code that this kernel reaches."""
    return _hashed(EDITION, list(_reached(kernel)))


def variant(signature: ArgumentTypes, machine: tuple[str, ...]) -> str:
    """Hash the argument types, the processor and Numba's settings."""
    settings = [getattr(numba.config, name, None) for name in _SETTINGS]
    return _hashed(list(map(_layout, signature)), machine, settings)


def _layout(kind: numba.types.Type) -> tuple[object, ...]:
    """Describe a Numba type. Its name alone leaves out the order of a named tuple's fields."""
    return str(kind), getattr(kind, "fields", ()), list(map(_layout, getattr(kind, "types", ())))


def _reached(kernel: Dispatcher) -> Iterator[object]:
    """Yield the code and the constants that compiling a kernel reads, as they are in memory."""
    package, seen = kernel.py_func.__module__.partition(".")[0], set[object]()

    def is_ours(module: str | None) -> bool:
        return (module or "").partition(".")[0] == package

    def visit(value: object, names: tuple[str, ...]) -> Iterator[object]:
        """`names` are those that the code at hand may look up in a module."""
        # Numba keeps the function behind a dispatcher in `py_func`, and an intrinsic's in `_defn`.
        function, parts = getattr(value, "py_func", getattr(value, "_defn", value)), []
        if isinstance(function, FunctionType) and is_ours(function.__module__):
            yield function.__module__, function.__qualname__, type(value).__name__
            path = function.__code__.co_filename
            if function not in seen and path not in _COMMON_PATHS:
                seen.add(function)
                yield _without_prose(function.__code__)
                names = _names(function.__code__)
                parts = [function.__defaults__, *_variables(function, names)]
                if function is value and path not in seen:
                    seen.add(path)  # The function stands for an overload, somewhere in its file.
                    yield _file_code(path)
                    parts += [v for name, v in function.__globals__.items() if name[:2] != "__"]
        elif isinstance(value, ModuleType) and is_ours(value.__name__):
            if (value, names) not in seen:
                seen.add((value, names))
                parts = [vars(value).get(name) for name in names]
        elif isinstance(value, tuple):
            yield len(value), getattr(value, "_fields", None)
            parts = list(value)
        elif isinstance(value, np.ndarray):
            yield value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
        elif isinstance(value, _CONSTANTS):
            yield value
        else:  # A class, or a part of a library.
            yield getattr(value, "__name__", None), getattr(value, "_fields", None)
            if isinstance(value, type):
                parts = list(getattr(value, "_field_defaults", {}).values())
        for part in parts:
            yield from visit(part, names)

    return visit(kernel, ())


def _names(code: CodeType) -> tuple[str, ...]:
    """Return the global and attribute names that some code uses, in nested functions too."""
    inner = (_names(item) for item in code.co_consts if isinstance(item, CodeType))
    return sum(inner, code.co_names)


def _variables(function: FunctionType, names: tuple[str, ...]) -> list[object]:
    """Return the values that a function takes from its closure and from its module."""
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    return [*enclosed, *map(function.__globals__.get, names)]
