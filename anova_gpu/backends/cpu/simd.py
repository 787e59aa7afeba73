"""Explicit SIMD vectors for Numba.

LLVM does not keep a tile of accumulators in registers when it vectorises scalar loops, so the
kernels name their vectors themselves. A vector spans one or more registers and supports `+`,
`-` and `*`; products and sums may fuse. Loads and stores are not bounds-checked.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import config, extending, njit, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, register_model

# An intrinsic is called without its first parameter, which a type checker cannot know.
intrinsic: Any = extending.intrinsic

# Kernels have the width built in, so it follows the features by which Numba keys its cache. Under
# NUMBA_CPU_NAME=generic those are not the host's.
_GIVEN_FEATURES = vars(config)["CPU_FEATURES"]
_FEATURES = get_host_cpu_features() if _GIVEN_FEATURES is None else _GIVEN_FEATURES
REGISTER_BYTES = 64 if "+avx512f" in _FEATURES else 32
CACHE_LINE = 64  # bytes
Pointer: TypeAlias = Any


def aligned_table(size: int, dtype: Any) -> np.ndarray:
    """Empty, of at least this size, from the start of a cache line."""
    memory = np.empty(size + CACHE_LINE, dtype)
    return memory[-memory.ctypes.data % CACHE_LINE // memory.itemsize :]


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, with a cache on disk wherever Numba finds a writable folder."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return njit(function, cache=True, **options)
    except RuntimeError:
        return njit(function, **options)


# These allocate nothing, so they need not count references, which is slow to compile and to run.
lean_kernel: Any = partial(kernel, _nrt=False)
part: Any = partial(lean_kernel, no_cpython_wrapper=True)  # only kernels can call it
inlined: Any = partial(part, forceinline=True)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _data(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    return context.data_model_manager[array_type].get(builder, array, "data")


@intrinsic
def pointer(_: Any, array: Any, index: Any) -> Any:
    """To this element. Indexing it is unchecked, and compiles far faster than an array's."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.gep(_data(context, builder, array, args[0]), [args[1]])

    return types.CPointer(array.dtype)(array, types.intp), emit


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """The elements in one register."""
    count = _vector(array, 1).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, to: Any) -> Any:
    data = (
        array
        if isinstance(array_type, types.CPointer)
        else _data(context, builder, array_type, array)
    )
    return builder.bitcast(builder.gep(data, [index]), to.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(first, second, mask)


def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    loaded = context.get_value_type(signature.return_type)
    return builder.load(
        _address(context, builder, signature.args[-2], args[-2], args[-1], loaded), align=1
    )


def _splat(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    vector = signature.return_type
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    scalar = context.cast(builder, args[-1], signature.args[-1], vector.dtype)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, empty, [0] * vector.lanes)


def _vector(array: Any, registers: int) -> Vector:
    return Vector(array.dtype, registers * REGISTER_BYTES * 8 // array.dtype.bitwidth)


def _sized(registers: int) -> tuple[Any, Any]:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        return _vector(array, registers)(array, types.intp), _load

    @intrinsic
    def splat(_: Any, like: Any, value: Any) -> Any:
        return _vector(like, registers)(like, value), _splat

    return load, splat


# loadN(array, index) reads N registers; splatN(array, value) fills them, in the array's type.
load1, splat1 = _sized(1)
load2, splat2 = _sized(2)


@intrinsic
def load_as(_: Any, lanes: Any, array: Any, index: Any) -> Any:
    """As many elements as the tuple `lanes` is long."""
    return Vector(array.dtype, len(lanes))(lanes, array, types.intp), _load


@intrinsic
def splat_as(_: Any, lanes: Any, like: Any, value: Any) -> Any:
    return Vector(like.dtype, len(lanes))(lanes, like, value), _splat


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Over the lanes, whose number is a multiple of 4."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        (x,) = args
        quarters = (_shuffle(builder, x, x, range(i, i + 4)) for i in range(0, vector.lanes, 4))
        x = reduce(builder.fadd, quarters)
        x = builder.fadd(_shuffle(builder, x, x, (0, 1)), _shuffle(builder, x, x, (2, 3)))
        return builder.fadd(*(builder.extract_element(x, ir.IntType(32)(i)) for i in (0, 1)))

    return vector.dtype(vector), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1], args[2].type)
        builder.store(args[2], address, align=1)

    return types.void(array, types.intp, vector), emit


def _if_whole(builder: Any, count: Any, lanes: int) -> Any:
    return builder.if_else(builder.icmp_signed(">=", count, count.type(lanes)), likely=True)


def _copy_some(builder: Any, target: Any, source: Any, count: Any, element: Any) -> None:
    """Copy `count` elements, if that is above 0."""
    count = builder.select(builder.icmp_signed(">", count, count.type(0)), count, count.type(0))
    cgutils.raw_memcpy(builder, target, source, count, element.bitwidth // 8)


@intrinsic
def load_some(_: Any, array: Any, index: Any, count: Any) -> Any:
    """As `load2`, but only the first `count` lanes are read, and any others are 0."""
    vector = _vector(array, 2)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)
        source = _address(context, builder, array, args[0], args[1], kind)
        result, padded = (cgutils.alloca_once(builder, kind) for _ in range(2))
        with _if_whole(builder, args[2], vector.lanes) as (whole, partly):
            with whole:
                builder.store(builder.load(source, align=1), result)
            with partly:
                builder.store(kind(None), padded)
                _copy_some(builder, padded, source, args[2], array.dtype)
                builder.store(builder.load(padded), result)
        return builder.load(result)

    return vector(array, types.intp, types.intp), emit


@intrinsic
def store_some(_: Any, array: Any, index: Any, vector: Any, count: Any) -> Any:
    """As `store`, but only the first `count` lanes."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        target = _address(context, builder, array, args[0], args[1], args[2].type)
        with _if_whole(builder, args[3], vector.lanes) as (whole, partly):
            with whole:
                builder.store(args[2], target, align=1)
            with partly:
                held = cgutils.alloca_once_value(builder, args[2])
                _copy_some(builder, target, held, args[3], array.dtype)

    return types.void(array, types.intp, vector, types.intp), emit


@intrinsic
def add_totals(_: Any, sums: Any, index: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Add the totals over the lanes of a, b, c and d to the float64 `sums[index : index + 4]`."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        def add_halves(x: Any, y: Any, low: Any, high: Any) -> Any:
            return builder.fadd(_shuffle(builder, x, y, low), _shuffle(builder, x, y, high))

        def fold(x: Any) -> Any:
            while (count := x.type.count) > 4:
                x = add_halves(x, x, range(count // 2), range(count // 2, count))
            return x

        w, x, y, z = map(fold, args[2:])
        first = add_halves(w, x, (0, 4, 2, 6), (1, 5, 3, 7))
        second = add_halves(y, z, (0, 4, 2, 6), (1, 5, 3, 7))
        totals = add_halves(first, second, (0, 1, 4, 5), (2, 3, 6, 7))
        doubles = ir.VectorType(ir.DoubleType(), 4)
        if totals.type != doubles:
            totals = builder.fpext(totals, doubles)
        address = _address(context, builder, sums, args[0], args[1], doubles)
        builder.store(builder.fadd(builder.load(address, align=1), totals), address, align=1)

    return types.void(sums, types.intp, a, b, c, d), emit


def _define(python_operator: Any, instruction: str) -> None:
    """As one instruction. An `overload` would be a function, to be compiled and inlined."""

    @extending.type_callable(python_operator)
    def typer(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, Vector) and a == b else None

    @extending.lower_builtin(python_operator, Vector, Vector)
    def emit(_: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=["contract"])


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
