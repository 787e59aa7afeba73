"""cuFINUFFT behind the `NufftPlan` protocol."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from anova_gpu.backends.cuda.libraries import clear_cufinufft_error
from anova_gpu.backends.protocol import Array, NufftShape


class CufinufftPlan:
    """A type 2 plan and a type 1 plan of the opposite sign, each made when first used.

    A plan is bound to the stream it was made on, so a call on another stream makes new ones.
    """

    def __init__(self, cupy: Any, cufinufft: Any, call: NufftShape, batch: int) -> None:
        self._cupy, self._cufinufft = cupy, cufinufft
        self._call, self._shape, self._batch = call, call.shape, batch
        self._dtype = np.result_type(call.precision, np.complex64)
        self._points: list[Array] = []
        self._plans: dict[int, Any] = {}
        self._aimed: set[int] = set()
        self._stream: Any = None  # held, so that it outlives the plans that point to it

    def set_points(self, points: Sequence[Array]) -> None:
        self._points = [self._cupy.ascontiguousarray(axis) for axis in points]
        self._aimed.clear()

    def forward(self, arrays: Array) -> Array:
        return self._execute(2, arrays, self._shape, (len(self._points[0]),))

    def adjoint(self, values: Array) -> Array:
        return self._execute(1, values, (len(self._points[0]),), self._shape)

    def _execute(
        self, kind: int, data: Array, shape: tuple[int, ...], out_shape: tuple[int, ...]
    ) -> Array:
        if data.shape != (self._batch, *shape):  # cufinufft compares only the number of elements
            raise ValueError(f"expected shape {(self._batch, *shape)}, got {data.shape}")
        stream = self._cupy.cuda.get_current_stream()
        if self._stream is None or stream.ptr != self._stream.ptr:
            self._plans.clear()
            self._stream = stream
        if kind not in self._plans or kind not in self._aimed:
            self._ready(kind)
        out = self._cupy.empty((self._batch, *out_shape), self._dtype)
        return self._plans[kind].execute(self._cupy.ascontiguousarray(data, self._dtype), out=out)

    def _ready(self, kind: int) -> None:
        for is_last_try in (False, True):
            try:
                plan = self._plans.pop(kind, None) or self._make(kind)
                plan.setpts(*self._points)
                break
            except RuntimeError as error:
                clear_cufinufft_error()
                if is_last_try:
                    raise MemoryError(
                        f"cuFINUFFT could not plan the shape {self._shape} ({error}), most likely "
                        "for lack of GPU memory; use method='direct', float32 or lower bandwidths"
                    ) from None
                # cuFINUFFT allocates outside CuPy's pool, and cannot use what that has cached.
                self._cupy.get_default_memory_pool().free_all_blocks()
        self._plans[kind] = plan
        self._aimed.add(kind)

    def _make(self, kind: int) -> Any:
        plan = self._cufinufft.Plan.__new__(self._cufinufft.Plan)
        try:
            plan.__init__(
                kind,
                self._shape,
                self._batch,
                self._call.tolerance,
                isign=1 if kind == 2 else -1,
                dtype=self._dtype,
                gpu_spreadinterponly=int(self._call.is_grid),
                upsampfac=2.0,
                # Type 1 clears a whole batch even for a shorter last one, past the output's end.
                gpu_maxbatchsize=self._batch,
                gpu_device_id=self._cupy.cuda.Device().id,
                gpu_stream=self._stream.ptr,
            )
        except RuntimeError:
            plan._plan = None  # or its destructor raises a second error
            raise
        return plan
