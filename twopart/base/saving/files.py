"""Opening what the user names, and replacing a file all at once or not at all."""

from __future__ import annotations

import errno
import os
import stat
import uuid
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path, PosixPath, WindowsPath
from typing import IO

from statsmodels.iolib.openfile import get_file_obj

from twopart.base.types import File


def opened(file: File) -> AbstractContextManager[IO[bytes]]:
    """A path opened for reading, or an open file that will be left open."""
    return get_file_obj(file, "rb")


def write(file: File, parts: Sequence[bytes]) -> None:
    """Write to an open file or a path. If that fails, a file at the path keeps its contents."""
    path = _local_file(file)
    if path is None:
        with get_file_obj(file, "wb") as stream:
            for part in parts:
                stream.write(part)
        return
    old = path.stat() if path.exists() else None
    if old is not None and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(file))
    draft = path.with_name(f".twopart-{uuid.uuid4().hex}.tmp")
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    try:
        descriptor = os.open(draft, flags, 0o666 if old is None else 0o600)
    except OSError as error:
        if old is None or not isinstance(error, PermissionError):
            raise OSError(error.errno, error.strerror, str(file)) from None
        _overwrite(path, parts)
        return
    try:
        with os.fdopen(descriptor, "wb") as stream:
            stream.writelines(parts)
            stream.flush()
            os.fsync(descriptor)
        if old is not None:
            _copy_access(old, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _local_file(file: File) -> Path | None:
    """Where links lead, or None for a stream, a pipe, a device or a path that opens itself."""
    if not isinstance(file, str | os.PathLike):
        return None
    if hasattr(file, "open") and not isinstance(file, PosixPath | WindowsPath):
        return None
    if os.path.exists(file) and not os.path.isfile(file):
        return None
    return Path(os.path.realpath(file))


def _copy_access(old: os.stat_result, draft: Path) -> None:
    if hasattr(os, "chown"):
        with suppress(OSError):  # any member may set the group, but only root the owner
            os.chown(draft, -1, old.st_gid)
            os.chown(draft, old.st_uid, -1)
    with suppress(PermissionError):  # some network drives have no modes
        draft.chmod(stat.S_IMODE(old.st_mode))


def _overwrite(path: Path, parts: Sequence[bytes]) -> None:
    """Replace a file in a folder that takes no new ones, and put it back on failure."""
    old = path.read_bytes()
    try:
        _write_in_place(path, parts)
    except BaseException:
        _write_in_place(path, [old])
        raise


def _write_in_place(path: Path, parts: Sequence[bytes]) -> None:
    with path.open("r+b") as stream:
        stream.writelines(parts)
        stream.truncate()
