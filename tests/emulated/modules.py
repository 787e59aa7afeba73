"""Stand-ins for the modules `cupy` and `cupyx`, with the traps of the real ones."""

import ctypes
import importlib
from contextlib import contextmanager, nullcontext
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np
from scipy import linalg, special

from emulated import compiler
from emulated.arrays import (
    DeviceArray,
    OutOfMemoryError,
    Stream,
    check_keywords,
    download,
    machine,
    operand,
    real_cupy,
    unwrap,
    upload,
    wrap,
)

CREATORS = {"zeros", "ones", "empty", "full", "eye", "arange"}
LOWER, WORK_SIZE = 0, 3  # of cuSOLVER
ORDERED = {"ascontiguousarray", "asfortranarray", "zeros_like", "ones_like", "split", "flip"}


class Mirror(ModuleType):
    """Offers a name only if the real module has it, and with only the real one's keywords."""

    def __init__(self, name, numpy_twin=None, **own):
        super().__init__(name)
        self._real, self._twin = importlib.import_module(name), numpy_twin
        for key, value in own.items():
            real = getattr(self._real, key)
            is_function = callable(value) and not isinstance(value, type)
            setattr(self, key, checked(real, value) if is_function else value)

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        real, twin = getattr(self._real, name), getattr(self._twin, name)

        def function(*args, **keywords):
            machine.counts["operations"] += 1
            if name not in CREATORS | {"concatenate", "stack"}:
                operand(args[0])
            if name in ("where", "tile") and not isinstance(args[0], DeviceArray):
                raise AttributeError(f"{name} needs an array first")
            result = twin(*unwrap(args), **{key: unwrap(value) for key, value in keywords.items()})
            if name == "empty" and result.dtype.kind in "fc":
                result.fill(np.nan)
            return wrap(result, any_order=name not in CREATORS | ORDERED)

        return checked(real, function)


def checked(real, function):
    def call(*args, **keywords):
        check_keywords(real, keywords)
        return function(*args, **keywords)

    return call


class Device:
    attributes = {"MultiProcessorCount": 1, "SingleToDoublePrecisionPerfRatio": 2}  # noqa: RUF012
    compute_capability = "80"
    cusolver_handle = 77
    mem_info = (2**30, 2**31)

    def __init__(self, index=None):
        self.id = machine.device if index is None else index

    def __enter__(self):
        self._previous, machine.device = machine.device, self.id

    def __exit__(self, *_):
        machine.device = self._previous


class MemoryPool:
    _limit = 0

    def malloc(self, size):
        raise NotImplementedError

    def get_limit(self):
        return self._limit

    def set_limit(self, size):
        self._limit = size

    def free_bytes(self):
        return 0

    def used_bytes(self):
        return 0

    def free_all_blocks(self):
        machine.counts.update(pool_releases=1)


def fuse(kernel_name):
    """One operation, by NumPy; `-m gpu` checks that CuPy can trace the formula."""

    def decorator(formula):
        def run(*operands):
            machine.counts["operations"] += 1
            results = formula.func(np, *map(operand, operands), **formula.keywords)
            return tuple(wrap(results)) if isinstance(results, tuple) else wrap(results)

        return run

    return decorator


class RawModule:
    def __init__(self, *, code, options, name_expressions):
        assert type(options) is tuple
        self._recipe = code, options, tuple(name_expressions)

    def get_function(self, name):
        def launch(grid, block, arguments):
            machine.launches.append((name, machine.device, machine.stream.ptr))
            compiler.build(*self._recipe)[name](grid, block, unwrap(arguments))

        return launch


class CsrMatrix:
    def __init__(self, matrix):
        assert matrix.format == "csr"
        self._matrix, self._device = matrix.copy(), machine.device

    def __matmul__(self, dense):
        assert self._device == machine.device
        return wrap(self._matrix @ operand(dense), any_order=True)


def asarray(values, dtype=None):
    if not hasattr(values, "__cuda_array_interface__"):
        return upload(np.asarray(values, dtype))
    if not isinstance(values, DeviceArray):
        view = SimpleNamespace(__array_interface__=values.__cuda_array_interface__, owner=values)
        values = DeviceArray(np.asarray(view))
    if is_elsewhere := values.device.id != machine.device:
        cards = values.device.id, machine.device
        assert machine.crossings[-1:] == [("wait", *cards)], "the source may not be ready"
        assert values.flags.forc, "it would be packed on its own card, after that wait"
        machine.crossings.append(("copy", *cards))
    return DeviceArray(values._data.astype(dtype or values.dtype, copy=is_elsewhere))


