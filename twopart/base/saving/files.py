"""Opening what the user names, and replacing a file without changing who may read it."""

from __future__ import annotations

import errno
import os
import stat
import sys
import uuid
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path, PosixPath, WindowsPath
from typing import IO, NamedTuple

from statsmodels.iolib.openfile import get_file_obj

from twopart.base.types import File


class _Access(NamedTuple):
    """`attributes` are the extended attributes with access control lists and security labels."""

    owner: int
    group: int
    mode: int
    attributes: dict[str, bytes]


if sys.platform == "linux":

    def _access(path: Path) -> _Access:
        status = path.stat()
        names = [n for n in os.listxattr(path) if n.startswith(("system.", "security.selinux"))]
        attributes = {name: os.getxattr(path, name) for name in names}
        return _Access(status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode), attributes)

    def copy_access(old: Path, new: Path) -> bool:
        """Try to give `new` the access rights of `old`, and return whether it has them all."""
        try:
            wanted = _access(old)
            os.chown(new, wanted.owner, wanted.group)
            inherited = _access(new).attributes
            for name in inherited.keys() - wanted.attributes.keys():
                os.removexattr(new, name)
            for name, value in wanted.attributes.items() - inherited.items():
                os.setxattr(new, name, value)
            new.chmod(wanted.mode)
            return _access(new) == wanted
        except OSError:
            return False

else:

    def copy_access(old: Path, new: Path) -> bool:
        """Python cannot read this system's access control lists, so they cannot be copied."""
        return False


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
    exists = path.exists()
    if exists and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(file))
    draft = path.with_name(f".twopart-{uuid.uuid4().hex}.tmp")
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
    try:
        descriptor = os.open(draft, flags, 0o600 if exists else 0o666)
    except OSError as error:
        if not exists or not isinstance(error, PermissionError):
            raise OSError(error.errno, error.strerror, str(file)) from None
        _overwrite(path, parts)
        return
    try:
        with os.fdopen(descriptor, "wb") as stream:
            if exists and not copy_access(path, draft):
                _overwrite(path, parts)
                return
            _write_to_disk(stream, parts)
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


def _overwrite(path: Path, parts: Sequence[bytes]) -> None:
    """Write into the file itself, which keeps its access rights; put it back on failure."""
    old = path.read_bytes()
    try:
        with path.open("r+b") as stream:
            _write_to_disk(stream, parts)
    except BaseException:
        with path.open("r+b") as stream:
            _write_to_disk(stream, [old])
        raise


def _write_to_disk(stream: IO[bytes], parts: Sequence[bytes]) -> None:
    stream.writelines(parts)
    stream.truncate()
    stream.flush()
    os.fsync(stream.fileno())
