"""Coverage of 95% intervals with absorbed effects and with instruments, on simulated data.

Part one is a logit and amounts are gamma of shape 2. The truth is that of the generating model, in
a sample 200 times as large. Three studies:

states       8 years, about 12 rows per state and year, AR(1) demand shocks, clusters by state.
households   1,000 households whose effects are correlated with the price, clusters by household.
instruments  40 markets of 100 rows, a skewed tax, and demand shocks correlated 0.8 with the
             price's. Target: 92% to 98% for the robust set, and for the interval at F = 30.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit
from tabulate import tabulate

from twopart import TwoPart

B = -0.15
YEARS = 8
RISE = 0.5


def with_outcome(rng, data, a, one, two):
    """`one` and `two` are the indexes less the price's term. `attrs` holds the true values."""
    chance, amount = expit(one + a * data.price), np.exp(two + B * data.price)
    mean = chance * amount
    raised = expit(one + a * (data.price + RISE)) * amount * np.exp(B * RISE)
    upo = (mean * (a * (1 - chance) + B)).mean() / mean.mean() * data.price.mean()
    data["y"] = (rng.random(len(data)) < chance) * rng.gamma(2, amount / 2)
    data.attrs = {"a": a, "b": B, "UPO": upo, "change": (raised - mean).mean()}
    return data


def ar1(rng, states, sd):
    values = rng.normal(0, sd, (states, YEARS))
    for year in range(1, YEARS):
        values[:, year] = 0.8 * values[:, year - 1] + 0.6 * values[:, year]
    return values


def state_panel(states, raising, rng, scale=1):
    """Prices are AR(1), or else a number of states are `raising` a tax once."""
    count = states * scale
    sizes = np.full(count, 12)
    prices = 5 + rng.normal(0, 0.5, (count, 1)) + 0.05 * np.arange(YEARS)
    if raising is None:
        prices += ar1(rng, count, 0.6)
    else:
        sizes = rng.lognormal(np.log(9), 0.75, count).round().clip(3).astype(int)
        steps = rng.uniform(0.5, 1.5, count) * (np.arange(count) < raising * scale)
        later = np.arange(YEARS) >= rng.integers(1, YEARS, (count, 1))
        prices += steps[:, None] * later + ar1(rng, count, 0.05)
    state = np.repeat(np.arange(count), sizes * YEARS)
    year = np.arange(len(state)) % YEARS
    data = pd.DataFrame({"unit": state, "year": year, "price": prices[state, year]})
    data["x"] = rng.normal(size=len(data))
    common = 0.3 * data.x + rng.normal(0, 0.3, count)[state] + 0.03 * year
    shocks = ar1(rng, count, 1.0)[state, year]
    return with_outcome(rng, data, -0.3, 1.2 + common + 0.25 * shocks, 1 + common + 0.15 * shocks)


def household_panel(periods, rng, scale=1):
    unit = np.repeat(np.arange(1000 * scale), periods)
    taste, size = rng.normal(size=(2, 1000 * scale))[:, unit]
    price = (4 + 0.3 * taste + rng.normal(0, 0.7, len(unit))).clip(0.5)
    data = pd.DataFrame({"unit": unit, "price": price, "x": rng.normal(size=len(unit))})
    one = 1.7 + 1.5 * taste + 0.3 * data.x
    return with_outcome(rng, data, -0.6, one, 1 + 0.3 * taste + 0.4 * size + 0.3 * data.x)


def market_survey(strength, rng, scale=1):
    """The tax varies enough for a first-stage F near `strength`."""
    count = 40 * scale
    unit = np.repeat(np.arange(count), 100)
    tax = rng.gamma(2, 0.4 * np.sqrt((strength - 1) / 72), count)
    cost, own = rng.normal(size=(2, count))
    shock = (0.8 * cost + 0.6 * own)[unit]
    data = pd.DataFrame({"unit": unit, "tax": tax[unit], "price": (4 + tax + 0.4 * cost)[unit]})
    data["x"] = rng.normal(size=len(data))
    one = 0.9 + 0.3 * data.x + 0.3 * shock
    return with_outcome(rng, data, -0.3, one, 1 + 0.3 * data.x + 0.2 * shock)


