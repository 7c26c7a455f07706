"""Recorded flows and totals in the fit."""

import copy
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from counts import EntryExit, TurnoverWarning, load, simulate_counts
from tests.counts import twins
from tests.counts.panels import assert_same_fit, build, fit, jacobian, make_panel
from twopart import DataError, SpecificationError, SpecificationWarning, SurveyDesign, stack

PANEL = make_panel("entry", entities=40, periods=6, flows=True)
PANEL["before"] = PANEL.groupby("county")["stores"].shift()
PANEL["some"] = PANEL["closed"].where(PANEL.county % 3 == 0)
ROWS = PANEL.dropna(subset="before")
X = np.column_stack([np.ones(len(ROWS)), np.log(ROWS["pop"]), ROWS.ada])
YEARLY = ROWS.groupby("year")["closed"].sum()


@pytest.fixture(scope="module")
def totalled():
    return fit(PANEL, "entry", total_exits=YEARLY, recorded_exits="some")


def test_with_every_flow_recorded_the_likelihood_is_binomial_and_poisson():
    results = fit(PANEL, recorded_exits="closed")
    entry, exit = np.exp(X @ results.params.to_numpy().reshape(2, 3).T).T
    leave = -np.expm1(-exit)
    expected = stats.binom.logpmf(ROWS.closed, ROWS.before, leave)
    expected += stats.poisson.logpmf(ROWS.opened, entry * leave / exit)
    assert results.llf == pytest.approx(expected.sum(), abs=1e-9)
    assert_allclose(results.flows(), ROWS[["opened", "closed"]])
    assert_same_fit(results, fit(PANEL, recorded_entries="opened"))
    assert results.log_score() == pytest.approx(results.log_score(PANEL))  # of the counts alone
    exog = np.column_stack([np.ones(len(PANEL)), np.log(PANEL["pop"]), PANEL.ada])
    keys = {"entity": PANEL.county, "time": PANEL.year, "recorded_exits": PANEL.closed}
    assert_same_fit(results, EntryExit(PANEL.stores, exog, **keys).fit())


def test_records_are_reconciled_and_counted():
    both = ROWS.query("closed > 0 and opened > 0").index
    spoiled = PANEL.copy()
    spoiled.loc[both[:2], "closed"] -= 1
    spoiled.loc[both[2], "opened"] -= 1
    results = fit(spoiled, recorded_exits="closed", recorded_entries="opened")
    assert_allclose(results.flows(), ROWS[["opened", "closed"]])
    assert "count in 3 of them" in " ".join(str(results.summary()).split())
    none = fit(PANEL.assign(closed=0), recorded_exits="closed").flows()["exits"]
    assert_allclose(none, np.maximum(ROWS.before - ROWS.stores, 0))


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("closed", -1, "'closed' is negative"),
        ("closed", 0.5, "'closed' is fractional"),
        ("closed", 500, "'closed' is above the count before"),
        ("opened", 500, "'opened' is above the count"),
    ],
)
def test_impossible_records_are_refused_by_row(column, value, message):
    spoiled = PANEL.assign(**{column: PANEL[column].mask(PANEL.index.isin([5, 9]), value)})
    with pytest.raises(DataError, match=rf"{message} in 2 rows \(5, 9\)"):
        build(spoiled, recorded_exits="closed", recorded_entries="opened")


@pytest.mark.parametrize("columns", [["closed"], ["closed", "opened"]])
def test_records_in_the_row_of_the_earlier_count_are_noticed(columns):
    early = PANEL.assign(stores=PANEL.stores + 50)
    early[columns] = early.groupby("county")[columns].shift(-1)
    records = dict(zip(("recorded_exits", "recorded_entries"), columns, strict=False))
    with pytest.warns(SpecificationWarning, match="those of the period before do"):
        build(early, **records)
    early[columns] = early.sort_values("year").groupby("county")[columns].shift()
    assert_allclose(fit(early, **records).flows(), ROWS[["opened", "closed"]])


def test_a_record_must_cover_its_gap():
    row = ROWS.query("year == 1992 and stores != before").index[0]
    with pytest.warns(SpecificationWarning, match=rf"across a gap in 1 row \({row + 1}\)"):
        build(PANEL.drop(row), recorded_exits="closed", recorded_entries="opened")