def cholesky(matrix):
    try:
        return wrap(np.linalg.cholesky(unwrap(matrix)))
    except np.linalg.LinAlgError:
        if machine.raises_linalg_errors:
            raise
        return wrap(np.tril(unwrap(matrix)))


@contextmanager
def raising_linalg_errors():
    machine.raises_linalg_errors = True
    try:
        yield
    finally:
        machine.raises_linalg_errors = False


def errstate(*, linalg):
    return raising_linalg_errors() if linalg == "raise" else nullcontext()


def syrk(trans, a, out, alpha, beta, lower):
    a, out = unwrap(a), unwrap(out)
    assert trans == "N"
    assert a.dtype == out.dtype
    assert a.flags.forc
    assert out.flags.forc
    triangle = np.tril_indices(len(out)) if lower else np.triu_indices(len(out))
    out[triangle] = (alpha * a @ a.T + beta * out)[triangle]


def solve_triangular(a, b, trans, lower, overwrite_b=False):
    a, b = unwrap(a), unwrap(b)
    given = (b if np.iscomplexobj(a) else b.real).astype(a.dtype)
    solution = linalg.solve_triangular(
        a + np.diag(a.diagonal() == 0), given, trans, lower, check_finite=False
    )
    if overwrite_b:
        b[...] = np.nan
    return wrap(solution, any_order=True)


def dot(a, b, out):
    assert a.dtype == b.dtype == out.dtype and out.flags.c_contiguous
    unwrap(out)[...] = unwrap(a) @ unwrap(b)


def potrf(scalar, handle, fill, size, address, pitch, work, work_size, status):
    """As cuSOLVER's, it leaves the other triangle alone."""
    assert (handle, fill, pitch, work_size) == (Device.cusolver_handle, LOWER, size, WORK_SIZE)
    matrix = np.ctypeslib.as_array((scalar * size * size).from_address(address)).T
    factor = linalg.get_lapack_funcs("potrf", [matrix])
    matrix[...], ctypes.c_int.from_address(status).value = factor(matrix, lower=True, clean=False)


def make_modules():
    runtime = Mirror(
        "cupy.cuda.runtime",
        getDeviceCount=lambda: 2,
        driverGetVersion=lambda: 12090,
        getDeviceProperties=lambda _: {"name": b"Emulated card", "totalGlobalMem": 2**31},
    )
    pool = MemoryPool()
    cuda = Mirror(
        "cupy.cuda",
        Device=Device,
        Stream=Stream,
        MemoryPool=MemoryPool,
        get_allocator=lambda: pool.malloc,
        alloc_pinned_memory=bytearray,
        get_current_stream=lambda: machine.stream,
        runtime=runtime,
        memory=Mirror("cupy.cuda.memory", OutOfMemoryError=OutOfMemoryError),
    )
    cuda.cublas = SimpleNamespace(CUBLAS_FILL_MODE_LOWER=LOWER)
    cuda.cusolver = SimpleNamespace(
        spotrf=partial(potrf, ctypes.c_float),
        dpotrf=partial(potrf, ctypes.c_double),
        spotrf_bufferSize=lambda *_: WORK_SIZE,
        dpotrf_bufferSize=lambda *_: WORK_SIZE,
    )
    for name in ("cublas", "cusolver"):
        assert all(hasattr(getattr(real_cupy.cuda, name), own) for own in vars(getattr(cuda, name)))
    modules = [
        Mirror(
            "cupy",
            np,
            ndarray=DeviceArray,
            asarray=asarray,
            dot=dot,
            asnumpy=lambda array: download(array._data),
            from_dlpack=lambda array: array.__dlpack__(),
            get_default_memory_pool=lambda: pool,
            RawModule=RawModule,
            __version__=real_cupy.__version__,
            cuda=cuda,
            linalg=Mirror("cupy.linalg", np.linalg, cholesky=cholesky),
            fft=Mirror("cupy.fft", np.fft),
        ),
        Mirror("cupy.cublas", syrk=syrk),
        Mirror("cupyx", errstate=errstate),
        Mirror("cupyx.scipy.linalg", solve_triangular=solve_triangular),
        Mirror("cupyx.scipy.special", special),
        Mirror("cupyx.scipy.sparse", csr_matrix=CsrMatrix),
    ]
    modules[0].fuse = fuse  # the real one's signature hides its keywords
    for stand_in, real in (
        (Device, real_cupy.cuda.Device),
        (MemoryPool, real_cupy.cuda.MemoryPool),
    ):
        assert all(hasattr(real, name) for name in vars(stand_in) if not name.startswith("_"))
    return {module.__name__: module for module in modules}
