"""Small simulated samples as plain arrays, and a slow twin of the likelihood."""

import numpy as np
from scipy import integrate, stats

from selection.likelihood.sample import Likelihood
from selection.prices.nodes import PricedDesign
from twopart.base.numerics.matrix import Matrix


def sample(size, categories, *, nodes=1, columns=3, rho=0.5, weighted=False, seed=0):
    """The arguments of Likelihood. With several nodes, two columns depend on the price."""
    rng = np.random.default_rng(seed)
    h = np.column_stack([np.ones(size), rng.normal(size=(size, columns - 1))])
    x = np.column_stack([h[:, :-1], rng.normal(size=size)]) if columns > 1 else h.copy()
    gamma, beta = rng.normal(size=(2, columns)) * 0.5 / np.sqrt(columns)
    gamma[-1] = 0.7
    eta, own = rng.normal(size=(2, size))
    latent = x @ beta + rho * eta + np.sqrt(1 - rho**2) * own
    y = np.searchsorted(0.6 * np.arange(categories - 1), latent) if categories else latent
    design = PricedDesign.plain(Matrix.of(x))
    if nodes > 1:
        fixed, varying = x.T.copy(), np.array([1, 2])
        values = fixed[varying][:, None, :] + rng.normal(size=(2, nodes, 1))
        fixed[varying] = 0
        design = PricedDesign(
            Matrix.of(fixed.T), varying, values, rng.dirichlet(np.ones(nodes), size).T
        )
    weights = rng.uniform(0.5, 1.5, size) if weighted else None
    return h @ gamma + eta > 0, y, Matrix.of(h), design, categories, weights


def likelihood(*args, **kwargs):
    return Likelihood(*sample(*args, **kwargs))


def slow_loglike(selected, y, h, design, categories, params):
    """Each person's log-likelihood, by integrating over the selection error."""
    h = h.dense()
    fixed = design.fixed.dense().T
    gamma, beta = params[: h.shape[1]], params[h.shape[1] : h.shape[1] + len(fixed)]
    scales, rho = params[h.shape[1] + len(fixed) : -1], params[-1]
    s, cuts = np.sqrt(1 - rho**2), [-np.inf, 0, *scales, np.inf]
    out = stats.norm.logcdf(-h @ gamma)
    for i in np.flatnonzero(selected):
        x = np.tile(fixed[:, i], (design.nodes, 1))
        x[:, design.columns] = design.values[:, :, i].T

        def integrand(eta, i=i, v=x @ beta):
            if categories:
                mass = np.diff(
                    stats.norm.cdf(([[cuts[y[i]]], [cuts[y[i] + 1]]] - v - rho * eta) / s), axis=0
                )[0]
            else:
                mass = stats.norm.pdf(y[i], v + rho * scales[0] * eta, scales[0] * s)
            return np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi) * (mass @ design.weights[:, i])

        out[i] = np.log(integrate.quad(integrand, -h[i] @ gamma, 9, epsabs=0, epsrel=1e-11)[0])
    return out
