"""Transforms under frequency weights equal patsy's on the repeated rows, which are not built."""

import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from twopart import DataError, SpecificationError, TwoPart, simulate_demand
from twopart.base.design.design import Design
from twopart.base.formulas.formula import parse_formula
from twopart.base.formulas.frequencies import repeated_quantiles

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.gamma(2, size=60), "z": RNG.random(60), "k": RNG.poisson(9, 60)})
FREQUENCIES = RNG.integers(1, 4, 60) + 9.0 * (DATA.x > 2).to_numpy()


class MedianCenter:
    def memorize_chunk(self, x):
        self.median = np.median(x)

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x - self.median


ENV = patsy.EvalEnvironment([{"np": np, "less_median": patsy.stateful_transform(MedianCenter)}])
WEIGHTED = [
    "center(x)",
    "center(k)",
    "standardize(x, ddof=1)",
    "scale(np.column_stack([x, z]))",
    "bs(x, df=6)",
    "bs(x, 5, None, 2, True)",
    "bs(k, df=3, degree=0)",
    "bs(x, df=3)",
    "bs(x, knots=[1, 2], lower_bound=0)",
    "cr(x, df=4)",
    "cr(x, df=4, constraints='center')",
    "cc(x, df=4, constraints='center')",
    "te(cr(x, df=3), bs(z, df=4), constraints='center')",
    "center(bs(center(x), df=5))",
]
REPEATED = ["bs(x, knots=[x.median()])", "bs(x, None, [np.mean(Q('x'))])", "less_median(x)"]


def matrix(term, frequencies):
    formula = parse_formula(term, DATA.copy(), ENV, outcome=False)
    return Design.learn(formula, DATA, frequencies)[1].dense()


@pytest.mark.parametrize("term", WEIGHTED + REPEATED)
def test_the_columns_are_patsys_on_the_repeated_rows(term):
    rows = np.repeat(np.arange(len(DATA)), FREQUENCIES.astype(int))
    expected = patsy.dmatrix(term, DATA.iloc[rows].reset_index(drop=True), eval_env=ENV)
    assert_allclose(matrix(term, FREQUENCIES)[rows], expected, rtol=1e-12, atol=1e-13)


def test_quantiles_are_numpys_of_the_repeated_values():
    probabilities = np.linspace(0, 1, 41)
    for x in (DATA.x.to_numpy(), DATA.k.to_numpy()):
        expected = np.quantile(np.repeat(x, FREQUENCIES.astype(int)), probabilities)
        assert_allclose(repeated_quantiles(x, FREQUENCIES, probabilities), expected, rtol=1e-14)


def test_a_table_of_population_counts_needs_the_memory_of_its_own_rows():
    frame = simulate_demand(600, seed=0).assign(people=50_000)
    formula = "y ~ standardize(price) + bs(center(x), df=4)"
    tracemalloc.start()
    try:
        TwoPart.from_formula(formula, frame, family="gamma", freq_weights="people")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2e7  # one column of the repeated rows has 2.4e8 bytes


@pytest.mark.parametrize("term", REPEATED)
def test_a_term_that_needs_more_repeated_rows_than_fit_is_refused(term):
    with pytest.raises(DataError, match="rows that freq_weights stand for"):
        matrix(term, FREQUENCIES * 1e11)


def test_invalid_options_are_reported_as_without_frequencies():
    with pytest.raises(SpecificationError, match="df=2 is too small"):
        matrix("bs(x, df=2)", FREQUENCIES)
    with pytest.raises(SpecificationError, match="the limit is 500"):
        matrix("bs(x, df=10**9)", FREQUENCIES)
