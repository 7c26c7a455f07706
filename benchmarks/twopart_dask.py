"""From formula to UPO on simulated Parquet files, on two workers of 1.5 GB and in memory.

Targets: at most 10 passes, a time that is linear in the rows, and at most 4 times the time per row
of a pandas frame that is already in memory. 50,000,000 rows take 6.7 GB of disk.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from tabulate import tabulate

from twopart import TwoPart

CONTROLS = [f"x{j}" for j in range(19)]
FORMULA = "y ~ price + " + " + ".join(CONTROLS)
FILE_ROWS = 250_000
IN_MEMORY = 5_000_000


def simulated(rows, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((rows, len(CONTROLS)), np.float32), columns=CONTROLS)
    index = 0.05 * frame.sum(axis=1)
    frame["price"] = rng.uniform(1, 3, rows)
    frame["state"] = rng.integers(50, size=rows)
    buys = rng.logistic(size=rows) < 1 + index - 0.5 * frame["price"]
    frame["y"] = buys * rng.gamma(2, np.exp(index - 0.3 * frame["price"]))
    return frame


def written(folder, rows):
    """The files, of which those that are already in the folder are kept."""
    files = [Path(folder) / f"{start:012}.parquet" for start in range(0, rows, FILE_ROWS)]
    for seed, file in enumerate(files):
        if not file.exists():
            simulated(FILE_ROWS, seed).to_parquet(file)
    return [str(file) for file in files]


def timed(data, options):
    """The seconds for a million rows, the passes and the elasticity."""
    start = time.perf_counter()
    results = TwoPart.from_formula(FORMULA, data, **options).fit()
    upo = results.elasticity("UPO")
    seconds = time.perf_counter() - start
    return seconds / results.nobs * 1e6, getattr(results, "passes", None), upo


def peak():
    """This process's largest resident size, in MB on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--family", default="gamma", help="or 'default'")
    parser.add_argument("--clustered", action="store_true", help="by 50 states, with the jackknife")
    parser.add_argument("--folder", help="where to keep the files for another run")
    args = parser.parse_args()
    options = {"family": None if args.family == "default" else args.family}
    options["market"] = "state" if args.clustered else None
    with tempfile.TemporaryDirectory() as scratch:
        files = written(args.folder or scratch, args.rows)
        few = files[: IN_MEMORY // FILE_ROWS]
        sizes = sorted({len(few), max(len(few), len(files) * 2 // 5), len(files)})
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
        local["scheduler_kwargs"] = {"dashboard": False}
        with (
            LocalCluster(n_workers=2, memory_limit="1.5GB", **local) as cluster,
            Client(cluster) as client,
        ):
            timed(dd.read_parquet(files[:2]), options)  # the workers import twopart
            runs = [timed(dd.read_parquet(files[:size]), options) for size in sizes]
            workers = client.run(peak).values()
        print(f"Peak MB: {peak():,} in the client, {max(workers):,} in a worker")
        frame = pd.read_parquet(few)
    yardstick, _, theirs = min((timed(frame, options) for _ in range(3)), key=lambda run: run[0])
    table = [["pandas", len(few) * FILE_ROWS, yardstick, 1, None, theirs.estimate, theirs.se]]
    for size, (seconds, passes, upo) in zip(sizes, runs, strict=True):
        rows = size * FILE_ROWS
        table.append(["Dask", rows, seconds, seconds / yardstick, passes, upo.estimate, upo.se])
    headers = ["", "rows", "seconds a million", "ratio", "passes", "UPO", "error"]
    print(tabulate(table, headers, floatfmt=["", "", ".2f", ".1f", "", ".10f", ".10f"], intfmt=","))


if __name__ == "__main__":
    main()
