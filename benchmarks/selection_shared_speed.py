"""What 40 market effects cost the sampler, on 50,000 simulated rows with 20 + 20 coefficients."""

import argparse
import time
import warnings

import numpy as np
from selection_speed import ACCESS, USE
from tabulate import tabulate

from selection import ProbitSelection, simulate_market


def make_data(shared: float):
    market = simulate_market(50_000, markets=40, controls=15, seed=0)
    effects = np.random.default_rng(0).normal(size=41) * np.sqrt(shared / (1 - shared))
    price = market.outcomes()["price"]
    felt = price + effects[market.data["market"]] / market.params["outcome.price"]
    return market.data.assign(price=price, use=market.outcomes({"price": felt})["use"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--shared", type=float, default=0.02)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")  # without the effects, the posterior warns of the markets
    data = make_data(options.shared)
    for term in ("", " + (1 | market)"):
        formulas = "use ~ " + " + ".join(USE) + term, "access ~ " + " + ".join(ACCESS)
        ProbitSelection.from_formula(formulas[0], data[:2000], formulas[1]).fit_mcmc(4, 0, 1)
        start = time.process_time()
        model = ProbitSelection.from_formula(formulas[0], data, formulas[1])
        post = model.fit_mcmc(options.draws, options.draws // 4, 2, seed=0)
        seconds = time.process_time() - start
        least = post.ess_bulk.min()
        rows.append([term or "none", seconds, least, post.ess_bulk.idxmin(), least / seconds])
    print(tabulate(rows, ["effects", "CPU seconds", "least ESS", "of", "a second"], floatfmt=".1f"))
    print(f"\nRatio: {rows[1][-1] / rows[0][-1]:.2f}. Target: at least 0.33.")


if __name__ == "__main__":
    main()
