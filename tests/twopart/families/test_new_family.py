"""A family that is one class, defined here, gets every option with no other edit.

The oracle is the built-in gamma family. Its quasi-likelihood has the same maximum and the same
sandwich as the exponential distribution, whose likelihood one class gives. A Weibull, which has a
scalar too, is compared with its own fit on dummies and with numerical derivatives in the weights.
"""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.numdiff import approx_fprime

import twopart
from tests.twopart.panels import state_panel
from twopart import SurveyDesign, TwoPart
from twopart.base.estimation.family import Family
from twopart.base.estimation.likelihood import Terms

DATA = state_panel(900).eval("stratum = state // 2")


class Exponential(Family):
    name = "exponential"
    description = "an exponential amount"

    def terms(self, y, *indexes):
        ratio = y * np.exp(-indexes[0])
        return Terms.of_one_index(-indexes[0] - ratio, ratio - 1, -ratio)

    def mean(self, indexes):
        return np.exp(indexes[0]), [np.exp(indexes[0])]

    def variance(self, indexes):
        return np.exp(2 * indexes[0])


class Weibull(Family):
    """With z = shape (log y - index), the log-density is log(shape / y) + z - exp(z)."""

    name = "weibull"
    description = "a Weibull amount"
    scalars = ("shape",)

    def terms(self, y, *indexes):
        index, shape = indexes
        residual = np.log(y) - index
        hazard = np.exp(shape * residual)
        return Terms(
            np.log(shape / y) + shape * residual - hazard,
            [shape * (hazard - 1), 1 / shape + residual * (1 - hazard)],
            {
                (0, 0): -(shape**2) * hazard,
                (0, 1): hazard * (1 + shape * residual) - 1,
                (1, 1): -1 / shape**2 - residual**2 * hazard,
            },
        )

    def mean(self, indexes):
        index, shape = indexes
        mean = np.exp(index + special.gammaln(1 + 1 / shape))
        return mean, [mean, -mean * special.digamma(1 + 1 / shape) / shape**2]

    def variance(self, indexes):
        index, shape = indexes
        return np.exp(2 * index + special.gammaln(1 + 2 / shape)) - self.mean(indexes)[0] ** 2


ABSORBED = "y ~ price + x | year + stratum"
OPTIONS = {
    "plain": ("y ~ price + x", {}),
    "effects": (ABSORBED, {"market": "state", "weights": "w"}),
    "instruments": ("y ~ price + x", {"instruments": "tax"}),
    "both": (ABSORBED, {"instruments": "tax"}),
    "survey": (ABSORBED, {"survey": SurveyDesign(weights="w", psu="county", strata="stratum")}),
}


def assert_same(found, expected):
    for question in (lambda r: r, lambda r: r.elasticity(), lambda r: r.get_margeff()):
        assert_allclose(question(found).params, question(expected).params, rtol=1e-7)
        assert_allclose(question(found).bse, question(expected).bse, rtol=1e-6)


@pytest.mark.parametrize("name", OPTIONS)
def test_it_takes_each_option_and_is_saved(name):
    formula, options = OPTIONS[name]
    new, gamma = (
        TwoPart.from_formula(formula, DATA, family=family, **options).fit()
        for family in ("exponential", "gamma")
    )
    assert_same(new, gamma)
    assert "an exponential amount" in " ".join(str(new.summary()).split())
    file = io.BytesIO()
    new.save(file)
    assert_same(twopart.load(io.BytesIO(file.getvalue())), gamma)


@pytest.mark.parametrize("formula", ["y ~ price + x", ABSORBED])
def test_it_runs_on_dask(formula):
    rows = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    found = TwoPart.from_formula(formula, rows, family="exponential").fit()
    assert_same(found, TwoPart.from_formula(formula, DATA, family="gamma").fit())


def test_its_likelihood_is_its_own():
    results = TwoPart.from_formula("y ~ price + x", DATA, family="exponential").fit()
    mean = results.predict(which="conditional")[DATA.y > 0]
    assert_allclose(results.llf_intensive, -(np.log(mean) + DATA.y / mean).sum())


