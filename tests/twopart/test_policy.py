"""Marginal effects, counterfactuals, predictions and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.numdiff import approx_fprime

from tests.twopart.data import survey
from twopart import InferenceWarning, SpecificationWarning, TwoPart

DATA = survey()
FORMULA = "y ~ np.log(price) * female + cr(age, df=3, constraints='center') + region * I(price**2)"
RESULTS = TwoPart.from_formula(FORMULA, DATA, family="gamma", weights="w").fit()


def average(values, rows=slice(None)):
    return np.average(values[rows], weights=DATA.w[rows])


@pytest.mark.parametrize("which", ["mean", "prob", "conditional"])
@pytest.mark.parametrize("method", ["dydx", "eyex", "dyex", "eydx"])
def test_effects_and_errors_equal_differences_of_predictions(which, method):
    def effects(params):
        def at(**changes):
            predicted = RESULTS.model.predict(params, DATA.assign(**changes), which)
            return np.log(predicted) if method.startswith("ey") else predicted

        def slope(name):
            x = DATA[name]
            scale = x if method.endswith("ex") else 1
            return (at(**{name: x + 1e-4}) - at(**{name: x - 1e-4})) / 2e-4 * scale

        rows = [slope("price"), slope("age"), at(female=1) - at(female=0)]
        return np.array([average(r) for r in [*rows, at(region="west") - at(region="north")]])

    names = ["price", "age", "female", "region[T.west]"]
    ours, params = RESULTS.get_margeff(method=method, which=which), RESULTS.params.to_numpy()
    assert_allclose(ours.params[names], effects(params), rtol=1e-6)
    if which == "mean" and method in ("dydx", "eyex"):
        jacobian = approx_fprime(params, effects, 1e-5, centered=True)
        cov = jacobian @ RESULTS.cov_params().to_numpy() @ jacobian.T
        assert_allclose(ours.bse[names], np.sqrt(np.diag(cov)), rtol=1e-5)


@pytest.mark.parametrize("at", ["overall", "mean"])
@pytest.mark.parametrize("method", ["dydx", "eydx"])
def test_probability_effects_equal_statsmodels(at, method):
    right = "price + age + female"
    peer = smf.probit(f"I(1.0 * (y > 0)) ~ {right}", DATA).fit(disp=0)
    expected = peer.get_margeff(at=at, method=method, dummy=True)
    results = TwoPart.from_formula(f"y ~ {right}", DATA, link="probit").fit(cov_type="nonrobust")
    ours = results.get_margeff(at=at, method=method, which="prob")
    assert_allclose(ours.params, expected.margeff, rtol=1e-6)
    assert_allclose(ours.bse[:2], expected.margeff_se[:2], rtol=1e-5)


def test_effects_at_values_and_by_group():
    def slope(frame):
        up, down = (RESULTS.predict(frame.assign(price=frame.price + h)) for h in (1e-5, -1e-5))
        return (up - down) / 2e-5

    at = RESULTS.get_margeff("price", atexog={"age": [30, 60], "region": "west"}, by="female")
    expected = average(slope(DATA.assign(age=60, region="west")), DATA.female == 1)
    assert_allclose(at.params["price[age=60][1]"], expected, rtol=1e-6)
    point = {"female": 1, "region": "south"}
    means = pd.DataFrame([{"price": average(DATA.price), "age": average(DATA.age), **point}])
    assert_allclose(
        RESULTS.get_margeff("price", at="mean", atexog=point).estimate, slope(means), rtol=1e-6
    )
    plain = TwoPart.from_formula("y ~ price + age", DATA).fit()
    medians = DATA[DATA.female == 1][["price", "age"]].median().to_dict()
    assert_allclose(
        plain.get_margeff("age", at="median", by="female").params["age[1]"],
        plain.get_margeff("age", atexog=medians).estimate,
    )


def test_the_split_by_margin_adds_up():
    split = RESULTS.get_margeff(["age", "female"], split=True).params
    for name in ("age", "female"):
        assert_allclose(split[f"{name}.extensive"] + split[f"{name}.intensive"], split[name])
    up, down = (RESULTS.predict(DATA.assign(age=DATA.age + h), "prob") for h in (1e-4, -1e-4))
    through_prob = (up - down) / 2e-4 * RESULTS.predict(which="conditional")
    assert_allclose(split["age.extensive"], average(through_prob), rtol=1e-6)


def test_steps_never_give_a_silent_zero():
    results = TwoPart.from_formula("y ~ price + I(age > 40)", DATA).fit()
    with pytest.raises(ValueError, match="'age' enters the model only through steps"):
        results.get_margeff("age")
    with pytest.warns(SpecificationWarning, match="'age'"):
        assert list(results.get_margeff().params.index) == ["price"]
    numeric = TwoPart.from_formula("y ~ price + np.where(year >= 5, 1, 0)", DATA).fit()
    with pytest.raises(ValueError, match="'year' enters the model only through steps"):
        numeric.get_margeff("year")


def test_the_base_level_follows_the_coding():
    results = TwoPart.from_formula("y ~ C(region, Treatment('west')) + C(female)", DATA).fit()
    assert list(results.get_margeff().params.index) == [
        "region[T.north]",
        "region[T.south]",
        "female",
    ]


def test_counterfactuals_equal_predictions_on_the_changed_frame():
    before, old = DATA.copy(), DATA.age > 50
    changed = DATA.assign(price=np.where(old, 1.1 * DATA.price, DATA.price))
    a, b = RESULTS.predict(), RESULTS.predict(changed)
    for change in (lambda d: 1.1 * d.price, 1.1 * DATA.price[::-1], 1.1 * DATA.price.to_numpy()):
        for where in ("age > 50", old, lambda d: d.age > 50):
            answer = RESULTS.counterfactual({"price": change}, where=where)
            expected = [average(b - a), 100 * average(b - a) / average(a), average(a), average(b)]
            assert_allclose(answer.params, expected)
    assert list(answer.params.index) == ["change", "percent_change", "baseline", "counterfactual"]
    grouped = RESULTS.counterfactual({"region": "south"}, by=["female", old], where=old)
    south = RESULTS.predict(DATA.assign(region="south"))
    assert_allclose(grouped.params["change[1, True]"], average(south - a, old & (DATA.female == 1)))
    assert grouped.params["change[1, False]"] == 0

    def meddling(frame):
        frame["price"] *= 2
        frame.iloc[0, 1] = -1.0
        return frame.age

    RESULTS.counterfactual({"age": meddling})
    pd.testing.assert_frame_equal(DATA, before)
    assert_allclose(RESULTS.counterfactual({"price": lambda d: d.price}).estimate, 0, atol=1e-12)


def test_prediction_intervals_equal_statsmodels_and_stay_in_range():
    results = TwoPart.from_formula("y ~ price + age", DATA).fit()
    new = pd.DataFrame({"price": [1.0, 12.0], "age": 40}, index=["a", "b"])
    peer = smf.logit("I(1.0 * (y > 0)) ~ price + age", DATA).fit(disp=0, cov_type="HC0")
    ours, expected = results.get_prediction(new, "prob"), peer.get_prediction(new)
    assert_allclose(ours.bse, expected.se, rtol=1e-6)
    assert_allclose(ours.conf_int(), expected.conf_int(), rtol=1e-6)
    mean = results.get_prediction(new)
    assert (mean.conf_int().loc["b"] > 0).all()
    assert_allclose(
        results.get_prediction(new, average=True).se ** 2, mean.cov_params().to_numpy().mean()
    )


def test_conventional_errors_count_the_smearing_factor():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": (rng.random(50_000) < 0.9) * rng.lognormal(0, 1.2, 50_000)})
    model = TwoPart.from_formula("y ~ 1", data, family="lognormal")
    for cov_type in ("nonrobust", "opg", "HC0"):  # with no regressors this is the sample mean
        results = model.fit(cov_type=cov_type)
        for answer in (results.get_prediction(average=True), results.get_prediction(data[:1])):
            assert_allclose([answer.estimate, answer.se], [data.y.mean(), data.y.sem()], rtol=0.01)


def test_a_replicate_equals_a_fit_on_the_resampled_rows():
    results = TwoPart.from_formula("y ~ price + age", DATA, market="market").fit()
    seen = []

    def statistic(replicate):
        seen.append(replicate.model.weights)
        return replicate.elasticities()

    draws = results.bootstrap(statistic, reps=2, seed=0).draws
    weights = pd.Series(seen[1]).groupby(DATA.market).first()
    counts = (weights * 30 / weights.sum()).round().astype(int)
    copies = [DATA[DATA.market == m] for m in counts.index.repeat(counts)]
    resampled = pd.concat([rows.assign(market=j) for j, rows in enumerate(copies)])
    expected = (
        TwoPart.from_formula("y ~ price + age", resampled, market="market").fit().elasticities()
    )
    assert_allclose(draws.iloc[0], expected.params, rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"groups": "market"}, {"groups": "market", "strata": "pair"}]
)
def test_the_bootstrap_agrees_with_analytic_errors(options):
    data = survey(1200).assign(market=lambda d: d.index // 6, pair=lambda d: d.index // 12)
    results = TwoPart.from_formula("y ~ price + female", data, family="lognormal").fit(
        cov_kwds=options
    )
    answer = results.bootstrap(lambda r: r.counterfactual({"price": 2.5}), reps=300, seed=1)
    analytic = results.counterfactual({"price": 2.5})
    assert_allclose(answer.params, analytic.params)
    assert_allclose(answer.bse, analytic.bse, rtol=0.13)
    assert_allclose(answer.conf_int(0.1), answer.draws.quantile([0.05, 0.95]).T)
    assert answer.failed == 0


def test_the_bootstrap_is_the_same_for_any_number_of_jobs(capsys):
    serial = RESULTS.bootstrap(reps=12, seed=5, progress=True)
    assert "12/12" in capsys.readouterr().err
    assert_array_equal(RESULTS.bootstrap(reps=12, seed=5, n_jobs=2).draws, serial.draws)
    assert not np.allclose(RESULTS.bootstrap(reps=12, seed=6).draws, serial.draws)
    as_covariance = RESULTS.model.fit(cov_type="bootstrap", cov_kwds={"reps": 12, "seed": 5})
    assert_allclose(as_covariance.bse, serial.bse)


def test_failed_replicates_are_counted():
    data = DATA[:300].assign(rare=0)
    data.loc[[*data.index[data.y > 0][:2], *data.index[data.y == 0][:2]], "rare"] = 1
    results = TwoPart.from_formula("y ~ price + rare", data).fit()
    with pytest.warns(InferenceWarning, match="failed"):
        answer = results.bootstrap(reps=40, seed=0)
    assert answer.failed == 40 - len(answer.draws) > 3
    assert answer.draws.abs().max().max() < 10
    assert f"{answer.failed} failed" in str(answer)


def test_a_bootstrap_fit_bootstraps_its_refits_on_the_same_resamples():
    model = TwoPart.from_formula("y ~ price + female", DATA, family="gamma", market="market")
    results = model.fit(cov_type="bootstrap", cov_kwds={"reps": 15, "seed": 3})
    joint = results.elasticities()
    refitted = results.bootstrap(lambda r: r.elasticities(), reps=15, seed=3)
    assert "bootstrapped" in str(joint) and len(joint) == 5
    assert_allclose(joint.cov_params(), refitted.cov_params(), rtol=1e-6)
