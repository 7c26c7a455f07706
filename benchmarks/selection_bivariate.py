"""Accuracy of the bivariate normal log-probability against mpmath's integration.

An error is relative to the log-probability, or to 1 if that is smaller.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from tabulate import tabulate

from selection.normal.bivariate import log_strip

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "selection"))
import exact

CORRELATIONS = (0.0, 0.2, 0.5, 0.7, 0.72, 0.8, 0.9, 0.99, 0.999, 0.9999)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=150, help="points per correlation")
    samples, rng, rows = parser.parse_args().samples, np.random.default_rng(0), []
    for r in sorted({sign * r for r in CORRELATIONS for sign in (1, -1)}):
        h, k = rng.uniform(-12, 12, (2, samples))
        third = samples // 3  # where the two limits nearly coincide, or nearly exclude each other
        k[:third] = np.sign(r) * h[:third] + rng.normal(size=third) * 2 * np.sqrt(1 - r * r)
        h, k = np.append(h, [12, 12, -12, 0]), np.append(k.clip(-12, 12), [12, -12, -12, 0])
        truth = np.array([exact.log_cdf(a, b, r) for a, b in zip(h, k, strict=True)])
        errors = np.abs(log_strip(h, None, k, r) - truth) / np.maximum(1, -truth)
        rows.append([r, len(h), errors.max()])
    print(tabulate(rows, ["rho", "points", "largest relative error"], floatfmt=("g", "g", ".1e")))
    print(f"\nLargest: {max(row[2] for row in rows):.1e}. Target: 1e-9.")


if __name__ == "__main__":
    main()
