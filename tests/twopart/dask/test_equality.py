"""A Dask data frame gives the numbers and the words of the same rows in pandas."""

import io
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import twopart
from tests.twopart.dask.frames import (
    AWKWARD,
    FORMULA,
    QUESTIONS,
    ROWS,
    SALES,
    assert_same,
    both,
    rows,
    split,
)
from twopart import SpecificationWarning, TwoPart, TwoPartResults
from twopart.dask import design, newton
from twopart.dask.pilot import Pilot
from twopart.estimation import family_checks as soundness

COUNTS = "visits ~ price + age"
MODELS = {
    "default": (FORMULA, {"weights": "w", "market": "state", "link": "probit"}, {}),
    "conventional": (FORMULA, {"family": "poisson"}, {"cov_type": "nonrobust"}),
    "two ways": (
        FORMULA,
        {"family": "gamma", "link": "cloglog"},
        {"cov_kwds": {"groups": ["state", "home"]}},
    ),
    "many clusters": (FORMULA, {"family": "linear"}, {"cov_kwds": {"groups": "home"}}),
    "strata": (
        FORMULA,
        {"family": "inverse_gaussian", "market": "state", "subset": "state != 3"},
        {"cov_type": "jackknife", "cov_kwds": {"strata": "zone"}},
    ),
    "duan": (FORMULA, {"family": "lognormal"}, {"cov_type": "HC1"}),
    "normal": (FORMULA, {"family": "lognormal", "retransform": "normal"}, {}),
    "heteroskedastic": (FORMULA, {"family": "lognormal", "retransform": "heteroskedastic"}, {}),
    "poisson hurdle": (COUNTS, {"family": "truncated_poisson"}, {}),
    "negbin hurdle": (COUNTS, {"family": "truncated_negbin", "market": "state"}, {}),
    "cragg": ("y ~ price + age", {"family": "truncated_normal", "extensive": "price"}, {}),
    "transforms": (
        "I(y / 2) ~ np.log(price) + bs(age, df=4) + center(months) * male + standardize(tax)",
        {"family": "gamma"},
        {},
    ),
    "nested transforms": (
        "y ~ price + te(cr(center(age), df=3), cc(tax, df=3), constraints='center')",
        {"family": "gamma"},
        {},
    ),
    "cluster dummies": ("y ~ price + C(state)", {"family": "gamma", "market": "state"}, {}),
    "redundant": ("y ~ price + male + I(2 * male)", {"family": "gamma", "collinear": "drop"}, {}),
    "absorbed": ("y ~ price + age | state + year", {"family": "nls", "market": "state"}, {}),
}


@pytest.mark.filterwarnings("ignore:The absorbed levels have")
@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model(name):
    formula, options, fit = MODELS[name]
    ours, theirs = both(formula, cuts=AWKWARD, fit=fit, **options)
    assert isinstance(ours._results, TwoPartResults)
    assert_same(ours, theirs)
    assert_same(ours.elasticity(), theirs.elasticity())


@pytest.fixture(scope="module")
def fits(request):
    formula = "y ~ price + age + male | state + year" if "absorbed" in request.param else FORMULA
    market = "state" if "markets" in request.param else None
    return both(formula, family="poisson", weights="w", market=market)


@pytest.mark.filterwarnings("ignore:In the refit behind")
@pytest.mark.parametrize(
    ("fits", "name"),
    [(kind, name) for kind in ("rows", "absorbed in markets") for name in QUESTIONS]
    + [(kind, name) for kind in ("markets", "absorbed") for name in ("bias test", "reform")],
    indirect=["fits"],
    scope="module",
)
def test_every_question(fits, name):
    assert_same(*map(QUESTIONS[name], fits))


@pytest.fixture(scope="module")
def gamma():
    return both(family="gamma", weights="w", subset="year > 0", cuts=AWKWARD)


def test_effects_at_the_means():
    fits = both("y ~ price * male + np.log(age) + I(tax > 0.2) + region", family="gamma")
    assert_same(*(r.get_margeff(["price", "male"], at="mean", by="year") for r in fits))


