"""Predictive margins in every family, against predictions for edited frames."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.families.models import RESULTS, clean, fit, standard
from twopart import DataError, SpecificationError

DATA = clean()
GRID = {"region": ["west", "east"], "income": [1.5, 3]}


@pytest.mark.parametrize("name", RESULTS)
def test_each_point_is_the_mean_prediction_for_an_edited_frame(name):
    results = standard(name)
    found = results.margins(GRID, covariates="fixed")
    assert list(found.params.index[:2]) == [f"mean[region=west, income={v}]" for v in (1.5, 3)]
    close = 0.03 if name == "posterior" else 1e-9
    for j, (region, income) in enumerate(itertools.product(*GRID.values())):
        rows = results.get_prediction(DATA.assign(region=region, income=income))
        known = rows.params.notna()
        assert_allclose(found.params.iloc[j], rows.params.mean(), rtol=close)
        if j == 0:
            variance = rows.cov_params().loc[known, known].to_numpy().mean()
            assert_allclose(found.se, np.sqrt(variance), rtol=close)
    average = results.get_prediction(average=True)
    plain = results.margins()
    assert_allclose([plain.estimate, plain.se], [average.estimate, average.se], rtol=close)
    total = results.margins(GRID, total=True, covariates="fixed")
    assert_allclose([total.params, total.bse], results.nobs * np.array([found.params, found.bse]))


@pytest.mark.parametrize("name", RESULTS)
def test_differences_of_margins_are_the_discrete_effects(name):
    results = standard(name)
    effect = results.get_margeff("flag", by="region", covariates="sampled")
    levels = results.margins({"flag": [0, 1]}, by="region")
    change = results.margins({"flag": [0, 1]}, by="region", versus={"flag": 0})
    test = levels.t_test("mean[flag=1][east] = mean[flag=0][east]")
    close = 0.03 if name == "posterior" else 1e-8
    assert_allclose([test.effect[0], test.sd[0]], [effect.estimate, effect.se], rtol=close)
    assert_allclose(change.bse.iloc[1::2], effect.bse, rtol=close)
    assert (change.params.iloc[::2] == 0).all() and (change.bse.iloc[::2] == 0).all()
    assert_allclose(
        change.select("east").wald_test().pvalue, effect.wald_test([1, 0, 0]).pvalue, atol=close
    )


def test_weights_functions_and_categories():
    results = fit("TwoPart", DATA, weights="w")
    found = results.margins({"income": lambda d: d.income * 1.1, "flag": 1}, which="prob")
    edited = DATA.assign(income=DATA.income * 1.1, flag=1)
    assert_allclose(found.estimate, np.average(results.predict(edited, "prob"), weights=DATA.w))
    ordered = standard("OrderedProbitSelection")
    shares = [ordered.margins({"kids": 2}, category=c).estimate for c in range(3)]
    assert_allclose(shares, ordered.predict(DATA.assign(kids=2)).mean())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"at": {"far": [1]}}, SpecificationError, "does not use the column 'far'"),
        ({"at": {"region": ["south"]}}, DataError, "south"),
        ({"at": {"income": [1, "a", 2]}}, DataError, "income"),
        ({"at": {"income": [1, np.nan]}}, DataError, "missing"),
        ({"at": {"income": [1, 1]}}, SpecificationError, "distinct values"),
        ({"at": {"income": []}}, SpecificationError, "distinct values"),
        ({"at": ["income"]}, SpecificationError, "must map columns"),
        ({"at": {"income": [1]}, "versus": {"flag": 0}}, SpecificationError, "'flag' is not"),
    ],
)
def test_bad_grids_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        standard("TwoPart").margins(**options)
