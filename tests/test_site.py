"""The examples in the API reference print what they show, and every page can be reached."""

import doctest
from pathlib import Path

import pytest

from counts import EntryExit
from selection import Heckman, ProbitSelection
from twopart import OnePart, Tobit, TwoPart

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("model", [TwoPart, Tobit, OnePart, Heckman, ProbitSelection, EntryExit])
def test_example(model):
    example = doctest.DocTestParser().get_doctest(model.__doc__, {}, model.__name__, None, None)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0


def test_every_page_is_in_the_navigation():
    navigation = (ROOT / "mkdocs.yml").read_text(encoding="utf-8")
    pages = [path.relative_to(ROOT / "docs").as_posix() for path in ROOT.glob("docs/**/*.md")]
    assert [page for page in pages if f": {page}\n" not in navigation] == []
