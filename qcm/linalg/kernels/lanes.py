"""A SIMD number type for Numba kernels, which holds eight numbers at once.

LLVM seldom vectorises complex arithmetic or recurrences by itself. Kernels are therefore written in
a type that is a vector already. Each of its eight positions is called a *lane*.

A value is real (one LLVM vector of eight doubles) or complex (one vector for the real parts, and
one for the imaginary parts). `+`, `-` and `*` mix real lanes, complex lanes and scalars, so a
kernel reads as plain arithmetic. LLVM maps the vectors to whatever registers the CPU has. In
memory, complex lanes are eight real parts followed by eight imaginary parts.

The operations below emit LLVM code. A kernel calls them without their first parameter, `builder`.
"""

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.cgutils import get_or_insert_function
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model, type_callable

from qcm.arrays import Array

LANES = 8

Lanes = Any  # The type exists only in compiled code, so Python has no class for it.
Parts = tuple[
    ir.Value, ir.Value
]  # LLVM vectors (real, imaginary); the second is None for real lanes.

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_ZERO = ir.Constant(_VECTOR, [0.0] * LANES)
_FUSE = ("contract",)  # This allows fused multiply-adds, but no other reordering.


class _LanesType(types.Type):
    def __init__(self, is_complex: bool) -> None:
        self.is_complex = is_complex
        super().__init__(name="complex_lanes" if is_complex else "real_lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: _LanesType) -> None:
        super().__init__(manager, kind, _PAIR if kind.is_complex else _VECTOR)


_REAL, _COMPLEX = _LanesType(False), _LanesType(True)


def _aligned(spare: Array) -> Array:
    start = -(spare.ctypes.data // 8) % LANES
    return spare[start : start + len(spare) - LANES]


def aligned_zeros(size: int) -> Array:
    """Return zeros that start on a cache line, so that no load of lanes straddles two lines."""
    return _aligned(np.zeros(size + LANES))


def aligned_empty(size: int) -> Array:
    """As `aligned_zeros`, but without clearing the memory."""
    return _aligned(np.empty(size + LANES))


def _widest(*kinds: types.Type) -> _LanesType:
    """Return the type of a result, which is complex if any argument is."""
    is_complex = any(kind == _COMPLEX or isinstance(kind, types.Complex) for kind in kinds)
    return _COMPLEX if is_complex else _REAL


def _has_lanes(*kinds: types.Type) -> bool:
    return any(isinstance(kind, _LanesType) for kind in kinds)


def _widest_or_scalar(*kinds: types.Type) -> types.Type:
    """As `_widest`, but scalars alone give a scalar."""
    if _has_lanes(*kinds):
        return _widest(*kinds)
    return types.complex128 if _widest(*kinds).is_complex else types.float64


def _broadcast(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    first = builder.insert_element(_ZERO, scalar, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [0] * LANES)
    return builder.shuffle_vector(first, _ZERO, everywhere)


def _unpack(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value, in_lanes: bool
) -> ir.Value | Parts | None:
    """Convert an argument to what an emitter takes: a pointer, an index or `Parts`."""
    if isinstance(kind, types.NoneType):
        return None
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    if isinstance(kind, types.Integer):
        return context.cast(builder, value, kind, types.intp)
    parts = [value]
    if _widest(kind).is_complex:
        parts = [builder.extract_value(value, k) for k in (0, 1)]
    if in_lanes and not isinstance(kind, _LanesType):
        parts = [_broadcast(builder, part) for part in parts]
    return (*parts, None)[:2]


def _operation(
    result: Callable[..., types.Type],
    *signatures: tuple[type, ...],
    names: tuple[Callable[..., object], ...] = (),
) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *arguments)` callable from kernels, without its first parameter.

    `result` maps the argument types to the result type. `names` are operators to bind it to.
    """

    def register(emit: Callable[..., Any]) -> Any:
        def typed(*kinds: types.Type) -> types.Type | None:
            fits = (len(s) == len(kinds) and all(map(isinstance, kinds, s)) for s in signatures)
            return result(*kinds) if any(fits) else None

        def lower(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            values: Sequence[ir.Value],
        ) -> ir.Value:
            pairs = zip(signature.args, values, strict=True)
            in_lanes = _has_lanes(signature.return_type, *signature.args)
            out = emit(builder, *(_unpack(context, builder, *pair, in_lanes) for pair in pairs))
            if not isinstance(out, tuple):
                return context.get_dummy_value() if out is None else out
            if out[1] is None:
                return out[0]
            blank = context.get_value_type(signature.return_type)(None)
            return builder.insert_value(builder.insert_value(blank, out[0], 0), out[1], 1)

        # Numba reads the number of arguments from the typing function's own signature.
        typer = [lambda a: typed(a), lambda a, b: typed(a, b), lambda a, b, c: typed(a, b, c)]
        for name in names or (emit,):
            type_callable(name)(lambda context: typer[len(signatures[0]) - 1])
            for signature in signatures:
                lower_builtin(name, *signature)(lower)
        return emit

    return register


_SCALARS = (types.Float, types.Complex)
_ONE = (_LanesType,)
_TWO = (_LanesType, _LanesType)
_MIXED = (_TWO, *((_LanesType, s) for s in _SCALARS), *((s, _LanesType) for s in _SCALARS))
_NUMBERS = (_LanesType, *_SCALARS)
_PLACE = (types.Array, types.Integer)


def _plus(builder: ir.IRBuilder, a: ir.Value | None, b: ir.Value | None) -> ir.Value:
    return b if a is None else a if b is None else builder.fadd(a, b, flags=_FUSE)


def _minus(builder: ir.IRBuilder, a: ir.Value | None, b: ir.Value | None) -> ir.Value:
    return a if b is None else builder.fneg(b) if a is None else builder.fsub(a, b, flags=_FUSE)


def _times(builder: ir.IRBuilder, a: ir.Value | None, b: ir.Value | None) -> ir.Value:
    return None if a is None or b is None else builder.fmul(a, b, flags=_FUSE)


def _fused(
    builder: ir.IRBuilder, total: ir.Value | None, a: ir.Value | None, b: ir.Value | None
) -> ir.Value:
    """Emit total + a·b, with a single rounding if the processor has that instruction."""
    if a is None or b is None:
        return total
    if total is None:
        return builder.fmul(a, b)
    name = f"llvm.fmuladd.v{LANES}f64" if a.type == _VECTOR else "llvm.fmuladd.f64"
    function = get_or_insert_function(builder.module, ir.FunctionType(a.type, [a.type] * 3), name)
    return builder.call(function, [a, b, total])


def _squared(builder: ir.IRBuilder, z: Parts) -> ir.Value:
    return _fused(builder, _fused(builder, None, z[0], z[0]), z[1], z[1])


def _address(builder: ir.IRBuilder, data: ir.Value, index: ir.Value, part: int = 0) -> ir.Value:
    element = builder.gep(data, [builder.add(index, index.type(part * LANES))])
    return builder.bitcast(element, _VECTOR.as_pointer())


@_operation(_widest, *_MIXED, names=(operator.add, operator.iadd))
def _add(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    return _plus(builder, a[0], b[0]), _plus(builder, a[1], b[1])


@_operation(_widest, *_MIXED, names=(operator.sub, operator.isub))
def _subtract(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    return _minus(builder, a[0], b[0]), _minus(builder, a[1], b[1])


@_operation(_widest, *_MIXED, names=(operator.mul,))
def _multiply(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    return (
        _minus(builder, _times(builder, a[0], b[0]), _times(builder, a[1], b[1])),
        _plus(builder, _times(builder, a[0], b[1]), _times(builder, a[1], b[0])),
    )


@_operation(_widest_or_scalar, *itertools.product(_NUMBERS, repeat=3))
def plus_product(builder: ir.IRBuilder, total: Parts, a: Parts, b: Parts) -> Parts:
    """total + a·b for lanes or scalars, which is rounded alike wherever it is compiled."""
    real, imag = _fused(builder, total[0], a[0], b[0]), _fused(builder, total[1], a[0], b[1])
    return _fused(builder, real, _minus(builder, None, a[1]), b[1]), _fused(
        builder, imag, a[1], b[0]
    )


@_operation(_widest_or_scalar, *itertools.product(_NUMBERS, repeat=3))
def less_product(builder: ir.IRBuilder, total: Parts, a: Parts, b: Parts) -> Parts:
    """total − a·b, as `plus_product` rounds it."""
    return plus_product(builder, total, (builder.fneg(a[0]), _minus(builder, None, a[1])), b)


@_operation(_widest_or_scalar, *itertools.product(_NUMBERS, repeat=2))
def product(builder: ir.IRBuilder, a: Parts, b: Parts) -> Parts:
    """a·b, as `plus_product` rounds it."""
    return plus_product(builder, (None, None), a, b)


@_operation(_widest, _ONE, names=(operator.neg,))
def _negate(builder: ir.IRBuilder, z: Parts) -> Parts:
    return builder.fneg(z[0]), _minus(builder, None, z[1])


@_operation(_widest, *((s,) for s in _SCALARS))
def splat(builder: ir.IRBuilder, z: Parts) -> Parts:
    """A scalar in every lane."""
    return z


@_operation(lambda *_: _COMPLEX, _TWO)
def join(builder: ir.IRBuilder, real: Parts, imag: Parts) -> Parts:
    """Complex lanes from their two parts."""
    return real[0], imag[0]


@_operation(_widest, _ONE)
def conj(builder: ir.IRBuilder, z: Parts) -> Parts:
    return z[0], _minus(builder, None, z[1])


@_operation(lambda _: _COMPLEX, _ONE)
def times_i(builder: ir.IRBuilder, z: Parts) -> Parts:
    return _ZERO if z[1] is None else builder.fneg(z[1]), z[0]


@_operation(lambda _: _REAL, _ONE)
def abs2(builder: ir.IRBuilder, z: Parts) -> Parts:
    return _squared(builder, z), None


@_operation(_widest, _ONE)
def reciprocal(builder: ir.IRBuilder, z: Parts) -> Parts:
    one = ir.Constant(_VECTOR, [1.0] * LANES)
    if z[1] is None:
        return builder.fdiv(one, z[0]), None
    scale = builder.fdiv(one, _squared(builder, z))
    return _times(builder, z[0], scale), _times(builder, builder.fneg(z[1]), scale)


@_operation(lambda z, _: z, (_LanesType, types.Float))
def flush(builder: ir.IRBuilder, z: Parts, tiny: Parts) -> Parts:
    """`z`, with zero in the lanes where |z|² < `tiny`."""
    small = builder.fcmp_ordered("<", _squared(builder, z), tiny[0])
    real, imag = (None if part is None else builder.select(small, _ZERO, part) for part in z)
    return real, imag


@_operation(lambda _: types.boolean, _ONE)
def any_lane(builder: ir.IRBuilder, z: Parts) -> ir.Value:
    """Whether any lane is not zero."""
    mask = builder.fcmp_unordered("!=", _squared(builder, z), _ZERO)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(8)(0))


@_operation(lambda _: types.float64, _ONE)
def real_sum(builder: ir.IRBuilder, z: Parts) -> ir.Value:
    """The sum of the real parts of all lanes."""
    total, mask = z[0], ir.VectorType(ir.IntType(32), LANES)
    for gap in (4, 2, 1):
        partners = ir.Constant(mask, [lane ^ gap for lane in range(LANES)])
        total = builder.fadd(total, builder.shuffle_vector(total, total, partners))
    return builder.extract_element(total, ir.IntType(32)(0))


@_operation(lambda *_: _REAL, _PLACE)
def load(builder: ir.IRBuilder, data: ir.Value, index: ir.Value) -> Parts:
    """Real lanes from a contiguous array of doubles, at a flat index. Bounds are not checked."""
    return builder.load(_address(builder, data, index), align=8, typ=_VECTOR), None


@_operation(lambda *_: _COMPLEX, _PLACE)
def load_complex(builder: ir.IRBuilder, data: ir.Value, index: ir.Value) -> Parts:
    parts = (_address(builder, data, index, part) for part in (0, 1))
    real, imag = (builder.load(address, align=8, typ=_VECTOR) for address in parts)
    return real, imag


@_operation(
    lambda _, imag, __: _REAL if imag == types.none else _COMPLEX,
    *((types.Array, kind, types.Integer) for kind in (types.Array, types.NoneType)),
)
def load_parts(
    builder: ir.IRBuilder, real: ir.Value, imag: ir.Value | None, index: ir.Value
) -> Parts:
    """Lanes from one array for each part. If `imag` is None, they are real, and cheaper to use."""
    return load(builder, real, index)[0], None if imag is None else load(builder, imag, index)[0]


@_operation(lambda *_: types.none, (*_PLACE, _LanesType))
def store(builder: ir.IRBuilder, data: ir.Value, index: ir.Value, z: Parts) -> None:
    for part, value in enumerate(z):
        if value is not None:
            builder.store(value, _address(builder, data, index, part), align=8)


@_operation(lambda _: _REAL, _ONE)
def real_part(builder: ir.IRBuilder, z: Parts) -> Parts:
    return z[0], None


@_operation(lambda _: _REAL, _ONE)
def imag_part(builder: ir.IRBuilder, z: Parts) -> Parts:
    return _ZERO if z[1] is None else z[1], None
