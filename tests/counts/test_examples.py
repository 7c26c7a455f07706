"""The examples in the docstrings print what they show."""

import doctest

from counts import EntryExitResults, simulate_counts

METHODS = ("flows", "elasticity", "counterfactual", "forecast", "heterogeneity_test")


def test_examples():
    names = {}  # the methods' examples go on from that of the class
    methods = [getattr(EntryExitResults, name) for name in METHODS]
    for owner in (EntryExitResults, *methods, simulate_counts):
        example = doctest.DocTestParser().get_doctest(owner.__doc__, names, owner.__name__, None, 0)
        outcome = doctest.DocTestRunner(verbose=False).run(example, clear_globs=False)
        assert outcome.attempted > 0
        assert outcome.failed == 0
        names = example.globs
