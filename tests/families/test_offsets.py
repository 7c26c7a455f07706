"""Offsets, against statsmodels and against the same model written without one."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from counts import EntryExit
from selection import Heckman, PriceMixture, ProbitSelection
from tests.families.models import build, clean, fit
from twopart import SpecificationError, TwoPart, load, simulate_beer

PLAIN = "np.log(income) + flag"
SHIFTED = PLAIN + " + offset(0.7 * np.log(income)) + offset(3 - flag)"
SHIFTS = {"np.log(income)": 0.7, "flag": -1.0, "Intercept": 3.0}


@pytest.fixture(scope="module")
def data():
    return clean(50)


def same(a, b, rtol=1e-5):
    assert_allclose(a.params, b.params, rtol=rtol, atol=1e-7)
    assert_allclose(a.bse, b.bse, rtol=10 * rtol, atol=1e-7)


def shifts(names):
    return np.array(
        [0 if n.startswith("exit.") else SHIFTS.get(n.partition(".")[2], 0) for n in names]
    )


@pytest.mark.parametrize(
    ("link", "family", "theirs"),
    [
        ("cloglog", "gamma", sm.families.Gamma),
        ("probit", "poisson", sm.families.Poisson),
        ("logit", "nls", sm.families.Gaussian),
    ],
)
def test_two_parts_match_statsmodels(data, link, family, theirs):
    res = TwoPart.from_formula(
        "spend ~ flag + offset(np.log(income))", data, link=link, family=family
    ).fit()
    links = sm.families.links
    binomial = sm.families.Binomial(
        {"cloglog": links.CLogLog, "probit": links.Probit, "logit": links.Logit}[link]()
    )
    buyers = data[data.spend > 0]
    one = smf.glm("access ~ flag", data, family=binomial, offset=np.log(data.income))
    two = smf.glm("spend ~ flag", buyers, family=theirs(links.Log()), offset=np.log(buyers.income))
    one, two = (model.fit(cov_type="HC0", tol=1e-13) for model in (one, two))
    assert_allclose(res.params, [*one.params, *two.params], rtol=1e-6)
    assert_allclose(res.bse, [*one.bse, *two.bse], rtol=1e-5)
    new = pd.DataFrame({"flag": [0, 1], "income": [0.5, 9.0]})
    expected = np.prod([part.predict(new, offset=np.log(new.income)) for part in (one, two)], 0)
    assert_allclose(res.predict(new), expected, rtol=1e-6)
    assert "intensive equation includes offset(np.log(income))" in " ".join(res.summary().notes)


def test_two_steps_match_a_probit_and_least_squares(data):
    selection = "access ~ far + offset(0.3 * income)"
    res = Heckman.from_formula("wage ~ flag + offset(kids / 9)", data, selection).fit(
        method="twostep"
    )
    probit = smf.probit("access ~ far", data, offset=0.3 * data.income).fit(disp=0)
    index = probit.params.iloc[0] + probit.params.iloc[1] * data.far + 0.3 * data.income
    mills = probit.model.pdf(index) / probit.model.cdf(index)
    second = smf.ols("I(wage - kids / 9) ~ flag + mills", data.assign(mills=mills)).fit()
    assert_allclose(res.params[:-2], [*probit.params, *second.params], rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["TwoPart", "OrderedProbitSelection", "Heckman", "twostep", "EntryExit"]
)
@pytest.mark.filterwarnings("ignore::twopart.ExtrapolationWarning")
def test_an_offset_in_the_span_of_the_regressors_only_moves_their_coefficients(data, name):
    plain = fit(name, data, PLAIN, weights="w")
    res = fit(name, data, SHIFTED, weights="w")
    assert_allclose(res.params + shifts(res.params.index), plain.params, atol=1e-5)
    assert_allclose(res.bse, plain.bse, rtol=1e-4)
    new = data.assign(income=data.income + 1)
    for ask in (
        lambda r: r.get_prediction(new, average=name != "EntryExit"),
        lambda r: r.get_margeff(),
        lambda r: r.get_margeff(method="dyex", at="mean", by="region", atexog={"flag": 1}),
        lambda r: r.counterfactual({"income": lambda d: 2 * d.income, "flag": 0}),
    ):
        same(ask(res), ask(plain), 1e-4)
    assert_allclose(res.simulate(seed=1), plain.simulate(seed=1), atol=1e-4)
    ours, theirs = (r.bootstrap(reps=2, seed=1) for r in (res, plain))
    assert_allclose(ours.bse, theirs.bse, rtol=1e-3)
    for remove in (False, True):
        res.save(file := io.BytesIO(), remove_data=remove)
        file.seek(0)
        assert_allclose(load(file).predict(new), res.predict(new))


@pytest.mark.parametrize("name", ["TwoPart", "Heckman", "EntryExit"])
def test_a_coefficient_held_at_its_estimate_gives_the_same_effects(data, name):
    free = fit(name, data, "flag + np.log(income)")
    slopes = free.params.filter(like="income")
    terms = [f"flag + offset({slope!r} * np.log(income))" for slope in slopes]
    kind = type(free.model)
    formula = f"{free.model.endog_names} ~ {terms[-1]}"
    options = {
        "TwoPart": {"extensive": terms[0], "family": "gamma"},
        "EntryExit": {"exit": "1", "entity": "unit", "time": "year"},
    }.get(name, {"selection": f"access ~ far + {terms[0]}"})
    held = kind.from_formula(formula, data, **options).fit()
    assert held.llf == pytest.approx(free.llf, abs=1e-6)
    for ask in (
        lambda r: r.get_margeff("income"),
        lambda r: r.get_margeff("income", at="median"),
        lambda r: r.counterfactual({"income": 2}),
    ):
        assert_allclose(ask(held).params, ask(free).params, rtol=1e-4)
        assert np.isfinite(ask(held).bse).all()


@pytest.mark.parametrize(("name", "sampler"), [("Heckman", "auto"), ("ProbitSelection", "gibbs")])
@pytest.mark.filterwarnings("ignore::twopart.ConvergenceWarning")
def test_chains_are_shifted_draw_for_draw(data, name, sampler):
    options = {"draws": 20, "burn": 10, "chains": 1, "seed": 1, "sampler": sampler}
    plain, res = (build(name, data, right).fit_mcmc(**options) for right in (PLAIN, SHIFTED))
    assert_allclose(res.params + shifts(res.params.index), plain.params, atol=1e-4)
    assert_allclose(res.predict(data), plain.predict(data), atol=1e-4)


def test_forecasts_follow_the_exposure_in_both_rates(data):
    plain, res = (
        EntryExit.from_formula(f"stores ~ {right}", data, entity="unit", time="year").fit()
        for right in (PLAIN, SHIFTED)
    )
    future = data[data.year > 2005].assign(year=lambda d: d.year + 2, income=5.0)
    assert_allclose(res.forecast(exog=future).mean, plain.forecast(exog=future).mean, rtol=1e-4)
    same(res.elasticity(), plain.elasticity(), 1e-4)
    assert res.log_score(data) == pytest.approx(plain.log_score(data))


@pytest.mark.parametrize(
    "options",
    [
        {"family": "nls"},
        {"family": "lognormal", "retransform": "heteroskedastic"},
    ],
)
def test_price_questions_and_diagnostics_count_the_offset(options):
    survey = simulate_beer(1000, seed=1)
    plain, res = (
        TwoPart.from_formula(
            f"beer ~ price + np.log(income){more}", survey, market="state", **options
        ).fit()
        for more in ("", " + offset(np.log(income) / 2)")
    )
    for ask in (
        lambda r: r.elasticities(),
        lambda r: r.arc_elasticity(percent=10),
        lambda r: r.get_margeff("income"),
        lambda r: r.link_test(),
    ):
        same(ask(res), ask(plain))
    assert_allclose(res.compare_families(["gamma"]), plain.compare_families(["gamma"]), rtol=1e-5)


def test_a_price_in_the_offset_has_its_elasticity():
    survey = simulate_beer(1000, seed=1)
    formula = "beer ~ female + offset(-0.4 * np.log(price))"
    res = TwoPart.from_formula(formula, survey, extensive="female", family="gamma").fit()
    assert_allclose(res.elasticity("UPOL").params, [-0.4, 0, -0.4], atol=1e-8)
    assert res.elasticity("MBM").params["total"] == pytest.approx(-0.4)
    assert res.incremental_elasticity(percent=10).params["total"] == pytest.approx(
        10 * (1.1**-0.4 - 1)
    )


def test_offsets_beside_an_unobserved_price(data):
    table = pd.DataFrame({"region": ["east", "north", "west"], "price_mean": [2.0, 3.0, 4.0]})
    table = table.assign(product="a", price_sd=0.2, share_mean=1.0, share_sd=0.0)
    prices = PriceMixture(table, market="region", nodes=3)
    selection = "access ~ far"
    plain, res = (
        ProbitSelection.from_formula(f"use ~ price + {right}", data, selection, prices=prices).fit()
        for right in (PLAIN, SHIFTED)
    )
    same(res.get_margeff(), plain.get_margeff(), 1e-4)
    same(res.elasticity(), plain.elasticity(), 1e-4)
    same(*(r.counterfactual({"income": 2}, access="everyone") for r in (res, plain)), 1e-4)
    with pytest.raises(SpecificationError, match="unobserved price 'price' cannot enter"):
        ProbitSelection.from_formula("use ~ offset(-price)", data, selection, prices=prices)


def test_a_column_or_function_of_that_name_is_the_users(data):
    named = data.rename(columns={"income": "offset"})
    expected = fit("TwoPart", data, "income").params.to_numpy()
    assert_allclose(fit("TwoPart", named, "offset").params, expected)
    own = {"offset": lambda x: x}
    assert_allclose(fit("TwoPart", data, "offset(income)", eval_env=own).params, expected)
    assert_allclose(
        fit("TwoPart", named, "offset + offset(offset)").params + np.array([0, 1, 0, 1]), expected
    )


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("flag * offset(income)", "in an interaction"),
        ("flag - offset(income)", "subtracts or repeats"),
        ("offset(income) + offset(income)", "subtracts or repeats"),
        ("0 + offset(income)", "nothing to estimate"),
        ("offset(region)", "one number per row"),
        ("offset(income, kids)", "takes one expression"),
        ("I(2 * offset(income))", "as a term of the right-hand side"),
        ("offset(np.log(kids))", "undefined in .* 'kids' is 0"),
    ],
)
def test_a_misplaced_offset_is_refused(data, right, message):
    with pytest.raises(ValueError, match=message):
        build("TwoPart", data, right)
