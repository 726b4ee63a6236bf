"""Moving numbers from one SIMD lane to another, and into the cache.

The arithmetic of `lanes` never mixes lanes. The copies here do, by the processor's shuffle
instructions. Each goes between contiguous arrays of doubles, as `f(source, at, target, to)` with
flat indices, and checks no bounds. Only kernels can call them.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.cgutils import get_or_insert_function
from numba.core.typing import Signature
from numba.extending import intrinsic

from qcm.linalg.kernels.lanes import LANES

VECTOR = ir.VectorType(ir.DoubleType(), LANES)

Vectors = list[ir.Value]


def vector_at(builder: ir.IRBuilder, start: ir.Value, offset: int) -> ir.Value:
    """Return a pointer to the eight doubles that lie `offset` doubles after `start`."""
    return builder.bitcast(builder.gep(start, [ir.IntType(64)(offset)]), VECTOR.as_pointer())


def _pick(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, lanes: Sequence[int]) -> ir.Value:
    """Return a vector of the given lanes, where those of b are numbered after those of a."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(lanes))
    return builder.shuffle_vector(a, b, mask)


def _copy(
    rearrange: Callable[[ir.IRBuilder, Vectors], Vectors], offsets: range, *kinds: types.Type
) -> tuple[Signature, Callable[..., Any]]:
    """Return an intrinsic's signature and code, to rearrange the vectors at these offsets."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        source, target = (
            builder.gep(context.make_array(kinds[k])(context, builder, values[k]).data, [at])
            for k, at in ((0, values[1]), (2, values[3]))
        )
        read = [builder.load(vector_at(builder, source, k), align=8, typ=VECTOR) for k in offsets]
        for k, vector in zip(offsets, rearrange(builder, read), strict=True):
            builder.store(vector, vector_at(builder, target, k), align=8)
        return context.get_dummy_value()

    return types.none(kinds[0], types.intp, kinds[2], types.intp), emit


def _transposed(builder: ir.IRBuilder, rows: Vectors) -> Vectors:
    """Exchange the off-diagonal blocks of size 1, then those of size 2, and then of size 4."""
    for size in 1, 2, 4:
        upper = [LANES + lane - size if lane & size else lane for lane in range(LANES)]
        lower = [lane + size for lane in upper]
        rows = [
            _pick(builder, rows[k & ~size], rows[k | size], lower if k & size else upper)
            for k in range(LANES)
        ]
    return rows


def _separated(builder: ir.IRBuilder, halves: Vectors) -> Vectors:
    return [_pick(builder, halves[0], halves[1], range(part, 2 * LANES, 2)) for part in (0, 1)]


def _interleaved(builder: ir.IRBuilder, parts: Vectors) -> Vectors:
    order = [lane + part for lane in range(LANES) for part in (0, LANES)]
    return [_pick(builder, parts[0], parts[1], half) for half in (order[:LANES], order[LANES:])]


@intrinsic
def transpose(_: Any, source: Any, at: Any, target: Any, to: Any) -> Any:
    """Transpose an 8 × 8 matrix whose rows are 16 doubles apart, as in complex lanes."""
    return _copy(_transposed, range(0, 2 * LANES**2, 2 * LANES), source, at, target, to)


@intrinsic
def separate(_: Any, source: Any, at: Any, target: Any, to: Any) -> Any:
    """Copy eight complex numbers, stored as NumPy stores them, to complex lanes."""
    return _copy(_separated, range(0, 2 * LANES, LANES), source, at, target, to)


@intrinsic
def interleave(_: Any, source: Any, at: Any, target: Any, to: Any) -> Any:
    """The inverse of `separate`."""
    return _copy(_interleaved, range(0, 2 * LANES, LANES), source, at, target, to)


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Ask for the cache line of an element that will be read soon. It may lie outside the array."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        element = builder.gep(
            context.make_array(array)(context, builder, values[0]).data, values[1:]
        )
        address, flag = builder.bitcast(element, ir.IntType(8).as_pointer()), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # read, nearest cache, data
        return context.get_dummy_value()

    return types.none(array, types.intp), emit
