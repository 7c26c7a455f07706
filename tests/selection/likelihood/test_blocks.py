import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

from selection.likelihood import sample
from selection.likelihood.prior import resolve
from selection.likelihood.sample import Likelihood
from selection.likelihood.unconstrained import Target, first_guess, to_params
from selection.priors import Priors
from tests.selection import arrays

KINDS = [(0, 1), (2, 1), (5, 1), (2, 3), (4, 3)]


@pytest.mark.parametrize(("categories", "nodes"), KINDS)
def test_likelihood_equals_its_slow_twin(categories, nodes):
    data = arrays.sample(24, categories, nodes=nodes)
    likelihood = Likelihood(*data)
    params = to_params(likelihood.layout, first_guess(likelihood))
    params[-1] = -0.6
    assert_allclose(likelihood.rows(params), arrays.slow_loglike(*data[:5], params), rtol=1e-8)


@pytest.mark.parametrize(("categories", "nodes"), KINDS)
@pytest.mark.parametrize("t", [0.4, -2.0, 3.0])
def test_derivatives_match_numerical_ones(categories, nodes, t):
    likelihood = arrays.likelihood(150, categories, nodes=nodes, weighted=True)
    target = Target(likelihood, resolve(Priors(scale=1, rho=(0.2, 0.5)), likelihood, "abcdefghij"))
    point = np.append(first_guess(likelihood)[:-1], t)
    _, gradient, hessian = target(point)
    by_value = approx_fprime(point, lambda p: target(p, 0).value, 2e-5, centered=True)
    by_gradient = approx_fprime(point, lambda p: target(p, 1).gradient, 2e-5, centered=True)
    assert_allclose(gradient, by_value, atol=1e-7 * np.abs(gradient).max())
    assert_allclose(hessian, by_gradient, atol=1e-6 * np.abs(hessian).max())


def test_blocks_do_not_change_the_sums(monkeypatch):
    whole = arrays.likelihood(400, 3, nodes=2, weighted=True)
    monkeypatch.setattr(sample, "_PART", 32)
    chunked = arrays.likelihood(400, 3, nodes=2, weighted=True)
    params = to_params(whole.layout, first_guess(whole))
    assert len(chunked.parts) > len(whole.parts)
    for a, b in zip(whole.evaluate(params), chunked.evaluate(params), strict=True):
        assert_allclose(a, b, rtol=1e-11, atol=1e-11)


def test_thresholds_as_codes_give_the_same_sums(monkeypatch):
    plain = arrays.likelihood(400, 5, nodes=2, weighted=True)
    monkeypatch.setattr(sample, "_FEW_DUMMIES", 0)
    monkeypatch.setattr(sample, "_FEW_CELLS", 0)
    coded = arrays.likelihood(400, 5, nodes=2, weighted=True)
    params = to_params(plain.layout, first_guess(plain))
    for a, b in zip(plain.evaluate(params), coded.evaluate(params), strict=True):
        assert_allclose(a, b, rtol=1e-11, atol=1e-11)


def test_impossible_parameters_have_no_likelihood():
    likelihood = arrays.likelihood(100, 4)
    params = to_params(likelihood.layout, first_guess(likelihood))
    for position, value in [(-1, 1.0), (-2, 0.01), (-3, -0.1), (0, np.nan)]:
        wrong = params.copy()
        wrong[position] = value
        assert likelihood.evaluate(wrong).value == -np.inf
