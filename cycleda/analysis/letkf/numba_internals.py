"""All that we take from numba's private interface: a compiler option, its cache's index, and SIMD code as LLVM IR.

numba has no vector type, and its compiler will not keep a block of a matrix product in registers. The intrinsics here
can be called only from compiled code. Their arrays are flat, contiguous and of one floating type, and no index is
checked. tests/analysis/test_numba_internals.py fails if a release of numba changes what they rely on.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils

BLOCK = 8  # numbers in a vector, and the side of a block

# Kernels allocate nothing, so they can do without reference counts, which would cost more than a small product.
NO_REFCOUNTS: dict[str, Any] = {"_nrt": False}
intrinsic: Any = extending.intrinsic  # callers omit the first argument, which its annotations do not say


def cached_jit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return numba's `njit(cache=True, **options)`, but one that survives an upgrade of cycleda.

    numba unpickles the argument types in a cache's index before it sees that the index is stale, and so fails for good
    once one of those types has moved. Such an index counts as empty here.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher: Any = njit(cache=True, **options)(function)
        if index := getattr(getattr(dispatcher, "_cache", None), "_cache_file", None):  # none if compiling is off
            load = index._load_index

            def load_or_forget() -> Any:
                try:
                    return load()
                except (AttributeError, ImportError):
                    return {}

            index._load_index = load_or_forget
        return dispatcher

    return decorate


@intrinsic
def multiply_band(typing: Any, out: Any, a: Any, b: Any, c: Any, place: Any, alpha: Any, beta: Any) -> Any:
    """Compute up to BLOCK rows of out = alpha a b + beta c, from one column to the last, summing in registers.

    `place` is (first row, number of rows, first column, depth, row length of out, b and c, step of a between rows,
    step of a in depth). Each sum runs in order of depth, so the shape of the tiles changes no bit.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        simd = _VectorBuilder(context, builder, out)
        to, left, right, other = map(simd.data, arguments[:4])
        top, height, start, depth, width, row_step, depth_step = cgutils.unpack_tuple(builder, arguments[4])
        alphas, betas = (simd.splat(context.cast(builder, x, types.float64, out.dtype)) for x in arguments[5:])
        adds, index = builder.fcmp_ordered("!=", arguments[6], arguments[6].type(0)), top.type

        def emit_tile(rows: list[Any], columns: list[Any]) -> None:
            sums = [[cgutils.alloca_once_value(builder, simd.zero) for _ in columns] for _ in rows]
            with cgutils.for_range(builder, depth) as loop:
                lines = [simd.load(simd.at(right, loop.index, width, column)) for column in columns]
                for row, partials in zip(rows, sums, strict=True):
                    factor = simd.splat(builder.load(simd.at(left, row, row_step, builder.mul(loop.index, depth_step))))
                    for line, partial in zip(lines, partials, strict=True):
                        builder.store(simd.multiply_add(factor, line, builder.load(partial)), partial)
            for row, partials in zip(rows, sums, strict=True):
                for column, partial in zip(columns, partials, strict=True):
                    scaled = builder.fmul(betas, simd.load(simd.at(other, row, width, column)))
                    result = simd.multiply_add(alphas, builder.load(partial), builder.select(adds, scaled, simd.zero))
                    simd.store(result, simd.at(to, row, width, column))

        def emit_strip(offsets: range) -> None:
            rows, first = [builder.add(top, index(i)) for i in offsets], start
            for vectors in (2, 1) if 2 * len(rows) <= simd.max_sums else (1,):
                step = index(vectors * BLOCK)
                stop = builder.sub(width, builder.urem(builder.sub(width, first), step))
                with cgutils.for_range_slice(builder, first, stop, step) as (column, _):
                    emit_tile(rows, [builder.add(column, index(j * BLOCK)) for j in range(vectors)])
                first = stop

        for count in range(1, BLOCK + 1):
            fits = count <= max(6, simd.max_sums // 2)  # a taller strip that is one vector wide spills its sums
            strips = [range(count)] if fits else [range(count // 2), range(count // 2, count)]
            with builder.if_then(builder.icmp_signed("==", height, index(count))):
                for offsets in strips:
                    emit_strip(offsets)

    return types.void(out, a, b, c, types.UniTuple(types.intp, 7), types.float64, types.float64), generate


@intrinsic
def scale_row(typing: Any, out: Any, start: Any, source: Any, origin: Any, size: Any, factor: Any, add: Any) -> Any:
    """Set out[start:start + size] to factor source[origin:origin + size], or add that to it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        simd, step = _VectorBuilder(context, builder, out), arguments[1].type(BLOCK)
        factors = simd.splat(context.cast(builder, arguments[5], types.float64, out.dtype))
        with cgutils.for_range(builder, builder.udiv(arguments[4], step)) as loop:
            to, origin = (simd.at(simd.data(arguments[i]), loop.index, step, arguments[i + 1]) for i in (0, 2))
            added = builder.select(arguments[6], simd.load(to), simd.zero)
            simd.store(simd.multiply_add(factors, simd.load(origin), added), to)

    return types.void(out, types.intp, source, types.intp, types.intp, types.float64, types.boolean), generate


@intrinsic
def transpose_block(typing: Any, out: Any, start: Any, width: Any, source: Any, origin: Any, source_width: Any) -> Any:
    """Copy the block at source[origin] to out[start], transposed, by three rounds of perfect shuffles."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        simd, half, index = _VectorBuilder(context, builder, out), BLOCK // 2, arguments[1].type
        data = simd.data(arguments[3])
        lines = [simd.load(simd.at(data, index(i), arguments[5], arguments[4])) for i in range(BLOCK)]
        masks = [simd.mask([first + i // 2 + BLOCK * (i % 2) for i in range(BLOCK)]) for first in (0, half)]
        for _ in range(3):
            lines = [builder.shuffle_vector(lines[i], lines[i + half], mask) for i in range(half) for mask in masks]
        for i, line in enumerate(lines):
            simd.store(line, simd.at(simd.data(arguments[0]), index(i), arguments[2], arguments[1]))

    return types.void(out, types.intp, types.intp, source, types.intp, types.intp), generate


class _VectorBuilder:
    """Writes LLVM instructions on vectors of BLOCK numbers, which LLVM maps to whatever the processor has."""

    def __init__(self, context: Any, builder: Any, array: Any) -> None:
        self.context, self.builder, self.array = context, builder, array
        self.vector = ir.VectorType(context.get_value_type(array.dtype), BLOCK)
        self.zero = ir.Constant(self.vector, None)
        # The vectors that fit in three quarters of the registers: 32 with AVX-512, and 512 bytes with AVX2 or NEON.
        wide = "+avx512f" in context.codegen().magic_tuple()[2]
        self.max_sums = 24 if wide else 384 // (BLOCK * array.dtype.bitwidth // 8)

    def data(self, array: Any) -> Any:
        return self.context.make_array(self.array)(self.context, self.builder, array).data

    def at(self, data: Any, row: Any, step: Any, offset: Any) -> Any:
        return self.builder.gep(data, [self.builder.add(self.builder.mul(row, step), offset)])

    def load(self, address: Any) -> Any:
        return self.builder.load(self.builder.bitcast(address, self.vector.as_pointer()), align=4)

    def store(self, value: Any, address: Any) -> None:
        self.builder.store(value, self.builder.bitcast(address, self.vector.as_pointer()), align=4)

    def mask(self, lanes: list[int]) -> Any:
        return ir.Constant(ir.VectorType(ir.IntType(32), BLOCK), lanes)

    def splat(self, value: Any) -> Any:
        first = self.builder.insert_element(self.zero, value, ir.IntType(32)(0))
        return self.builder.shuffle_vector(first, first, self.mask([0] * BLOCK))

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        name = f"llvm.fmuladd.v{BLOCK}f{self.array.dtype.bitwidth}"
        kind = ir.FunctionType(self.vector, [self.vector] * 3)
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), [a, b, c])
