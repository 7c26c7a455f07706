"""The shortcut that the search takes in large samples."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from counts import simulate_counts
from counts.fitting import search
from counts.process.shocks import Shocks
from tests.counts.panels import build


def test_with_totals_a_summit_at_a_negative_tau_is_not_the_end(monkeypatch):
    """Only large real panels have shown such a summit, so ascents from tau <= 0 are given one."""
    start = np.random.default_rng(2).poisson(2, 200)
    shocks = {"sigma2_u": 0.3, "sigma2_v": 0.5, "tau": 1.0}
    stores, exits = simulate_counts(
        np.ones((200, 4)), 0.1, start, **shocks, return_exits=True, seed=2
    )
    county, year = np.divmod(np.arange(800), 4)
    panel = pd.DataFrame({"county": county, "year": year, "stores": stores.ravel()})
    model = build(panel, "correlated", "stores ~ 1", total_exits=np.nansum(exits))
    summit = model.fit([0.0, np.log(0.1), *shocks.values()]).params  # climbed from the truth

    ascend = search.Search._ascend

    def trapped(self, kind, start, *args, **options):
        if start.shocks.tau > 0:
            return ascend(self, kind, start, *args, **options)
        low = search.Point(start.coefficients, Shocks(0.2, 0.2, -2.0))
        return replace(ascend(self, kind, low, maxiter=1), shocks=low.shocks, converged=True)

    monkeypatch.setattr(search, "SMALL_SAMPLE", 0)
    monkeypatch.setattr(search.Search, "_ascend", trapped)
    assert model.fit().params["tau"] == pytest.approx(summit["tau"], abs=0.01)
