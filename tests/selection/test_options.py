"""Options that all results share, limits on counts, and effects that hold a twin fixed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from selection import simulate_market
from tests.selection.conftest import build
from twopart.base.exceptions import SpecificationError, SpecificationWarning


def test_split_is_the_effect_through_each_equation(survey, outcome):
    shared = build(outcome, survey, "age + male", selection="access ~ age + male + contacts").fit()
    copies = survey.assign(years=survey.age)
    apart = build(outcome, copies, "age + male", selection="access ~ years + male + contacts").fit()
    for which in ("joint", "conditional"):
        split = shared.get_margeff(["age", "male"], which=which, split=True)
        for name in ("age", "male"):
            parts = split.params[[f"{name}.extensive", f"{name}.intensive"]]
            assert parts.sum() == pytest.approx(split.params[name])
        for part, column in (("extensive", "years"), ("intensive", "age")):
            moved = [copies.assign(**{column: copies[column] + h}) for h in (1e-4, -1e-4)]
            up, down = (apart.get_prediction(d, which, average=True).params.iloc[0] for d in moved)
            assert split.params[f"age.{part}"] == pytest.approx((up - down) / 2e-4, rel=1e-5)
    with pytest.raises(SpecificationError, match="which='joint'"):
        shared.get_margeff(split=True)


@pytest.mark.parametrize("which", ["mean", "selection", "conditional", "joint", "linear"])
def test_counterfactual_of_each_prediction(survey, which):
    model = build("amount", survey)
    for res in (model.fit(), model.fit(method="twostep")):
        means = [res.predict(data, which).mean() for data in (survey, survey.assign(age=30))]
        found = res.counterfactual({"age": 30}, which=which).params
        assert_allclose(found[["baseline", "counterfactual"]], means)
    with pytest.raises(SpecificationError, match="Give one"):
        res.counterfactual({"age": 30}, which=which, access="everyone")


def test_split_and_which_in_a_posterior_with_unobserved_prices(market_fit, market_posterior):
    for question in (
        lambda r: r.get_margeff(["age", "price"], which="joint", split=True),
        lambda r: r.counterfactual({"price": lambda d: 1.2 * d.price}, which="conditional"),
    ):
        fitted = question(market_fit)
        assert (abs(question(market_posterior).params - fitted.params) <= 0.5 * fitted.bse).all()


def test_the_test_of_rho_is_named(survey):
    res = build("use", survey).fit()
    assert "Likelihood-ratio" in str(res.test_rho())
    assert "Wald" not in repr(res.test_rho())
    assert res.test_rho().pvalue == pytest.approx(stats.chi2.sf(res.test_rho().statistic, 1))
    assert "Wald" in str(res.test_rho("wald"))


def test_absurd_counts_state_the_limit(market_fit, market_posterior):
    for name in ("draws", "burn", "chains"):
        with pytest.raises(SpecificationError, match=f"{name}=.*limit is"):
            market_fit.model.fit_mcmc(**{name: 10**9})
    for name in ("nobs", "markets", "categories", "controls"):
        with pytest.raises(SpecificationError, match=f"{name}=.*limit is"):
            simulate_market(**{name: 10**13})
    with pytest.raises(SpecificationError, match="limit is 500"):
        market_posterior.to_arviz(thin=501)
    with pytest.raises(SpecificationError, match="limit is 10,000"):
        market_fit.profile_rho(np.zeros(10**5))


def test_legends_keep_their_labels(survey):
    labels = ["$1-$2", "_other"]
    res = build("use", survey.assign(band=np.take(labels, survey.male))).fit()
    legend = res.legalization(None, by="band").plot().get_legend()
    assert [text.get_text() for text in legend.get_texts()] == [r"\$1-\$2", "_other"]


@pytest.mark.parametrize(
    "question",
    [
        lambda r: r.elasticity(),
        lambda r: r.legalization(None),
        lambda r: r.tax_revenue([0, 1], 1.0, population=100, illegal=None),
        lambda r: r.offsetting_price(),
        lambda r: r.counterfactual({"price": 4.0}),
        lambda r: r.counterfactual({"price": 4.0}, access="predicted"),
        lambda r: r.get_margeff("price"),
    ],
)
def test_a_hand_made_interaction_is_pointed_out(survey, question):
    data = survey.assign(both=survey.price * survey.male)
    with pytest.warns(SpecificationWarning, match="'both' is made from"):
        answer = question(build("use", data, "price + male + both").fit())
    assert "'both' is made from" in " ".join(answer.notes)
