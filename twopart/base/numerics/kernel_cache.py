"""A disk cache for kernels that is never stale and never fails a fit.

numba's own watches only the file that defines a function, though the machine code also holds the
functions and constants of other files, and it passes on every error of reading and writing. numba
has no public hook for either, so this module alone extends its internal classes.
"""

from __future__ import annotations

import hashlib
import inspect
import pickle
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path

from numba.core import caching, serialize

from twopart.base.numerics.sources import fingerprint, package_folders


class _CheckedFiles(caching.IndexDataCacheFile):
    """Entries with a checksum, since damaged machine code would crash or give wrong numbers."""

    def _load_index(self) -> dict[Hashable, str]:
        try:
            return dict(super()._load_index())
        except Exception:  # a damaged pickle can raise anything; the next save replaces it
            return {}

    def save(self, key: Hashable, data: object) -> None:
        payload = serialize.dumps((self._version, key, data))
        super().save(key, (hashlib.sha256(payload).digest(), payload))

    def load(self, key: Hashable) -> object:
        entry = super().load(key)
        if entry is None:
            return None
        checksum, payload = entry
        if hashlib.sha256(payload).digest() != checksum:
            return None
        # The index is written first, so after a failed write it can point at another's entry.
        version, owner, data = pickle.loads(payload)
        return data if (version, owner) == (self._version, key) else None


class _KernelCache(caching.FunctionCache):
    """Files are named ``module.function-line.python.fingerprint``."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        self._module = function.__module__
        self._source = Path(inspect.getfile(function))
        # Taken at import: by the first call, an upgrade may have replaced the files.
        self._fingerprint = fingerprint(self._module, self._source)
        name = f"{self._impl.filename_base}.{self._fingerprint}"
        self._cache_file = _CheckedFiles(self.cache_path, name, self._fingerprint)

    def load_overload(self, sig: object, target_context: object) -> object:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            return None

    def save_overload(self, sig: object, data: object) -> None:
        with suppress(OSError):
            self._remove_stale()
        with suppress(Exception):
            super().save_overload(sig, data)

    def _remove_stale(self) -> None:
        """Delete the entries of this module's other versions, and of modules that are gone."""
        sources = {
            cache: cache.parent
            for folder in package_folders(self._module)
            for cache in folder.rglob("__pycache__")
        }
        sources[Path(self.cache_path)] = self._source.parent
        for cache, folder in sources.items():
            for entry in cache.glob("*.nb[ic]"):
                source = folder / f"{entry.name.partition('.')[0]}.py"
                outdated = source == self._source and self._fingerprint not in entry.name
                if outdated or not source.exists():
                    with suppress(OSError):
                        entry.unlink()


def cache_on_disk(dispatcher: object, function: Callable[..., object]) -> None:
    """Cache what `dispatcher` compiles, if `function` has a source and a folder can be written."""
    with suppress(Exception):
        dispatcher._cache = _KernelCache(function)  # type: ignore[attr-defined]
