"""Replicates and folds that lack a level, against fits of the rows that they do have."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.families.models import clean, fit
from twopart import SpecificationError, SurveyDesign, Tobit, TwoPart, compare, load
from twopart.diagnostics.crossvalidation import assign_folds

RIGHT = "income + C(state)"
REPS = 8


@pytest.fixture(scope="module")
def data():
    return clean().assign(state=lambda d: d.unit % 6)


def resampled(res, statistic=None):
    """A bootstrap by state, and the weights of each replicate."""
    options = {"groups": "state", "reps": REPS, "seed": 3}
    weights = res.bootstrap(lambda r: r.model.weights, **options).draws.to_numpy()
    return res.bootstrap(statistic, **options), weights


@pytest.mark.parametrize("name", ["TwoPart", "Heckman", "EntryExit"])
def test_a_replicate_goes_without_the_levels_that_it_lacks(data, name):
    res = fit(name, data, RIGHT)
    found, weights = resampled(res)
    assert found.failed == 0
    rows = data.loc[res.predict().index]
    lacks = np.array([np.bincount(rows.state, w) == 0 for w in weights])
    assert lacks[:, 0].any() and not lacks[:, 0].all()
    for state in range(1, 6):
        gaps = found.draws.filter(like=f"[T.{state}]").isna().to_numpy()
        assert (gaps == (lacks[:, 0] | lacks[:, state])[:, None]).all()
    for number in (lacks[:, 0].argmax(), lacks[:, 0].argmin()):
        counts = np.bincount(rows.state, weights[number]) / np.bincount(rows.state)
        part = data.assign(w=counts[data.state]).query("w > 0")
        own = fit(name, part, RIGHT, weights="w").params
        drawn = found.draws.iloc[number].dropna()
        assert set(own.filter(like="income").index) <= set(drawn.index)
        assert_allclose(drawn, own[drawn.index], atol=1e-4)
    slopes = found.draws.filter(like="income")
    table = res.get_robustcov_results("bootstrap", groups="state", reps=REPS, seed=3)
    assert_allclose(table.bse[slopes.columns], slopes.std(), rtol=1e-6)
    assert "lack a level" in str(found) and "lack a level" in " ".join(table.summary().notes)


def test_derived_estimates_use_every_replicate_that_identifies_them(data):
    options = {"family": "lognormal", "retransform": "heteroskedastic"}

    def model(rows, **more):
        formula = f"spend ~ {RIGHT} + C(state):year"
        return TwoPart.from_formula(formula, rows, price="income", **options, **more).fit()

    def statistic(r):
        moved = r.counterfactual({"state": 3}).estimate
        return {
            "upo": r.elasticity("UPO").estimate,
            "mean": r.get_prediction(average=True).estimate,
            "moved": moved,
        }

    res = model(data)
    found, weights = resampled(res, statistic)
    lacks = np.array([w[data.state == 3].sum() == 0 for w in weights])
    assert found.draws.isna().sum().tolist() == [0, 0, lacks.sum()] and 0 < lacks.sum() < REPS
    number = lacks.argmin()
    own = statistic(model(data, weights=weights[number]))
    assert_allclose(found.draws.iloc[number], list(own.values()), rtol=1e-5)
    assert found.bse["moved"] == pytest.approx(found.draws.moved.dropna().std())
    assert_allclose(
        found.conf_int().loc["moved"], np.nanquantile(found.draws.moved, [0.025, 0.975])
    )
    table = res.get_robustcov_results("bootstrap", groups="state", reps=REPS, seed=3)
    assert table.elasticities("UPO").se == pytest.approx(found.bse["upo"])
    assert table.get_prediction(average=True).se == pytest.approx(found.bse["mean"])
    table.save(file := io.BytesIO())
    file.seek(0)
    assert load(file).elasticities("UPO").se == pytest.approx(found.bse["upo"])


def test_errors_do_not_depend_on_the_base_level_or_a_regressors_origin(data):
    options = {"cov_type": "bootstrap", "cov_kwds": {"groups": "state", "reps": 20, "seed": 1}}
    one = fit("TwoPart", data, RIGHT + " + year", options)
    two = fit("TwoPart", data, "income + C(state, Treatment(4)) + I(year - 2004)", options)
    assert_allclose(one.get_margeff("income").bse, two.get_margeff("income").bse, rtol=0.01)


def test_a_surveys_replicates_go_without_a_level(data):
    columns = {f"r{j}": 1.2 * (data.state != j) for j in range(6)}
    design = SurveyDesign(weights="one", replicates=list(columns), method="jk1", mse=True)
    res = fit("TwoPart", data.assign(one=1.0, **columns), RIGHT, survey=design)
    parts = [fit("TwoPart", data[data.state != j], RIGHT) for j in range(6)]
    for ask, error in (
        (lambda r: r.params["intensive.income"], res.bse["intensive.income"]),
        (lambda r: r.counterfactual({"income": 2}).estimate, res.counterfactual({"income": 2}).se),
    ):
        changes = np.array([ask(part) for part in parts]) - ask(res)
        assert error == pytest.approx(np.sqrt(5 / 6 * changes @ changes), rel=1e-5)


def test_a_rare_levels_error_comes_from_the_replicates_that_have_it(data):
    rows = data.assign(rare=1 * (data.unit < 3))
    res = fit("TwoPart", rows, "income + rare")
    options = {"groups": "unit", "reps": 60, "seed": 1}
    draws = res.bootstrap(**options).draws["intensive.rare"]
    assert draws.isna().any()
    table = res.get_robustcov_results("bootstrap", **options)
    assert table.bse["intensive.rare"] == pytest.approx(draws.std(), rel=0.03)


def test_folds_leave_out_the_rows_of_unseen_levels(data):
    rows = data.assign(kind=np.where(data.unit < 2, "rare", data.region), pair=data.unit // 2)
    res = TwoPart.from_formula("spend ~ income + kind", rows, family="gamma").fit()
    scores = res.compare_families(["gamma", "poisson"], folds=3, groups="pair", seed=1)
    assert (scores.unscored == 16).all()
    folds = assign_folds(rows.pair.to_numpy(), 3, 1)
    errors = []
    for fold in range(3):
        test = rows[(folds == fold) & (rows.kind != "rare")]
        part = TwoPart.from_formula("spend ~ income + kind", rows[folds != fold], family="gamma")
        errors.extend(test.spend - part.fit().predict(test))
    assert scores.rmse["gamma"] == pytest.approx(np.sqrt(np.mean(np.square(errors))))


def test_models_are_compared_on_the_rows_that_all_can_predict(data):
    rows = data.assign(rare=data.unit < 2, pair=data.unit // 2)
    fits = {f: Tobit.from_formula(f"spend ~ {f}", rows).fit() for f in ("income", "income + rare")}
    assert compare(fits, folds=2, groups="pair").unscored.tolist() == [16, 16]
    found = fits["income + rare"].bootstrap(groups="pair", reps=8, seed=1)
    assert found.draws.columns[found.draws.isna().any()].tolist() == ["rare"]


def test_clusters_with_their_own_dummies_are_folded_by_row(data):
    clustered = fit("TwoPart", data, RIGHT, market="state")
    scores = clustered.compare_families("gamma")
    assert scores.rmse.equals(fit("TwoPart", data, RIGHT).compare_families("gamma").rmse)
    with pytest.raises(SpecificationError, match="groups of 'state' hold out whole levels"):
        clustered.compare_families("gamma", groups="state")
