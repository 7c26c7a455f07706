"""The README and the manual run as printed, and show what they give."""

import re
import runpy

import matplotlib.pyplot as plt
import pytest

from tests import manual

ROOT = manual.ROOT
pytestmark = pytest.mark.filterwarnings("ignore::twopart.ExtrapolationWarning")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def assert_shows_numbers(printed):
    assert re.search(r"\d\.\d", printed)
    assert "did not converge" not in printed.lower()


@pytest.mark.parametrize("page", manual.pages(), ids=lambda path: path.relative_to(ROOT).as_posix())
def test_pages(page):
    outputs = manual.run(page)
    printed = "\n".join(output.printed for output in outputs)
    assert re.search(r"\d", printed)
    assert "did not converge" not in printed.lower()
    assert not manual.stale(page, outputs), f"Run: python -m tests.manual {page.relative_to(ROOT)}"


@pytest.mark.parametrize(
    ("old", "new", "draws", "same"),
    [
        ("price  -0.123\n=====", "price -0.124\n===", False, True),
        ("0.000 1.50e+06", "-0.000 1,501,000", False, True),
        ("price -0.123", "price -0.126", False, False),
        ("price -0.123", "price 0.123", False, False),
        ("price -0.123", "income -0.123", False, False),
        ("price -0.123", "price nan", False, False),
        ("807 rows", "806 rows", False, False),
        ("0.5", "0.5 0.5", False, False),
        ("rho 0.41 ess 900", "rho 0.44 ess 1,020", True, True),
        ("rho 0.41", "rho 0.82", True, False),
    ],
)
def test_only_layout_and_last_digits_may_differ(old, new, draws, same):
    assert (manual.difference(old, new, draws) is None) == same


@pytest.mark.parametrize(
    ("old", "new"),
    [("1 / 8", "1 / 7"), ("[2, 3]", "[2, 4]"), ("plt.plot", "len"), ("print", "str")],
)
def test_an_edited_page_is_stale_until_it_is_written(old, new, tmp_path, monkeypatch):
    monkeypatch.setattr(manual, "ROOT", tmp_path)
    monkeypatch.setattr(manual, "PICTURES", tmp_path / "pictures")
    page = tmp_path / "page.md"
    code = "import matplotlib.pyplot as plt\nprint(1 / 8)\nplt.plot([2, 3])"
    page.write_text(f"```python\n{code}\n```\n\nProse.\n")
    manual.write(page, manual.run(page))
    assert "```text\n0.125\n```\n\n![Plot](pictures/page-1.png)\n\nProse." in page.read_text()
    page.write_text(page.read_text().replace(old, new))
    assert manual.stale(page, manual.run(page))
    manual.write(page, manual.run(page))
    assert not manual.stale(page, manual.run(page))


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
