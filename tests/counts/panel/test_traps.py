"""Panels that could give a wrong number that looks right."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from counts import EntryExit
from tests.counts.panels import FORMULA, build, make_panel
from twopart import InferenceWarning

PANEL = make_panel()


@pytest.mark.parametrize("index", [PANEL.index, PANEL.county])
def test_functions_and_conditions_see_each_entitys_first_row(index):
    panel = PANEL.set_axis(index.to_numpy())
    results = build(panel, subset="county > 3").fit()

    def frozen(frame):
        return frame.groupby("county")["pop"].transform("first")

    late = "year > year.min() + 1"
    by_function = results.counterfactual({"pop": frozen}, where=late)
    by_series = results.counterfactual({"pop": frozen(panel)}, where=panel.eval(late))
    assert_allclose(by_function.params, by_series.params)


def test_a_lag_in_the_formula_is_refused():
    with pytest.raises(ValueError, match="as a column first"):
        build(PANEL, formula="stores ~ np.log(pop).groupby(county).diff().fillna(0)")


def test_an_indexed_panel_is_not_taken_for_one_series():
    with pytest.raises(ValueError, match=r"'county', 'year'.*entity= and time="):
        EntryExit.from_formula(FORMULA, PANEL.set_index(["county", "year"]))


def test_dates_give_whole_periods():
    for month in (2, 6, 9, 12):
        dates = pd.to_datetime((PANEL.year - 10).astype(str) + f"-{month:02}-28")
        assert "gap" not in str(build(PANEL.assign(year=dates)).fit().summary())
    weeks = pd.Timestamp("2014-01-30") + pd.to_timedelta(28 * (PANEL.year - 1990), "D")
    assert "per week" in str(build(PANEL.assign(year=weeks)).fit().summary())


def test_scores_of_another_panel_keep_the_weights():
    panel = PANEL.assign(w=np.where(PANEL.county < 9, 0, PANEL["pop"]))
    results = build(panel, weights="w").fit()
    assert_allclose(results.log_score(panel), results.log_score())
    with pytest.warns(InferenceWarning, match="this score is not"):
        results.log_score(PANEL)