def test_records_work_with_weights_and_the_bootstrap():
    twice = pd.concat([PANEL, PANEL.query("county < 9").assign(county=lambda d: d.county + 99)])
    weighted = PANEL.assign(w=1 + (PANEL.county < 9))
    results = fit(weighted, "entry", recorded_exits="some", weights="w")
    assert_allclose(results.params, fit(twice, "entry", recorded_exits="some").params, atol=1e-6)
    repeated = fit(weighted, "entry", recorded_exits="some", freq_weights="w")
    assert_same_fit(repeated, fit(twice, "entry", recorded_exits="some"), rtol=1e-5)
    surveyed = fit(weighted, "entry", recorded_exits="some", survey=SurveyDesign(weights="w"))
    assert_allclose(surveyed.bse, results.bse, rtol=1e-5)
    drawn = results.bootstrap(reps=40, seed=0)
    assert_allclose(drawn.bse, results.bse, rtol=0.5)


def plain_totals(params):
    """Each row's log-probability, and each year's expected exits with their variance."""
    entry, exit = np.exp(X @ params[:6].reshape(2, 3).T).T
    found = []
    columns = ROWS.stores, ROWS.before.astype(int), ROWS.some, entry, exit
    for n, before, record, *rates in zip(*columns, strict=True):
        k, joint = twins.entrant_probabilities(n, before, *rates, params[6], 0, 0)
        exits = k + before - n
        joint = joint * (np.isnan(record) | (exits == record))
        mean = exits @ joint / joint.sum()
        found.append((np.log(joint.sum()), mean, (exits - mean) ** 2 @ joint / joint.sum()))
    log_p, mean, variance = np.transpose(found)
    years = ROWS.year - 1991
    return log_p, np.bincount(years, mean), np.bincount(years, variance) + 0.25


def test_totals_solve_their_equations_and_widen_the_sandwich(totalled):
    params = totalled.params.to_numpy()
    log_p, mean, variance = plain_totals(params)
    z = (YEARLY - mean) / np.sqrt(variance)
    assert_allclose(totalled.check_totals()["z"], z, rtol=1e-3)
    assert totalled.llf == pytest.approx(log_p.sum() - z @ z / 2, abs=2e-3)
    both = jacobian(lambda p: np.concatenate(plain_totals(p)[:2]), params)
    scores, slopes = both[:-5], both[-5:] / np.sqrt(variance)[:, None]
    assert np.abs((scores.sum(axis=0) + z @ slopes) * totalled.bse).max() < 2e-3

    model = totalled.model
    assert_allclose(model.score(params + 0.05), jacobian(model.loglike, params + 0.05), rtol=1e-5)
    hessian = jacobian(model.score, params)
    assert_allclose(model.hessian(params), hessian, rtol=1e-3, atol=1e-3)
    sums = pd.DataFrame(scores).groupby(ROWS.county.to_numpy()).sum().to_numpy()
    bread = np.linalg.inv(hessian)
    cov = bread @ (sums.T @ sums * 40 / 39 + slopes.T @ slopes) @ bread
    assert_allclose(totalled.bse, np.sqrt(np.diag(cov)), rtol=0.05)
    rate = totalled.get_prediction(pd.DataFrame({"pop": [1.0], "ada": 0}), which="exit_rate")
    assert rate.se / rate.estimate == pytest.approx(totalled.bse["exit.Intercept"])
    effect = totalled.elasticity("pop", covariates="fixed").bse["exit.pop"]
    assert effect == pytest.approx(totalled.bse["exit.np.log(pop)"], rel=1e-5)


def test_flows_add_up_to_totals_of_any_kind(totalled):
    flows = totalled.flows()
    assert_allclose(flows["exits"].groupby(ROWS.year).sum(), YEARLY)
    assert_allclose(flows["entries"] - flows["exits"], ROWS.stores - ROWS.before, atol=1e-9)
    assert_allclose(flows["exits"][ROWS.some.notna()], ROWS.some.dropna())
    entries = ROWS.groupby("year")["opened"].sum()
    assert_same_fit(totalled, fit(PANEL, "entry", total_entries=entries, recorded_exits="some"))
    cells = ROWS.groupby(["state", "year"])["closed"].sum()[:20]
    found = fit(PANEL, "entry", total_exits=cells).flows()["exits"]
    assert_allclose(found.groupby([ROWS.state, ROWS.year]).sum()[:20], cells)
    whole = fit(PANEL, "entry", total_exits=YEARLY.sum())
    assert whole.flows()["exits"].sum() == pytest.approx(YEARLY.sum())


