"""The C entry points behind the real `cufinufft.Plan`, forwarded to the CPU."""

import ctypes
import itertools
import math
from types import SimpleNamespace

import finufft
import numpy as np
from scipy import sparse

from emulated.arrays import machine

plans = {}
handles = itertools.count(1)


def view(address, shape, dtype):
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype).reshape(shape)


class Spreader:
    """With cuFINUFFT's window, the exponential of a semicircle, which is not FINUFFT's."""

    def __init__(self, kind, shape, eps):
        self._kind, self._shape = kind, shape
        self._width = max(2, math.ceil(math.log10(10 / eps)))
        assert self._width <= 16 and min(shape) >= 2 * self._width

    def setpts(self, *points):
        cells, weights = np.zeros((len(points[0]), 1), int), np.ones((len(points[0]), 1))
        for angles, length in zip(points, self._shape, strict=True):
            places = ((angles / (2 * math.pi) + 0.5) % 1 * length)[:, None].astype(float)
            near = np.ceil(places - self._width / 2).astype(int) + np.arange(self._width)
            circle = np.sqrt(np.maximum(0, 1 - (2 * (near - places) / self._width) ** 2))
            window = np.exp(2.3 * self._width * (circle - 1))
            cells = (cells[:, :, None] * length + near[:, None] % length).reshape(len(near), -1)
            weights = (weights[:, :, None] * window[:, None]).reshape(len(near), -1)
        starts = np.arange(len(cells) + 1) * cells.shape[1]
        shape = len(cells), math.prod(self._shape)
        self._matrix = sparse.csr_array((weights.ravel(), cells.ravel(), starts), shape)

    def execute(self, data, out):
        matrix = self._matrix if self._kind == 2 else self._matrix.T
        out[...] = (matrix @ data.reshape(len(data), -1).T).T.reshape(out.shape)


def entry_points(suffix, dtype):
    def make(kind, dimension, modes, sign, batch, eps, handle, options):
        modes, options = tuple(modes)[:dimension][::-1], options._obj
        assert eps >= np.finfo(dtype).eps
        machine.counts["plans"] += 1
        assert batch * math.prod(modes) < 2**31
        if options.gpu_spreadinterponly:
            assert batch % options.gpu_maxbatchsize == 0, "type 1 would write past its output"
            on_cpu = Spreader(kind, modes, eps)
        else:
            on_cpu = finufft.Plan(kind, modes, batch, eps, sign, dtype, nthreads=1, upsampfac=2.0)
        handle._obj.value = next(handles)
        plans[handle._obj.value] = SimpleNamespace(
            cpu=on_cpu,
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
