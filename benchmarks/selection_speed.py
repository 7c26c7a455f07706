"""Speed of the probit with selection on 50,000 simulated rows with 20 + 20 coefficients."""

import argparse
import tracemalloc
import warnings

import pandas as pd
import statsmodels.api as sm
from selection_plain import gibbs
from tabulate import tabulate
from timing import timed

from selection import ProbitSelection, simulate_market
from selection.mcmc.convergence import ess_bulk

CONTROLS = [f"x{j}" for j in range(1, 16)]
ACCESS = ["age", "male", "city", "contacts", *CONTROLS]
USE = ["price", "illegal", "age", "male", *CONTROLS]


def make_data(scale: float = 1) -> pd.DataFrame:
    market = simulate_market(int(50_000 * scale), markets=40, controls=15, seed=0)
    return market.data.assign(price=market.outcomes()["price"])


def build(data: pd.DataFrame):
    formulas = "use ~ " + " + ".join(USE), "access ~ " + " + ".join(ACCESS)
    return ProbitSelection.from_formula(formulas[0], data, formulas[1])


def fit(data: pd.DataFrame):
    return build(data).fit()


def maximum_likelihood(data: pd.DataFrame) -> list[list]:
    chosen = data[data["access"] == 1]
    pairs = [
        (rows[y].to_numpy(float), sm.add_constant(rows[x].to_numpy(float)))
        for rows, y, x in ((data, "access", ACCESS), (chosen, "use", USE))
    ]
    probits, _ = timed(lambda: [sm.Probit(y, x).fit(disp=0).bse for y, x in pairs], 5)
    ours, _ = timed(lambda: fit(data).bse, 5)
    return [
        ["statsmodels, two Probit fits on ready arrays", probits],
        [
            "ML from formulas, with the scan of rho",
            ours,
            f"{ours / probits:.1f} times",
            "at most 5",
        ],
    ]


def samplers(data: pd.DataFrame, iterations: int) -> list[list]:
    """The plain sampler starts at the ML estimate and needs no burn-in; ours pays for both."""
    model = build(data)
    plain, draws = timed(lambda: gibbs(model, fit(data).params.to_numpy(), iterations))
    slow = min(ess_bulk(column[None]) for column in draws.T) / plain
    ours, post = timed(lambda: build(data).fit_mcmc(seed=0))
    fast = post.ess_bulk.min() / ours
    return [
        [f"plain Gibbs, {iterations:,} draws: {slow:.1f} effective a second", plain],
        [
            f"fit_mcmc(): {fast:.0f} effective a second",
            ours,
            f"{fast / slow:.0f} times",
            "at least 50",
        ],
    ]


def memory(data: pd.DataFrame) -> list[list]:
    rows = []
    for draws in (100, 1000):
        tracemalloc.start()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # such short chains do not converge
            build(data).fit_mcmc(draws, 20, 1, seed=0).counterfactual(access="everyone")
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        rows.append(
            [f"peak memory, {draws:,} draws and a counterfactual", None, f"{peak:.0f} MB", "level"]
        )
    return rows


def peer(rows: int) -> list[list]:
    try:
        from statspai import heckprobit
    except ImportError:
        return [["statspai is not installed"]]
    data = make_data(rows / 50_000)
    theirs, other = timed(lambda: heckprobit(data, y="use", x=USE, select="access", z=ACCESS))
    ours, res = timed(lambda: fit(data), 3)
    gap = abs(res.llf - other.model_info["log_likelihood"])
    return [
        [f"statspai heckprobit, {rows:,} rows", theirs],
        [
            f"ML on those rows (log-likelihoods {gap:.0e} apart)",
            ours,
            f"{theirs / ours:.0f} times faster",
        ],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=8000, help="of the plain sampler")
    parser.add_argument("--peer-rows", type=int, default=1000, help="for statspai")
    parser.add_argument("--parts", nargs="+", default=["ml", "mcmc", "memory", "peer"])
    options, data = parser.parse_args(), make_data()
    fit(data)  # compiles the kernels
    parts = {
        "ml": lambda: maximum_likelihood(data),
        "mcmc": lambda: samplers(data, options.iterations),
        "memory": lambda: memory(data),
        "peer": lambda: peer(options.peer_rows),
    }
    rows = [[*row, None, None, None][:4] for part in options.parts for row in parts[part]()]
    print(tabulate(rows, ["", "seconds", "measured", "target"], floatfmt=".3f"))


if __name__ == "__main__":
    main()
