"""Expected entries and exits given the counts, and checks of how well they are identified."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from counts.fitting.constraints import declared_zero
from counts.likelihood.objective import Objective
from counts.likelihood.transition import Evaluation
from counts.process import moments
from twopart.base.data.sample import Groups
from twopart.base.exceptions import SpecificationWarning
from twopart.base.inference.uncertainty import Spread
from twopart.base.types import Array

LEAST_SHARE = 0.5  # the least `turnover_share` at which counts alone separate entry from exit
MOST_LEAVING = 0.8  # the largest credible share of incumbents that exit in a period
ENOUGH_RECORDS = 30  # transitions, or else a tenth of them
MOST_MISSED = 0.25  # of the recorded exits, by the rates of their own rows


class TurnoverWarning(SpecificationWarning):
    """The split of a count's changes into entries and exits is not to be trusted."""


def flows(objective: Objective, evaluation: Evaluation) -> tuple[Array, Array]:
    """Expected entries and exits, each (n,), given the counts and the records.

    Within a total, the exits beyond those that counts and records prove are scaled to match it.
    """
    change = objective.counts - objective.previous
    exits = objective.exits(evaluation)
    if (totals := objective.totals) is not None:
        hidden = np.maximum(exits - np.maximum(-change, 0), 0.0)
        if objective.recorded is not None:
            hidden[objective.recorded >= 0] = 0.0
        miss, _ = objective.misses(evaluation)
        mass = np.maximum(totals.sums(objective.weights * hidden), 1e-300)
        exits = np.maximum(exits + hidden / totals.by_row(mass, 1.0) * totals.by_row(miss), 0.0)
        return np.maximum(exits + change, 0.0), exits
    return evaluation.entrants, exits


def flow_standard_errors(
    objective: Objective, params: Array, spread: Spread, groups: Groups, copies: Array | None
) -> Array:
    """The standard error of each group's mean flow, which is the same for entries and exits.

    It is sqrt(g' V g + sum(w² Var(entrants | counts, records))) / sum(w), with V the parameters'
    covariance and g the gradient of the group's weighted flow. Any totals are partialled out of
    both terms. `copies` are the frequency weights, which divide w².
    """
    evaluation = objective.evaluate(params, with_slopes=True)
    weights = objective.weights
    gradient = evaluation.entrant_gradient(objective.indexes, objective.arguments)
    slopes = gradient.by_group(groups.codes, len(groups), weights)
    unseen = weights**2 * evaluation.variance / (1 if copies is None else copies)
    variance = np.bincount(groups.codes, unseen)
    if (totals := objective.totals) is not None:  # regress each group's flow on the totals
        shared = np.zeros((len(groups), len(totals) + 1))
        np.add.at(shared, (groups.codes, totals.codes), unseen)
        shared = shared[:, :-1]
        regression = shared / np.maximum(shared.sum(axis=0), 1e-300)
        slopes -= regression @ gradient.by_group(totals.codes, len(totals) + 1, weights)[:-1]
        variance -= (regression * shared).sum(axis=1)
    slopes = slopes @ spread.basis
    variance += np.einsum("ij,ij->i", slopes @ spread.cov, slopes)
    return np.sqrt(np.maximum(variance, 0.0)) / np.bincount(groups.codes, weights)


def totals_table(objective: Objective, evaluation: Evaluation) -> pd.DataFrame:
    """Each total of exits beside what the counts imply."""
    assert objective.totals is not None
    miss, variance = objective.misses(evaluation)
    exits = objective.totals.exits
    sd = np.sqrt(variance)
    columns = {"recorded": exits, "expected": exits - miss, "sd": sd, "z": miss / sd}
    return pd.DataFrame(columns, index=objective.totals.index)


def turnover_share(objective: Objective, params: Array) -> float:
    """sum(w (E[entries] + E[exits])) / sum(w residual²): roughly, turnover's share of variance."""
    entry, exit = objective.rates(params)
    shocks = objective.shocks(params)
    entries = moments.entrants(entry, exit, shocks)
    exits = objective.previous * moments.exit_share(exit, shocks)
    residuals = objective.counts - (objective.previous + entries - exits)
    return float(objective.weights @ (entries + exits) / (objective.weights @ residuals**2))


