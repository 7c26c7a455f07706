"""Refusing a design matrix that would not fit in memory."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from twopart.base.exceptions import DataError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """The bytes that this machine or container has; 64 GB where the system does not say."""
    limit = 64e9
    with suppress(AttributeError, OSError, ValueError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limit = min(limit, int(Path(path).read_text()))
    return limit


def check_memory(rows: int, columns: int, widest: str) -> None:
    """A fit holds up to three copies of the design and a dozen parameter-by-parameter matrices."""
    needed = 8.0 * (3 * rows * columns + 12 * (2 * columns) ** 2)
    if needed > 1e8 and needed > (limit := memory_limit()):
        raise DataError(
            f"The design would have {rows:,} rows and about {columns:,} columns, most of them from "
            f"{widest!r}. Fitting it needs about {needed / 1e9:,.0f} GB of memory, and there are "
            f"{limit / 1e9:,.0f} GB. Merge its levels, enter it as a number, or use fewer rows."
        )
