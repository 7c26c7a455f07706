"""One simulated frame that every model can be fitted on, and how to fit each."""

from functools import cache

import numpy as np
import pandas as pd

from counts import EntryExit
from selection import Heckman, OrderedProbitSelection, ProbitSelection
from twopart import TwoPart

RIGHT = "income + flag + region + kids"
MODELS = ["TwoPart", "ProbitSelection", "OrderedProbitSelection", "Heckman", "EntryExit"]
# Every results class, by the model behind it.
RESULTS = [*MODELS, "twostep", "posterior"]


def clean(entities=80, periods=8, seed=0):
    rng, n = np.random.default_rng(seed), entities * periods
    frame = pd.DataFrame(
        {
            "unit": np.repeat(np.arange(entities), periods),
            "year": np.tile(2000 + np.arange(periods), entities),
            "income": np.round(rng.uniform(1, 4, n) * 64) / 64,  # exact in single precision
            "flag": rng.integers(2, size=n),
            "region": pd.Series(rng.choice(["east", "north", "west"], n), dtype=object),
            "kids": rng.integers(4, size=n),
            "far": rng.normal(size=n),
            "w": rng.integers(1, 4, size=n),
        }
    )
    index = 0.3 * frame.income - 0.4 * frame.flag + 0.2 * (frame.region == "west") - 0.5
    eta, noise = rng.normal(size=(2, n))
    frame["access"] = (0.4 + index + frame.far + eta > 0).astype(int)
    latent = (index + 0.4 * eta + 0.9 * noise).where(frame.access == 1)
    frame["wage"] = latent
    frame["use"] = (latent > 0).astype(float).where(latent.notna())
    frame["level"] = frame.use + (latent > 0.8)
    frame["spend"] = frame.access * rng.gamma(2, np.exp(index))
    stores = np.full((entities, periods), 4)
    rates = np.exp(index.to_numpy()).reshape(entities, periods)
    for t in range(1, periods):
        stores[:, t] = rng.binomial(stores[:, t - 1], 0.7) + rng.poisson(rates[:, t])
    frame["stores"] = stores.ravel()
    return frame


def build(name, data, right=RIGHT, **options):
    options.setdefault("eval_env", 1)
    if name == "TwoPart":
        return TwoPart.from_formula(f"spend ~ {right}", data, family="gamma", **options)
    if name == "EntryExit":
        panel = {"exit": "1", "entity": "unit", "time": "year", **options}
        return EntryExit.from_formula(f"stores ~ {right}", data, **panel)
    kinds = {"ProbitSelection": (ProbitSelection, "use"), "posterior": (ProbitSelection, "use")}
    kinds["OrderedProbitSelection"] = (OrderedProbitSelection, "level")
    kind, outcome = kinds.get(name, (Heckman, "wage"))
    selection = f"access ~ {right} + far"
    return kind.from_formula(f"{outcome} ~ {right}", data, selection=selection, **options)


def fit(name, data, right=RIGHT, fit_options=None, **options):
    model = build(name, data, right, **{"eval_env": 2, **options})
    if name == "posterior":
        return model.fit_mcmc(draws=600, burn=300, chains=2, seed=1)
    return model.fit(**({"method": "twostep"} if name == "twostep" else {}), **(fit_options or {}))


@cache
def standard(name):
    """One fit of each results class on `clean()`, for tests that leave it as it is."""
    return fit(name, clean())
