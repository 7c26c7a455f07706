"""Predictions and their errors, against plain formulas, simulation and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.tools.numdiff import approx_fprime

from selection.predict.responses import Response
from tests.selection.conftest import build

KINDS = ["mean", "selection", "conditional", "joint", "linear"]


def delta_errors(res, function):
    jacobian = np.atleast_2d(approx_fprime(res.params.to_numpy(), function, 1e-6, centered=True))
    return np.sqrt(np.diag(jacobian @ res.cov_params().to_numpy() @ jacobian.T))


@pytest.mark.parametrize("kind", ["mean", "conditional", "joint", "own"])
@pytest.mark.parametrize("payoffs", [None, (0, 1), (1, 0, 0), (2, 5, 5, 9)])
@pytest.mark.parametrize("exact", [True, False])
def test_slopes_of_every_response(kind, payoffs, exact):
    rng = np.random.default_rng(0)
    scalars = [1.3] if payoffs is None else [0.5, 1.1][: len(payoffs) - 2]
    etas = [
        *rng.normal(size=(2 + (kind != "mean"), 12)),
        *(np.full(12, s) for s in [*scalars, -0.6]),
    ]
    etas[0][:2] = 7, -7
    extras = {"mass": rng.dirichlet([1, 1], 12)} | (
        {"side": np.tile([-1.0, 1, 0], 4)} if kind == "own" else {}
    )
    response = Response(kind, payoffs, 2, exact)
    for j, slope in enumerate(response(etas, **extras)[1]):
        up, down = (
            response([*etas[:j], etas[j] + h, *etas[j + 1 :]], **extras)[0] for h in (1e-5, -1e-5)
        )
        assert_allclose(slope, (up - down) / 2e-5, atol=1e-6)


def test_predictions_against_integration_over_the_selection_error(survey, outcome):
    res = build(outcome, survey).fit()
    p, row = res.params, survey.iloc[[3]]
    u, v = (
        res.model.exog_selection[3] @ p.filter(like="selection."),
        res.predict(row, "linear").item(),
    )
    assert v == pytest.approx(res.model.exog[3] @ p.filter(like="outcome."))

    def given(eta):
        if outcome == "amount":
            return v + p["rho"] * p["sigma"] * eta
        cuts = [-np.inf, 0, *p.filter(like="cut."), np.inf]
        shares = np.diff(stats.norm.cdf(cuts, v + p["rho"] * eta, np.sqrt(1 - p["rho"] ** 2)))
        return shares if outcome == "level" else shares[1]

    everyone, joint = (
        integrate.quad_vec(lambda eta: given(eta) * stats.norm.pdf(eta), start, 9)[0]
        for start in (-9, -u)
    )
    share = stats.norm.cdf(u)
    for which, value in zip(KINDS, (everyone, share, joint / share, joint, v), strict=True):
        assert_allclose(np.squeeze(res.predict(row, which).to_numpy()), value, rtol=1e-7)
        assert_allclose(res.predict(which=which).iloc[[3]], res.predict(row, which))


@pytest.mark.parametrize("which", KINDS)
def test_prediction_errors(survey, outcome, which):
    res, new = build(outcome, survey).fit(), survey.head(4)
    category = 2 if outcome == "level" and which not in ("selection", "linear") else None

    def predict(params):
        values = res.model.predict(params, new, which)
        return (values if category is None else values[category]).to_numpy()

    prediction = res.get_prediction(new, which, category=category)
    assert_allclose(prediction.params, res.predict(new, which, category=category))
    assert_allclose(prediction.bse, delta_errors(res, predict), rtol=1e-6)


@pytest.mark.parametrize("which", ["mean", "conditional", "joint"])
def test_marginal_effects_through_both_equations(survey, outcome, which):
    res = build(outcome, survey, "np.log(price) * male + age").fit()

    def mean(params, **changes):
        values = res.model.predict(params, survey.assign(**changes), which)
        return (values.iloc[:, 1:].sum(axis=1) if outcome == "level" else values).mean()

    def effects(params):
        by_age = mean(params, age=survey.age + 0.01) - mean(params, age=survey.age - 0.01)
        return np.array([by_age / 0.02, mean(params, male=1) - mean(params, male=0)])

    found = res.get_margeff(["age", "male"], which=which)
    assert_allclose(found.params, effects(res.params), rtol=1e-6)
    if which == "conditional":
        assert_allclose(found.bse, delta_errors(res, effects), rtol=1e-4)


def test_two_step_predictions_use_lambda(survey):
    res = build("amount", survey).fit(method="twostep")
    u = res.model.exog_selection @ res.params.filter(like="selection.")
    expected = res.predict() + res.params["lambda"] * stats.norm.pdf(u) / stats.norm.cdf(u)
    assert_allclose(res.predict(which="conditional"), expected)
    assert (survey.amount - expected).mean() == pytest.approx(0, abs=1e-10)
    assert -2 < res.model.loglike(res.params) - res.model.fit().llf < 0
    assert res.test_rho().pvalue == pytest.approx(res.pvalues["lambda"])


def test_rows_keep_their_labels_and_gaps(survey):
    data = survey.set_axis([f"r{j % 50}" for j in range(len(survey))])
    res = build("level", data).fit()
    assert (
        res.resid.index.equals(data.index)
        and res.resid.isna().tolist() == (data.access == 0).tolist()
    )
    new = data.head(3).assign(price=[2.0, np.nan, 3.0])[["price", "male", "age", "region"]]
    table = res.predict(new)
    assert table.columns.tolist() == [0, 1, 2, 3] and table.index.equals(new.index)
    assert_allclose(table.sum(axis=1, skipna=False), [1, np.nan, 1])
    with pytest.raises(ValueError, match="no category 7"):
        res.predict(category=7)


def test_simulated_data_give_the_parameters_back(survey, outcome):
    res, many = build(outcome, survey).fit(), pd.concat([survey] * 20, ignore_index=True)
    drawn = res.simulate(many, seed=1)
    assert drawn[outcome].isna().equals((drawn.access == 0).rename(outcome))
    again = build(outcome, many.assign(**drawn)).fit()
    assert (abs(again.params - res.params) < 3.5 * again.bse).all()
    pd.testing.assert_frame_equal(res.simulate(seed=3), res.simulate(survey, seed=3))
