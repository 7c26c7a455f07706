"""The examples in the API reference run, and print what they show."""

import doctest
import inspect

import pytest

from selection import (
    OrderedProbitSelection,
    PriceMixture,
    Priors,
    ProbitSelection,
    SelectionResults,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*The chains have not converged")
METHODS = [
    method
    for owner in (ProbitSelection, SelectionResults)
    for _, method in inspect.getmembers(owner, inspect.isfunction)
    if method.__module__.startswith("selection.") and ">>>" in (method.__doc__ or "")
]


def run(subject, names):
    """The names that the example of `subject` leaves."""
    example = doctest.DocTestParser().get_doctest(subject.__doc__, names, subject.__name__, None, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(example, clear_globs=False)
    assert outcome.attempted > 0 and outcome.failed == 0
    return example.globs


@pytest.fixture(scope="module")
def names():
    return run(SelectionResults, {})


@pytest.mark.parametrize(
    "subject", [OrderedProbitSelection, PriceMixture, Priors, *METHODS], ids=lambda s: s.__name__
)
def test_example(subject, names):
    run(subject, names)
