"""Coverage in domains of a simulated stratified survey, and the size of joint tests.

Each survey has 15 strata of 2 PSUs with 60 people, effects of PSUs on levels and slopes, and
weights that depend on the stratum and the outcome's regressor. The small domain misses about a
third of the PSUs. Targets: coverage of 92-98%, and a size of 3-8%.
"""

import argparse
from collections import defaultdict

import numpy as np
import pandas as pd
from scipy.linalg import hadamard
from tabulate import tabulate

from twopart import SurveyDesign, TwoPart

STRATA = 15
PEOPLE = 60
DESIGN = SurveyDesign(weights="w", psu="psu", strata="stratum")
DOMAINS = ("large", "small")


def draw(rng, psus=2):
    """A survey with `psus` PSUs in each stratum. k has no effect."""
    count = STRATA * psus
    psu = np.repeat(np.arange(count), PEOPLE)
    n = len(psu)
    data = pd.DataFrame({"stratum": psu // psus, "psu": psu, "k": rng.integers(5, size=n)})
    data["x"] = rng.normal(size=n) + rng.normal(0, 0.3, count)[psu]
    level = np.linspace(-0.3, 0.3, STRATA)[data.stratum] + rng.normal(0, 0.2, count)[psu]
    index = level + (0.3 + rng.normal(0, 0.05, count)[psu]) * data.x
    data["y"] = (rng.logistic(size=n) < 0.5 + index) * rng.gamma(3, np.exp(index) / 3)
    data["w"] = (1 + data.stratum % 3 / 4) * np.exp(0.1 * data.x + rng.normal(0, 0.3, n))
    data["large"] = rng.random(n) < 0.5
    data["small"] = (rng.random(count) < 0.7)[psu] & (rng.random(n) < 0.35)
    return data


def fay(data):
    signs = hadamard(16)[1:][data.stratum] * (1 - 2 * (data[["psu"]].to_numpy() % 2))
    weights = data[["w"]].to_numpy() * (1 + signs / 2)
    return SurveyDesign(weights="w", replicates=weights, method="fay", rho=0.5)


def answers(results):
    """The estimate and limits of the domain's mean, its total and the marginal effect of x."""
    means, totals = (results.counterfactual({}, total=total) for total in (False, True))
    effect = results.get_margeff("x", covariates="sampled")
    tables = [means.summary_frame().loc["baseline"], totals.summary_frame().loc["baseline"]]
    rows = [*tables, effect.summary_frame().iloc[0]]
    return np.array([[row.estimate, row.ci_lower, row.ci_upper] for row in rows])


def fit(data, design, subset=None, right="x"):
    model = TwoPart.from_formula(
        f"y ~ {right}", data, family="poisson", survey=design, subset=subset
    )
    return model.fit()


def both(results):
    return {"linearised": results, "jackknife": results.get_robustcov_results("jackknife")}


def coverage(runs, rng):
    population = draw(rng, 1000)
    truth = {d: answers(fit(population, DESIGN, d))[:, 0] / [1, 500, 1] for d in DOMAINS}
    covered = defaultdict(list)
    for _ in range(runs):
        data = draw(rng)
        for domain in DOMAINS:
            fits = both(fit(data, DESIGN, domain))
            if domain == "small":
                fits["Fay"] = fit(data, fay(data), domain)
            for name, results in fits.items():
                _, lower, upper = answers(results).T
                covered[domain, name].append((lower < truth[domain]) & (truth[domain] < upper))
    rows = [[*key, *100 * np.mean(hits, axis=0)] for key, hits in covered.items()]
    return tabulate(rows, ["domain", "errors", "mean", "total", "effect"], floatfmt=".1f")


def size(runs, rng):
    rejected = defaultdict(list)
    for _ in range(runs):
        for name, results in both(fit(draw(rng), DESIGN, right="x + C(k)")).items():
            null = np.eye(len(results.params))[results.params.index.str.contains("k")]
            rejected[name].append([results.wald_test(r).pvalue < 0.05 for r in (null[:4], null)])
    rows = [[name, *100 * np.mean(hits, axis=0)] for name, hits in rejected.items()]
    return tabulate(rows, ["size", "4 restrictions", "8 restrictions"], floatfmt=".1f")


def main():
    studies = {"coverage": coverage, "size": size}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=600)
    parser.add_argument("--only", choices=studies)
    options = parser.parse_args()
    for name in [options.only] if options.only else studies:
        print(studies[name](options.runs, np.random.default_rng(0)), end="\n\n")
    print(f"Monte Carlo error: {100 * np.sqrt(0.05 * 0.95 / options.runs):.1f} points.")


if __name__ == "__main__":
    main()
