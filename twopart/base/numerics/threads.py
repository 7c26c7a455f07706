"""Passes over the rows on several threads, with the same numbers for any number of them.

The rows are cut into fixed chunks, and BLAS is held to one thread. Its own threads cost more than
they save on many small products, by a factor of ten on a busy machine, and they change the order
of a sum.
"""

from __future__ import annotations

import contextvars
import functools
import operator
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import ParamSpec, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

from twopart.base.numerics.blas import BlasLimit
from twopart.base.types import Array

T = TypeVar("T")
Args = ParamSpec("Args")

PASS_ROWS = 32768
_FIRST_USE = threading.Lock()  # two threads must not each make a limit


@functools.cache
def _blas_limit() -> BlasLimit:
    return BlasLimit(ThreadpoolController())


def serial_blas() -> AbstractContextManager[None]:
    """A context with one BLAS thread. Each thread that computes must enter it itself."""
    with _FIRST_USE:
        return _blas_limit().held()


def on_serial_blas(function: Callable[Args, T]) -> Callable[Args, T]:
    """Hold BLAS to one thread throughout, or its idle threads would spin between the passes."""

    @functools.wraps(function)
    def limited(*args: Args.args, **kwargs: Args.kwargs) -> T:
        with serial_blas():
            return function(*args, **kwargs)

    return limited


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
    task: Callable[[slice], T], size: int, chunk: int = PASS_ROWS, n_threads: int | None = None
) -> Iterator[T]:
    """`task` on consecutive chunks of `size` rows, in order. No rows make one empty chunk."""
    parts = [slice(start, min(start + chunk, size)) for start in range(0, size or 1, chunk)]
    workers = min(thread_count(n_threads), len(parts)) if len(parts) > 1 else 1
    with serial_blas():
        if workers == 1:
            yield from map(task, parts)
            return
        context = contextvars.copy_context()
        floating_point = np.geterr()

        def run(rows: slice) -> T:
            with np.errstate(**floating_point), serial_blas():
                return task(rows)

        pool = ThreadPoolExecutor(workers)
        try:
            yield from pool.map(lambda rows: context.copy().run(run, rows), parts)
        finally:
            pool.shutdown(cancel_futures=True)  # an interrupt must not wait for the queued chunks


def sum_chunks(task: Callable[[slice], Array], size: int, chunk: int = PASS_ROWS) -> Array:
    """The sum of `task` over the chunks."""
    return functools.reduce(operator.add, map_chunks(task, size, chunk))


def fill_chunks(task: Callable[[slice], object], size: int, chunk: int = PASS_ROWS) -> None:
    """Run a `task` that writes its own rows of some arrays."""
    for _ in map_chunks(task, size, chunk):
        pass


def by_row(function: Callable[..., Sequence[Array]], *arrays: Array) -> Sequence[Array]:
    """A function that gives some numbers for each row of `arrays`, applied chunk by chunk."""
    size = len(arrays[0])
    if size <= PASS_ROWS:
        return function(*arrays)
    out = [np.empty(size) for _ in function(*(array[:1] for array in arrays))]

    def part(rows: slice) -> None:
        for whole, piece in zip(out, function(*(array[rows] for array in arrays)), strict=True):
            whole[rows] = piece

    fill_chunks(part, size)
    return out
