"""A warning that is given once for each call into the library, however often its cause recurs."""

from __future__ import annotations

import inspect

from twopart.base.exceptions import PACKAGES, is_collecting, warn


def warn_once(subject: str, message: str, category: type[Warning]) -> None:
    """`warn`, unless the user's current call has already warned about `subject`.

    The record is kept in the stack frame of that call. So it ends with the call, threads do not
    share it, and no public method has to open a scope for it. A warning that is collected may
    never reach the user, so it does not count.
    """
    if is_collecting():
        warn(message, category)
        return
    entry = frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").split(".")[0] in PACKAGES:
            entry = frame
        frame = frame.f_back
    warned = set() if entry is None else entry.f_locals.setdefault("__warned__", set())
    if subject not in warned:
        warned.add(subject)
        warn(message, category)