def answers(results, covariates):
    """Some estimates and their standard errors."""
    found = [results.elasticity(), results.margins({"price": [2.0]}, covariates=covariates)]
    table = pd.concat(pd.DataFrame({"params": e.params, "bse": e.bse}) for e in [results, *found])
    return table[~table.index.str.contains(r"Intercept|C\(")]


BY_STATE = {"cov_kwds": {"groups": "state", "use_correction": False}}
COVARIANCES = {
    "robust": {"cov_type": "HC0"},
    "nested clusters": {"cov_type": "jackknife", "cov_kwds": {"groups": "stratum"}},
    "other clusters": {"cov_type": "cluster", **BY_STATE},
}


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("instruments", [None, "tax"])
def test_a_scalar_beside_effects_equals_dummies(covariance, instruments):
    options = {"family": "weibull", "weights": "w", "instruments": instruments}
    absorbed, dummies = (
        TwoPart.from_formula(formula, DATA, **options).fit(**COVARIANCES[covariance])
        for formula in (ABSORBED, "y ~ price + x + C(year) + C(stratum)")
    )
    assert absorbed.converged
    assert_allclose(answers(absorbed, "sampled"), answers(dummies, "sampled"), rtol=1e-6)
    # In every family, the jackknife of two stages with fixed covariates agrees to first order only.
    if instruments is None or covariance != "nested clusters":
        assert_allclose(answers(absorbed, "fixed"), answers(dummies, "fixed"), rtol=1e-6)


def test_a_scalar_beside_instruments_has_the_influence_of_its_clusters():
    data = DATA.eval("part = county % 6")

    def fit(weights):
        model = TwoPart.from_formula(
            "y ~ price + x", data, family="weibull", instruments="tax", weights=weights
        )
        return model.fit(cov_kwds={"groups": "part", "use_correction": False})

    moves = [
        (fit(1 + 1e-4 * (data.part == g)).params - fit(1 - 1e-4 * (data.part == g)).params) / 2e-4
        for g in range(6)
    ]
    assert_allclose(fit(None).bse, np.linalg.norm(moves, axis=0), rtol=1e-5)


def test_a_scalar_beside_instruments_is_resampled():
    model = TwoPart.from_formula("y ~ price + x", DATA, family="weibull", instruments="tax")
    refits = [
        TwoPart.from_formula(
            "y ~ price + x", DATA[DATA.state != g], family="weibull", instruments="tax"
        ).fit()
        for g in DATA.state.unique()
    ]
    results = model.fit(cov_type="jackknife", cov_kwds={"groups": "state"})
    moves = np.array([refit.params - results.params for refit in refits])
    exact = np.linalg.norm(moves, axis=0) * np.sqrt(1 - 1 / len(moves))
    assert_allclose(results.bse, exact, rtol=0.1)
    resampled = model.fit(cov_type="bootstrap", cov_kwds={"reps": 40, "seed": 0})
    assert_allclose(resampled.elasticity().bse, model.fit().elasticity().bse, rtol=0.4)


def test_a_scalar_beside_effects_has_the_derivatives_of_its_likelihood():
    model = TwoPart.from_formula(ABSORBED, DATA, family="weibull")
    params = 0.95 * model.fit().params.to_numpy()
    assert_allclose(
        model.score_obs(params), approx_fprime(params, model.loglikeobs, centered=True), atol=1e-6
    )
    assert_allclose(
        model.hessian(params),
        approx_fprime(params, model.score, centered=True),
        rtol=1e-5,
        atol=1e-5,
    )


def test_a_scalar_beside_effects_runs_on_dask_and_is_saved():
    rows = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    found, expected = (
        TwoPart.from_formula(ABSORBED, data, family="weibull", market="state").fit()
        for data in (rows, DATA)
    )
    assert_same(found, expected)
    file = io.BytesIO()
    expected.save(file)
    assert_same(twopart.load(io.BytesIO(file.getvalue())), expected)
