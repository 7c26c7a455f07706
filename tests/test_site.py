"""The examples in the API reference print what they show, and every page can be reached."""

from pathlib import Path

import pytest

from counts import EntryExit
from selection import Heckman, ProbitSelection
from tests.examples import run_example
from twopart import OnePart, Tobit, TwoPart, TwoPartResults

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("model", [TwoPart, Tobit, OnePart, Heckman, ProbitSelection, EntryExit])
def test_example(model):
    run_example(model, {})


@pytest.mark.parametrize(
    "method", ["elasticity", "elasticities", "bias_test", "tax_revenue", "tax_reform"]
)
def test_example_of_a_method(method):
    run_example(getattr(TwoPartResults, method), run_example(TwoPartResults, {}))


def test_every_page_is_in_the_navigation():
    navigation = (ROOT / "mkdocs.yml").read_text(encoding="utf-8")
    pages = [path.relative_to(ROOT / "docs").as_posix() for path in ROOT.glob("docs/**/*.md")]
    assert [page for page in pages if f": {page}\n" not in navigation] == []
