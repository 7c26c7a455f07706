"""The examples in the API reference run, and print what they show."""

import inspect

import pytest

from selection import (
    OrderedProbitSelection,
    PriceMixture,
    Priors,
    ProbitSelection,
    SelectionResults,
)
from tests.examples import run_example

pytestmark = pytest.mark.filterwarnings("ignore:.*The chains have not converged")
METHODS = [
    method
    for owner in (ProbitSelection, SelectionResults)
    for _, method in inspect.getmembers(owner, inspect.isfunction)
    if method.__module__.startswith("selection.") and ">>>" in (method.__doc__ or "")
]


@pytest.fixture(scope="module")
def names():
    return run_example(SelectionResults, {})


@pytest.mark.parametrize(
    "subject", [OrderedProbitSelection, PriceMixture, Priors, *METHODS], ids=lambda s: s.__name__
)
def test_example(subject, names):
    run_example(subject, names)