def holds(estimates, row, truth):
    low, high = estimates.conf_int().loc[row]
    return 100.0 * (low <= truth <= high)


def slopes(results, truth, label):
    rows = {"a": "extensive.price", "b": "intensive.price"}
    return {f"{k}, {label}": holds(results, row, truth[k]) for k, row in rows.items()}


def states_figures(data, truth):
    model = TwoPart.from_formula("y ~ price + x | unit + year", data, market="unit")
    results = model.fit()
    change = results.counterfactual({"price": lambda rows: rows.price + RISE})
    return {
        **slopes(model.fit(cov_type="cluster"), truth, "sandwich and normal"),
        **slopes(results, truth, "jackknife and t"),
        "UPO": holds(results.elasticity("UPO"), "total", truth["UPO"]),
        "Change in demand": holds(change, "change", truth["change"]),
    }


def households_figures(data, truth):
    results = TwoPart.from_formula("y ~ price + x | unit", data, market="unit").fit()
    out = {}
    for label, estimates, row in [
        ("a", results, "extensive.price"),
        ("a, corrected", results.bias_corrected(), "extensive.price"),
        ("UPO", results.elasticity("UPO"), "total"),
    ]:
        value = truth[label.split(",")[0]]
        out[f"{label}: bias, %"] = 100 * (estimates.params[row] / value - 1)
        out[f"{label}: coverage"] = holds(estimates, row, value)
    return out


def instruments_figures(data, truth):
    options = {"family": "gamma", "market": "unit"}
    results = TwoPart.from_formula("y ~ price + x", data, instruments="tax", **options).fit()
    plain = TwoPart.from_formula("y ~ price + x", data, **options).fit().elasticity("UPO")
    found = results.elasticity("UPO")
    robust = found.robust_set()
    return {
        "median F": results.first_stage_f,
        "true UPO": truth["UPO"],
        "median UPO, no instrument": plain.estimate,
        "median UPO": found.estimate,
        "interval": holds(found, "total", truth["UPO"]),
        "robust set": 100.0 * any(low <= truth["UPO"] <= high for low, high in robust),
        "robust set unbounded, %": 100.0 * np.isinf(robust).any(),
    }


STUDIES = {
    "states": (
        states_figures,
        {
            "40 equal, AR(1) prices": partial(state_panel, 40, None),
            "50 unequal, 30 raise a tax": partial(state_panel, 50, 30),
            "35 unequal, 6 raise it": partial(state_panel, 35, 6),
        },
    ),
    "households": (
        households_figures,
        {f"{periods} periods": partial(household_panel, periods) for periods in (3, 6, 12)},
    ),
    "instruments": (
        instruments_figures,
        {f"F near {strength}": partial(market_survey, strength) for strength in (5, 10, 30)},
    ),
}


def one_sample(figures, design, truth, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of short panels and weak instruments, which are the point
        return figures(design(np.random.default_rng(seed)), truth)


def column(figures, design, samples, jobs):
    truth = design(np.random.default_rng(samples), 200).attrs
    task = delayed(partial(one_sample, figures, design, truth))
    found = pd.DataFrame(Parallel(jobs)(map(task, range(samples))))
    return found.apply(lambda c: c.median() if c.name.startswith("median") else c.mean())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for study in options.studies:
        figures, designs = STUDIES[study]
        table = {k: column(figures, d, options.samples, options.jobs) for k, d in designs.items()}
        print(tabulate(pd.DataFrame(table), "keys", "pipe", floatfmt=".2f"), "\n", flush=True)


if __name__ == "__main__":
    main()
