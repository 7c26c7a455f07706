"""Compile kernels with numba and run them on threads.

numba's own ``parallel=True`` picks GNU OpenMP, which kills a forked child. Kernels here release
the GIL instead and run on a short-lived pool. Importing this module loads numba, so nothing that
``import twopart`` reaches may import it.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import joblib
import numba

from twopart.base.kernel_cache import cache_on_disk

T = TypeVar("T")


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile a function without the GIL, cached on disk wherever a cache can be written.

    Use as ``@kernel`` or ``@kernel(inline="always")``; options go to ``numba.njit``. Division by
    zero follows NumPy. An edit to the defining file, or to any that it imports, renews the cache.
    """
    settings = {"nogil": True, "error_model": "numpy", **options}

    def compile_lazily(target: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(**settings)(target)
        cache_on_disk(dispatcher, target)
        return dispatcher

    return compile_lazily if function is None else compile_lazily(function)


def thread_count(n_threads: int | None = None) -> int:
    """Return the number of threads to use.

    The default is ``NUMBA_NUM_THREADS`` or ``OMP_NUM_THREADS`` (joblib and Dask set these in their
    workers), and otherwise every core that the process may use.
    """
    if n_threads is not None:
        if n_threads != int(n_threads) or n_threads < 1:
            raise ValueError(f"n_threads must be a positive integer or None, not {n_threads!r}.")
        return int(n_threads)
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        value = os.environ.get(name, "")
        if value.isdigit() and int(value) > 0:
            return int(value)
    return int(joblib.cpu_count())


def map_chunks(
    task: Callable[[int, int], T], size: int, *, chunk: int = 4096, n_threads: int | None = None
) -> list[T]:
    """Call ``task(start, stop)`` on consecutive chunks of ``range(size)``; return results in order.

    The chunks do not depend on the number of threads, so neither does a sum of the results.
    """
    starts = range(0, size, chunk)
    workers = min(thread_count(n_threads), len(starts)) if len(starts) > 1 else 1

    def run(start: int) -> T:
        return task(start, min(start + chunk, size))

    if workers == 1:
        return [run(start) for start in starts]
    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(run, starts))
    finally:
        pool.shutdown(cancel_futures=True)  # an interrupt must not wait for the queued chunks
