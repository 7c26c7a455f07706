"""Time and peak memory of each family's fit, at its benchmark size and at ten times that.

Each fit runs in a process of its own, after a small one that compiles the kernels. Memory is the
peak of what NumPy and Python allocate during the fit, beyond the input frame.
"""

import importlib
import multiprocessing
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

from tabulate import tabulate
from timing import timed


def measure(family, scale):
    module = importlib.import_module(f"{family}_speed")
    module.fit(module.make_data(1))
    data = module.make_data(scale)
    seconds, rows = timed(lambda: module.fit(data).nobs, 2)
    tracemalloc.start()
    module.fit(data)
    return rows, seconds, tracemalloc.get_traced_memory()[1] / 1e6


def main():
    table = []
    for family in ("twopart", "selection", "counts"):
        runs = []
        for scale in (1, 10):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                runs.append(pool.submit(measure, family, scale).result())
        for rows, seconds, megabytes in runs:
            ratios = f"{seconds / runs[0][1]:.1f}", f"{megabytes / runs[0][2]:.1f}"
            table.append([family, f"{rows:,}", f"{seconds:.2f}", f"{megabytes:,.0f}", *ratios])
    headers = ["Family", "Rows", "Seconds", "Peak MB", "Time ratio", "Memory ratio"]
    print(tabulate(table, headers, "github", disable_numparse=True))


if __name__ == "__main__":
    main()
