"""The rules of the layout."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FAMILIES = ("twopart", "selection", "counts")


def owner(module):
    parts = module.split(".")
    return "base" if parts[:2] == ["twopart", "base"] else parts[0]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_imports_only_itself_and_base_and_base_no_family(family):
    paths = list((ROOT / family).rglob("*.py"))
    assert paths
    for path in paths:
        own = owner(".".join(path.relative_to(ROOT).with_suffix("").parts))
        foreign = {owner(module) for module in imports(path)} & set(FAMILIES) - {own}
        assert not foreign, f"{path} imports {foreign}"


def test_twopart_loads_neither_numba_nor_the_extras():
    code = """
import sys, twopart
twopart.TwoPart.from_formula("y ~ price", twopart.simulate_demand(500, seed=0)).fit().elasticities()
heavy = {"numba", "matplotlib", "arviz", "distributed", "selection", "counts"}
print(sorted(heavy & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr


@pytest.mark.parametrize("family", FAMILIES)
def test_no_global_filters_or_random_state(family):
    for path in (ROOT / family).rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        for call in ("simplefilter(", "filterwarnings(", "np.seterr(", "np.random.seed("):
            assert call not in source, f"{path} calls {call}"


@pytest.mark.parametrize("family", FAMILIES)
def test_every_public_name_is_in_the_api_reference(family):
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = importlib.import_module(family).__all__
    assert [name for name in names if f".{name}\n" not in page and f"`{name}`" not in page] == []
