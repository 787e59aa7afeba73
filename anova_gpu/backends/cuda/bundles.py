"""Small arrays that cross the bus together: in one upload, or with one wait for all downloads."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from anova_gpu.backends.protocol import Array

_ALIGNMENT = 256  # bytes, as of any array that CuPy allocates
_MOST_BYTES = 2**23  # more take far longer to travel than to start


def upload_together(cupy: Any, arrays: Sequence[np.ndarray]) -> list[Array]:
    """Give copies in C order."""
    places, size = _places(arrays)
    if size > _MOST_BYTES:
        return [cupy.asarray(np.ascontiguousarray(array)) for array in arrays]
    bundle = np.zeros(size, np.uint8)
    for array, place in zip(arrays, places, strict=True):
        _view(bundle, place, array)[...] = array
    placed = cupy.asarray(bundle)
    return [_view(placed, place, array) for array, place in zip(arrays, places, strict=True)]


def download_together(cupy: Any, arrays: Sequence[Any]) -> list[np.ndarray]:
    places, size = _places(arrays)
    if size > _MOST_BYTES:
        return [cupy.asnumpy(array) for array in arrays]
    # Only a copy into pinned memory lets the host go on.
    pinned = np.frombuffer(cupy.cuda.alloc_pinned_memory(size), np.uint8)
    stream, views = cupy.cuda.get_current_stream(), []
    for array, place in zip(arrays, places, strict=True):
        is_fortran = array.flags.f_contiguous and not array.flags.c_contiguous
        source = array.T if is_fortran else array
        view = _view(pinned, place, source)
        if view.size:
            source.get(stream, out=view, blocking=False)
        views.append(view.T if is_fortran else view)
    stream.synchronize()
    return [view.copy() for view in views]


def _places(arrays: Sequence[Array]) -> tuple[list[slice], int]:
    sizes = (-(-array.nbytes // _ALIGNMENT) * _ALIGNMENT for array in arrays)
    *starts, size = itertools.accumulate(sizes, initial=0)
    places = [slice(start, start + own.nbytes) for start, own in zip(starts, arrays, strict=True)]
    return places, max(size, _ALIGNMENT)


def _view(bundle: Array, place: slice, like: Array) -> Array:
    return bundle[place].view(like.dtype).reshape(like.shape)
