"""How much the current card can still allocate, through whichever allocator CuPy was given."""

from typing import Any, NamedTuple

# Of the runtime; of the driver; and of cuBLAS, cuFFT, cuSOLVER and cuSPARSE.
_NO_ROOM = "cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "_ALLOC_FAILED"


class Room(NamedTuple):
    """Bytes."""

    free: int
    total: int


def room_on_card(cupy: Any) -> Room:
    """A pool's limit counts as the card's size, and what the pool has cached as free."""
    free, total = cupy.cuda.Device().mem_info
    pool = getattr(cupy.cuda.get_allocator(), "__self__", None)
    if not isinstance(pool, cupy.cuda.MemoryPool):
        return Room(_free_by_trial(cupy, free, total), total)
    limit = pool.get_limit() or total
    return Room(max(0, min(free + pool.free_bytes(), limit - pool.used_bytes())), min(total, limit))


def is_out_of_memory(error: BaseException) -> bool:
    """Only a pool raises a `MemoryError`. Without one, and from libraries, it is a status."""
    return isinstance(error, MemoryError) or any(name in str(error) for name in _NO_ROOM)


def power_of_two(size: int) -> int:
    """The largest within the size. Work that is cut so repeats, though free memory varies."""
    return 1 << max(size.bit_length() - 1, 0)


def _free_by_trial(cupy: Any, free: int, total: int) -> int:
    """Another allocator, such as RMM's, may hold a reserve or have a limit, and tells neither.

    A trial may make its pool grow for good, so none takes over a quarter of what the driver has.
    """
    size = total // 2
    while size > free:
        if _can_allocate(cupy, size):
            return size
        size //= 2
    size = free // 4
    if _can_allocate(cupy, size):
        return free
    while size and not _can_allocate(cupy, size):
        size //= 2
    return size


def _can_allocate(cupy: Any, size: int) -> bool:
    try:
        cupy.cuda.alloc(size)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        return False
    return True
