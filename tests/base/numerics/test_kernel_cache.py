"""The cache of compiled code, on a tiny package whose kernel draws on two other files."""

import errno
import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core import caching, config

import twopart

HEAD = "from twopart.base.numerics.jit import kernel\n"
FILES = {
    "__init__.py": "",
    "constants.py": "RATE = 2\n",
    "inner/__init__.py": "",
    "inner/helper.py": HEAD
    + "from ..constants import RATE\n@kernel(inline='always')\ndef scale(x): return RATE * x\n",
    "top.py": HEAD + "from tiny.inner import helper\n@kernel\ndef f(x): return helper.scale(x)\n",
}


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "tiny"]:
        del sys.modules[name]
    importlib.invalidate_caches()


def run(x=10, module="tiny.top"):
    """The kernel's value after a fresh import, and whether it came from the cache."""
    forget()
    f = importlib.import_module(module).f
    return f(x), bool(f.stats.cache_hits)


@pytest.fixture
def package(tmp_path, monkeypatch):
    for name, source in FILES.items():
        (tmp_path / "tiny" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "tiny" / name).write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(config, "CACHE_DIR", "")
    yield tmp_path / "tiny"
    forget()


def test_a_new_process_runs_the_upgraded_code(package):
    assert run() == (20, False)
    script = (
        "import importlib, pathlib, sys, tiny.top as top\n"
        "print(top.f(10), len(top.f.stats.cache_hits))\n"
        "pathlib.Path('tiny/constants.py').write_text('RATE = 3')\n"
        "for name in ('constants', 'inner.helper', 'top'):\n"
        "    importlib.reload(sys.modules['tiny.' + name])\n"
        "print(top.f(10), len(top.f.stats.cache_hits))\n"
    )
    env = {**os.environ, "PYTHONPATH": str(Path(twopart.__file__).parents[1])}
    command = [sys.executable, "-B", "-c", script]
    printed = subprocess.check_output(command, cwd=package.parent, env=env, text=True)
    assert printed.split() == ["20", "1", "30", "0"]
    assert run() == (30, True)


def test_edits_recompile_and_old_entries_go(package):
    run()
    assert run() == (20, True)
    (package / "inner/helper.py").write_text(FILES["inner/helper.py"].replace("* x", "+ x"))
    assert run() == (12, False)
    (package / "top.py").write_text("\n" + FILES["top.py"])
    assert run() == (12, False)
    assert len(list(package.rglob("*.nb?"))) == 2
    (package / "top.py").rename(package / "inner/top.py")
    assert run(module="tiny.inner.top") == (12, False)
    assert [path.parent.parent.name for path in package.rglob("*.nb?")] == ["inner"] * 2


def test_an_upgrade_under_a_running_process_does_not_poison_the_cache(package):
    old = importlib.import_module("tiny.top").f
    (package / "constants.py").write_text("RATE = 3")
    assert old(10) == 20
    assert run() == (30, False)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_file_costs_one_recompile(package, pattern):
    run()
    (path,) = package.rglob(pattern)
    sound = path.read_bytes()
    half = len(sound) // 2
    for damaged in (b"", sound[:half], sound[:half] + bytes(64) + sound[half + 64 :]):
        path.write_bytes(damaged)
        assert run() == (20, False)
        assert run() == (20, True)


def test_a_full_disk_leaves_no_entry_that_points_at_other_code(package, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run()
    next(package.rglob("*.nbi")).unlink()
    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "_save_data", full)
        assert run(0.25) == (0.5, False)
    assert run(0.25) == (0.5, False)


def test_a_folder_that_becomes_unwritable_costs_a_recompile(package):
    f = importlib.import_module("tiny.top").f
    (package / "__pycache__").rmdir()
    (package / "__pycache__").write_text("")
    assert f(10) == 20