@pytest.mark.filterwarnings("ignore::twopart.ExtrapolationWarning")
def test_the_peak_of_revenue():
    ours, theirs = (r.revenue_curve([1, 2, 3], **SALES) for r in both("y ~ price", family="gamma"))
    assert theirs.interior
    assert_same(ours.curve, theirs.curve)
    assert_same(ours.maximum, theirs.maximum)


def test_another_covariance_and_a_second_fit(gamma):
    assert_same(*(r.get_robustcov_results("jackknife", groups="state") for r in gamma))
    assert_same(*(r.model.fit(r.params * 0.9, cov_type="robust") for r in gamma))


def test_a_function_that_has_changed_is_not_remembered(gamma):
    for limit in (30, 60):

        def old(frame):
            return frame["age"] > limit  # noqa: B023

        assert_same(*(r.margins(by=old) for r in gamma))


def test_rows_are_lazy(gamma):
    ours, theirs = gamma
    passes = ours.passes
    new = rows().drop(columns="y")
    pairs = [
        (ours.predict(which="prob"), theirs.predict(which="prob")),
        (ours.resid, theirs.resid),
        (ours.get_prediction().summary_frame(0.1), theirs.get_prediction().summary_frame(0.1)),
        (ours.get_prediction(split(new)).conf_int(), theirs.get_prediction(new).conf_int()),
        (theirs.predict(split(new, AWKWARD)), theirs.predict(new)),
    ]
    assert ours.passes == passes
    for lazy, expected in pairs:
        found = lazy.compute()
        assert found.index.tolist() == expected.index.tolist()
        assert_allclose(found, expected, rtol=1e-8, atol=1e-9)
    assert ours.dropped.compute().to_dict() == theirs.dropped.to_dict()


@pytest.mark.parametrize("fits", ["rows", "absorbed in markets"], indirect=True)
@pytest.mark.parametrize("remove_data", [False, True])
def test_results_are_saved_without_rows(fits, remove_data):
    ours, theirs = fits
    file = io.BytesIO()
    ours.model.fit().save(file, remove_data=remove_data)
    assert len(file.getvalue()) < 8 * ROWS
    file.seek(0)
    loaded = twopart.load(file)
    assert type(loaded._results) is TwoPartResults
    assert_same(loaded, theirs)
    assert_allclose(loaded.predict(rows()), theirs.predict(rows()), rtol=1e-8)
    with pytest.raises(twopart.DataRemovedError, match="Dask"):
        loaded.elasticity()


@pytest.mark.filterwarnings("ignore:The absorbed levels have")
def test_households_that_never_or_always_buy():
    options = {"family": "lognormal", "link": "probit", "fit": {"cov_kwds": {"groups": "home"}}}
    ours, theirs = both("y ~ price + age | home", **options)
    assert_same(ours, theirs)
    assert np.isinf(theirs.fixed_effects()["home"]["extensive"]).sum() > 50
    pd.testing.assert_frame_equal(ours.fixed_effects()["home"], theirs.fixed_effects()["home"])
    assert_same(*(r.margins(which="conditional") for r in (ours, theirs)))


@pytest.mark.filterwarnings("ignore::twopart.BoundaryWarning")
@pytest.mark.parametrize("alpha", [0, np.inf])
def test_a_hurdle_on_either_bound(alpha):
    rng = np.random.default_rng(1)
    counts = np.minimum(rng.zipf(2.2, ROWS), 300) if alpha else 1 + rng.binomial(4, 0.5, ROWS)
    frame = rows().assign(visits=(rows()["y"] > 0) * counts)
    ours, theirs = both("visits ~ price", frame, family="truncated_negbin")
    assert theirs.params["alpha"] == alpha
    assert_same(ours, theirs)
    assert_same(ours.elasticity(), theirs.elasticity())


def test_least_squares_gives_way_to_poisson_as_in_memory():
    frame = rows().assign(y=rows()["y"] ** 0.1 * (rows()["y"] > 0))
    frame["y"] *= np.exp(np.random.default_rng(2).normal(0.1 * rows()["price"] ** 3, 2))
    with pytest.warns(SpecificationWarning, match="uses family='poisson'") as heard:
        ours, theirs = both("y ~ price + tax + months", frame)
    assert len(heard) == 2
    assert ours.model.family == "poisson"
    assert_allclose(ours.params, theirs.params, rtol=1e-8)