def test_bad_totals_are_refused():
    for total, message in [
        (YEARLY.mask(YEARLY.index == 1993, 1), r"below what the counts.* 1 row \(1993\)"),
        (YEARLY * 100, "above the count before"),
        (YEARLY / 1000, "fractional"),
        (YEARLY.set_axis(YEARLY.index.astype(str)), "of the same type"),
        (YEARLY.rename_axis("yaer"), "Did you mean 'year'"),
        (pd.concat([YEARLY, YEARLY]), "repeats 1991"),
    ]:
        with pytest.raises(DataError, match=message):
            build(PANEL, total_exits=total)
    with pytest.raises(SpecificationError, match="index is named"):
        build(PANEL, total_exits=YEARLY.rename_axis(None))
    for option in (
        {"weights": "pop"},
        {"freq_weights": "state"},
        {"survey": SurveyDesign(weights="pop")},
    ):
        with pytest.raises(SpecificationError, match="total_exits cannot be combined with weights"):
            build(PANEL, total_exits=YEARLY, **option)
    own = ROWS[ROWS.county > 0].groupby("year")["closed"].sum()
    with pytest.warns(SpecificationWarning, match="subset= leaves out 5 rows"):
        build(PANEL, total_exits=own, subset="county > 0")
    build(PANEL, total_exits=YEARLY, subset="year > 1991")
    holed = PANEL.assign(ada=PANEL.ada.mask(PANEL.index == 2))
    with pytest.raises(DataError, match=r"1 row \(2\) that the fit drops"):
        build(holed, total_exits=YEARLY)
    build(holed, total_exits=YEARLY.drop(1992))
    with pytest.raises(DataError, match=r"1 row \(3\) span gaps"):
        build(PANEL.drop(2), total_exits=YEARLY)
    build(PANEL.drop(2), total_exits=YEARLY.drop([1992, 1993]))


def test_what_needs_a_likelihood_or_a_resample_is_refused_with_totals(totalled):
    assert np.isnan(totalled.aic) and "AIC:" not in str(totalled.summary())
    for ask in (totalled.heterogeneity_test, totalled.bootstrap):
        with pytest.raises(SpecificationError, match="total_exits="):
            ask()
    with pytest.raises(SpecificationError, match="total_exits="):
        stack({"a": totalled, "b": fit(PANEL, "entry")})
    for cov_type in ("opg", "jackknife"):
        with pytest.raises(SpecificationError, match="total_exits="):
            totalled.get_robustcov_results(cov_type)


def test_a_fit_with_totals_recommends_nothing_that_it_refuses(totalled):
    few = totalled.get_robustcov_results("cluster", groups="state")
    text = str(few.summary()) + str(few.heterogeneity_moments())
    assert "jackknife" not in text and "heterogeneity_test" not in text


def test_totals_in_a_large_panel_reach_the_higher_sign_of_tau(reference_data):
    markets = reference_data("snap_farmers_markets_county.csv.gz")
    markets = markets.query("fips // 2 % 5 == 1 and year >= 2012")
    results = EntryExit.from_formula(
        "count ~ np.log(pop2010) + C(year) + np.log1p(lag(count))",
        markets,
        exit="np.log(pop2010) + C(year)",
        entity="fips",
        time="year",
        heterogeneity="correlated",
        total_exits=markets.query("year > 2012").groupby("year")["exits"].sum(),
    ).fit()
    # A climb from tau = 0 ends at -3.0, which is lower by 3.5. The rows' own records give about 1.
    assert results.params["tau"] == pytest.approx(1.04, abs=0.02)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(totalled, remove_data):
    file = io.BytesIO()
    copy.deepcopy(totalled).save(file, remove_data=remove_data)
    back = load(io.BytesIO(file.getvalue()))
    assert str(back.summary()) == str(totalled.summary())
    assert back.turnover_share == totalled.turnover_share
    assert_allclose(back.get_prediction(PANEL).bse, totalled.get_prediction(PANEL).bse)
    if not remove_data:
        assert_allclose(back.flows(), totalled.flows())


