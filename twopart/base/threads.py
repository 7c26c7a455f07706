"""Holding BLAS to one thread.

Threads cost more than they save on many small products, by a factor of ten on a busy machine, and
they change the order of a sum, so that results would depend on the number of workers.
"""

from __future__ import annotations

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_WIDE = 100  # columns from which a chunk's product is worth sharing out


class _Limit:
    """The limit is the whole process's, so the last thread to leave is the one that lifts it."""

    def __init__(self) -> None:
        self._controller = ThreadpoolController()
        self._lock = threading.Lock()
        self._holders = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._holders += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.restore_original_limits()


_limit = cache(_Limit)


def serial_blas(columns: int = 0) -> AbstractContextManager[None]:
    """A context with one BLAS thread, unless the matrices have many `columns`."""
    return _limit() if columns < _WIDE else nullcontext()