def with_a_rare_cell():
    """`a` and `b` are both 1 in twelve rows of several states, which no plain pilot holds."""
    frame = rows().assign(a=1 * (rows().index % 2), b=1 * (rows().index % 2 == 0))
    frame.loc[rows().index % 5 == 0, ["a", "b"]] = 0
    model = TwoPart.from_formula("y ~ price + a + b", split(frame), market="state")
    buys = frame["y"].drop(model._pilot.pilot.rows.index).loc[1200:] > 0
    frame.loc[[*buys.index[buys][5:60:10], *buys.index[~buys][5:60:10]], ["a", "b"]] = 1
    return frame


@pytest.mark.parametrize("formula", ["y ~ price + a * b", "y ~ price + a * b | state"])
def test_a_rare_cell_of_an_interaction(formula):
    ours, theirs = both(formula, with_a_rare_cell(), family="gamma", market="state")
    assert theirs.bse.notna().all()
    assert_same(ours, theirs)


def test_columns_that_are_collinear_in_the_first_pilot_alone():
    frame = rows().assign(twin=rows()["tax"])
    drawn = TwoPart.from_formula("y ~ price + tax", split(frame))._pilot.pilot.rows.index
    hidden = frame.drop(drawn).query("0.15 < tax < 0.25").loc[1200:]
    frame.loc[hidden.index[3:120:10], "twin"] += 0.02
    assert TwoPart.from_formula("y ~ price + tax + twin", split(frame))._pilot.pilot.plan.pickers
    assert_same(*both("y ~ price + tax + twin", frame, family="gamma"))


def test_a_pilot_that_is_separated_where_the_sample_is_not(monkeypatch):
    frame = rows().assign(y=np.where(rows()["tax"] > 0.2, rows()["months"], 0.0))
    pickers = []
    picking = Pilot.picking
    monkeypatch.setattr(Pilot, "picking", lambda own, f: pickers.append(f) or picking(own, f))
    drawn = TwoPart.from_formula("y ~ tax", split(frame))._pilot.pilot.rows.index
    hidden = frame.drop(drawn).loc[1200:, "tax"]
    low, high = (hidden.index[hidden.between(x, x + 0.02)][9] for x in (0.14, 0.24))
    frame.loc[[low, high], "tax"] = hidden[[high, low]].to_numpy()
    assert_same(*both("y ~ tax", frame, family="gamma"))
    assert pickers


def test_knots_of_long_columns_are_close_quantiles(monkeypatch):
    monkeypatch.setattr(design, "MOST_POINTS", 1000)
    monkeypatch.setattr(design, "_SKETCHED", 1000)
    ours, theirs = (r.to_estimates().learned for r in both("y ~ bs(age, df=6)", family="gamma"))
    (found,), (exact,) = (np.array([own["bs(age, df=6)"]])[:, -11:] for own in (ours, theirs))
    assert (found[0], found[-1]) == (exact[0], exact[-1])
    age = rows()["age"].dropna().to_numpy()[:, None]
    assert 0 < np.abs((age <= found).mean(axis=0) - (age <= exact).mean(axis=0)).max() < 0.002


def test_real_data_in_files_whose_categories_differ(tmp_path):
    rand = sm.datasets.randhie.load_pandas().data.sort_values("lncoins", ignore_index=True)[::4]
    rand["price"] = np.expm1(rand["lncoins"])
    rand["health"] = np.select([rand.hlthp > 0, rand.hlthf > 0], ["poor", "fair"], "good")
    rand["plan"] = rand["price"].round().astype(int).astype(str) + "%"
    rand["idp"] = rand["idp"].astype("Int8").mask(rand.index % 97 == 0)
    for j, own in enumerate(np.array_split(np.arange(len(rand)), 3)):
        rand.iloc[own].astype({"plan": "category"}).to_parquet(tmp_path / f"{j}.parquet")
    data = dd.read_parquet(tmp_path)
    fits = [
        TwoPart.from_formula("mdvis ~ price + health + idp + disea", d, family="poisson").fit()
        for d in (data, data.compute())
    ]
    assert_same(*fits)
    assert_same(*(r.counterfactual({"health": "good"}, by="plan") for r in fits))


