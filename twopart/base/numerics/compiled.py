"""Compile kernels with numba and run them on threads.

numba's own ``parallel=True`` picks GNU OpenMP, which kills a forked child. Kernels here release
the GIL instead and run on a short-lived pool. Importing this module loads numba, so nothing that
``import twopart`` reaches may import it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar, cast, overload

import numba

from twopart.base.numerics.kernel_cache import cache_on_disk

F = TypeVar("F", bound=Callable[..., object])


@overload
def kernel(function: F, /) -> F: ...
@overload
def kernel(**options: object) -> Callable[[F], F]: ...
def kernel(function: F | None = None, /, **options: object) -> F | Callable[[F], F]:
    """Compile a function without the GIL, cached on disk wherever a cache can be written.

    Use as ``@kernel`` or ``@kernel(inline="always")``; options go to ``numba.njit``. Division by
    zero follows NumPy. An edit to the defining file, or to any that it imports, renews the cache.
    """
    settings = {"nogil": True, "error_model": "numpy", **options}

    def compile_lazily(target: F) -> F:
        dispatcher = cast(Callable[..., F], numba.njit)(target, **settings)
        cache_on_disk(dispatcher, target)
        return dispatcher

    return compile_lazily if function is None else compile_lazily(function)
