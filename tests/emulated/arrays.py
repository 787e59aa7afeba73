"""A strict stand-in for CuPy's arrays: it refuses what CuPy refuses, and counts what it costs."""

import inspect
import operator
import re
import threading
from collections import Counter
from types import SimpleNamespace

import cupy as real_cupy
import numpy as np


class Machine(threading.local):
    """The current device and stream belong to a thread; the rest is shared."""

    device = 0
    raises_linalg_errors = False
    counts = Counter()  # noqa: RUF012
    launches = []  # noqa: RUF012
    crossings = []  # noqa: RUF012 (what went from one card to another, and to which)


machine = Machine()


class Event:
    """It is never done until it is waited for, as on a card that lags behind the host."""

    done = False

    def __init__(self, stream):
        self.stream, self.n_copies, self.device = stream, len(stream.copies), machine.device

    def synchronize(self):
        self.done = True
        self.stream.finish(self.n_copies)


class Stream:
    """Copies that are given to it happen only once something waits for them."""

    def __init__(self, non_blocking=False):
        self.ptr, self.copies, self._n_done = id(self), [], 0

    @classmethod
    def from_external(cls, foreign):
        stream = cls()
        version, stream.ptr = foreign.__cuda_stream__()
        assert version == 0
        return stream

    def __enter__(self):
        self._previous, machine.stream = machine.stream, self
        return self

    def __exit__(self, *_):
        machine.stream = self._previous

    def record(self):
        return Event(self)

    def wait_event(self, event):
        if event.device != machine.device:
            machine.crossings.append(("wait", event.device, machine.device))
        event.synchronize()

    def synchronize(self):
        machine.counts["downloads"] += 1  # it stands for the waits, which all queued copies share
        self.finish(len(self.copies))

    def finish(self, n_copies):
        for target, source in self.copies[self._n_done : n_copies]:
            target[...] = source
        self._n_done = max(self._n_done, n_copies)


Machine.stream = Stream()
Machine.stream.ptr = 0


class OutOfMemoryError(MemoryError):
    pass


def download(data):
    machine.counts.update(downloads=1, downloaded_bytes=data.nbytes)
    return data.copy()


def upload(data):
    if data.dtype.char not in "?bhilqBHILQefdFD" or not data.dtype.isnative:
        raise ValueError(f"Unsupported dtype {data.dtype}")
    machine.counts.update(uploads=1, uploaded_bytes=data.nbytes)
    return DeviceArray(data.copy(order="K"))


def unwrap(value, allow_host=False):
    if isinstance(value, DeviceArray):
        if value.device.id != machine.device:
            raise ValueError(f"array on device {value.device.id}, but {machine.device} is current")
        return value._data
    if isinstance(value, np.ndarray) and not allow_host:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if type(value) in (list, tuple):
        return type(value)(unwrap(item, allow_host) for item in value)
    return value


def operand(value):
    if isinstance(value, list | tuple):
        raise TypeError(f"Unsupported type {type(value)}")
    return unwrap(value)


def wrap(result, any_order=False):
    """With `any_order`, in the memory order that the caller least expects."""
    if isinstance(result, list | tuple):
        return [wrap(item) for item in result]
    if isinstance(result, np.ndarray | np.generic):
        return DeviceArray(np.asarray(result, order="F" if any_order else "K"))
    return result


def check_keywords(real, keywords):
    if isinstance(real, real_cupy.ufunc):
        known = {"out", "dtype", "casting"}
    elif inspect.isfunction(real):
        known = set(inspect.signature(real).parameters)
    else:  # compiled functions state their signature in the first line of the docstring
        known = set(re.findall(r"\w+", real.__doc__.split("\n")[0]))
    if unknown := set(keywords) - known:
        raise TypeError(f"CuPy's {real.__name__} has no keyword {unknown}")


class DeviceArray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, data, device=None):
        self._data = data
        self.device = SimpleNamespace(id=machine.device if device is None else device)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __reduce__(self):
        raise TypeError("a pickled device array would need a GPU to load")

    @property
    def __cuda_array_interface__(self):
        return self._data.__array_interface__

    @property
    def data(self):
        return SimpleNamespace(ptr=unwrap(self).ctypes.data)

    def get(self, stream=None, out=None, blocking=True):
        if blocking:
            return download(self._data)
        assert (out.dtype, out.shape, out.flags.c_contiguous) == (self.dtype, self.shape, True)
        machine.counts.update(downloaded_bytes=out.nbytes)
        return stream.copies.append((out, unwrap(self).copy()))

    def set(self, host, stream):
        assert (host.dtype, host.shape) == (self.dtype, self.shape)
        machine.counts.update(uploads=1, uploaded_bytes=host.nbytes)
        stream.copies.append((unwrap(self), host))

    def __dlpack_device__(self):
        return 2, self.device.id

    def __getattr__(self, name):
        real = getattr(real_cupy.ndarray, name)
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("T", "real", "imag"):
            return DeviceArray(getattr(self._data, name), self.device.id)
        if name in ("tolist", "item"):
            return lambda: getattr(download(self._data), name)()
        if not callable(real):
            return getattr(self._data, name)

        def method(*args, **keywords):
            check_keywords(real, keywords)
            if name in ("reshape", "view", "transpose"):
                return DeviceArray(getattr(self._data, name)(*args), self.device.id)
            machine.counts["operations"] += 1
            options = {key: unwrap(value) for key, value in keywords.items()}
            return wrap(getattr(unwrap(self), name)(*unwrap(args), **options), name == "take")

        return method

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key):
        parts = key if isinstance(key, tuple) else (key,)
        if any(getattr(part, "dtype", None) == np.bool_ for part in parts):
            machine.counts["downloads"] += 1  # the size of the result
        if any(isinstance(part, DeviceArray | np.ndarray | list) for part in parts):
            return wrap(unwrap(self)[unwrap(key, allow_host=True)], any_order=True)
        return DeviceArray(np.asarray(self._data[key]), self.device.id)

    def __setitem__(self, key, value):
        machine.counts["operations"] += 1
        unwrap(self)[unwrap(key, allow_host=True)] = operand(value)


def defers(other):
    return not isinstance(other, DeviceArray) and getattr(other, "__array_ufunc__", 0) is None


def _define_operators():
    def define(name, function, in_place=False):
        def method(self, *others):
            if any(defers(other) for other in others):
                return NotImplemented
            machine.counts["operations"] += 1
            result = function(unwrap(self), *map(operand, others))
            return self if in_place else wrap(result, any_order=True)

        setattr(DeviceArray, f"__{name}__", method)

    for name in ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"]:
        function = getattr(operator, f"__{name}__")
        define(name, function)
        define(f"r{name}", lambda a, b, function=function: function(b, a))
        define(f"i{name}", getattr(operator, f"__i{name}__"), in_place=True)
    for name in ["lt", "le", "eq", "ne", "gt", "ge", "neg", "abs", "invert"]:
        define(name, getattr(operator, name))
    for kind in (bool, int, float, complex):
        setattr(DeviceArray, f"__{kind.__name__}__", lambda a, kind=kind: kind(download(a._data)))


_define_operators()
