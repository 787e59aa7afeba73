"""The thread pool for kernels that release the GIL.

Numba's own `parallel=True` layers can break under fork or concurrent callers; a plain pool
does not.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from anova_gpu.backends.protocol import Item, Result

_THREAD = threading.local()


@cache
def _cores() -> int:
    from joblib import cpu_count  # unlike os.cpu_count, it heeds a container's CPU quota

    return int(cpu_count())


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_cores(), thread_name_prefix="anova-gpu")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # threads do not survive a fork


def thread_count() -> int:
    """As many threads as BLAS may use, so OMP_NUM_THREADS and threadpoolctl govern both."""
    if getattr(_THREAD, "is_alone", False):
        return 1
    limits = [library.num_threads for library in _blas().lib_controllers]
    return min([_cores(), *(limits or _limit_by_environment())])


def _limit_by_environment() -> list[int]:
    """For a BLAS that threadpoolctl does not see, such as Apple's."""
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return [int(outermost)] if outermost.isdecimal() and int(outermost) else []


class _Quota:
    """Keeps BLAS within the process's cores while any job runs; it would use all the host's."""

    def __init__(self) -> None:
        self._lock, self._n_jobs, self._before = threading.Lock(), 0, list[tuple[Any, int]]()

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_jobs:
                counts = ((library, library.num_threads) for library in _blas().lib_controllers)
                self._before = [(library, count) for library, count in counts if count > _cores()]
                for library, _ in self._before:
                    library.set_num_threads(_cores())
            self._n_jobs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_jobs -= 1
            for library, count in () if self._n_jobs else self._before:
                library.set_num_threads(count)

    def renew_lock(self) -> None:
        self._lock = threading.Lock()


WITHIN_QUOTA = _Quota()
if hasattr(os, "register_at_fork"):  # a thread that held the lock does not live on in the child
    os.register_at_fork(after_in_child=WITHIN_QUOTA.renew_lock)


def thread_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """One thread per item; the caller takes the first, and any that no thread has started."""
    futures = [_pool().submit(function, item) for item in items[1:]]
    results = [function(item) for item in items[:1]]
    for item, future in zip(items[1:], futures, strict=True):
        results.append(function(item) if future.cancel() else future.result())
    return results


def share_out(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Let each thread take the next item when it is free, and use no further thread for it."""
    waiting, results = list(range(len(items)))[::-1], dict[int, Result]()
    n_threads = min(thread_count(), len(items))

    def work(_: int) -> None:
        was_alone, _THREAD.is_alone = getattr(_THREAD, "is_alone", False), True
        try:
            while True:
                try:
                    index = waiting.pop()
                except IndexError:
                    return
                results[index] = function(items[index])
        finally:
            waiting.clear()  # after an error or an interrupt, the others stop too
            _THREAD.is_alone = was_alone

    thread_map(work, range(n_threads))
    return [results[index] for index in range(len(items))]
