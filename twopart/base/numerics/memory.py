"""Refusing work that would not fit in memory."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from twopart.base.exceptions import DataError

_SMALL = 1e7  # bytes that are not worth asking the system about


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The limits of this process's control group and of those above it, in versions 1 and 2."""
    groups = {"": "/", "memory": "/"}  # a container sees its own group as the top one
    for line in _read(root / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        groups.update(dict.fromkeys(controllers.split(","), group))
    for controller, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group_path = PurePosixPath(groups[controller].lstrip("/"))
        for folder in (group_path, *group_path.parents):
            limit = _read(root / "sys/fs/cgroup" / controller / folder / file).strip()
            if limit.isdigit():
                yield int(limit)


def _left_under_ulimit() -> Iterator[int]:
    """What ``ulimit -v`` and ``ulimit -d`` allow beyond what the process has taken."""
    if sys.platform == "win32":
        return
    import resource

    status = _read(Path("/proc/self/status"))
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            used = re.search(rf"^{field}:\s*(\d+) kB", status, re.MULTILINE)
            yield max(0, limit - (1024 * int(used[1]) if used else 0))


def memory_limit() -> float:
    """The bytes that the machine, the container or batch job, and ``ulimit`` allow."""
    machine = sys.maxsize
    with suppress(OSError):  # a Linux system without /proc does not say
        machine = psutil.virtual_memory().total
    return min([machine, *cgroup_limits(), *_left_under_ulimit()])


def _size(count: float) -> str:
    return f"{count / 1e6:,.0f} MB" if count < 1e9 else f"{count / 1e9:,.1f} GB"


def _shortage(needed: float) -> str | None:
    if needed <= _SMALL or needed <= (limit := memory_limit()):
        return None
    return f"needs about {_size(needed)} of memory, and this process is limited to {_size(limit)}"


def check_memory(rows: int, dense: int, columns: int, widest: str) -> None:
    """A fit holds up to three copies of the `dense` columns, and a dozen square matrices."""
    if shortage := _shortage(8.0 * (3 * rows * dense + 12 * (2 * columns) ** 2)):
        raise DataError(
            f"The design would have {rows:,} rows and about {columns:,} columns, most of them from "
            f"{widest!r}. Fitting it {shortage}. Merge its levels, enter it as a number, or use "
            "fewer rows."
        )


def check_dense(rows: int, columns: int) -> None:
    """Dummies are stored as codes, so a design that was fitted may be too large as an array."""
    if shortage := _shortage(8.0 * 2 * rows * columns):
        raise DataError(
            f"A matrix of {rows:,} rows and {columns:,} columns, with every dummy spelled out, "
            f"{shortage}. Merge levels, or use fewer rows."
        )


def check_repeated_rows(rows: int, columns: int, term: str) -> None:
    """A term that cannot be weighted must see the rows that frequency weights stand for."""
    if shortage := _shortage(8.0 * 8 * rows * columns):
        raise DataError(
            f"The term {term!r} must see all {rows:,} rows that freq_weights stand for, which "
            f"{shortage}. Give its options, such as knots=, as numbers; or compute a transform of "
            "your own as a column first."
        )


def check_estimates(count: int) -> None:
    """Derived estimates have a joint covariance, which is built from a few matrices of its size."""
    if shortage := _shortage(8.0 * 3 * count**2):
        raise DataError(
            f"The covariance of {count:,} estimates {shortage}. Ask for fewer variables, values "
            "or by= groups at a time."
        )
