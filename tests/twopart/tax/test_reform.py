"""Tax reforms and the three elasticities, against sums done by hand and simulated choices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from tests.twopart.data import survey, weight_derivatives
from twopart import DataError, ExtrapolationWarning, SpecificationError, Tax, TwoPart

DATA = survey(600, markets=8).assign(
    excise=lambda d: 0.1 + 0.02 * d.market, zone=lambda d: d.market % 3
)
BEFORE = Tax(specific="excise", ad_valorem=0.05, vat=0.1)
AFTER = Tax(specific=lambda d: d.excise + 0.02, ad_valorem=0.04, vat=0.12, base="retail")


def fitted(frame=DATA, **options):
    formula = "y ~ np.log(price) + age + female"
    return TwoPart.from_formula(formula, frame, family="gamma", weights="w").fit(**options)


@pytest.fixture(scope="module")
def results():
    return fitted()


def by_hand(results, frame, passthrough, population_sizes=1.0):
    net = (frame.price / 1.1 - frame.excise) / 1.05
    target = frame.price
    for _ in range(30):
        target = (net + frame.excise + 0.02 + 0.04 * target) * 1.12
    new = frame.price + passthrough * (target - frame.price)
    columns = []
    for price, excise, vat in (
        (frame.price, frame.excise + 0.05 * net, frame.price * 0.1 / 1.1),
        (new, frame.excise + 0.02 + 0.04 * new, new * 0.12 / 1.12),
    ):
        there = frame.assign(price=price)
        q = population_sizes * results.predict(there)
        rows = [price, results.predict(there, "prob"), q, q * excise, q * vat, q * (excise + vat)]
        columns.append(np.average(rows, axis=1, weights=frame.w))
    a, b = columns
    return np.column_stack([a, b, b - a, 100 * (b / a - 1)]).ravel()


@pytest.mark.parametrize("passthrough", [0, 0.6, 1.2])
def test_a_reform_is_the_sum_done_by_hand(results, passthrough):
    reform = results.tax_reform(BEFORE, AFTER, passthrough=passthrough)
    assert_allclose(reform.params, by_hand(results, DATA, passthrough), rtol=1e-9, atol=1e-12)
    assert list(reform.params.index[3:5]) == ["price.percent", "prevalence.baseline"]
    assert pickle.loads(pickle.dumps(reform)).bse.equals(reform.bse)


def test_groups_share_a_population_or_have_their_own(results):
    shares = DATA.groupby("female").w.sum() / DATA.w.sum()
    for population, population_sizes in (
        (None, [1, 1]),
        (1e6, 1e6 * shares),
        ({1: 5, 0: 7}, [7, 5]),
    ):
        reform = results.tax_reform(BEFORE, AFTER, by="female", population=population)
        expected = [
            by_hand(results, DATA[DATA.female == g], 1, population_sizes[g]) for g in (0, 1)
        ]
        assert_allclose(reform.params, np.concatenate(expected), rtol=1e-9)
        assert reform.params.index[-2] == "revenue.change[1]"
    sizes = DATA.groupby(["female", "region"]).size()
    cells = results.tax_reform(BEFORE, AFTER, by=["female", "region"], population=sizes)
    own = by_hand(results, DATA.query("female == 1 and region == 'west'"), 1, sizes[1, "west"])
    assert_allclose(cells.params.iloc[-24:], own, rtol=1e-9)


def test_a_group_inside_one_cluster_does_not_cost_the_others_their_errors():
    results = fitted(cov_kwds={"groups": "market"})
    alone = DATA.market == 0
    sizes = 1000 * DATA.groupby(alone).w.sum() / DATA.w.sum()
    one, each = (results.tax_reform(BEFORE, AFTER, by=alone, population=n) for n in (1000, sizes))
    assert_allclose([one.params, one.bse], [each.params, each.bse], rtol=1e-9)
    assert one.bse.filter(like="[False]").notna().all()


def test_errors_are_the_derivatives_in_each_clusters_weight():
    def answers(frame):
        fit = fitted(frame, cov_type="cluster", cov_kwds={"groups": "zone", "jackknife": False})
        return [
            fit.tax_reform(BEFORE, AFTER, passthrough=0.8),
            fit.tax_reform(BEFORE, AFTER, by="female", population=1000),
            fit.elasticity(which="prob", change="absolute"),
            fit.elasticity(which="conditional", by="female"),
            fit.arc_elasticity(percent=10, which="conditional"),
        ]

    cov = weight_derivatives(lambda d: pd.concat([a.params for a in answers(d)]), DATA, "zone")
    assert_allclose(pd.concat([a.bse for a in answers(DATA)]), np.sqrt(np.diag(cov)), rtol=1e-5)


def test_a_reform_predicts_the_choices_of_simulated_people():
    rng = np.random.default_rng(3)
    n = 60_000
    net = rng.uniform(1, 4, n)
    income = rng.normal(size=n)
    taste = rng.random(n)
    thirst = rng.gamma(3, 1 / 3, n)

    def choices(price):
        buys = taste < special.expit(1.5 - 0.4 * price + 0.5 * income)
        return buys * thirst * np.exp(1 - 0.2 * price + 0.3 * income)

    old = (net + 0.5) * 1.2
    new = (net * 1.05 + 0.6) * 1.2
    people = pd.DataFrame({"y": choices(old), "price": old, "income": income})
    fit = TwoPart.from_formula("y ~ price + income", people, family="gamma").fit()
    reform = fit.tax_reform(Tax(specific=0.5, vat=0.2), Tax(specific=0.6, ad_valorem=0.05, vat=0.2))
    changes = {
        "prevalence": 1.0 * (choices(new) > 0) - (choices(old) > 0),
        "consumption": choices(new) - choices(old),
        "revenue": choices(new) * (new - net) - choices(old) * (old - net),
    }
    for name, change in changes.items():
        error = np.hypot(reform.bse[f"{name}.change"], change.std() / np.sqrt(n))
        assert abs(reform.params[f"{name}.change"] - change.mean()) < 3 * error
        assert error < 0.04 * abs(change.mean())


def test_a_new_tax_has_no_percentage_and_an_absent_one_no_change(results):
    reform = results.tax_reform(Tax(), Tax(specific=0.05))
    undefined = ["excise.percent", "revenue.percent"]
    assert list(reform.params.index[reform.params.isna()]) == undefined
    assert list(reform.params.index[reform.bse.isna()]) == undefined
    assert not reform.params.filter(like="vat").any()
    drawn = results.bootstrap(lambda r: r.tax_reform(Tax(), Tax(specific=0.05)), reps=20, seed=0)
    assert drawn.failed == 0
    assert drawn.bse["revenue.change"] == pytest.approx(reform.bse["revenue.change"], rel=0.5)


def test_a_reform_warns_when_prices_leave_the_observed_range(results):
    with pytest.warns(ExtrapolationWarning, match="leaves the range of the observed prices"):
        results.tax_reform(Tax(), Tax(specific=1))


@pytest.mark.parametrize(
    ("before", "after", "options", "message"),
    [
        (Tax(specific=2), Tax(), {}, r"before the reform is larger than the price 'price' in \d+"),
        (Tax(), Tax(specific=3), {"passthrough": 0}, "larger than the new price"),
        (Tax(), Tax(ad_valorem=0.9, vat=0.2, base="retail"), {}, "whole retail price"),
        (Tax(vat=20), Tax(), {}, "0.2 for 20%"),
        (Tax(specific=-DATA.excise), Tax(), {}, "negative or undefined in 600 rows"),
        (Tax(vat=DATA.excise.where(DATA.index > 0)), Tax(), {}, r"missing in 1 row \(0\)"),
        (Tax(specific="exise"), Tax(), {}, "excise"),
        (0.5, Tax(), {}, "before must be a Tax"),
        (Tax(), Tax(), {"passthrough": -1}, "zero or more"),
        (Tax(), Tax(), {"population": 0}, "must be positive"),
        (Tax(), Tax(), {"population": {0: 1}}, "give by="),
        (Tax(), Tax(), {"population": {0: 1}, "by": "female"}, "no size for 1 of 'female'"),
    ],
)
def test_impossible_reforms_are_refused(results, before, after, options, message):
    with pytest.raises((DataError, SpecificationError), match=message):
        results.tax_reform(before, after, **options)


def test_the_picture_shows_each_groups_estimate(results):
    plt = pytest.importorskip("matplotlib.pyplot")
    reform = results.tax_reform(BEFORE, AFTER, by="region")
    figure = reform.plot().figure
    assert [ax.get_title() for ax in figure.axes] == ["Share who buy", "Consumption", "Tax paid"]
    assert [t.get_text() for t in figure.axes[0].get_yticklabels()] == ["north", "south", "west"]
    drawn = figure.axes[2].lines[-1].get_xdata()
    assert_allclose(drawn, reform.params.filter(like="revenue.change"))
    plt.close(figure)


@pytest.mark.parametrize("which", ["prob", "conditional"])
def test_prevalence_and_intensity_are_elasticities_of_their_means(results, which):
    def level(prices, rows):
        there = DATA.assign(price=prices)[rows]
        buyers = there.w @ results.predict(there, "prob")
        return (
            buyers / there.w.sum() if which == "prob" else there.w @ results.predict(there) / buyers
        )

    price = DATA.price
    for group in (0, 1):
        rows = DATA.female == group
        mean = np.average(price[rows], weights=DATA.w[rows])
        today = level(price, rows)
        dearer = level(price + 0.3, rows)
        expected = [
            (level(price * (1 + 1e-6), rows) / today - 1) / 1e-6,
            (level(price + 1e-6, rows) / today - 1) / 1e-6 * mean,
            (level(price * 1.2, rows) / today - 1) / 0.2,
            (dearer - today) / (dearer + today) * (2 * mean + 0.3) / 0.3,
        ]
        options = {"which": which, "by": "female"}
        found = [
            results.elasticity(**options),
            results.elasticity(change="absolute", **options),
            results.incremental_elasticity(percent=20, **options),
            results.arc_elasticity(0.3, **options),
        ]
        assert_allclose([e.params[f"total[{group}]"] for e in found], expected, rtol=1e-5)


@pytest.mark.parametrize("method", [None, "PO", "UPO", "UPOL"])
def test_prevalence_and_intensity_add_up_to_the_total(results, method):
    total, *parts = (results.elasticity(method, which=w) for w in ("mean", "prob", "conditional"))
    assert sum(part.estimate for part in parts) == pytest.approx(total.estimate, rel=1e-12)
    assert "which='prob'" in " ".join(total.notes)


@pytest.mark.parametrize("method", ["MBM", "AGG-LOG"])
def test_methods_without_a_prevalence_say_so(results, method):
    with pytest.raises(SpecificationError, match=f"{method} is not defined for which='prob'"):
        results.elasticity(method, which="prob")


def test_the_linear_formula_points_to_the_curve_when_it_is_a_tenth_off(results):
    today = {"tax": 0.3, "quantity": 100}
    results.tax_revenue(increase=0.1, **today)
    with pytest.warns(ExtrapolationWarning):
        predicted = results.tax_revenue(increase=1.5, method="predicted", **today).estimate
    with pytest.warns(ExtrapolationWarning, match=f"gives {predicted:.4g}.*method='predicted'"):
        linear = results.tax_revenue(increase=1.5, **today)
    assert abs(linear.estimate / predicted - 1) > 0.1
    assert "method='predicted'" in linear.notes[-1]