def identification_notes(objective: Objective, params: Array, covered: Array) -> list[str]:
    """Reasons why entry and exit may not be separately identified.

    `covered`, (n,), marks the transitions with a record or a total.
    """
    recorded = (covered & (objective.previous > 0)).sum()
    if recorded >= min(ENOUGH_RECORDS, max(0.1 * (objective.previous > 0).sum(), 1)):
        return []
    if any(rows.all() for rows in declared_zero(objective)):
        return []
    remedy = "Give recorded_exits= for some rows, or total_exits="
    reasons = []
    if (share := turnover_share(objective, params)) < LEAST_SHARE:
        shown = min(share, LEAST_SHARE - 0.01)  # never rounded up to the limit
        reasons.append(
            f"The turnover share is {shown:.2g}, below {LEAST_SHARE}: most of the noise in these "
            "counts is not turnover, so the counts alone cannot carry the split into entry and "
            f"exit. Both can be far too low, whatever their standard errors. {remedy}."
        )
    _, log_exit = objective.log_rates(params)
    period = min(float(np.median(objective.elapsed)), 1.0)
    exit = moments.rates_over(log_exit, period)
    stock = objective.weights * objective.previous
    leaving = stock @ moments.exit_share(exit, objective.shocks(params)) / max(stock.sum(), 1e-300)
    if leaving > MOST_LEAVING:
        reasons.append(
            f"This fit says that nearly all firms leave each period ({leaving:.0%}) and are "
            "replaced, which counts alone cannot tell from an entry rate that follows the count. "
            f"{remedy}; with lag(), use period dummies and heterogeneity='independent'."
        )
    return reasons


def unmatched_records(objective: Objective, params: Array) -> list[str]:
    """A note if predicted and recorded exits differ widely in the rows that have records."""
    if objective.recorded is None:
        return []
    rows = objective.recorded >= 0
    _, exit = objective.rates(params)
    weights = objective.weights[rows]
    expected = (objective.previous * moments.exit_share(exit, objective.shocks(params)))[rows]
    recorded = (objective.recorded + objective.previous - objective.counts)[rows]
    misses = weights * (recorded - expected)
    # Where nothing leaves, residuals are tiny but of one sign, so allow at least one exit.
    chance = max(3 * np.linalg.norm(misses), weights.mean())
    if abs(misses.sum()) <= max(MOST_MISSED * weights @ recorded, chance):
        return []
    return [
        f"In the rows with records, the fitted rates give {weights @ expected:,.0f} exits for a "
        f"recorded {weights @ recorded:,.0f}, so the rates and the other rows' flows are likely as "
        "far off, whatever their standard errors. Let entry follow lag(), as np.log1p(lag(count)), "
        "give both rates period dummies, and use heterogeneity='correlated'."
    ]


def misfit(objective: Objective, evaluation: Evaluation) -> list[str]:
    """A note if sum((total - expected)² / variance) over G totals rejects chi2(G) at 0.1%."""
    miss, variance = objective.misses(evaluation)
    if not len(miss) or stats.chi2.sf(miss @ (miss / variance), len(miss)) > 0.001:
        return []
    return [
        "The totals lie further from what the counts imply than chance allows, so the rates do not "
        "match them and the errors are too small; see check_totals(). A model comes closest if "
        "entry follows lag(), both rates have a dummy for each total's group, and "
        "heterogeneity='correlated'."
    ]


def totals_notes(objective: Objective, params: Array, evaluation: Evaluation) -> list[str]:
    """What a summary says of the totals' fit."""
    if objective.totals is None:
        return []
    z = totals_table(objective, evaluation)["z"].to_numpy()
    notes = [
        "With totals the log-likelihood is approximate, so there is no AIC or BIC. The totals lie "
        f"up to {np.abs(z).max():.1f} standard deviations from what the counts imply; see "
        "check_totals()."
    ]
    if objective.recorded is None and turnover_share(objective, params) < LEAST_SHARE:
        notes.append(
            "In counts this noisy, totals fix only the level of the flows. How a covariate's "
            "effect divides between the rates needs recorded rows."
        )
    return notes
