"""The README and the manual run as printed."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    path
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if BLOCK.search(path.read_text(encoding="utf-8"))
]
pytestmark = pytest.mark.filterwarnings("ignore::twopart.ExtrapolationWarning")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def assert_shows_numbers(printed):
    assert re.search(r"\d\.\d", printed)
    assert "did not converge" not in printed.lower()


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.relative_to(ROOT).as_posix())
def test_pages(page, capsys):
    namespace = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text(encoding="utf-8")):
        exec(compile(block, str(page), "exec"), namespace)
    assert re.search(r"\d", capsys.readouterr().out)


@pytest.mark.parametrize(
    "script", sorted((ROOT / "docs" / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_examples(script, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert_shows_numbers(capsys.readouterr().out)


def test_the_tour(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["twopart"])
    runpy.run_module("twopart", run_name="__main__")
    printed = capsys.readouterr().out
    assert_shows_numbers(printed)
    for text in ("RAND", "20,190", "Bias test", "SIMULATED", "AGG-LOG elasticity", "Revenue"):
        assert text in printed
