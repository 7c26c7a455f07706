"""Speed with unobserved prices: 50,000 simulated rows, 40 markets, 3 products, 20 + 20 terms."""

import resource
import sys

from selection_plain import gibbs
from tabulate import tabulate
from timing import timed

from selection import ProbitSelection, simulate_market

SCENARIOS = {
    "comparison_price": 4.0,
    "marginal_cost": {"leaf": 2.0, "head": 2.5, "hydro": 3.0},
    "stays_illegal": "teen",
}


def main() -> None:
    market = simulate_market(50_000, markets=40, controls=15, seed=0)

    def build():
        return ProbitSelection.from_formula(
            market.formula, market.data, market.selection, prices=market.prices
        )

    build().fit().legalization()  # compiles the kernels
    ml, res = timed(lambda: build().fit())
    ml_table, _ = timed(lambda: res.legalization(**SCENARIOS))
    data = market.data.assign(price=market.outcomes()["price"])
    observed = ProbitSelection.from_formula(market.formula, data, market.selection)
    plain, _ = timed(lambda: gibbs(observed, res.params.to_numpy(), 5000))
    mcmc, post = timed(lambda: build().fit_mcmc(draws=450, burn=50, seed=0))
    table, _ = timed(lambda: post.legalization(**SCENARIOS))
    effective = post.ess_bulk.min()
    needed = mcmc * max(1000 / effective, 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    rows = [
        ["plain Gibbs with observed prices, 5,000 iterations", plain, "", ""],
        [
            f"fit_mcmc, {effective:,.0f} effective draws",
            mcmc,
            f"{needed / plain:.2f} of that",
            "at most 1",
        ],
        ["its six scenarios", table, f"{table / mcmc:.2f} of the fit", "at most 1"],
        ["fit by maximum likelihood", ml, "", ""],
        ["its six scenarios", ml_table, f"{ml_table / ml:.2f} of the fit", "at most 1"],
        ["peak memory of the process", None, f"{peak:.2f} GB", "under 1"],
    ]
    print(tabulate(rows, ["", "seconds", "measured", "target"], floatfmt=".2f"))


if __name__ == "__main__":
    main()
