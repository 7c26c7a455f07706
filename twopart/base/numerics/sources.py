"""The source files that a module's code can depend on, found by following its imports."""

from __future__ import annotations

import ast
import hashlib
import sys
from collections.abc import Iterator
from functools import lru_cache
from importlib.util import resolve_name
from pathlib import Path

from twopart.base.exceptions import PACKAGES


def package_folders(module: str) -> list[Path]:
    """Where the top-level package of `module` lives; nowhere if it is not in a package."""
    package = sys.modules.get(module.partition(".")[0])
    return [Path(folder) for folder in getattr(package, "__path__", ())]


def _source(module: str) -> Path | None:
    for folder in package_folders(module):
        place = folder.joinpath(*module.split(".")[1:])
        for path in (place / "__init__.py", place.with_suffix(".py")):
            if path.is_file():
                return path
    return None


@lru_cache(maxsize=256)
def _imports(source: bytes, package: str) -> tuple[tuple[str, str], ...]:
    """Each module that the source imports, with the name that it takes from it, if any."""
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            found += [(module, alias.name) for alias in node.names]
        elif isinstance(node, ast.Import):
            for alias in node.names:
                parts = alias.name.split(".")
                first = len(parts) if alias.asname else 1  # `import a.b` gives access to `a` too
                found += [(".".join(parts[:n]), "") for n in range(first, len(parts) + 1)]
    return tuple(found)


def _imported(source: bytes, package: str, within: set[str]) -> Iterator[tuple[str, Path]]:
    for module, name in _imports(source, package):
        if module.partition(".")[0] not in within:
            continue
        if name and (path := _source(f"{module}.{name}")):
            yield f"{module}.{name}", path
        elif path := _source(module):
            yield module, path


def reachable_sources(module: str, path: Path) -> dict[str, bytes]:
    """A module's source, and all that it imports, at any remove, from its package or ours."""
    within = {module.partition(".")[0], *PACKAGES}
    sources: dict[str, bytes] = {}
    waiting = [(module, path)]
    while waiting:
        name, file = waiting.pop()
        if name not in sources:
            sources[name] = file.read_bytes()
            package = name if file.stem == "__init__" else name.rpartition(".")[0]
            waiting += _imported(sources[name], package, within)
    return sources


def fingerprint(module: str, path: Path) -> str:
    """A digest that changes whenever one of the `reachable_sources` does."""
    digest = hashlib.sha256()
    for name, source in sorted(reachable_sources(module, path).items()):
        digest.update(name.encode() + hashlib.sha256(source).digest())
    return digest.hexdigest()[:16]
