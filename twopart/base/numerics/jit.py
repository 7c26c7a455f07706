"""Compiling kernels with numba, and keeping them on disk.

numba's own cache watches only the file that defines a function, though the machine code also holds
the functions and constants of other files, and it raises on any failure to read or write. numba
has no public hook for either, so this module alone extends its internal classes.

numba's own ``parallel=True`` picks GNU OpenMP, which kills a forked child. Kernels here release
the GIL instead and run on a short-lived pool. Importing this module loads numba, so nothing that
``import twopart`` reaches may import it.
"""

from __future__ import annotations

import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar, cast, overload

import numba
from numba.core import caching, serialize


def package_folders(module: str) -> list[Path]:
    """Where the top-level package of `module` lives; nowhere if it is not in a package."""
    package = sys.modules.get(module.partition(".")[0])
    return [Path(folder) for folder in getattr(package, "__path__", ())]


def fingerprint(module: str, path: Path) -> str:
    """A digest of the module at `path`, of its whole top-level package, and of this file."""
    sources = sorted(file for folder in package_folders(module) for file in folder.rglob("*.py"))
    digest = hashlib.sha256()
    for file in (Path(__file__), path, *sources):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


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


F = TypeVar("F", bound=Callable[..., object])


@overload
def kernel(function: F, /) -> F: ...
@overload
def kernel(**options: object) -> Callable[[F], F]: ...
def kernel(function: F | None = None, /, **options: object) -> F | Callable[[F], F]:
    """Compile a function without the GIL, cached on disk wherever a cache can be written.

    Use as ``@kernel`` or ``@kernel(inline="always")``; options go to ``numba.njit``. Division by
    zero follows NumPy. An edit to any file of its package renews the cache, so a kernel must use
    no constant or kernel of another package.
    """
    settings = {"nogil": True, "error_model": "numpy", **options}

    def compile_lazily(target: F) -> F:
        dispatcher = cast(Callable[..., F], numba.njit)(target, **settings)
        cache_on_disk(dispatcher, target)
        return dispatcher

    return compile_lazily if function is None else compile_lazily(function)
