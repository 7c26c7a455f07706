"""Coverage when people in each of 24 simulated markets share part of their taste for the good.

Every sample has new markets. The true scenarios and offsetting prices are those of the population
of these markets, by numerical integration. Three people in ten are teenagers.
"""

import argparse
import itertools
import time
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, special
from tabulate import tabulate

from selection import PriceMixture, ProbitSelection

MARKETS, SLOPE, RHO, TEENS = 24, -0.4, 0.5, 0.3


def taste(price, illegal, teen, effect):
    return 2.3 + SLOPE * price - 0.5 * illegal - 0.2 * teen + effect


def use(v: np.ndarray, everyone: bool) -> np.ndarray:
    """P(use), where access is 0.3 + 0.8 z + eta > 0 and z is standard normal."""
    if everyone:
        return special.ndtr(v)
    r = RHO / np.hypot(1, 0.8)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    low = -0.3 / np.hypot(1, 0.8)
    x = low + (nodes + 1) * 3.5
    density = weights * 3.5 * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    return special.ndtr((v[..., None] + r * x) / np.sqrt(1 - r**2)) @ density


def truth(prices: np.ndarray, raised: np.ndarray, effects: np.ndarray):
    """The four scenarios and each market's offsetting price. Prices are (draws, markets)."""

    def share(paid, everyone, legal=False, teens=TEENS):
        cells = itertools.product((0, 1), ((0, 1 - teens), (1, teens)))
        return sum(
            w / 2 * use(taste(paid, illegal * (not legal), teen, effects), everyone).mean(axis=0)
            for illegal, (teen, w) in cells
        )

    rows = [(prices, False), (prices, True), (prices, True, True), (raised, True, True)]
    target = share(prices, False, teens=1.0)
    offsetting = optimize.newton(
        lambda p: special.ndtri(share(p[None], True, teens=1.0)) - special.ndtri(target),
        prices.mean(axis=0),
    )
    return np.array([share(*row).mean() for row in rows]), offsetting


def simulate(shared: float, people: int, mixture: bool, rng: np.random.Generator):
    means = rng.uniform(4.5, 7.5, MARKETS)
    effects = rng.normal(size=MARKETS) * np.sqrt(shared / (1 - shared))
    market = np.repeat(np.arange(MARKETS), people)
    z, eta, own = rng.normal(size=(3, len(market)))
    data = pd.DataFrame({"market": market, "z": z, "price": means[market]})
    data["illegal"] = rng.integers(0, 2, len(data))
    data["teen"] = rng.random(len(data)) < TEENS
    prices, current, raised = None, means[None], 1.25 * means[None]
    if mixture:
        table = pd.DataFrame({"market": range(MARKETS), "product": "one", "price_mean": means})
        prices = PriceMixture(table.assign(price_sd=0.8, share_mean=1.0, share_sd=0.0), nodes=4)
        data["price"] += 0.8 * rng.normal(size=len(data))
        spread = 0.8 * special.ndtri((np.arange(200) + 0.5) / 200)[:, None]
        current, raised = current + spread, raised + spread
    v = taste(data["price"], data["illegal"], data["teen"], effects[market])
    data["access"] = 0.3 + 0.8 * z + eta > 0
    data["use"] = v + RHO * eta + np.sqrt(1 - RHO**2) * own > 0
    return data.drop(columns="price") if mixture else data, prices, truth(current, raised, effects)


def covered(shared: float, options: argparse.Namespace, rng: np.random.Generator) -> np.ndarray:
    data, prices, (shares, offsetting) = simulate(shared, options.people, options.mixture, rng)
    formula = "use ~ price + illegal + teen" + " + (1 | market)" * (options.method == "effects")
    model = ProbitSelection.from_formula(formula, data, "access ~ z", prices=prices)
    if options.method == "ml":
        results = model.fit()
    else:
        results = model.fit_mcmc(options.draws, 30, 1, seed=rng).using_draws(options.draws // 2)
    markets = results.offsetting_price(where="teen", market="market").markets
    limits = np.vstack([results.conf_int().loc["outcome.price"], results.legalization().conf_int()])
    true = np.append(SLOPE, shares)
    inside = (limits[:, 0] <= true) & (true <= limits[:, 1])
    held = (markets["ci_lower"] <= offsetting) & (offsetting <= markets["ci_upper"])
    return np.append(inside, held.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=150)
    parser.add_argument("--people", type=int, default=300, help="in each market")
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--shared", type=float, nargs="+", default=[0.0, 0.02, 0.05])
    parser.add_argument("--method", default="effects", choices=["effects", "plain", "ml"])
    parser.add_argument("--mixture", action="store_true", help="leave the prices unobserved")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")  # one short chain never passes the convergence check
    start = time.process_time()
    for shared in options.shared:
        rng = np.random.default_rng(round(1000 * shared))
        found = np.array([covered(shared, options, rng) for _ in range(options.samples)])
        errors = found.std(axis=0, ddof=1) / np.sqrt(len(found))
        rows.append(
            [shared, *(f"{m:.3f} ({e:.3f})" for m, e in zip(found.mean(0), errors, strict=True))]
        )
    headers = ["shared", "price", "status_quo", "access", "legal", "increase", "offsetting"]
    print(tabulate(rows, headers))
    print("\nCoverage of 95% intervals (Monte Carlo error). Target: 0.90 to 0.98.")
    print(f"{time.process_time() - start:.0f} seconds of CPU.")


if __name__ == "__main__":
    main()
