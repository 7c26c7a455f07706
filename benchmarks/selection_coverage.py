"""The price coefficient, scenarios and revenue on simulated markets whose truth is known.

Prices vary as much within markets as between them. The truth comes from letting two million
simulated people choose in each scenario.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from tabulate import tabulate

from selection import OrderedProbitSelection, simulate_market

COST = {"leaf": 2.0, "head": 2.5, "hydro": 3.0}
QUANTITY, SHARE, POPULATION = np.array([0, 10, 100]), 0.2, 1000
LAW = {"stays_illegal": "teen", "marginal_cost": COST}
CHAINS = {
    "ml": None,
    "mcmc": {"draws": 400, "burn": 40},
    "redraw": {"draws": 1500, "burn": 300, "price_update": "prior"},
}


def truth(market) -> pd.Series:
    people, prices = market.resample(2_000_000, seed=1), market.prices
    legal = {"illegal": people.data["illegal"] * people.data["teen"]}

    def chosen(prices) -> pd.DataFrame:
        return people.outcomes(legal, access="everyone", prices=prices)

    scenarios = {
        "status_quo": people.outcomes(),
        "access": people.outcomes(access="everyone"),
        "legal": chosen(prices),
        "price_increase": chosen(prices.scaled(1.25)),
        "comparison_price": chosen(prices.fixed(4.0)),
        "marginal_cost": chosen(prices.fixed(COST)),
    }
    values = {"price coefficient": market.params["outcome.price"], "rho": market.params["rho"]}
    values |= {name: (rows["use"] > 0).mean() for name, rows in scenarios.items()}
    for name in ("price_increase", "marginal_cost"):
        spent = QUANTITY[scenarios[name]["use"]] * scenarios[name]["price"]
        values[f"revenue, {name}"] = POPULATION * SHARE * spent.mean()
    return pd.Series(values)


def estimates(market, method: str, seed: int) -> tuple[np.ndarray, float]:
    """Each quantity's estimate and limits, and the gap between the status quo and observed use."""
    model = OrderedProbitSelection.from_formula(
        market.formula, market.data, market.selection, prices=market.prices
    )
    res = model.fit() if method == "ml" else model.fit_mcmc(chains=1, seed=seed, **CHAINS[method])
    parts = [pd.concat([res.params, res.conf_int()], axis=1).loc[["outcome.price", "rho"]]]
    if method == "redraw":
        return parts[0].to_numpy(), np.nan
    table = res.legalization(comparison_price=4.0, **LAW)
    revenue = res.tax_revenue(QUANTITY, tax_share=SHARE, population=POPULATION, **LAW)
    parts += [pd.concat([e.params, e.conf_int()], axis=1) for e in (table, revenue)]
    return np.vstack(parts), abs(table.estimate - (market.data["use"] > 0).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="ml", choices=list(CHAINS))
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--rows", type=int, default=4000)
    options, market = parser.parse_args(), simulate_market(categories=3, seed=0)
    warnings.simplefilter("ignore")  # one short chain does not pass the convergence check
    runs = [
        estimates(market.resample(options.rows, seed=100 + j), options.method, j)
        for j in range(options.samples)
    ]
    value, lower, upper = np.transpose([run[0] for run in runs], (2, 0, 1))
    true = truth(market)[: value.shape[1]]
    covered = ((lower <= true.to_numpy()) & (true.to_numpy() <= upper)).mean(axis=0)
    table = true.to_frame("truth").assign(mean=value.mean(0), sd=value.std(0), coverage=covered)
    print(tabulate(table, "keys", floatfmt=".3f"))
    noise = 1.96 * np.sqrt(0.95 * 0.05 / options.samples)
    print(f"\nTarget: coverage of 0.95, give or take {noise:.3f} with {options.samples} samples.")
    if options.method != "redraw":
        print(
            f"Largest gap between the status quo and observed use: {max(r[1] for r in runs):.4f}."
        )


if __name__ == "__main__":
    main()
