"""Margins, stacks, pools and tables of fits with absorbed effects or instruments."""

from functools import cache

import maketables
import pytest
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

from tests.twopart.panels import state_panel
from twopart import OnePart, SpecificationError, TwoPart, pool, stack

DATA = state_panel(900)


@cache
def fitted(right, cov_type="HC0", **options):
    model = TwoPart.from_formula(f"y ~ {right}", DATA, family="gamma", **options)
    return model.fit(cov_type=cov_type)


@pytest.mark.parametrize("options", [{}, {"instruments": "tax"}])
def test_absorbed_effects_equal_dummies(options):
    def joint(right):
        results = fitted(right, **options)
        margins = results.margins({"price": [2, 3]}, by="year")
        found = stack({"m": margins, "p": results, "plain": fitted("price + x")})
        return found.select(["m", "price"])

    absorbed = joint("price + x | year")
    dummies = joint("price + x + C(year)")
    assert_allclose(absorbed.params, dummies.params, rtol=1e-6)
    assert_allclose(absorbed.cov_params(), dummies.cov_params(), rtol=1e-5, atol=1e-9)
    with pytest.raises(SpecificationError, match="'year' are absorbed"):
        fitted("price + x | year", **options).margins({"year": [0, 1]})


def test_likelihood_ratios_hold_the_effects_fixed():
    full = fitted("price + x | year")
    dummies = fitted("price + x + C(year)")
    assert_allclose([full.llnull, full.prsquared], [dummies.llnull, dummies.prsquared])
    expected = dummies.compare_lr_test(fitted("price + C(year)"))
    assert_allclose(full.compare_lr_test(fitted("price | year")), expected, rtol=1e-5)
    with pytest.raises(SpecificationError, match="effects of year"):
        full.compare_lr_test(fitted("price"))
    with pytest.raises(SpecificationError, match="absorbed effects"):
        _ = full.llr_pvalue
    single = OnePart.from_formula("y ~ x | year", DATA).fit()
    assert_allclose(single.llnull, OnePart.from_formula("y ~ 1", DATA).fit().llf)


def test_an_instrumented_fit_has_no_likelihood_ratio_and_keeps_its_robust_set():
    results = fitted("price + x", instruments="tax")
    for name in ("llnull", "prsquared", "llr", "llr_pvalue"):
        with pytest.raises(SpecificationError, match="instruments"):
            getattr(results, name)
    with pytest.raises(SpecificationError, match="instruments"):
        results.compare_lr_test(fitted("price", instruments="tax"))
    found = results.elasticity()
    assert found.select("total").rename({"total": "own"}).robust_set() == found.robust_set()
    for other in (found.select("extensive"), pool([found, found])):
        with pytest.raises(SpecificationError, match="no set"):
            other.robust_set()
    assert_allclose(pool([results, results]).bse, results.bse)
    with pytest.raises(SpecificationError, match="effects of k"):
        pool([fitted("price | year"), fitted("price | k")])


def test_tables_name_the_effects_and_the_first_stage():
    results = fitted("price + x | year", instruments="tax")
    columns = [fitted("price + x"), results]
    strength = f"{results.first_stage_f:.1f}"
    text = str(summary_col(columns))
    assert "year FE" in text and strength in text and "first.tax" in text
    tex = maketables.ETable(columns).make(type="tex")
    assert "year &" in tex and strength in tex and "first.tax" in tex
    tex = Stargazer(columns).render_latex()
    assert tex.index("intensive.residual") < tex.index("first.tax")
    assert "exp(coef)" not in str(results.summary(keep="first", eform=True))