def test_the_band_on_the_flows_closes_where_they_are_known(totalled):
    def widths(results):
        band = results.plot_flows().collections[1].get_paths()[0].vertices
        return pd.Series(band[:, 1]).groupby(band[:, 0]).agg(np.ptp)

    assert widths(totalled).max() < 1e-6
    assert "97.5% intervals" in totalled.plot_flows(alpha=0.025).get_title()
    late = widths(fit(PANEL, "entry", recorded_exits=PANEL.closed.where(PANEL.year > 1993)))
    assert (late.loc[:1993] > 0.1).all() and (late.loc[1994:] < 1e-9).all()


def test_a_few_records_carry_the_split_of_large_counts():
    size = np.geomspace(2_000, 9_000, 20)[:, None] * np.ones(7)
    stores, exits = simulate_counts(
        0.1 * size, 0.1, size[:, 0].round(), sigma2_u=0.05, return_exits=True, seed=1
    )
    index = pd.MultiIndex.from_product([range(20), range(7)], names=["county", "year"])
    columns = {"stores": stores.ravel(), "closed": exits.ravel(), "size": size.ravel()}
    panel = pd.DataFrame(columns, index)
    options = {"formula": "stores ~ np.log(size)", "exit": "1"}
    with pytest.warns(TurnoverWarning, match="counts alone cannot carry the split"):
        alone = fit(panel, "entry", **options)
    residuals = alone.resid @ alone.resid
    flows = alone.predict(which="entries") + alone.predict(which="exits")
    assert alone.turnover_share == pytest.approx(flows.sum() / residuals)
    assert "The turnover share is" in str(alone.summary())
    known = fit(panel, "entry", recorded_exits=panel.closed.where(panel["size"] < 2_400), **options)
    assert np.exp(known.params["exit.Intercept"]) == pytest.approx(0.1, rel=0.04)


def test_a_fit_in_which_nearly_all_leave_says_so():
    series = pd.DataFrame({"n": simulate_counts(np.full(900, 12.0), 2.0, 6, seed=0)})
    with pytest.warns(TurnoverWarning, match="nearly all firms leave each period"):
        results = EntryExit.from_formula("n ~ 1", series).fit()
    assert "nearly all firms leave" in str(results.summary())


def test_rates_far_from_the_records_warn_until_entry_follows_the_count(reference_data):
    states = reference_data("bds_state.csv").sort_values("year")
    states["size"] = states.groupby("state_fips")["count"].transform("first")
    states["some"] = states["exits"].where(np.random.default_rng(0).random(len(states)) < 0.1)
    keys = {"entity": "state_fips", "time": "year", "heterogeneity": "correlated"}
    keys |= {"exit": "np.log(size)", "recorded_exits": "some"}
    formula = "count ~ np.log(size)"
    with pytest.warns(TurnoverWarning, match="In the rows with records"):
        plain = EntryExit.from_formula(formula, states, **keys).fit()
    assert "In the rows with records" in str(plain.summary())
    lagged = EntryExit.from_formula(f"{formula} + np.log1p(lag(count))", states, **keys).fit()
    assert "In the rows with records" not in str(lagged.summary())
    exits = lagged.flows()["exits"]
    assert exits.sum() == pytest.approx(states["exits"][exits.index].sum(), rel=0.1)


def test_overdispersion_is_read_as_turnover_only_where_flows_are_not_recorded():
    rng = np.random.default_rng(1)
    before = rng.poisson(5, 600)
    closed = rng.binomial(before, 0.15)
    after = before - closed + rng.poisson(rng.gamma(0.5, 2, 600))
    panel = pd.DataFrame({"n": np.r_[before, after], "closed": np.r_[before * np.nan, closed]})
    panel = panel.assign(county=panel.index % 600, year=panel.index // 600)

    def summary(recorded):
        options = {"entity": "county", "time": "year", "recorded_exits": recorded}
        results = EntryExit.from_formula("n ~ 1", panel, **options).fit()
        return results, " ".join(str(results.summary()).split())

    results, text = summary("closed")
    assert_allclose(results.predict(which="exits").sum(), closed.sum(), rtol=1e-6)
    assert "overdispersed" in text and "overstate" not in text
    results, text = summary(panel.closed.where(panel.county % 2 == 0))
    assert results.predict(which="exits").sum() > closed.sum()
    assert "Where the flows are not recorded, this fit reads" in text
