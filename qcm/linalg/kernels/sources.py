"""The keys under which compiled kernels are cached.

Cached machine code is valid only while nothing that went into it has changed. The key therefore has
two hashes. The *edition* is common to all kernels, and covers the compilers and the source of
`linalg`. The *variant* covers one kernel with one list of argument types.
"""

import hashlib
import inspect
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import llvmlite
import numba
import numpy as np
from numba.core.dispatcher import Dispatcher

ArgumentTypes = Sequence[numba.types.Type]

_SETTINGS = (  # those of Numba's that change the code
    *("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "DISABLE_INTEL_SVML"),
    *("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "DEBUG_NRT"),
)
_CONSTANTS = (int, float, complex, str, bytes, np.generic, np.dtype)


def _hashed(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _contents(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()


def _edition() -> str | None:
    """Hash the compilers' versions and all source files of `linalg`; None if those are unreadable.

    All files count, because some define operations, such as `+` on lanes, that no kernel names.
    """
    try:
        files = [_contents(path) for path in sorted(Path(__file__).parents[1].rglob("[!.]*.py"))]
    except OSError:
        return None
    versions = (library.__version__ for library in (numba, llvmlite, np))
    return _hashed(files, *versions) if files else None


# Read at import, as the code itself is: an upgrade may come before a kernel's first call.
EDITION = _edition()


def variant(kernel: Dispatcher, signature: ArgumentTypes, machine: tuple[str, ...]) -> str:
    """Hash the argument types, the processor, Numba's settings and the code that is reached."""
    settings = [getattr(numba.config, name, None) for name in _SETTINGS]
    return _hashed(list(map(_layout, signature)), machine, settings, list(_reached(kernel)))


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
        function, parts = getattr(value, "py_func", value), []
        if isinstance(function, FunctionType) and is_ours(function.__module__):
            yield function.__module__, function.__qualname__
            if function not in seen:
                seen.add(function)
                names = _names(function.__code__)
                parts = [function.__code__, function.__defaults__, *_variables(function, names)]
                if function is value:  # It stands for an overload, somewhere in its file.
                    yield _contents(Path(inspect.getfile(function)))
                    parts += [v for name, v in function.__globals__.items() if name[:2] != "__"]
        elif isinstance(value, ModuleType) and is_ours(value.__name__):
            if (value, names) not in seen:
                seen.add((value, names))
                parts = [vars(value).get(name) for name in names]
        elif isinstance(value, CodeType):
            yield value.co_code, value.co_names
            parts = list(value.co_consts)
        elif isinstance(value, tuple):
            yield len(value), getattr(value, "_fields", None)
            parts = list(value)
        elif isinstance(value, np.ndarray):
            yield value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
        elif isinstance(value, _CONSTANTS):
            yield value
        else:  # A class, or a part of a library.
            yield getattr(value, "__name__", None), getattr(value, "_fields", None)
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
