"""Simulation-based calibration of both samplers (Talts and others, 2018).

Parameters are drawn from the prior and 150 people from the model. If a sampler is right, the
true value's rank among its draws is uniform, for every parameter and for the log-likelihood.
With random effects the last quantity is instead the effect of one interviewer.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from tabulate import tabulate

from selection import Heckman, OrderedProbitSelection, PriceMixture, Priors, ProbitSelection

PEOPLE, KEPT, BINS = 150, 39, 8
THINNING = {"auto": 4, "gibbs": 30}
COEFFICIENTS = {
    "selection.Intercept": (0.4, 0.4),
    "selection.z": (0.8, 0.4),
    "outcome.Intercept": (1.2, 0.5),
    "outcome.price": (-0.4, 0.2),
}
TABLE = pd.DataFrame({"market": range(4), "product": "one", "price_mean": [1.0, 2, 3, 4]})
PRICES = PriceMixture(TABLE.assign(price_sd=1.0, share_mean=1.0, share_sd=0.0))
CASES = {
    "probit": (ProbitSelection, {}, None),
    "ordered": (OrderedProbitSelection, {"cut_sd": 1.0}, None),
    "heckman": (Heckman, {"sigma": (1.0, 0.4)}, None),
    "unobserved prices": (ProbitSelection, {}, PRICES),
    "probit, effects": (ProbitSelection, {"group_sd": 0.5}, None),
    "ordered, effects": (OrderedProbitSelection, {"cut_sd": 1.0, "group_sd": 0.5}, None),
    "heckman, effects": (Heckman, {"sigma": (1.0, 0.4), "group_sd": 0.5}, None),
    "unobserved prices, effects": (ProbitSelection, {"group_sd": 0.5}, PRICES),
    "heckman, t": (Heckman, {"sigma": (1.0, 0.4), "df": (8.0, 0.5)}, None),
}
INTERVIEWERS = 10


def ranks(case: str, sampler: str, rng: np.random.Generator) -> np.ndarray | None:
    """None if the data cannot be fitted. That depends on the data alone, so it biases nothing."""
    model, extra, prices = CASES[case]
    g0, g1, b0, b1 = (rng.normal(*pair) for pair in COEFFICIENTS.values())
    rho = stats.truncnorm.rvs(-1 / 0.6, 1 / 0.6, scale=0.6, random_state=rng)
    cuts = np.sort(np.abs(rng.normal(size=2))) if "cut_sd" in extra else []
    sigma = [rng.lognormal(0, 0.4)] if "sigma" in extra else []
    z, eta, own = rng.normal(size=(3, PEOPLE))
    df = [rng.lognormal(np.log(8), 0.5)] if "df" in extra else []
    if df:
        eta, own = (eta, own) / np.sqrt(rng.chisquare(df[0], PEOPLE) / df[0])
    data = pd.DataFrame({"z": z, "market": rng.integers(0, 4, PEOPLE)})
    data["interviewer"] = np.arange(PEOPLE) % INTERVIEWERS
    deviations, asked, shared = [], np.zeros(INTERVIEWERS), np.zeros(4)
    formulas = ["y ~ price", "a ~ z"]
    if "group_sd" in extra:
        deviations = np.abs(rng.normal(0, 0.5, 2))
        asked = rng.normal(0, deviations[0], INTERVIEWERS)
        formulas[1] += " + (1 | interviewer)"
        if sigma:  # the prior of an effect in Heckman's outcome is scaled by the data
            deviations = deviations[:1]
        else:
            shared = rng.normal(0, deviations[1], 4)
            formulas[0] += " + (1 | market)"
    data["a"] = g0 + g1 * z + asked[data["interviewer"]] + eta > 0
    data["price"] = PRICES.sample(data["market"], seed=rng)
    mean, error = (
        b0 + b1 * data["price"] + shared[data["market"]],
        rho * eta + np.sqrt(1 - rho**2) * own,
    )
    data["y"] = mean + sigma[0] * error if sigma else np.searchsorted([0, *cuts], mean + error)
    if not sigma and data["y"][data["a"]].nunique() < len(cuts) + 2:
        return None
    thin, priors = THINNING[sampler], Priors(coefficients=COEFFICIENTS, rho=(0, 0.6), **extra)
    built = model.from_formula(
        formulas[0], data, formulas[1], prices=prices, errors="t" if df else "normal"
    )
    post = built.fit_mcmc(KEPT * thin, 12 * thin, 1, seed=rng, priors=priors, sampler=sampler)
    points = np.vstack(
        [[g0, g1, b0, b1, *cuts, *df, *sigma, rho, *deviations], post.draws.to_numpy()[::thin]]
    )
    if len(deviations):
        last = np.append(asked[0], post.random_effects().draws.to_numpy()[::thin, 0])
    else:
        last = [built.loglike(point) for point in points]
    points = np.column_stack([points, last])
    return (points[1:] < points[0]).sum(axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200, help="data sets per model and sampler")
    parser.add_argument("--samplers", nargs="+", default=["auto"], choices=list(THINNING))
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")  # one short chain never passes the convergence check
    for sampler in options.samplers:
        for number, case in enumerate(CASES):
            if case not in options.cases or (sampler, case) == ("gibbs", "heckman, t"):
                continue
            rng = np.random.default_rng([number, THINNING[sampler]])
            found = (ranks(case, sampler, rng) for _ in range(options.samples))
            table = np.array([rank for rank in found if rank is not None])
            counts = [np.bincount(c * BINS // (KEPT + 1), minlength=BINS) for c in table.T]
            least = stats.chisquare(counts, axis=1).pvalue.min()
            inside = ((table >= 2) & (table <= KEPT - 2)).mean()
            rows.append([sampler, case, len(table), inside, min(1, least * len(counts))])
    headers = ["sampler", "model", "data sets", "in 90% interval", "uniform ranks: Bonferroni p"]
    print(tabulate(rows, headers, floatfmt=".3f"))
    print("\nTarget: coverage near 0.9, and no p-value under 0.01.")


if __name__ == "__main__":
    main()
