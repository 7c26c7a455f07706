"""A plain NumPy Gibbs sampler for the probit with selection: the yardstick of the benchmarks.

Run on its own, it prints its posterior for rho beside that of `fit_mcmc`.
"""

import numpy as np
from scipy import special


def _above(limit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Standard normal draws above `limit`."""
    return -special.ndtri(special.ndtr(-limit) * (1 - rng.random(len(limit))))


def _regression(gram: np.ndarray, moment: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    cov = np.linalg.inv(gram + np.eye(len(gram)) / 100)
    return cov @ moment + np.linalg.cholesky(cov) @ rng.standard_normal(len(gram))


def _draw_rho(rho: float, eta: np.ndarray, error: np.ndarray, rng: np.random.Generator) -> float:
    n, squares, cross = len(eta), eta @ eta + error @ error, eta @ error

    def log_density(r: float) -> float:
        return -n / 2 * np.log(1 - r * r) - (squares - 2 * r * cross) / (2 * (1 - r * r))

    roots = np.roots([n, -cross, squares - n, -cross])
    mode = roots[np.argmin(np.abs(roots.imag))].real
    scale = (1 - mode**2) / np.sqrt(n * (1 + mode**2))

    def log_weight(r: float) -> float:
        return log_density(r) + 5.5 * np.log1p(((r - mode) / scale) ** 2 / 10)

    trial = mode + scale * rng.standard_t(10)
    accept = abs(trial) < 1 and np.log(rng.random()) < log_weight(trial) - log_weight(rho)
    return trial if accept else rho


def gibbs(model, start: np.ndarray, iterations: int, seed: int = 0) -> np.ndarray:
    """Draws for a ProbitSelection's designs. An unobserved price stands at its mean."""
    rng, chosen = np.random.default_rng(seed), np.asarray(model.selected)
    h0, h1, x = model.exog_selection[~chosen], model.exog_selection[chosen], model.exog[chosen]
    sign = 2 * model.endog[chosen] - 1
    hh0, hh1, xx = h0.T @ h0, h1.T @ h1, x.T @ x
    gamma, beta, rho = start[: len(hh0)], start[len(hh0) : -1], start[-1]
    u0, u1, v = h0 @ gamma, h1 @ gamma, x @ beta
    use, draws = v + sign * _above(-sign * v, rng), np.empty((iterations, len(start)))
    for i in range(iterations):
        s = np.sqrt(1 - rho**2)
        access0 = u0 - _above(u0, rng)
        mean = u1 + rho * (use - v)
        access1 = mean + s * _above(-mean / s, rng)
        mean = v + rho * (access1 - u1)
        use = mean + sign * s * _above(-sign * mean / s, rng)
        moment = access0 @ h0 + (access1 - rho * (use - v)) @ h1 / s**2
        gamma = _regression(hh0 + hh1 / s**2, moment, rng)
        u0, u1 = h0 @ gamma, h1 @ gamma
        beta = _regression(xx / s**2, (use - rho * (access1 - u1)) @ x / s**2, rng)
        v = x @ beta
        rho = _draw_rho(rho, access1 - u1, use - v, rng)
        draws[i] = *gamma, *beta, rho
    return draws


def main() -> None:
    from selection import ProbitSelection, simulate_market

    market = simulate_market(2000, seed=0)
    data = market.data.assign(price=market.outcomes()["price"])
    model = ProbitSelection.from_formula(market.formula, data, market.selection)
    post = model.fit_mcmc(1000, 100, seed=0)
    plain = gibbs(model, post.params.to_numpy(), 20000)[:, -1]
    print(f"plain Gibbs: rho = {plain.mean():.3f} (sd {plain.std():.3f})")
    print(f"fit_mcmc:    rho = {post.params['rho']:.3f} (sd {post.bse['rho']:.3f})")


if __name__ == "__main__":
    main()
