"""Explicit SIMD vectors for Numba.

LLVM does not keep a tile of accumulators in registers when it vectorises scalar loops, so the
kernels name their vectors themselves. A vector spans one or more registers and supports `+`,
`-` and `*`; products and sums may fuse. Loads and stores are not bounds-checked.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, extending, njit, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, overload, register_model

# An intrinsic is called without its first parameter, which a type checker cannot know.
intrinsic: Any = extending.intrinsic

# Kernels have the width built in, so it follows the features by which Numba keys its cache. Under
# NUMBA_CPU_NAME=generic those are not the host's.
_GIVEN_FEATURES = vars(config)["CPU_FEATURES"]
_FEATURES = get_host_cpu_features() if _GIVEN_FEATURES is None else _GIVEN_FEATURES
REGISTER_BYTES = 64 if "+avx512f" in _FEATURES else 32
CACHE_LINE = 64  # bytes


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


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, to: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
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


def _sized(registers: int) -> tuple[Any, Any]:
    def vector(array: Any) -> Vector:
        return Vector(array.dtype, registers * REGISTER_BYTES * 8 // array.dtype.bitwidth)

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        return vector(array)(array, types.intp), _load

    @intrinsic
    def splat(_: Any, like: Any, value: Any) -> Any:
        return vector(like)(like, value), _splat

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
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def emit(_: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=["contract"])

        return a(a, b), emit

    @overload(python_operator, jit_options={"forceinline": True}, strict=False)
    def for_vectors(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if isinstance(a, Vector) and a == b else None


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
