"""A separation error names what separates, and no level or row that does not."""

import numpy as np
import pytest

from selection import ProbitSelection
from tests.twopart.panels import state_panel
from twopart import OnePart, SeparationError, Tobit, TwoPart

DATA = state_panel(900)
BASE = DATA.state == 0


@pytest.mark.parametrize(
    ("model", "formula"),
    [(OnePart, "y ~ x + C(state)"), (Tobit, "y ~ x + C(state)"), (OnePart, "y ~ C(state) | year")],
)
def test_the_base_level_is_named(model, formula):
    with pytest.raises(SeparationError, match=rf": level 0 of 'C\(state\)' .* {BASE.sum()} rows"):
        model.from_formula(formula, DATA.assign(y=DATA.y * ~BASE)).fit()


def test_the_base_cell_is_named():
    data = DATA.assign(y=DATA.y + ((DATA.year == 0) & (DATA.k == "a")))
    with pytest.raises(SeparationError, match=r": cell \(0, 'a'\) of 'C\(year\):k' predicts"):
        TwoPart.from_formula("y ~ C(year) * k", data).fit()


def test_an_interviewer_who_got_every_consent_is_named():
    seen = (DATA.y > 0) | BASE
    data = DATA.assign(seen=seen, high=(DATA.freight > 0).where(seen).astype(float))
    with pytest.raises(SeparationError, match=r": level 0 of 'C\(state\)' predicts selection"):
        ProbitSelection.from_formula("high ~ x", data, "seen ~ x + C(state)").fit()


def test_rows_that_are_only_well_predicted_are_not_listed():
    buys = DATA.x + 0.05 * np.random.default_rng(0).logistic(size=900) > 0
    data = DATA.assign(promoted=1.0 * (DATA.index < 4), y=(buys | (DATA.index < 4)) * DATA.w)
    with pytest.raises(SeparationError, match=r"'promoted' .* in 4 rows \(0, 1, 2, 3\)"):
        TwoPart.from_formula("y ~ x + promoted", data).fit()
