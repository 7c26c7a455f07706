"""Limiting BLAS to one thread, and restoring its thread count afterwards.

Some libraries have one count for the whole process (OpenBLAS as NumPy ships it), and others one
for each calling thread (MKL under threadpoolctl 3.8, and OpenBLAS built with OpenMP).
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from threadpoolctl import LibController, ThreadpoolController


class BlasLimit:
    """Holds the libraries of a `controller` at one thread, for any number of callers at once.

    Each caller restores the counts of its own thread. The last to leave restores the process's.
    """

    def __init__(self, controller: ThreadpoolController) -> None:
        self._libraries = controller.select(user_api="blas").lib_controllers
        self._no_libraries = controller.select(user_api=[])
        self._lock = threading.Lock()
        self._callers = 0
        self._is_process_wide: dict[LibController, bool] = {}
        self._process_counts: dict[LibController, int] = {}

    @contextmanager
    def held(self) -> Iterator[None]:
        """A context in which the calling thread's matrix products use one thread."""
        with self._lock:
            thread_counts = self._lower()
            self._callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    thread_counts.update(self._process_counts)
                    self._process_counts.clear()
                for library, count in thread_counts.items():
                    self._set(library, count)

    def _lower(self) -> dict[LibController, int]:
        """Set every count to 1, and return the earlier counts that belong to this thread alone."""
        thread_counts = {}
        for library in self._libraries:
            count = library.get_num_threads()
            if count in (None, 1):
                continue
            self._set(library, 1)
            if library.get_num_threads() != 1:  # the user holds a limit in another thread
                continue
            if library not in self._is_process_wide:
                with ThreadPoolExecutor(1) as other:
                    count_elsewhere = other.submit(library.get_num_threads).result()
                self._is_process_wide[library] = count_elsewhere == 1
            if self._is_process_wide[library]:
                self._process_counts.setdefault(library, count)
            else:
                thread_counts[library] = count
        return thread_counts

    def _set(self, library: LibController, count: int) -> None:
        # Once a thread has set OpenBLAS's count, threadpoolctl 3.8 ignores all other threads until
        # that one leaves a `limit` block. This block changes nothing else.
        with self._no_libraries.limit():
            library.set_num_threads(count)
