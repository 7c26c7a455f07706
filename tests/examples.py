"""Running the examples in the docstrings."""

import doctest


def run_example(subject, names):
    """Check the example of `subject`, given some `names`, and return the names that it leaves."""
    example = doctest.DocTestParser().get_doctest(subject.__doc__, names, subject.__name__, None, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(example, clear_globs=False)
    assert outcome.attempted > 0
    assert outcome.failed == 0
    return example.globs
