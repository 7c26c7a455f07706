"""Exits inferred from counts alone, beside the recorded ones, in three real panels.

TWOPART_REFERENCE_DATA=folder python benchmarks/counts_recorded.py

The data belong to others and are not distributed with twopart.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate

from counts import EntryExit
from twopart.base.exceptions import BoundaryWarning

KINDS = ("none", "entry", "exit", "independent", "correlated")


def panels(folder):
    """Each panel's name, rows, entity column and measure of size."""
    for trade, rows in pd.read_csv(folder / "chile_retail.csv").groupby("industry"):
        yield f"Chile, {trade.replace('_', ' ')}", rows, "comuna", "population"
    markets = pd.read_csv(folder / "snap_farmers_markets_county.csv.gz")
    yield "US farmers' markets", markets, "fips", "pop2010"
    states = pd.read_csv(folder / "bds_state.csv").sort_values("year")
    states["first"] = states.groupby("state_fips")["count"].transform("first")
    yield "US establishments by state", states, "state_fips", "first"


def compare(panel, entity, size):
    """Exits as a percentage of the counts before, and the kind with the lowest AIC."""
    before = panel.sort_values("year").groupby(entity)["count"].shift()
    fits = {
        kind: EntryExit.from_formula(
            f"count ~ np.log({size})", panel, entity=entity, time="year", heterogeneity=kind
        ).fit()
        for kind in KINDS
    }
    assert all(results.converged for results in fits.values())
    rows = fits["none"].flows().index
    exits = [panel["exits"][rows], np.maximum(before - panel["count"], 0)[rows]]
    exits += [results.flows()["exits"] for results in fits.values()]
    shares = [100 * column.sum() / before[rows].sum() for column in exits]
    return [*shares, min(fits, key=lambda kind: fits[kind].aic)]


def main():
    if "TWOPART_REFERENCE_DATA" not in os.environ:
        raise SystemExit("Set TWOPART_REFERENCE_DATA to the folder that holds the panels.")
    warnings.simplefilter("ignore", BoundaryWarning)
    folder = Path(os.environ["TWOPART_REFERENCE_DATA"])
    rows = [[name, *compare(*rest)] for name, *rest in panels(folder)]
    print("Exits in a year, as a percentage of the count before")
    headers = ["Panel", "Recorded", "Net falls", *KINDS, "Lowest AIC"]
    print(tabulate(rows, headers, tablefmt="github", floatfmt=".1f"))


if __name__ == "__main__":
    main()
