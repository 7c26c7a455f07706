"""Scenarios by category and by person, and the intervals of shares and offsetting prices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

from selection import Heckman
from tests.selection.conftest import build, make_survey
from twopart.base.exceptions import MissingDataError, SpecificationError


def test_people_add_up_to_the_scenario(market, market_fit):
    scenario = {
        "changes": {"illegal": 0},
        "access": "everyone",
        "prices": market.prices.scaled(1.25),
    }
    people = market_fit.predict_scenario(**scenario)
    assert_allclose(people.sum(axis=1), 1)
    assert_allclose(market_fit.predict_scenario().sum(axis=1), 1)
    heavy = market_fit.legalization(category=2).params["price_increase"]
    assert heavy == pytest.approx(people[2].mean())
    revenue = market_fit.tax_revenue([0, 10, 100], 2.0, population=5, category=2)
    assert revenue.estimate == pytest.approx(1000 * heavy)


def test_elasticities_of_a_category_and_of_quantity_are_finite_differences(market_fit):
    def log_total(factor, units):
        people = market_fit.predict_scenario({"price": lambda d: factor * d.price})
        return np.log((people @ units).sum())

    for units, option in [([0, 0, 1], {"category": 2}), ([0, 10, 100], {"quantity": [0, 10, 100]})]:
        slope = (log_total(1.0001, units) - log_total(0.9999, units)) / 0.0002
        assert market_fit.elasticity("observed", **option).estimate == pytest.approx(
            slope, rel=1e-5
        )


def test_the_two_sides_of_selection_average_to_the_mean(survey, outcome):
    res = build(outcome, survey).fit()
    options = {"category": 2} if outcome == "level" else {}
    share = res.predict(which="selection")
    sides = [res.predict(which=which, **options) for which in ("conditional", "unselected")]
    assert_allclose(share * sides[0] + (1 - share) * sides[1], res.predict(**options), atol=1e-12)
    assert_allclose(res.predict(survey, "mills"), stats.norm.pdf(stats.norm.ppf(share)) / share)


def test_an_offsetting_price_counts_the_error_of_its_target(market, market_fit):
    """A market's few teenagers are most of the error, so the limits are Wilson's."""
    found = market_fit.offsetting_price(where="teen").markets.iloc[0]
    teens = market.data.eval("teen and market == 1")
    count = (market.data.use[teens] > 0).sum()
    limits = proportion_confint(count, teens.sum(), method="wilson")
    prices = [market_fit.offsetting_price(where=teens, target=t).markets for t in limits[::-1]]
    assert_allclose(found[["ci_lower", "ci_upper"]], [p.price.iloc[0] for p in prices], rtol=0.08)
    known = market_fit.offsetting_price(where=teens, target=found.target).markets.iloc[0]
    assert found.se > 2 * known.se
    clustered = market_fit.get_robustcov_results("cluster", groups="market")
    assert clustered.offsetting_price(where="teen").markets.se.iloc[0] > 0.9 * found.se


def test_an_offsetting_price_holds_the_highest_category(market, market_fit):
    found = market_fit.offsetting_price(category=2)
    people = market_fit.predict_scenario({"price": found.people.market_price}, access="everyone")
    assert people[2].mean() == pytest.approx((market.data.use == 2).mean())
    with pytest.raises(SpecificationError, match="highest category"):
        market_fit.offsetting_price(category=1)


@pytest.mark.filterwarnings("ignore::twopart.ExtrapolationWarning")
def test_intervals_for_shares_stay_between_zero_and_one():
    survey = make_survey(200)
    res = build("use", survey).fit()
    rare = res.counterfactual({"price": 200.0}, access="everyone")
    assert rare.params["counterfactual"] < 1.9 * rare.bse["counterfactual"]
    assert rare.conf_int().loc["counterfactual", 0] == 0
    assert rare.conf_int().loc["change", 0] < 0
    assert res.legalization(None, comparison_price=1e-3).conf_int().iloc[-1, 1] == 1
    assert res.get_prediction(survey.assign(price=200.0), average=True).conf_int().iloc[0, 0] == 0


def test_a_selected_row_without_its_outcome_is_dropped_and_listed(survey, outcome):
    row = survey.index[survey.access == 1][3]
    survey.loc[row, outcome] = np.nan
    res = build(outcome, survey).fit()
    assert res.dropped.to_dict() == {row: f"missing {outcome}"}
    assert_allclose(res.params, build(outcome, survey.drop(index=row)).fit().params)
    with pytest.raises(MissingDataError, match=f"'{outcome}' is missing in 1 row"):
        build(outcome, survey, missing="raise")


def test_an_outcome_that_the_formula_leaves_undefined_is_refused(survey):
    with pytest.raises(MissingDataError, match=r"undefined in \d+ rows .* marks as selected"):
        Heckman.from_formula("I(amount.where(amount > 2)) ~ male", survey, "access ~ contacts")