def test_the_index_as_a_term_and_functions_in_a_grid():
    fits = both("y ~ price + C(year)", rows().set_index("year"), family="gamma")
    assert_same(*fits)
    assert_same(*(r.margins({"price": [2, lambda d: d.price + d["tax"]]}) for r in fits))


def test_knots_are_exact_in_partitions_of_any_sizes(monkeypatch):
    monkeypatch.setattr(design, "MOST_POINTS", ROWS)
    monkeypatch.setattr(design, "_SKETCHED", 100)
    cuts = (*range(12), ROWS)
    assert_same(*both("y ~ bs(age, df=6)", cuts=cuts, family="gamma"))


def test_a_sample_in_one_of_many_partitions():
    frame = rows().assign(price=rows()["price"].round(1), own=rows().index >= 20)
    ours, theirs = both("y ~ price", frame, (*range(21), ROWS), family="gamma", subset="own == 1")
    assert "distinct values" in str(theirs.summary())
    assert_same(ours, theirs)


def test_later_edits_to_the_frame_and_to_a_functions_names_do_not_reach_the_fit():
    data, year = split(rows()), 1
    ours, theirs = (
        TwoPart.from_formula("y ~ price", d, family="gamma", subset=lambda d: d.year > year).fit()
        for d in (data, rows())
    )
    data["price"], year = data["price"] * 100, 3
    assert_same(*(r.elasticity(by="male") for r in (ours, theirs)))
    assert_allclose(ours.predict().compute(), theirs.predict(), rtol=1e-8)


@pytest.fixture
def misled(monkeypatch):
    """Makes the pilot's start from other outcomes, as if it were drawn unluckily."""

    def mislead(change):
        solved = newton._solved
        monkeypatch.setattr(newton, "_solved", lambda p: solved(replace(p, endog=change(p.endog))))

    return mislead


@pytest.mark.filterwarnings("ignore::twopart.BoundaryWarning")
def test_a_bound_that_the_pilot_does_not_reach(misled):
    counts = np.minimum(np.random.default_rng(1).zipf(2.2, ROWS), 300)
    misled(lambda y: y.clip(max=3))
    frame = rows().assign(visits=(rows()["y"] > 0) * counts)
    ours, theirs = both("visits ~ price", frame, family="truncated_negbin")
    assert theirs.params["alpha"] == np.inf
    assert_same(ours, theirs)
    assert ours.passes < 30


def test_all_the_rows_say_whether_cragg_has_a_maximum(misled):
    messages = []
    spread = rows().assign(y=rows()["y"] ** 3)
    for data in (split(spread), spread):
        with pytest.raises(twopart.DataError, match="no maximum") as error:
            TwoPart.from_formula("y ~ price", data, family="truncated_normal").fit()
        messages.append(str(error.value))
    assert messages[0] == messages[1]
    misled(lambda y: y**3)
    assert_same(*both("y ~ price", family="truncated_normal"))


def test_least_squares_is_judged_beside_poisson_on_all_the_rows():
    frame = rows().assign(y=rows()["y"] ** 0.1 * (rows()["y"] > 0))
    frame["y"] *= np.exp(np.random.default_rng(2).normal(0.05 * rows()["price"] ** 3, 1.5))
    ratios = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(soundness, "ERROR_LIMIT", 0.0)
        patch.setattr(soundness, "MEAN_LIMIT", 9.0)
        patch.setattr(soundness, "_CLOSE_CALL", 0.0)
        ratio = soundness._error_ratio
        patch.setattr(soundness, "_error_ratio", lambda s: ratios.append(ratio(s)) or ratios[-1])
        for data in (split(frame), frame):
            with pytest.warns(SpecificationWarning, match="times Poisson's"):
                TwoPart.from_formula("y ~ price + tax", data, family="nls").fit()
    *_, rough, ours, theirs = ratios
    assert_allclose(ours, theirs, rtol=1e-7)
    assert abs(rough / theirs - 1) > 1e-3
