"""Did a rule deter entry or hasten exit? A simulated panel of stores by county and year."""

import numpy as np
import pandas as pd
from statsmodels.iolib.summary2 import summary_col

from counts import EntryExit, simulate_counts

# Each of 40 states adopts the rule in its own year. It lowers entry by 20% and raises exit by 15%.
rng = np.random.default_rng(1)
counties, years = 240, np.arange(1988, 1997)
state = np.arange(counties) % 40
rule = years >= rng.integers(1990, 1999, 40)[state, None]
pop = rng.lognormal(3, 0.7, (counties, 1)) * 1.01 ** (years - 1988)
stores = simulate_counts(
    entry_rate=0.12 * pop * 0.8**rule,
    exit_rate=0.15 * 1.15**rule,
    start=rng.poisson(0.8 * pop[:, 0]),
    sigma2_u=0.4,
    seed=rng,
)
panel = pd.DataFrame(
    {
        "county": np.repeat(np.arange(counties), len(years)),
        "state": np.repeat(state, len(years)),
        "year": np.tile(years, counties),
        "stores": stores.ravel(),
        "pop": pop.ravel(),
        "rule": rule.ravel(),
    }
)

fits = {
    kind: EntryExit.from_formula(
        "stores ~ np.log(pop) + rule", panel, entity="county", time="year", heterogeneity=kind
    ).fit(cov_kwds={"groups": "state"})
    for kind in ("none", "entry")
}
print(summary_col(list(fits.values()), model_names=list(fits)), end="\n\n")

res = fits["entry"]
print(res.heterogeneity_test("none"), end="\n\n")
print(res.counterfactual({"rule": False}), end="\n\n")
print(res.forecast(steps=3, exog="last").summary_frame().head(6))
