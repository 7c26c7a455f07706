"""The examples in the docstrings print what they show."""

from counts import EntryExitResults, simulate_counts
from tests.examples import run_example

METHODS = ("flows", "elasticity", "counterfactual", "forecast", "heterogeneity_test")


def test_examples():
    names = {}  # the methods' examples go on from that of the class
    methods = [getattr(EntryExitResults, name) for name in METHODS]
    for owner in (EntryExitResults, *methods, simulate_counts):
        names = run_example(owner, names)
