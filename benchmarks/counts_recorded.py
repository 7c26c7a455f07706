"""Inferred exits beside the recorded ones in real panels, and what records cost in CPU time.

TWOPART_REFERENCE_DATA=folder python benchmarks/counts_recorded.py

The data belong to others and are not distributed with twopart.
"""

import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ModelWarning
from tabulate import tabulate

from counts import EntryExit

SUBSETS = 5  # random tenths of the states' rows


def panels(folder):
    """Each panel's name, rows, entity column and measure of size."""
    for trade, rows in pd.read_csv(folder / "chile_retail.csv").groupby("industry"):
        yield f"Chile, {trade.replace('_', ' ')}", rows, "comuna", "population"
    markets = pd.read_csv(folder / "snap_farmers_markets_county.csv.gz")
    yield "US farmers' markets", markets, "fips", "pop2010"
    states = pd.read_csv(folder / "bds_state.csv").sort_values("year")
    states["first"] = states.groupby("state_fips")["count"].transform("first")
    yield "US establishments by state", states, "state_fips", "first"


class Study:
    """The fits of one panel. Both rates have year dummies, and entry follows the count."""

    def __init__(self, panel, entity, size):
        self.panel = panel
        self.entity = entity
        self.size = f"np.log({size})"
        self.before = panel.sort_values("year").groupby(entity)["count"].shift().dropna()
        self.rows = panel.loc[self.before.index]
        change = self.rows["count"] - self.before
        self.exits = np.maximum(self.rows["exits"], self.rows["entries"] - change)  # reconciled
        self.falls = np.maximum(-change, 0)

    def percent(self, exits):
        return 100 * exits.sum() / self.before.sum()

    def fit(self, kind, plain=False, **records):
        """The results and their CPU time."""
        exit = self.size if plain else f"{self.size} + C(year)"
        entry = exit if plain else f"{exit} + np.log1p(lag(count))"
        keys = {"exit": exit, "entity": self.entity, "time": "year", "heterogeneity": kind}
        start = time.process_time()
        results = EntryExit.from_formula(f"count ~ {entry}", self.panel, **keys, **records).fit()
        if not results.converged:
            print(f"A fit did not converge: {kind}, {list(records)}")
        return results, time.process_time() - start

    def with_share(self, share, seed):
        kept = np.random.default_rng(seed).random(len(self.panel)) < share
        records = {
            f"recorded_{flow}": self.panel[flow].where(kept) for flow in ("exits", "entries")
        }
        return self.fit("correlated", **records)


def main():
    if "TWOPART_REFERENCE_DATA" not in os.environ:
        raise SystemExit("Set TWOPART_REFERENCE_DATA to the folder that holds the panels.")
    warnings.simplefilter("ignore", ModelWarning)
    levels = []
    times = []
    for name, *rest in panels(Path(os.environ["TWOPART_REFERENCE_DATA"])):
        study = Study(*rest)
        plain, _ = study.fit("correlated", plain=True)
        alone, _ = study.fit("independent")
        tenth, tenth_time = study.with_share(0.1, 0)
        totals = study.exits.groupby(study.rows["year"]).sum()
        yearly, yearly_time = study.fit("correlated", total_exits=totals)
        found = [study.exits, study.falls, *(r.flows()["exits"] for r in (plain, alone, tenth))]
        found.append(yearly.predict(which="exits"))  # its flows() add up by construction
        levels.append([name, *map(study.percent, found), f"{alone.turnover_share:.2f}"])
        _, without = study.fit("correlated")
        _, every_time = study.with_share(1.0, 0)
        times.append([name, without, *(t / without for t in (tenth_time, every_time, yearly_time))])
        print(levels[-1], times[-1], flush=True)

    print("\nExits in a year, as a percentage of the count before")
    headers = ["Recorded", "Net falls", "Plain", "Lag", "A tenth", "Totals", "Turnover share"]
    print(tabulate(levels, ["Panel", *headers], tablefmt="github", floatfmt=".2f"))
    table = np.array([row[1:-1] for row in levels[:-1]])
    errors = 100 * np.abs(table[:, 1:] / table[:, :1] - 1).mean(axis=0)
    print(
        "Mean error in percent, without the states:",
        dict(zip(headers[1:], errors.round(1).tolist(), strict=False)),
    )
    fits = [tenth, *(study.with_share(0.1, seed)[0] for seed in range(1, SUBSETS))]
    misses = [100 * (r.flows()["exits"].sum() / study.exits.sum() - 1) for r in fits]
    print("Error in percent for the states, with random tenths recorded:", np.round(misses, 1))
    print("\nCPU seconds of a correlated fit without records, and the ratio with them")
    headers = ["Panel", "Without", "A tenth", "Every row", "Totals"]
    print(tabulate(times, headers, tablefmt="github", floatfmt=".2f"))


if __name__ == "__main__":
    main()
