"""Changes that leave the observed range say so, in every family."""

import numpy as np
import pytest

from counts import EntryExit
from selection import ProbitSelection
from tests.counts.fees import fee_panel
from tests.twopart.panels import state_panel
from twopart import ExtrapolationWarning, SpecificationError, TwoPart

DATA = state_panel(900).eval("seen = y > 0")
DATA["high"] = (DATA.freight + DATA.price > 2.5).where(DATA.seen).astype(float)
DOUBLED = {"price": lambda rows: 2 * rows.price}


@pytest.fixture(scope="module")
def demand():
    return TwoPart.from_formula("y ~ price + offset(np.log(months))", DATA, family="poisson").fit()


@pytest.mark.parametrize(
    "question",
    [
        lambda r: r.counterfactual(DOUBLED),
        lambda r: r.counterfactual(DOUBLED, where="state == 0"),
        lambda r: r.margins(DOUBLED),
        lambda r: r.incremental_elasticity(percent=100),
    ],
)
def test_a_doubled_price_warns(demand, question):
    seen = f"{DATA.price.min():.4g} to {DATA.price.max():.4g}"
    with pytest.warns(ExtrapolationWarning, match=f"Most new values of price .* \\({seen};"):
        assert "functional form alone" in " ".join(question(demand).notes)


def test_smaller_changes_get_a_note_or_nothing(demand):
    def notes(changes):
        return " ".join(demand.counterfactual(changes).notes)

    assert "Some new values" in notes({"price": lambda rows: 1.2 * rows.price})
    assert "outside" not in notes({"price": lambda rows: 1.01 * rows.price})
    assert "outside" not in notes({"months": 12})  # an offset has no estimated coefficient
    assert "outside those seen" in " ".join(demand.get_margeff(atexog={"price": 9}).notes)


def test_selection_and_counts_warn_too():
    probit = ProbitSelection.from_formula("high ~ price", DATA, "seen ~ x + tax").fit()
    for options in ({}, {"which": "conditional"}):
        with pytest.warns(ExtrapolationWarning, match="new values of price"):
            probit.counterfactual(DOUBLED, **options)
    entry = EntryExit.from_formula(
        "firms ~ fee", fee_panel(), entity="county", time="year", heterogeneity="none"
    ).fit()
    with pytest.warns(ExtrapolationWarning, match="new values of fee"):
        entry.counterfactual({"fee": 5})


def test_a_huge_range_is_refused_before_it_is_listed(demand):
    huge = range(10**12)
    for question in (demand.margins, lambda at: demand.get_margeff(atexog=at)):
        with pytest.raises(SpecificationError, match="the limit is 2,000"):
            question({"price": huge})


def test_groups_with_their_own_coefficients_are_not_put_down_to_functional_form():
    data = DATA.assign(event=np.where(DATA.state < 6, DATA.year - 1, -1))
    data = data.assign(since=data.event, on=data.event >= 0, e0=data.event == 0, e1=data.event > 0)

    def noted(formula, changes, by):
        results = TwoPart.from_formula(f"y ~ {formula} | state + year", data).fit()
        return "functional form" in " ".join(results.counterfactual(changes, by=by).notes)

    assert not noted("C(event)", {"event": -1}, "since")
    assert not noted("C(event)", {"event": -1}, "on")
    assert not noted("e0 + e1", {"e0": False, "e1": False}, "since")
    assert noted("C(event)", {"event": -1}, "k")
    assert noted("on", {"on": False}, "since")
