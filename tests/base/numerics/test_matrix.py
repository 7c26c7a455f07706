"""Matrices of dense and categorical blocks, and index likelihoods, against plain arrays."""

import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.numdiff import approx_fprime

from twopart import TwoPart
from twopart.base.design.collinearity import check_rank
from twopart.base.design.design import Design
from twopart.base.estimation.likelihood import Indexes, IndexLikelihood, Terms
from twopart.base.formulas.formula import parse_formula
from twopart.base.numerics.links import LINKS
from twopart.base.numerics.matrix import Matrix

rng = np.random.default_rng(0)


def simulate(n, levels=7):
    frame = pd.DataFrame(
        {
            "price": rng.uniform(1, 3, n),
            "z": rng.normal(size=n),
            "g": rng.integers(levels, size=n),
            "year": rng.integers(2000, 2006, size=n),
        }
    )
    index = 1 - 0.4 * frame.price + 0.2 * frame.z + 0.3 * np.sin(frame.g)
    return frame.assign(y=(rng.logistic(size=n) < index) * rng.gamma(2, np.exp(index) / 2))


DATA = simulate(40_000)  # more than one chunk
FORMULAS = [
    "price + z + C(g) + C(year)",
    "0 + C(g):C(year) + price:C(g) + price:z:C(year)",
    "C(g, Treatment(3)) * C(year) + C(g, Sum):z + bs(price, df=3):C(year)",
]


def learn(text):
    formula = parse_formula(text, DATA, patsy.EvalEnvironment.capture(1), outcome=False)
    return Design.learn(formula, DATA)


@pytest.mark.parametrize("text", FORMULAS)
def test_every_product_equals_that_of_patsys_matrix(text):
    matrix, x = learn(text)[1], np.asarray(patsy.dmatrix(text, DATA))
    n, k = x.shape
    w, codes, b = rng.normal(size=n), rng.integers(3, size=n), rng.normal(size=(k, 2))
    some, rows = rng.permutation(k)[: k // 2], rng.integers(n, size=50)
    assert len(matrix.dummies) > 10
    assert_allclose(matrix.dense(), x)
    assert_allclose(matrix @ b, x @ b, atol=1e-10)
    assert_allclose(matrix @ b[:, 0], x @ b[:, 0], atol=1e-10)
    assert_allclose(w @ matrix, w @ x, atol=1e-9)
    assert_allclose(matrix.sums(w, codes, 3)[1], (w * (codes == 1)) @ x, atol=1e-9)
    assert_allclose(matrix.gram(w), x.T @ (x * w[:, None]), atol=1e-9)
    weighted = x * (w * (codes == 2))[:, None]
    assert_allclose(matrix.grams(w, codes, 3)[2], x.T @ weighted, atol=1e-9)
    cross = matrix.select(some).grams(w, codes, 3, matrix)
    assert_allclose(cross[2], x[:, some].T @ weighted, atol=1e-9)
    assert_allclose(matrix.take(rows).dense(), x[rows])
    assert_allclose((matrix - matrix.scaled(w)).gram(), (x.T * (1 - w) ** 2) @ x, atol=1e-8)


def test_a_badly_conditioned_design_keeps_its_dummies_as_codes():
    design, matrix = learn("year + I(year**2) + C(g)")
    basis = check_rank(matrix, design.names, "here")
    working = matrix.rotated(basis)
    assert_array_equal(working.dummies, matrix.dummies)
    assert_allclose(working.dense(), matrix.dense() @ basis, atol=1e-7)
    assert np.linalg.cond(working.gram()) < 100


def test_two_indexes_give_the_derivatives_of_their_likelihood():
    def normal(y, mean, log_sd):
        z, sd = (y - mean) * np.exp(-log_sd), np.exp(log_sd)
        second = {(0, 0): -1 / sd**2, (0, 1): -2 * z / sd, (1, 1): -2 * z**2}
        return Terms(-log_sd - z**2 / 2, (z / sd, z**2 - 1), second)

    rows = np.arange(500)
    indexes = Indexes([learn("z + C(g)")[1].take(rows), Matrix.ones(500)])
    likelihood = IndexLikelihood(normal, DATA.y.to_numpy()[rows], indexes, rng.random(500))
    point = rng.normal(0, 0.2, indexes.width)
    _, gradient, hessian = likelihood(point)
    assert_allclose(gradient, approx_fprime(point, lambda p: likelihood(p)[0], centered=True), 1e-6)
    assert_allclose(hessian, approx_fprime(point, likelihood.gradient, centered=True), atol=1e-5)
    by_group = indexes.hessian(likelihood.terms(point).second).by_group(rows % 2, 2)
    assert_allclose(by_group[0], likelihood.take(rows[::2])(point)[2], atol=1e-10)


@pytest.mark.parametrize("link", LINKS)
def test_a_large_fit_from_its_pilot_reaches_the_same_maximum(link):
    data = simulate(130_000)
    x = np.column_stack([np.ones(len(data)), data.price, data.z, data.z > 3])
    likelihood = IndexLikelihood.of(
        LINKS[link].index_terms, data.y.to_numpy() > 0, x, np.ones(len(x))
    )
    assert likelihood.pilot() is not None
    quick, plain = likelihood.maximize(None, 100), likelihood.maximize(np.zeros(4), 100)
    errors = np.sqrt(np.diag(np.linalg.inv(-likelihood(plain.params)[2])))
    assert quick.converged and np.abs((quick.params - plain.params) / errors).max() < 1e-5


def test_coded_dummies_give_the_numbers_of_spelled_out_ones():
    data = DATA[:3000].assign(cluster=np.arange(3000) % 20)
    spelled = pd.get_dummies(data[["g", "year"]].astype(str), drop_first=True).astype(float)
    fits = [
        TwoPart.from_formula(f"y ~ {terms} + price", data.join(spelled), family="gamma").fit(
            cov_kwds={"groups": "cluster"}
        )
        for terms in ("C(g) + C(year)", " + ".join(spelled))
    ]
    assert_allclose(fits[0].cov_params(), fits[1].cov_params(), atol=1e-12)
    assert_allclose(*(fit.elasticities().cov_params() for fit in fits), rtol=1e-7)
    logit = smf.logit("I(1.0 * (y > 0)) ~ C(g) + C(year) + price", data).fit(disp=0)
    assert_allclose(fits[0].params[: len(logit.params)], logit.params, atol=1e-8)
    assert_allclose(fits[0].model.exog, logit.model.exog)


def test_the_number_of_threads_changes_no_number(monkeypatch):
    answers = []
    for threads in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        results = TwoPart.from_formula("y ~ price + C(g)", DATA, family="gamma").fit()
        answers.append(results.elasticity().summary_frame())
    assert_array_equal(*answers)


def test_marginal_effects_of_many_levels_never_hold_rows_by_levels_squared():
    results = TwoPart.from_formula("y ~ price + C(g)", simulate(6000, 60), family="gamma").fit()
    tracemalloc.start()
    effects = results.get_margeff()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * 6000 * 60 * 8
    at = [results.counterfactual({"g": level}).params["counterfactual"] for level in (0, 59)]
    assert_allclose(effects.params["g[T.59]"], at[1] - at[0])
