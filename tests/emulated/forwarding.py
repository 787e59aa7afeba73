"""The C entry points behind the real `cufinufft.Plan`, forwarded to FINUFFT."""

import ctypes
import itertools
import math
from types import SimpleNamespace

import finufft
import numpy as np

from emulated.arrays import machine

plans = {}
handles = itertools.count(1)


def view(address, shape, dtype):
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype).reshape(shape)


def entry_points(suffix, dtype):
    def make(kind, dimension, modes, sign, batch, eps, handle, options):
        modes, options = tuple(modes)[:dimension][::-1], options._obj
        assert eps >= np.finfo(dtype).eps
        machine.counts["plans"] += 1
        handle._obj.value = next(handles)
        plans[handle._obj.value] = SimpleNamespace(
            cpu=finufft.Plan(kind, modes, batch, eps, sign, dtype, nthreads=1, upsampfac=2.0),
            kind=kind,
            modes=(batch, *modes),
            place=(options.gpu_device_id, options.gpu_stream or 0),
        )
        return 0

    def set_points(handle, count, x, y, z, *_):
        plan = plans[handle.value]
        assert 0 < count * plan.modes[0] < 2**31
        machine.counts["sorts"] += 1
        plan.values = (plan.modes[0], count)
        plan.cpu.setpts(
            *(view(axis, (count,), np.finfo(dtype).dtype) for axis in (z, y, x) if axis)
        )
        return 0

    def execute(handle, values, modes):
        plan = plans[handle.value]
        assert plan.place == (machine.device, machine.stream.ptr), "wrong device or stream"
        machine.launches.append(("cufinufft", *plan.place))
        values, modes = view(values, plan.values, dtype), view(modes, plan.modes, dtype)
        plan.cpu.execute(*((values, modes) if plan.kind == 1 else (modes, values)))
        return 0

    def destroy(handle):
        return 0 if plans.pop(handle.value, None) else 1

    names = ("_make_plan", "_set_pts", "_exec_plan", "_destroy_plan")
    return zip((name + suffix for name in names), (make, set_points, execute, destroy), strict=True)


ENTRY_POINTS = dict([*entry_points("", "complex128"), *entry_points("f", "complex64")])
