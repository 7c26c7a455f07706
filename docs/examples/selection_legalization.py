"""From a simulated survey without prices to use and tax revenue after legalization."""

import numpy as np

from selection import OrderedProbitSelection, simulate_market

market = simulate_market(10_000, categories=3, seed=1)
results = OrderedProbitSelection.from_formula(
    "use ~ price + illegal + age + male",
    market.data,
    selection="access ~ age + male + city + contacts",
    prices=market.prices,
).fit()
print(results.summary(), end="\n\n")

law = {"stays_illegal": "teen", "marginal_cost": {"leaf": 2.0, "head": 2.5, "hydro": 3.0}}
quantity = np.array([0, 10, 100])
print(results.legalization(comparison_price=4.0, **law), end="\n\n")
print(results.tax_revenue(quantity, tax_share=0.2, population=1e6, **law), end="\n\n")
print(results.offsetting_price(where="teen", by="male"), end="\n\n")

legal = {"illegal": market.data["illegal"] * market.data["teen"]}
chosen = market.outcomes(legal, access="everyone", prices=market.prices.scaled(1.25))
revenue = 1e6 * 0.2 * (quantity[chosen["use"]] * chosen["price"]).mean()
print(f"The simulated people at the higher prices: {(chosen['use'] > 0).mean():.1%} use, ", end="")
print(f"and revenue is {revenue:,.0f}.")
