"""Fast Fourier transforms of eight lines at once, with one line in each SIMD lane.

Cooley and Tukey's algorithm transforms a line of n = r₁·r₂·… points in one *pass* for each factor.
A pass of *radix* r is made of *butterflies*, which are transforms of r points, and of products with
roots of unity, the *twiddle factors*. The forward transform works in place by decimation in
frequency, and so leaves the waves in a scrambled order. The inverse undoes the same passes from the
last to the first. It takes the waves in that order, so they never have to be sorted.

The butterflies are written once, as Python functions that emit LLVM code for any radix. That
compiles several times as fast as Numba would, and all the passes of a kernel share one copy.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.cgutils import for_range, get_or_insert_function
from numba.core.typing import Signature
from numba.extending import intrinsic

from qcm.arrays import Array
from qcm.linalg.kernels.jit import routine
from qcm.linalg.kernels.lanes import LANES
from qcm.linalg.kernels.shuffles import VECTOR, vector_at

# A butterfly of more than eight points would not fit in the 32 vector registers of AVX-512.
_RADICES = (2, 3, 4, 5, 7, 8)
# √½ is rounded up in the forward transform and down in the inverse. With one value for both, the
# norm would grow a little in every pair of transforms.
_ROOT_OF_HALF = {-1: math.sqrt(0.5), 1: math.nextafter(math.sqrt(0.5), 0)}
_FUSE = ("contract",)  # This allows fused multiply-adds, but no other reordering.
_INDEX, _DOUBLES = ir.IntType(64), ir.DoubleType().as_pointer()


def radices(points: int) -> list[int] | None:
    """Return the radix of each pass, or None if `points` has a prime factor above 7.

    The largest comes last, since the last pass has no twiddle factors.
    """
    found = []
    for radix in sorted(_RADICES, reverse=True):
        # A pass of radix 2 does too little work for its loads and stores, so 16 is taken as 4·4.
        while points % radix == 0 and not (radix == 8 and points % 32 == 16):
            found.append(radix)
            points //= radix
    return found[::-1] if points == 1 else None


def roots_of_unity(powers: Array, n: int) -> Array:
    """Return exp(−2πi·powers/n). Quarter turns are taken off exactly, to keep the last digit."""
    quarters = (8 * powers + n) // (2 * n)
    rest = np.exp(-0.5j * np.pi * ((4 * powers - quarters * n) / n))
    return rest * np.array([1, -1j, -1, 1j])[quarters % 4]


def plan_line(points: int) -> tuple[Array, Array, Array]:
    """Return the passes, their twiddle factors, and the wave that ends up in each position.

    A pass is a row (radix, groups, span, index of its first twiddle factor). It works on `groups`
    separate stretches of the line, and the points of one butterfly are `span` positions apart.
    """
    passes, twiddles, waves, span = [], np.zeros(0, complex), np.zeros(1, np.intp), points
    factors = radices(points)
    assert factors is not None
    for radix in factors:
        groups, span = len(waves), span // radix
        passes.append((radix, groups, span, len(twiddles)))
        powers = np.outer(np.arange(span), np.arange(1, radix))
        twiddles = np.append(twiddles, roots_of_unity(powers, radix * span))
        waves = np.add.outer(waves, groups * np.arange(radix)).ravel()
    return np.array(passes, np.intp).reshape(-1, 4), twiddles, waves


@dataclass(frozen=True)
class _Complex:
    """Complex lanes in the code that is being built. Arithmetic on them emits instructions."""

    builder: ir.IRBuilder
    real: ir.Value
    imag: ir.Value

    def __add__(self, other: "_Complex") -> "_Complex":
        pairs = (self.real, other.real), (self.imag, other.imag)
        return _Complex(self.builder, *(self.builder.fadd(*pair, flags=_FUSE) for pair in pairs))

    def __sub__(self, other: "_Complex") -> "_Complex":
        pairs = (self.real, other.real), (self.imag, other.imag)
        return _Complex(self.builder, *(self.builder.fsub(*pair, flags=_FUSE) for pair in pairs))

    def __mul__(self, factor: float | ir.Value) -> "_Complex":
        """Multiply by a real constant, or by real lanes."""
        lanes = ir.Constant(VECTOR, [factor] * LANES) if isinstance(factor, float) else factor
        parts = (self.builder.fmul(part, lanes, flags=_FUSE) for part in (self.real, self.imag))
        return _Complex(self.builder, *parts)

    def times_i(self, sign: int) -> "_Complex":
        """Multiply by ±i. LLVM folds the change of sign into the next sum."""
        if sign > 0:
            return _Complex(self.builder, self.builder.fneg(self.imag), self.real)
        return _Complex(self.builder, self.imag, self.builder.fneg(self.real))


def _butterfly(x: list[_Complex], sign: int) -> list[_Complex]:
    """Return yₖ = Σⱼ xⱼ·exp(sign·2πi·jk/r), for r = 1, 2, 4, 8 or an odd r."""
    radix, half = len(x), len(x) // 2
    if radix % 2:
        return _odd_butterfly(x, sign)
    even, odd = _butterfly(x[::2], sign), _butterfly(x[1::2], sign)
    for k in range(half):
        quarters, eighths = divmod(8 * k // radix, 2)
        if quarters:
            odd[k] = odd[k].times_i(sign)
        if eighths:
            odd[k] = (odd[k] + odd[k].times_i(sign)) * _ROOT_OF_HALF[sign]
    return [even[k] + odd[k] for k in range(half)] + [even[k] - odd[k] for k in range(half)]


def _odd_butterfly(x: list[_Complex], sign: int) -> list[_Complex]:
    """The points j and −j share their cosines and sines, and so do the waves k and −k."""
    radix, pairs = len(x), range(1, len(x) // 2 + 1)
    sums, differences = [x[j] + x[-j] for j in pairs], [x[j] - x[-j] for j in pairs]
    y = [sum(sums, x[0])] * radix
    for k in pairs:
        roots = roots_of_unity(-k * np.array(pairs), radix).tolist()
        cosines = [z * root.real for z, root in zip(sums, roots, strict=True)]
        sines = [z * root.imag for z, root in zip(differences, roots, strict=True)]
        even, odd = sum(cosines, x[0]), sum(sines[1:], sines[0]).times_i(sign)
        y[k], y[-k] = even + odd, even - odd
    return y


def _twiddled(x: list[_Complex], twiddles: ir.Value, sign: int) -> list[_Complex]:
    """Multiply each point but the first by its twiddle factor, or by the conjugate if sign < 0."""
    builder, first_lane = x[0].builder, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)

    def everywhere(k: int) -> ir.Value:
        scalar = builder.load(builder.gep(twiddles, [_INDEX(k)]), typ=ir.DoubleType())
        lanes = builder.insert_element(ir.Constant(VECTOR, None), scalar, _INDEX(0))
        return builder.shuffle_vector(lanes, lanes, first_lane)

    return x[:1] + [
        z * everywhere(2 * k) + z.times_i(sign) * everywhere(2 * k + 1) for k, z in enumerate(x[1:])
    ]


def _emit_pass(builder: ir.IRBuilder, radix: int, inverse: bool, has_twiddles: bool) -> None:
    """Emit the loops of one kind of pass, in the function that `_pass_function` defines."""
    line, twiddles, stride, _, groups, span, _ = builder.function.args
    span = span if has_twiddles else _INDEX(1)
    gap = builder.mul(span, stride)
    with for_range(builder, groups) as group, for_range(builder, span) as within:
        start = builder.mul(group.index, builder.mul(gap, _INDEX(radix)))
        first = builder.gep(line, [builder.add(start, builder.mul(within.index, stride))])
        points = [builder.gep(first, [builder.mul(gap, _INDEX(k))]) for k in range(radix)]
        places = [[vector_at(builder, point, part) for part in (0, LANES)] for point in points]
        factors = builder.gep(twiddles, [builder.mul(within.index, _INDEX(2 * radix - 2))])
        x = [
            _Complex(builder, *(builder.load(part, align=8, typ=VECTOR) for part in place))
            for place in places
        ]
        if inverse:
            x = _butterfly(_twiddled(x, factors, -1) if has_twiddles else x, 1)
        else:
            x = _twiddled(_butterfly(x, -1), factors, 1) if has_twiddles else _butterfly(x, -1)
        for z, (real, imag) in zip(x, places, strict=True):
            builder.store(z.real, real, align=8)
            builder.store(z.imag, imag, align=8)


def _pass_function(module: ir.Module) -> ir.Function:
    """Define the function (line, twiddles, stride, radix, groups, span, inverse) in a module."""
    kind = ir.FunctionType(ir.VoidType(), [_DOUBLES] * 2 + [_INDEX] * 5)
    function = get_or_insert_function(module, kind, "qcm_fourier_pass")
    if not function.is_declaration:
        return function
    function.linkage = "internal"
    function.attributes.add("noinline")
    builder = ir.IRBuilder(function.append_basic_block())
    *_, radix, _, span, inverse = function.args
    has_twiddles = builder.zext(builder.icmp_signed(">", span, _INDEX(1)), _INDEX)
    case = builder.add(builder.shl(radix, _INDEX(2)), builder.shl(inverse, _INDEX(1)))
    end = function.append_basic_block()
    switch = builder.switch(builder.add(case, has_twiddles), end)
    for r, is_inverse, is_twiddled in product(_RADICES, (False, True), (False, True)):
        builder.position_at_end(function.append_basic_block())
        switch.add_case(4 * r + 2 * is_inverse + is_twiddled, builder.block)
        _emit_pass(builder, r, is_inverse, is_twiddled)
        builder.branch(end)
    builder.position_at_end(end)
    builder.ret_void()
    return function


@intrinsic
def _run_pass(_: Any, x: Any, at: Any, twiddles: Any, first: Any, numbers: Any) -> Any:
    """Call the function of `_pass_function`, with its five integers in the tuple `numbers`."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        pointers = [
            builder.gep(context.make_array(kind)(context, builder, array).data, [index])
            for kind, array, index in ((x, *values[:2]), (twiddles, *values[2:4]))
        ]
        integers = [builder.extract_value(values[4], k) for k in range(5)]
        builder.call(_pass_function(builder.module), pointers + integers)
        return context.get_dummy_value()

    return types.none(x, types.intp, twiddles, types.intp, types.UniTuple(types.intp, 5)), emit


@routine
def transform_line(
    passes: Array, twiddles: Array, x: Array, at: int, stride: int, inverse: bool
) -> None:
    """Transform in place the complex lanes at x[at], x[at + stride], …, without normalising.

    `passes` and `twiddles` are from `plan_line`, the latter viewed as doubles.
    """
    for count in range(len(passes)):
        p = len(passes) - 1 - count if inverse else count
        numbers = stride, passes[p, 0], passes[p, 1], passes[p, 2], np.intp(inverse)
        _run_pass(x, at, twiddles, 2 * passes[p, 3], numbers)
