"""Arrays of other libraries and of other cards, in order with the work that makes them."""

from typing import Any, NamedTuple

from anova_gpu.backends.protocol import Array

_DLPACK_CUDA, _DLPACK_MANAGED = 2, 13


class ForeignStream(NamedTuple):
    """A stream's address, under the protocol by which CuPy takes one."""

    handle: int

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self.handle  # the first is the protocol's version


def is_device_array(array: Any) -> bool:
    if hasattr(type(array), "columns"):  # a data frame, which is slow to say what it lacks
        return False
    if hasattr(array, "__dlpack_device__"):
        return array.__dlpack_device__()[0] in (_DLPACK_CUDA, _DLPACK_MANAGED)
    return hasattr(array, "__cuda_array_interface__")


def as_cupy(cupy: Any, array: Any) -> Any:
    """A view of another library's device array."""
    if isinstance(array, cupy.ndarray):
        return array
    if hasattr(array, "__dlpack__"):
        with cupy.cuda.Device(array.__dlpack_device__()[1]):
            return cupy.from_dlpack(array)
    return cupy.asarray(array)


def on_current_card(cupy: Any, source: Any) -> Array:
    """CuPy alone would queue a copy without regard to the other card."""
    if source.device.id == cupy.cuda.Device().id:
        return source
    with cupy.cuda.Device(source.device.id):
        if not source.flags.forc:  # or CuPy would pack it there, after the event
            source = cupy.ascontiguousarray(source)
        source_stream = cupy.cuda.get_current_stream()
        is_made = source_stream.record()
    stream = cupy.cuda.get_current_stream()
    stream.wait_event(is_made)
    copy = cupy.asarray(source)
    is_read = stream.record()
    with cupy.cuda.Device(source.device.id):
        source_stream.wait_event(is_read)  # before the source is changed, or its memory reused
    return copy
