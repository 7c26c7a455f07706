"""The bytes of a saved file: JSON and raw buffers under a checksum, inside a one-call pickle.

A payload is MAGIC, the format's number, the SHA-256 of the rest, the length of the JSON, the JSON,
and the buffers end to end. The envelope around it is ``restore(version, payload)``.
"""

from __future__ import annotations

import hashlib
import json
import pickle
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, Any

from twopart.base.exceptions import FormatError

Json = Any

MAGIC = b"\x89twopart"
RESTORE = ("twopart.base.persistence", "restore")

_SEAL = struct.Struct("<8sB32s")
_LENGTH = struct.Struct("<Q")
_CALL = pickle.PROTO + b"\x04" + pickle.GLOBAL + "{}\n{}\n".format(*RESTORE).encode()
_HEAD = struct.Struct(f"<{len(_CALL)}scBcQ")
_TAIL = pickle.TUPLE2 + pickle.REDUCE + pickle.STOP
_READ_AT_ONCE = 2**26  # a damaged length must not be allocated


def damaged(why: object) -> FormatError:
    """The error for bytes that `save` cannot have written."""
    return FormatError(
        f"The file is damaged or was not written by save(): {why}. "
        "Copy it again from its source, or save the results again."
    )


def pack(version: int, document: Json, buffers: Sequence[memoryview]) -> bytes:
    """The payload that holds a document and its buffers."""
    contents = {"document": document, "buffers": [buffer.nbytes for buffer in buffers]}
    text = json.dumps(contents, allow_nan=False, separators=(",", ":")).encode()
    parts: list[bytes | memoryview] = [_LENGTH.pack(len(text)), text, *buffers]
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return b"".join([_SEAL.pack(MAGIC, version, digest.digest()), *parts])


def unpack(version: int, payload: bytes) -> tuple[Json, list[memoryview]]:
    """The document and buffers of a payload, once its checksum is seen to hold."""
    body = memoryview(payload)[_SEAL.size :]
    if payload[: _SEAL.size] != _SEAL.pack(MAGIC, version, hashlib.sha256(body).digest()):
        raise damaged("its checksum does not match")
    start = _LENGTH.size + _LENGTH.unpack_from(body)[0]
    contents = json.loads(bytes(body[_LENGTH.size : start]))
    buffers = []
    for size in contents["buffers"]:
        buffers.append(body[start : start + size])
        start += size
    return contents["document"], buffers


@dataclass(frozen=True)
class Envelope:
    """The arguments with which a saved file calls `restore`."""

    version: int
    payload: bytes

    def parts(self) -> list[bytes]:
        """The file. It is spelled out, not left to `pickle`, so that each byte can be checked."""
        return [_head(self.version, len(self.payload)), self.payload, _TAIL]

    @classmethod
    def read(cls, file: IO[bytes]) -> Envelope:
        """The next envelope of a file, written by `parts` or by `pickle`. No code of it is run."""
        start = _read(file, _HEAD.size + len(MAGIC))
        head = start[: _HEAD.size]
        # One flipped bit cannot hide both marks.
        if not (start.startswith(_CALL) or start[_HEAD.size :] == MAGIC):
            return _unpickled(_Rewound(start, file))
        if len(head) < _HEAD.size:
            raise damaged("it ends early")
        _, _, version, _, length = _HEAD.unpack(head)
        if head != _head(version, length) or length < _SEAL.size:
            raise damaged("its first bytes are wrong")
        payload = _read(file, length - len(MAGIC), start[_HEAD.size :])
        if _read(file, len(_TAIL)) != _TAIL:
            raise damaged("it ends early, or its last bytes are wrong")
        if payload[len(MAGIC)] != version:
            raise damaged("it gives two numbers for its format")
        return cls(version, payload)


def _head(version: int, length: int) -> bytes:
    return _HEAD.pack(_CALL, pickle.BININT1, version, pickle.BINBYTES8, length)


def _read(file: IO[bytes], size: int, before: bytes = b"") -> bytes:
    """`before` and then `size` bytes, or as many as there are."""
    parts = [before]
    while size > 0 and (part := file.read(min(size, _READ_AT_ONCE))):
        parts.append(part)
        size -= len(part)
    return b"".join(parts)


class _Rewound:
    """A file with the bytes that were read from it put back. It need not be able to seek."""

    def __init__(self, start: bytes, file: IO[bytes]) -> None:
        self._start = start
        self._file = file

    def read(self, size: int) -> bytes:
        first = self._start[:size]
        self._start = self._start[size:]
        return _read(self._file, size - len(first), first)

    def readline(self) -> bytes:
        line, end, self._start = self._start.partition(b"\n")
        return line + (end or self._file.readline())


class _EnvelopeUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> object:
        if (module, name) == RESTORE:
            return Envelope
        if (module, name) == ("_codecs", "encode"):  # how protocols 0 to 2 spell bytes
            return str.encode
        raise _not_results(f"{module}.{name}")


def _not_results(kind: str) -> FormatError:
    return FormatError(
        f"The file holds a {kind}, not twopart results, or else it is damaged. "
        "Open other pickles with pickle.load."
    )


def _unpickled(file: _Rewound) -> Envelope:
    try:
        loaded = _EnvelopeUnpickler(file).load()
    except (FormatError, OSError):
        raise
    except Exception as error:  # damage can make pickle raise anything
        raise damaged(error) from None
    if not isinstance(loaded, Envelope):
        raise _not_results(type(loaded).__name__)
    if not isinstance(loaded.version, int) or not isinstance(loaded.payload, bytes):
        raise damaged("its first bytes are wrong")
    return loaded
