"""Seeded properties that every likelihood must have."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

from tests.families.models import MODELS, build, clean, fit

pytestmark = [pytest.mark.parametrize("name", MODELS), pytest.mark.parametrize("seed", [1, 2, 3])]
CLUSTERED = {"cov_kwds": {"groups": "unit"}}


def test_row_order_and_origins_do_not_matter(name, seed):
    data, rng = clean(seed=seed), np.random.default_rng(seed)
    other = data.sample(frac=1, random_state=seed)
    other["income"] = 10 ** rng.uniform(-5, 5) * (other.income + rng.uniform(1e3, 1e4))
    a, b = (fit(name, d, fit_options=CLUSTERED) for d in (data, other))
    slopes = ~a.params.index.str.contains("Intercept")
    assert_allclose(b.tvalues[slopes], a.tvalues[slopes], rtol=1e-5)
    assert_allclose(b.fittedvalues.sort_index(), a.fittedvalues.sort_index(), rtol=1e-6, atol=1e-9)


def test_integer_weights_equal_repeated_rows(name, seed):
    data = clean(seed=seed).assign(w=lambda d: 1 + d.unit % 3, cluster=lambda d: d.unit)
    copies = pd.concat(
        [data[data.w > j].assign(unit=lambda d, j=j: d.unit + 100 * j) for j in range(3)]
    )
    options = {"cov_kwds": {"groups": "cluster"}}
    a, b = fit(name, data, fit_options=options, weights="w"), fit(name, copies, fit_options=options)
    for answer in (lambda r: r, lambda r: r.get_margeff(), lambda r: r.counterfactual({"flag": 0})):
        assert_allclose(answer(a).params, answer(b).params, rtol=1e-6, atol=1e-9)
        assert_allclose(answer(a).bse, answer(b).bse, rtol=1e-6, atol=1e-9)
    assert_allclose(a.llf / a.nobs, b.llf / b.nobs)


def test_scores_and_hessians_equal_numerical_derivatives(name, seed):
    model = build(name, clean(30, seed=seed), "income", weights="w")
    params = np.random.default_rng(seed).uniform(0.1, 0.6, len(model.exog_names))
    numeric = approx_fprime(params, model.loglikeobs, 1e-6, centered=True)
    assert_allclose(model.score_obs(params), numeric, rtol=1e-5, atol=1e-7)
    assert_allclose(model.score(params), numeric.sum(axis=0), rtol=1e-6, atol=1e-6)
    numeric = approx_fprime(params, model.score, 1e-6, centered=True)
    assert_allclose(model.hessian(params), numeric, rtol=1e-5, atol=1e-5)
