"""Giving a new file exactly the access rights of the file that it will replace."""

from __future__ import annotations

import os
import stat
import sys
from pathlib import Path
from typing import NamedTuple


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
