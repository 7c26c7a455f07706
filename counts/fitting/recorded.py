"""Maximization with recorded flows: a starting exit rate, and reweighting for totals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from counts.likelihood.objective import Objective
from counts.likelihood.transition import Evaluation
from twopart.base.numerics.optimize import Optimum
from twopart.base.types import Array

_ENOUGH_EXITS = 20  # this many recorded exits tell where to start
_ROUND = 3  # Newton steps
_UPDATES = 12
_SETTLED = 1e-3  # a relative change in the variances


def recorded_rate(objective: Objective) -> float | None:
    """-log(1 - exits / incumbents) per period in the records, or None if exits are too few."""
    o = objective
    seen = np.zeros(len(o.counts), dtype=bool)
    exits = 0.0
    if o.totals is not None:
        seen = o.totals.covered
        exits = o.totals.exits.sum()
    if o.recorded is not None:
        totalled = (o.recorded >= 0) & ~seen
        exits += (o.weights * (o.recorded + o.previous - o.counts))[totalled].sum()
        seen = seen | totalled
    if exits < _ENOUGH_EXITS:
        return None
    stock = (o.weights * o.previous)[seen]
    hazard = -np.log1p(-min(exits / stock.sum(), 0.95))
    return float(hazard / np.average(o.elapsed[seen], weights=stock))


def reweighted_newton(
    objective: Objective,
    ascend: Callable[[Objective, int], Optimum],
    reached: Callable[[], Evaluation],
    maxiter: int,
) -> tuple[Optimum, Array]:
    """Alternate a few Newton steps at fixed variances of the totals with updates of those.

    `ascend` takes the steps and `reached` evaluates the current point. The estimating equations are
    unbiased at any variances, so the last ones are kept and returned.
    """
    _, spread = objective.misses(reached())
    change = np.zeros(len(spread))
    pace = 1.0
    for _ in range(_UPDATES):
        optimum = ascend(replace(objective, spread=spread), min(maxiter, _ROUND))
        maxiter -= optimum.iterations
        _, wanted = objective.misses(reached())
        before = change
        change = np.log(wanted / spread)
        if not optimum.iterations or np.abs(change).max() < _SETTLED:
            break
        pace = pace / 2 if before @ change < 0 else min(1.25 * pace, 1.0)  # damps an oscillation
        spread = spread * np.exp(pace * change)
    optimum = ascend(replace(objective, spread=spread), maxiter)
    # Include the normal density's constant, so that local maxima can be compared.
    return replace(optimum, value=optimum.value - 0.5 * np.log(spread).sum()), spread
