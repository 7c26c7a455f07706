"""Posterior results as statsmodels results, and what is derived from them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from selection import Priors
from selection.mcmc import derived
from tests.selection.conftest import build, make_survey
from twopart.base.exceptions import (
    ConvergenceWarning,
    InferenceWarning,
    SpecificationError,
    SpecificationWarning,
)
from twopart.base.results import fit_of

short = pytest.mark.filterwarnings("ignore::twopart.ConvergenceWarning")


@pytest.fixture(scope="module")
def post():
    return build("amount", make_survey(), "np.log(price) + I(age / 10) + male").fit_mcmc(
        500, 50, 3, seed=0
    )


def test_summaries_are_those_of_the_draws(post):
    draws = post.draws
    assert draws.index.names == ["chain", "draw"] and draws.shape == (1500, 9)
    assert_allclose(post.params, draws.mean())
    assert_allclose(post.bse, draws.std())
    assert_allclose(post.cov_params(), draws.cov())
    assert_allclose(post.conf_int(0.1), draws.quantile([0.05, 0.95]).T)
    gap = draws["outcome.male"] - draws["rho"]
    assert post.t_test("outcome.male = rho").tvalue.item() == pytest.approx(gap.mean() / gap.std())
    assert post.wald_test_terms().table.shape[0] == 7
    text = str(post.summary())
    assert all(word in text for word in ("posterior", "R-hat", "ESS bulk", "ESS tail"))
    assert (
        post.converged
        and "WARNING" not in text
        and "R-hat" in str(post.summary2(float_format="%.2f"))
    )


def test_weak_priors_leave_the_likelihood_in_charge(post, market_fit, market_posterior):
    for posterior, ml in ((post, post.model.fit()), (market_posterior, market_fit)):
        assert (abs(posterior.params - ml.params) < 0.35 * ml.bse).all()
        assert_allclose(posterior.bse, ml.bse, rtol=0.15)


@short
def test_default_prior_ignores_units_and_origins(survey):
    moved = survey.assign(age=survey.age * 1e6 + 1e12, amount=survey.amount * 1e-5 + 1)
    priors = Priors(scale=0.03)  # tight, so that any dependence would show
    first, second = (
        build("amount", d, "age").fit_mcmc(300, 0, 1, seed=1, priors=priors)
        for d in (survey, moved)
    )
    assert abs(first.params["selection.contacts"]) < 0.5
    assert_allclose(second.bse["outcome.age"] * 1e11, first.bse["outcome.age"], rtol=0.1)
    gaps = second.params * np.where(second.params.index == "outcome.age", 1e11, 1) - first.params
    assert (gaps / first.bse)[["outcome.age", "selection.contacts", "rho"]].abs().max() < 0.2


@short
@pytest.mark.parametrize("origin", [0, 1e5])
def test_a_set_prior_combines_with_the_likelihood(survey, origin):
    model = build("use", survey.assign(t=survey.age + origin), "male + t + I(t**2)")
    ml = model.fit()
    priors = Priors(coefficients={"outcome.male": (-0.5, ml.bse["outcome.male"])})
    post = model.fit_mcmc(300, 30, 1, seed=0, priors=priors)
    assert post.params["outcome.male"] == pytest.approx(
        (ml.params["outcome.male"] - 0.5) / 2, abs=0.03
    )


def test_short_chains_warn(survey, capsys):
    with pytest.warns(ConvergenceWarning, match="R-hat .* sampler='auto'"):
        post = build("level", survey).fit_mcmc(20, 5, 2, seed=0, sampler="gibbs", progress=True)
    assert not post.converged and "WARNING" in str(post.summary())
    assert "50/50" in capsys.readouterr().err
    assert post.acceptance.columns.tolist() == ["thresholds", "rho"]


@short
def test_a_prior_may_stand_in_for_separated_data(survey):
    model = build("use", survey.assign(never=(survey.use == 0) & (survey.age < 25)), "never")
    with pytest.warns(InferenceWarning, match="prior alone"):
        post = model.fit_mcmc(
            100, 30, 1, seed=0, priors=Priors(coefficients={"outcome.never": (0, 1)})
        )
    assert -4 < post.params["outcome.never"] < -1


def test_refusals(survey, post):
    with pytest.raises(SpecificationError, match="sampling weights: a weighted likelihood"):
        build("use", survey, weights="w").fit_mcmc()
    model = build("use", survey)
    for options, message in [
        ({"sampler": "nuts"}, "unknown"),
        ({"draws": 2.5}, "whole number"),
        ({"price_update": "prior"}, "PriceMixture"),
        ({"priors": Priors(coefficients={"male": (0, 1)})}, "outcome.male"),
        ({"priors": Priors(sigma=(1, 1))}, "no sigma"),
    ]:
        with pytest.raises(SpecificationError, match=message):
            model.fit_mcmc(**options)
    with pytest.raises(SpecificationError, match="standard deviation"):
        Priors(rho=(0, -1))
    for method in (post.bootstrap, post.get_robustcov_results):
        with pytest.raises(SpecificationError, match="posterior"):
            method()


def test_row_predictions_are_those_of_each_draw(post, monkeypatch):
    monkeypatch.setattr(derived, "_CELLS", 100)  # two rows at a time
    new, few = make_survey().head(5).assign(price=[2, 3, np.nan, 5, 6]), post.using_draws(50)
    draws = derived.thinned(post.draws.to_numpy(), 50)
    each = pd.DataFrame([post.model.predict(d, new, "conditional") for d in draws])
    prediction = few.get_prediction(new, "conditional")
    assert_allclose(prediction.params, each.mean())
    assert_allclose(prediction.bse, each.std())
    assert_allclose(prediction.conf_int(0.2), each.quantile([0.1, 0.9]).T)
    assert_allclose(prediction.cov_params(), each.cov())
    average = few.get_prediction(new.dropna(subset="price"), "conditional", average=True)
    assert average.estimate == pytest.approx(each.mean().mean(), abs=0.05)


def test_expansion_agrees_with_exact_evaluation(post):
    quick, exact = (
        p.counterfactual({"male": 1}, access="everyone", covariates="fixed")
        for p in (post, post.using_draws(None))
    )
    assert len(quick.draws) == len(exact.draws) == 1500 and not quick.draws.equals(exact.draws)
    assert (abs(quick.params - exact.params) < 0.04 * exact.bse).all()
    assert_allclose(quick.bse, exact.bse, rtol=0.02)


def test_a_curved_quantity_is_evaluated_exactly(market_posterior):
    rare = fit_of(market_posterior).problem.sample.frame.head(1).assign(age=150)
    few = market_posterior.using_draws(100)
    average, single = few.get_prediction(rare, average=True), few.get_prediction(rare)
    assert len(average.draws) == 100
    assert_allclose(average.conf_int(), single.conf_int())


def test_derived_errors_are_close_to_the_delta_methods(post):
    ml = post.model.fit()
    for ask in (
        lambda r: r.get_margeff(which="joint", by="male"),
        lambda r: r.get_margeff("price", at="mean", method="dyex"),
        lambda r: r.counterfactual({"male": 0}, by="region"),
        lambda r: r.get_prediction(which="selection", average=True),
    ):
        assert_allclose(ask(post).bse, ask(ml).bse, rtol=0.15)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_export_to_arviz(post):
    az = pytest.importorskip("arviz")
    data = post.to_arviz()
    assert dict(data.posterior.sizes) == {"chain": 3, "draw": 500}
    assert float(az.rhat(data)["rho"]) == pytest.approx(post.rhat["rho"])
    assert float(az.ess(data)["sigma"]) == pytest.approx(post.ess_bulk["sigma"])
    data = post.to_arviz(log_likelihood=True, thin=5)
    pointwise = data.log_likelihood["amount"].to_numpy()
    assert_allclose(pointwise[1, 2], post.model.loglikeobs(post.draws.loc[(1, 10)]))
    loo = az.loo(data)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(
        -post.aic / 2, abs=2
    )


def test_plots_and_predictive_draws(post):
    assert len(post.plot_trace().axes) == 9 and len(post.plot_trace("rho").axes[0].lines) == 3
    assert [ax.get_title() for ax in post.plot_posterior(["sigma", "rho"]).axes] == ["sigma", "rho"]
    drawn = post.simulate(seed=0)
    assert stats.ks_2samp(drawn["amount"].dropna(), make_survey().amount.dropna()).pvalue > 0.01


def test_default_sampler_moves_between_two_modes():
    data = make_survey(400, 35, 0.0).assign(amount=lambda d: np.exp(d.amount / 14))
    with pytest.warns(SpecificationWarning):
        post = build("amount", data, "contacts", selection="access ~ contacts").fit_mcmc(
            600, 50, 2, seed=0
        )
    counts = np.histogram(post.draws["rho"], [-0.45, -0.2, 0.15, 0.4, 0.6, 0.85])[0]
    assert post.converged and min(counts[0], counts[4]) > counts[2] > 0
