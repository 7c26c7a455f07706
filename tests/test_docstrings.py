"""The examples that head the pages of the API reference print what they show."""

import doctest

import pytest

from counts import EntryExit
from selection import Heckman, ProbitSelection
from twopart import OnePart, Tobit, TwoPart


@pytest.mark.parametrize("model", [TwoPart, Tobit, OnePart, Heckman, ProbitSelection, EntryExit])
def test_example(model):
    example = doctest.DocTestParser().get_doctest(model.__doc__, {}, model.__name__, None, None)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0
