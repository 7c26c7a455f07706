"""Absorbed effects and instruments under clusters, survey designs and frequency weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.twopart.panels import state_panel
from twopart import SpecificationError, SurveyDesign, TwoPart

DATA = state_panel().eval("stratum = state // 2").assign(f=lambda d: 1 + d.index % 3)
ABSORBED = "y ~ price + x | state + year"
DUMMIES = "y ~ price + x + C(state) + C(year)"
SLOPES = ["extensive.price", "intensive.price", "intensive.x"]
RISE = {"price": lambda rows: rows.price + 0.5}
OWN = DATA[["state"]].to_numpy() == np.arange(12)
NEAR = DATA[["stratum"]].to_numpy() == np.arange(12) // 2
REPLICATES = np.where(NEAR, 2.0 * ~OWN, 1.0) * DATA[["w"]].to_numpy()
both = pytest.mark.parametrize("instruments", [None, "tax"])


def model(formula, data=DATA, **options):
    return TwoPart.from_formula(formula, data, family="poisson", **options)


def figures(results):
    derived = [results.elasticity(by="k"), results.counterfactual(RISE, total=True)]
    own = [results.params[SLOPES], results.bse[SLOPES]]
    return np.concatenate([*own, *(e.params for e in derived), *(e.bse for e in derived)])


@both
@pytest.mark.parametrize("cov_type", ["survey", "jackknife"])
def test_a_survey_design_gives_what_it_does_with_dummies(cov_type, instruments):
    survey = SurveyDesign(weights="w", psu="county", strata="stratum")
    options = {"survey": survey, "subset": "county != 3", "instruments": instruments}
    found = [figures(model(f, **options).fit(cov_type=cov_type)) for f in (ABSORBED, DUMMIES)]
    assert np.isfinite(found).all()
    assert_allclose(*found, rtol=1e-8)


@both
def test_replicate_weights_refit_the_effects_and_the_first_stage(instruments):
    def estimates(results):
        return np.array([*results.params[SLOPES], results.elasticity().estimate])

    survey = SurveyDesign(weights="w", replicates=REPLICATES, scale=0.5, mse=True)
    results = model(ABSORBED, survey=survey, instruments=instruments).fit()
    refits = [
        estimates(model(ABSORBED, DATA.assign(w=w), weights="w", instruments=instruments).fit())
        for w in REPLICATES.T
    ]
    expected = np.sqrt(0.5 * ((refits - estimates(results)) ** 2).sum(axis=0))
    assert_allclose([*results.bse[SLOPES], results.elasticity().bse.iloc[0]], expected, rtol=1e-6)
    design = SurveyDesign(weights="w", psu="state", strata="stratum")
    linear = model(ABSORBED, survey=design, instruments=instruments).fit()
    assert_allclose(*(r.elasticity(covariates="fixed").bse for r in (results, linear)), rtol=1e-7)


@both
def test_frequencies_equal_repeated_rows(instruments):
    long = DATA.loc[DATA.index.repeat(DATA.f)].reset_index(drop=True)
    ours = model(ABSORBED, freq_weights="f", instruments=instruments).fit()
    twin = model(ABSORBED, long, instruments=instruments).fit()
    assert_allclose(figures(ours), figures(twin), rtol=1e-8)
    assert_allclose(*(r.bias_corrected().summary_frame() for r in (ours, twin)), rtol=1e-7)
    assert_allclose(*([r.first_stage_f, r.bic, r.dispersion] for r in (ours, twin)), rtol=1e-8)


@pytest.mark.parametrize(("formula", "instruments"), [(ABSORBED, None), ("y ~ price + x", "tax")])
def test_the_clustered_table_defaults_to_the_jackknife(formula, instruments):
    own = model(formula, market="state", instruments=instruments)
    results = own.fit()
    assert results.cov_type == "jackknife" and results.use_t
    assert_allclose(results.bse, own.fit(cov_type="jackknife").bse)
    assert (own.fit(cov_type="cluster").bse[SLOPES] < results.bse[SLOPES]).all()


@pytest.mark.parametrize("options", [{}, {"jackknife": False}])
def test_a_level_with_fixed_covariates_has_no_clustered_error(options):
    results = model(ABSORBED).fit(cov_type="cluster", cov_kwds={"groups": "state", **options})
    fixed = results.counterfactual(RISE, covariates="fixed")
    assert fixed.bse.isna()[["baseline", "change"]].tolist() == [True, False]
    assert "inside one cluster of 'state'" in " ".join(fixed.notes)
    assert results.get_prediction(DATA[:3]).bse.isna().all()
    assert results.elasticity(by="state").bse.isna().all()
    assert results.counterfactual(RISE).bse.notna().all()
    assert results.get_margeff().bse.notna().all()


def test_a_law_of_one_state_has_no_clustered_error():
    data = DATA.assign(law=1.0 * ((DATA.state == 4) & (DATA.year > 1)))
    results = model("y ~ price + law | state + year", data, market="state").fit()
    assert results.bse.isna().tolist() == [False, True, False, True]
    assert results.counterfactual({"law": 1.0}).bse.isna()["change"]
    assert results.elasticity().bse.notna().all()


def test_cross_validation_folds_rows_where_clusters_hold_whole_levels():
    ours = model(ABSORBED, market="state").fit()
    table = ours.compare_families("poisson", seed=0)
    twin = model(DUMMIES).fit().compare_families("poisson", seed=0)
    assert_allclose(table, twin, rtol=1e-7)
    with pytest.raises(SpecificationError, match="hold out whole levels"):
        ours.compare_families(groups="state")


@pytest.mark.parametrize("family", ["poisson", "lognormal"])
def test_a_replicate_with_instruments_goes_without_the_dummies_that_it_lacks(family):
    options = {"family": family, "instruments": "tax", "market": "state"}
    models = [TwoPart.from_formula(f, DATA, **options) for f in (ABSORBED, DUMMIES)]
    ours, plain = (m.fit(cov_type="bootstrap", cov_kwds={"reps": 5, "seed": 0}) for m in models)
    assert "0 failed" in plain.cov_kwds["description"]
    assert_allclose(ours.bse[SLOPES], plain.bse[SLOPES], rtol=1e-6)
    assert_allclose(*(r.counterfactual(RISE).bse for r in (ours, plain)), rtol=1e-6)


def test_a_bootstrap_with_more_parameters_than_clusters_recomputes_a_mean():
    def mean(results):
        return results.get_prediction(average=True)

    own = model("y ~ price + x + k + C(year)", market="state")
    results = own.fit(cov_type="bootstrap", cov_kwds={"reps": 12, "seed": 0})
    assert_allclose(mean(results).se, own.fit().bootstrap(mean, reps=12, seed=0).se, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:The absorbed levels have")
def test_cross_validation_scores_the_households_that_never_buy():
    data = DATA.assign(household=DATA.index // 12).eval("y = y * (household % 3 == 0)")
    table = model("y ~ price | household", data).fit().compare_families("poisson", seed=0)
    assert np.isfinite(table.rmse.item()) and table.get("unscored", np.zeros(1)).item() < 30


@pytest.mark.parametrize("psu", [None, "psu"])
def test_the_market_regression_equals_dummies_when_sampling_units_split_markets(psu):
    data = DATA.assign(psu=DATA.index % 40, market=DATA.state * 4 + DATA.year % 4)
    absorbed, dummies = (
        model(formula, data, survey=SurveyDesign(weights="w", psu=psu))
        .fit()
        .elasticity("AGG-LOG", market="market")
        for formula in ("y ~ price | year", "y ~ price + C(year)")
    )
    assert_allclose([absorbed.params, absorbed.bse], [dummies.params, dummies.bse], rtol=1e-9)
