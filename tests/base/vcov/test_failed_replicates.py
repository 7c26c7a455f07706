"""Replicates that lack a level count beside absorbed effects, and too many failures give NaN."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.twopart.panels import state_panel
from twopart import InferenceWarning, OnePart, TwoPart, compare
from twopart.base.vcov.bootstrap import Resamples

DATA = state_panel(900)
# Three states adopt a law in different years, so each is a cohort of its own.
DATA["on"] = (DATA.state < 3) & (DATA.year > DATA.state)
DATA["cohort"] = np.where(DATA.on, DATA.state + 1, 0)
BOOTSTRAP = {"groups": "state", "reps": 20, "seed": 0}


@pytest.mark.parametrize("model", [OnePart, TwoPart])
def test_replicates_that_lack_a_cohort_equal_those_of_dummies(model):
    options = {"family": "poisson"} if model is TwoPart else {}
    fits = [
        model.from_formula(f"y ~ price + C(cohort) {effects}", DATA, **options).fit()
        for effects in ("| state + year", "+ C(state) + C(year)")
    ]
    names = fits[0].params.index
    for statistic in (lambda r: r.params[names], lambda r: r.counterfactual({"cohort": 0})):
        found, expected = (own.bootstrap(statistic, **BOOTSTRAP) for own in fits)
        assert found.failed == 0
        assert_allclose(found.draws, expected.draws, rtol=1e-6, atol=1e-9)
    found, expected = (own.get_robustcov_results("bootstrap", **BOOTSTRAP) for own in fits)
    prices = [name for name in names if "price" in name]
    assert_allclose(found.bse[prices], expected.bse[prices], rtol=1e-6)
    assert_allclose(found.elasticity().bse, expected.elasticity().bse, rtol=1e-6)


def test_a_fold_does_not_score_rows_that_need_a_lost_coefficient():
    data = DATA.assign(rare=1.0 * (DATA.index == DATA.y.argmax()) + (DATA.state == 0))
    fits = {
        effects: OnePart.from_formula(f"y ~ price + rare {effects}", data).fit()
        for effects in ("| state", "+ C(state)")
    }
    absorbed, dummies = (
        compare({"model": own}, folds=3).select_dtypes("number") for own in fits.values()
    )
    assert_allclose(absorbed, dummies, rtol=1e-6)


@pytest.mark.parametrize(("failing", "given"), [(10, True), (11, False)])
def test_with_most_replicates_failed_there_is_no_standard_error(failing, given, monkeypatch):
    from twopart.base.vcov import bootstrap

    attempt = bootstrap._attempt

    def some_fail(resamples: Resamples, estimator, size, number, rng):
        return (
            "no maximum" if number < failing else attempt(resamples, estimator, size, number, rng)
        )

    monkeypatch.setattr(bootstrap, "_attempt", some_fail)
    results = OnePart.from_formula("y ~ price", DATA).fit()
    with pytest.warns(InferenceWarning, match="can understate" if given else "no standard error"):
        drawn = results.bootstrap(**BOOTSTRAP)
        refitted = results.get_robustcov_results("bootstrap", **BOOTSTRAP)
    for out in (drawn, refitted, refitted.elasticity(), refitted.get_prediction(DATA[:2])):
        assert (np.isfinite(out.bse) == given).all()
        assert (np.isfinite(out.conf_int()) == given).all(axis=None)
    assert drawn.failed == failing and len(drawn.draws) == 20 - failing
    assert_allclose(drawn.params, results.params)
