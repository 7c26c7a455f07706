"""The error in a transition's log-probability, against dense numerical integration.

python benchmarks/counts_accuracy.py --samples 4000
"""

import argparse
import runpy
from pathlib import Path

import numpy as np
from tabulate import tabulate

from counts.likelihood.transition import evaluate
from counts.process.shocks import Shocks

TWINS = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "counts" / "twins.py"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=4000)
    samples = parser.parse_args().samples
    rng = np.random.default_rng(1)
    errors = np.empty((samples, 2))
    for row in errors:
        n, previous, entry, leave, *shocks = case = TWINS["random_case"](rng)
        arguments = ([n], [previous], np.log([entry]), np.log([leave]), Shocks(*shocks))
        row[:] = [evaluate(*arguments, laguerre=rule).log_p[0] for rule in (False, True)]
        row -= TWINS["dense_log_probability"](*case)
    print(f"{samples:,} transitions: counts to 1,000, variances from 0.005 to 2, tau up to 1.5")
    rows = [
        [name, np.median(error), error.max(), (error > 1e-6).mean()]
        for name, error in zip(("adaptive", "laguerre"), np.abs(errors.T), strict=True)
    ]
    print(tabulate(rows, ["rule", "median error", "largest error", "above 1e-6"], floatfmt=".2g"))
    print("Target: no adaptive error above 1e-6")


if __name__ == "__main__":
    main()
