"""The rules of the layout."""

import ast
import graphlib
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FAMILIES = ("twopart", "selection", "counts")
# A folder imports only those before it, and none of its package's own files but the shared ones.
FOLDERS = {
    "twopart.base": [
        *("saving", "numerics", "report", "data", "formulas", "design"),
        *("vcov", "estimation", "inference", "effects"),
    ],
    "twopart": [
        *("base", "families", "demand", "tax", "estimation"),
        *("elasticities", "diagnostics", "dask"),
    ],
    "selection": ["normal", "prices", "data", "likelihood", "predict", "policy", "ml", "mcmc"],
    "counts": ["panel", "process", "likelihood", "fitting", "effects"],
}
SHARED = {"twopart.base.exceptions", "twopart.base.types"}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for family in FAMILIES
    for path in (ROOT / family).rglob("*.py")
}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in SOURCES.items()}


def owner(module):
    parts = module.split(".")
    return "base" if parts[:2] == ["twopart", "base"] else parts[0]


def imports(name):
    """The modules of ours that a module imports anywhere, also for type checking alone."""
    for node in ast.walk(TREES[name]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in SOURCES)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{name} has a relative import"
            for alias in node.names if node.module in SOURCES else ():
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in SOURCES else node.module


def room(module, package):
    return module.removeprefix(f"{package}.").split(".")[0]


@pytest.mark.parametrize("package", FOLDERS)
def test_a_folder_imports_only_those_before_it(package):
    order = FOLDERS[package]
    found = {p.parent.name for p in SOURCES[package].parent.glob("*/__init__.py")}
    assert found == set(order)
    for name in SOURCES:
        if name.startswith(f"{package}.") and (own := room(name, package)) in order:
            inside = {m for m in imports(name) if f"{m}.".startswith(f"{package}.")} - SHARED
            later = {m for m in inside if room(m, package) not in order[: order.index(own) + 1]}
            assert not later, f"{name} imports {later}"


def test_no_files_import_each_other_in_a_circle():
    graph = {name: set(imports(name)) for name in SOURCES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(SOURCES)


def test_a_family_imports_only_itself_and_base_and_base_no_family():
    for name in SOURCES:
        foreign = {owner(module) for module in imports(name)} - {owner(name), "base"}
        assert not foreign, f"{name} imports {foreign}"


def test_no_module_reads_the_private_names_of_another():
    for name, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
        own |= {n.attr for n in nodes if isinstance(n, ast.Attribute) and is_self(n.value)}
        read = {n.attr for n in nodes if isinstance(n, ast.Attribute) and not is_self(n.value)}
        read |= {a.name for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names}
        private = {attr for attr in read - own if attr[0] == "_" and attr[-1] != "_"}
        assert private <= FOREIGN, f"{name} reads {private}"


FOREIGN = {"_getframe", "_CategoricalBox", "_cache"}  # other libraries' names


def is_self(node):
    return ast.unparse(node) in ("self", "cls", "super()")


def test_twopart_loads_neither_numba_nor_the_extras():
    code = """
import sys, twopart
twopart.TwoPart.from_formula("y ~ price", twopart.simulate_demand(500, seed=0)).fit().elasticities()
heavy = {"numba", "matplotlib", "arviz", "dask", "distributed", "selection", "counts"}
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


@pytest.mark.parametrize("package", FOLDERS)
def test_the_architecture_page_has_the_same_order(package):
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    folders = ", ".join(f"`{folder}`" for folder in FOLDERS[package])
    assert f"| `{package.replace('.', '/')}/` | {folders} |" in page


@pytest.mark.parametrize("page", ["architecture.md", "contributing.md"])
def test_the_contributors_pages_name_files_that_exist(page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    paths = re.findall(r"`([\w/]+/(?:\w+\.py)?)`", text)
    roots = [ROOT, ROOT / "twopart", ROOT / "twopart" / "base"]
    assert paths
    assert [path for path in paths if not any((root / path).exists() for root in roots)] == []


def test_one_name_means_one_class():
    names = [n.name for tree in TREES.values() for n in tree.body if isinstance(n, ast.ClassDef)]
    repeated = {name for name in names if names.count(name) > 1}
    assert repeated == {"Layout"}  # in selection and in counts, and released pickles name both


def test_kernels_use_nothing_of_another_package():
    """Their cache is renewed only when their own package changes."""
    with_kernels = [name for name in SOURCES if "twopart.base.numerics.jit" in imports(name)]
    assert with_kernels
    for name in with_kernels:
        foreign = {module for module in imports(name) if owner(module) != owner(name)}
        assert foreign <= {"twopart.base.numerics.jit", "twopart.base.types"}, name
