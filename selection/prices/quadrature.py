"""The distribution of a share-weighted price: draws from it, and a Gauss rule for it."""

import numpy as np
from scipy import special
from scipy.stats import qmc

from twopart.base.types import Array

_POINTS_LOG2 = 13


def _positive_normal(mean: Array, sd: Array, uniform: Array) -> Array:
    """Quantiles of a normal truncated at zero. A standard deviation of zero gives the mean."""
    kept = special.ndtr(mean / np.where(sd > 0, sd, 1.0))
    return np.maximum(mean - sd * special.ndtri((1 - uniform) * kept), 0.0)


def mixed_price(moments: Array, uniform: Array) -> Array:
    """sum(share * price) / sum(share) over products, each drawn by inversion from `uniform`.

    `moments` is (4, ..., products): the mean and standard deviation of prices, then of shares.
    `uniform` is (2, ..., products): the numbers for prices, then those for shares.
    """
    prices = _positive_normal(moments[0], moments[1], uniform[0])
    shares = _positive_normal(moments[2], moments[3], uniform[1])
    return (prices * shares).sum(axis=-1) / shares.sum(axis=-1)


def even_points(products: int) -> Array:
    """Sobol' points for `mixed_price`, (2, points, products). They involve no random numbers."""
    points = qmc.Sobol(2 * products, scramble=False).random_base2(_POINTS_LOG2)
    points += 0.5 / len(points)
    return np.stack([points[:, 0::2], points[:, 1::2]])


def share_scales(mean: Array, sd: Array) -> Array:
    """Factors for a market's share moments under which the drawn shares average to `mean`.

    Truncation at zero would otherwise inflate the shares of rare products.
    """
    scales = np.ones(len(mean))
    if not sd.any():
        return scales
    draws = _positive_normal(mean, sd, even_points(len(mean))[1])
    for _ in range(200):
        shares = draws * scales
        drawn = (shares / shares.sum(axis=1, keepdims=True)).mean(axis=0)
        if np.abs(drawn - mean).max() < 1e-8:
            break
        scales *= np.divide(mean, drawn, out=np.ones(len(mean)), where=drawn > 0)
    return scales / (scales @ mean)


def gauss_rule(prices: Array, nodes: int) -> tuple[Array, Array]:
    """Gauss nodes and weights, each (nodes,), for equally likely prices (Golub and Welsch, 1969).

    The rule is exact for polynomials in the price's square root, which suits the price and its
    log alike. If the prices do not vary, the first node has all the weight.
    """
    roots = np.sqrt(prices)
    centre = roots.mean()
    spread = roots.std()
    if spread <= 1e-9 * centre:
        return np.full(nodes, np.median(prices)), np.eye(nodes)[0]
    x = (roots - centre) / spread
    jacobi = np.zeros((nodes + 1, nodes + 1))
    previous = np.zeros(len(x))
    current = np.ones(len(x))
    for k in range(nodes):
        jacobi[k, k] = np.mean(x * current * current)
        following = (x - jacobi[k, k]) * current - jacobi[k, k - 1] * previous
        jacobi[k + 1, k] = np.sqrt(np.mean(following * following))
        previous = current
        current = following / jacobi[k + 1, k]
    values, vectors = np.linalg.eigh(jacobi[:nodes, :nodes])
    return (centre + spread * values) ** 2, vectors[0] ** 2
