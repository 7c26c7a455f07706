"""From formula to UPO on simulated Parquet files, on two workers of 1.5 GB and in memory."""

import argparse
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from twopart import TwoPart

CONTROLS = [f"x{j}" for j in range(19)]
FORMULA = "y ~ price + " + " + ".join(CONTROLS)
FILE_ROWS = 250_000


def simulated(rows, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((rows, len(CONTROLS)), np.float32), columns=CONTROLS)
    index = 0.05 * frame.sum(axis=1)
    frame["price"] = rng.uniform(1, 3, rows)
    buys = rng.logistic(size=rows) < 1 + index - 0.5 * frame["price"]
    frame["y"] = buys * rng.gamma(2, np.exp(index - 0.3 * frame["price"]))
    return frame


def timed(read):
    start = time.perf_counter()
    results = TwoPart.from_formula(FORMULA, read(), family="gamma").fit()
    upo = results.elasticity("UPO")
    return time.perf_counter() - start, results, upo


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2_000_000)
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        files = []
        for start in range(0, rows, FILE_ROWS):
            files.append(Path(folder) / f"{start:012}.parquet")
            simulated(min(FILE_ROWS, rows - start), start).to_parquet(files[-1])
        seconds, results, upo = timed(lambda: pd.read_parquet(files[:8]))
        yardstick = seconds / results.nobs
        print(f"In memory: {results.nobs:,.0f} rows, {seconds:.1f} s, UPO {upo.estimate:.10f}")
        del results, upo
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
        local["scheduler_kwargs"] = {"dashboard": False}
        with LocalCluster(n_workers=2, memory_limit="1.5GB", **local) as cluster, Client(cluster):
            seconds, results, upo = timed(lambda: dd.read_parquet(folder))
        print(f"Dask: {rows:,} rows, {seconds:.1f} s, UPO {upo.estimate:.10f}")
        print(f"{results.passes} passes, {seconds / rows / yardstick:.1f} times the time per row")


if __name__ == "__main__":
    main()
