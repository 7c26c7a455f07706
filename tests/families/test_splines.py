"""bs() beyond its boundary knots."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.families.models import clean, fit
from twopart import ExtrapolationWarning, load

SAVED = Path(__file__).parents[1] / "saved"
DATA = clean(50)
WIDER = DATA.assign(income=1.2 * DATA.income - 0.5)
SPLINE = "bs(income, knots=[2.5])"
# The same curves in a basis that needs no rule for extrapolation.
POWERS = "income + I(income**2) + I(income**3) + I(np.maximum(income - 2.5, 0)**3)"


def warned_once(call, results):
    with pytest.warns(ExtrapolationWarning) as caught:
        value = call(results)
    (warning,) = (w for w in caught if "boundary knots" in str(w.message))
    assert warning.filename == __file__
    return value


@pytest.mark.parametrize("name", ["TwoPart", "Heckman", "EntryExit"])
def test_the_end_polynomials_are_continued(name):
    spline, powers = (fit(name, DATA, right) for right in (SPLINE, POWERS))
    for call in (
        lambda r: r.predict(WIDER),
        lambda r: r.get_prediction(WIDER).bse,
        lambda r: r.counterfactual({"income": lambda d: d.income + 0.3}).params,
        lambda r: r.get_margeff("income", atexog={"income": [0.8, 4.3]}).params,
    ):
        assert_allclose(warned_once(call, spline), call(powers), rtol=1e-4)
    # Any warning here fails the test: a numerical step across the boundary is no extrapolation.
    assert_allclose(spline.get_margeff().params, powers.get_margeff().params, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::twopart.ExtrapolationWarning")
def test_a_price_rise_for_everyone():
    spline, powers = (fit("TwoPart", DATA, right, price="income") for right in (SPLINE, POWERS))
    for call in (
        lambda r: r.arc_elasticity(0.1).params,
        lambda r: r.tax_revenue(tax=0.5, increase=0.2, quantity=100, method="predicted").params,
    ):
        assert_allclose(warned_once(call, spline), call(powers), rtol=1e-5)


def test_a_linear_spline_continues_as_a_line():
    spline, line = (fit("TwoPart", DATA, r) for r in ("bs(income, df=1, degree=1)", "income"))
    assert_allclose(warned_once(lambda r: r.predict(WIDER), spline), line.predict(WIDER), 1e-6)
    assert np.isfinite(spline.predict(DATA)).all()


@pytest.mark.parametrize("name", ["TwoPart", "Heckman", "EntryExit"])
def test_results_saved_in_format_1_extrapolate(name):
    results = load(SAVED / f"format1-{name}.pickle", names={"damped": np.sqrt})
    rows = pd.read_csv(SAVED / "rows.csv")
    inside, edge, beyond = (rows.assign(income=rows.income.min() + h) for h in (1e-4, 0, -1e-4))
    step = results.predict(edge) - results.predict(inside)
    further = warned_once(lambda r: r.predict(beyond), results) - results.predict(edge)
    assert_allclose(further, step, rtol=0.01)
