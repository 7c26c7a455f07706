"""Outcomes and frames as people hold them, and the messages for data that cannot be fitted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from selection import Heckman, ProbitSelection
from tests.selection.conftest import build
from twopart.base.exceptions import (
    CollinearityError,
    DataError,
    MissingDataError,
    SeparationError,
    SpecificationWarning,
)

LEVELS = ["never", "yearly", "monthly", "weekly"]


def labelled(codes, levels, ordered=True):
    return pd.Categorical.from_codes(codes.fillna(-1).astype(int), levels, ordered=ordered)


FORMS = {
    "use": [
        lambda d: {"use": d.use.fillna(0).astype(bool), "access": d.access.astype(bool)},
        lambda d: {"use": d.use.astype("boolean")},
        lambda d: {"use": d.use.fillna(-99)},
        lambda d: {"use": d.use.astype(object).fillna("n/a")},
        lambda d: {
            "use": labelled(d.use, ["no", "yes"]),
            "access": labelled(d.access, ["no", "yes"]),
        },
    ],
    "level": [
        lambda d: {"level": labelled(d.level, LEVELS)},
        lambda d: {"level": labelled((d.level + 1).fillna(0), ["no access", *LEVELS])},
        lambda d: {"level": (d.level + 1).astype("Int64")},
        lambda d: {"level": (10 * d.level).fillna(7)},
    ],
    "amount": [
        lambda d: {"amount": d.amount.fillna(0)},
        lambda d: {"amount": d.amount.fillna(-np.inf)},
    ],
}


def test_forms_of_the_outcome(survey, outcome):
    expected = build(outcome, survey).fit().bse
    for form in FORMS[outcome]:
        assert_allclose(build(outcome, survey.assign(**form(survey))).fit().bse, expected)
    assert_allclose(build(outcome, survey, selection="age + contacts").fit().bse, expected)


def test_outcome_as_an_expression(survey):
    data = survey.assign(spent=np.exp(survey.amount).fillna(0))
    logged = Heckman.from_formula(
        "np.log(spent) ~ male", data, "I(spent > 0) ~ age + contacts"
    ).fit()
    assert_allclose(logged.params, build("amount", survey, "male").fit().params)
    above = ProbitSelection.from_formula(
        "I(amount > 3) ~ male", data, "access ~ age + contacts"
    ).fit()
    assert_allclose(above.params, build("use", survey, "male").fit().params)


def test_kinds_of_frame(survey, outcome, tmp_path):
    res, before = build(outcome, survey).fit(), survey.copy()
    survey.to_stata(tmp_path / "a.dta", write_index=False)
    frames = [
        survey.convert_dtypes(),
        survey.astype(object),
        survey.assign(region=pd.Categorical(survey.region, ["east", "north", "south", "west"])),
        survey.set_index(["town", "w"]),
        survey.reindex([*survey.index, -1, -2]),
        pd.read_stata(tmp_path / "a.dta"),
        survey.convert_dtypes(dtype_backend="pyarrow"),
        pytest.importorskip("polars").from_pandas(survey),
    ]
    for frame in frames:
        other = build(outcome, frame).fit()
        pd.testing.assert_series_equal(other.bse, res.bse)
        assert_allclose(other.predict(frame)[:900], res.predict())
        assert other.counterfactual({"male": 1}, access="everyone").se == pytest.approx(
            res.counterfactual({"male": 1}, access="everyone").se
        )
    pd.testing.assert_frame_equal(survey, before)


def test_awkward_names(survey):
    data = survey.rename(columns={"use": "a utilisé", "access": "has access", "age": "âge"})
    res = ProbitSelection.from_formula(
        "Q('a utilisé') ~ âge", data, "Q('has access') ~ âge + contacts"
    ).fit()
    assert_allclose(res.params, build("use", survey, "age").fit().params)
    assert list(res.simulate(seed=0)) == ["has access", "a utilisé"]


def test_unselected_rows_need_no_outcome_regressors(survey, outcome):
    full, out = build(outcome, survey).fit(), survey.access == 0
    for change in (
        {
            "price": survey.price.mask(out),
            "region": survey.region.mask(out),
            "male": survey.male.mask(out),
        },
        {"price": survey.price.mask(out, 0.0)},
        {"region": survey.region.mask(out, "none")},
    ):
        res = build(outcome, survey.assign(**change)).fit()
        assert res.nobs == len(survey)
        pd.testing.assert_series_equal(res.bse, full.bse)
        assert np.isnan(res.fittedvalues).equals(out.rename(None))
        assert_allclose(res.predict(which="selection"), full.predict(which="selection"))
        assert_allclose(res.counterfactual({"age": 30}).bse, full.counterfactual({"age": 30}).bse)
        with pytest.raises(MissingDataError, match=rf"{next(iter(change))}.* in {out.sum()} rows"):
            res.counterfactual(access="everyone")
        given = {"price": 5.0, "region": "west", "male": 1}
        ours, theirs = (r.counterfactual(given, access="everyone") for r in (res, full))
        assert_allclose(ours.summary_frame(), theirs.summary_frame())
        with pytest.warns(SpecificationWarning, match="leaves out"):
            effects = res.get_margeff("price")
        with pytest.warns(SpecificationWarning), pytest.raises(MissingDataError, match="group 0"):
            res.get_margeff("price", by="access")
        assert effects.se == pytest.approx(full.get_margeff("price", by="access").bse["price[1]"])


def test_dropped_rows_are_reported(survey):
    chosen = survey.index[survey.access == 1]
    survey.loc[chosen[:2], "price"] = np.nan
    survey.loc[chosen[2], "contacts"] = np.nan
    res = build("use", survey).fit()
    assert res.dropped.tolist() == ["missing price", "missing price", "missing contacts"]
    assert "3 rows were dropped" in str(res.summary())
    with pytest.raises(MissingDataError, match="'contacts' is missing in 1 row"):
        build("use", survey, missing="raise")


@pytest.mark.parametrize(
    ("outcome", "change", "message"),
    [
        ("use", lambda d: {"access": 1, "use": d.use.fillna(0)}, "Everyone is selected"),
        ("use", lambda d: {"access": 0}, "No one is selected"),
        ("use", lambda d: {"access": d.access + 1}, "must be 0 or 1, but is 2"),
        ("use", lambda d: {"use": d.level}, "OrderedProbitSelection"),
        ("use", lambda d: {"use": d.use * 0}, "nothing to explain"),
        ("use", lambda d: {"use": d.use.map({0: "tea", 1: "coffee"})}, "text without an order"),
        ("amount", lambda d: {"amount": d.amount.round(1).astype(str)}, "looks like numbers"),
        ("amount", lambda d: {"amount": d.male + 2.0 * d.age}, "exactly"),
        ("level", lambda d: {"level": d.level.replace(2, 3)}, "Category 2 .* is empty"),
        (
            "level",
            lambda d: {"level": labelled(d.level.replace(1, 0), LEVELS)},
            "'yearly' .* is empty",
        ),
        ("level", lambda d: {"level": labelled(d.level, LEVELS, False)}, "text without an order"),
        ("level", lambda d: {"level": d.amount}, "use Heckman"),
        ("level", lambda d: {"age": d.age.astype(str) + ",5"}, "looks like numbers"),
    ],
)
def test_messages(survey, outcome, change, message):
    with pytest.raises(DataError, match=message):
        build(outcome, survey.assign(**change(survey))).fit()


def test_regressor_that_is_constant_among_the_selected(survey):
    with pytest.raises(CollinearityError, match="among the selected"):
        build("use", survey.assign(male=survey.male.mask(survey.access == 1, 1)))


@pytest.mark.parametrize("how", ["fit", "fit_mcmc"])
def test_separation(survey, outcome, how):
    data = survey.assign(
        sure=(survey.access == 1) & (survey.age < 22), exact=survey.access + survey.price / 20
    )
    for name in ("sure", "exact"):
        with pytest.raises(SeparationError, match=f"'{name}' predicts selection"):
            getattr(build(outcome, data, selection=f"access ~ contacts + {name}"), how)()
    if outcome != "amount":
        data = survey.assign(abstains=(survey[outcome] == 0) & (survey.age < 25))
        with pytest.raises(SeparationError, match="'abstains' predicts the outcome"):
            getattr(build(outcome, data, "price + abstains"), how)()


def test_separation_in_two_steps(survey):
    data = survey.assign(sure=(survey.access == 1) & (survey.age < 22))
    with pytest.raises(SeparationError, match="'sure' predicts selection"):
        build("amount", data, selection="access ~ contacts + sure").fit(method="twostep")


def test_no_exclusion_restriction_warns(survey):
    with pytest.warns(SpecificationWarning, match="no exclusion restriction"):
        res = build("amount", survey, "age + contacts + male").fit()
    assert "exclusion" in str(res.summary())
