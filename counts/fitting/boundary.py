"""Estimates on the boundary of the parameter space: detection, messages and standard errors.

A variance can be zero. A rate can be zero or infinite, which leaves the likelihood flat along some
direction of the coefficients. Such parameters are held where they are, and the covariance of the
others is conditional on them, but for the one case that `examine` explains. There are n transitions
and k parameters.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, qr

from counts.fitting.constraints import declared_zero
from counts.fitting.search import LEAST_SHAPE, LIMITS
from counts.likelihood.objective import Objective, without_columns
from counts.likelihood.transition import ARGUMENTS, RATES, Evaluation
from counts.process.moments import entrants, survival
from counts.process.shocks import KINDS
from twopart.base.estimation.likelihood import Indexes
from twopart.base.exceptions import describe_rows, listing
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import newton_step
from twopart.base.types import Array
from twopart.base.vcov.sandwich import ScoreEquations

UNINFORMED = 1e8  # the variance reported where the data say nothing
_FLAT = 100.0  # a log rate with a standard error above this is not estimated
_EXTREME = 1e-7


@dataclass(frozen=True)
class Boundary:
    """What a fit leaves undetermined.

    Attributes
    ----------
    held
        The parameters that are taken as fixed: shock parameters on a bound, and one coefficient
        for each flat direction.
    flat
        Shape (k, r): the directions along which the likelihood does not change.
    directions, variances
        For each parameter that is held, a direction in which the estimate is uncertain all the
        same, and the variance along it. These are added to the conditional covariance.
    at_maximum
        Whether the other parameters are at a maximum.
    """

    held: Array
    flat: Array
    directions: Array
    variances: Array
    at_maximum: bool


def _flat_directions(objective: Objective, evaluation: Evaluation) -> Array:
    """Eigenvectors of the coefficients' information along which a log rate is not identified.

    That is, its standard error exceeds `_FLAT` in some row. Each column is scaled to move no row's
    log rate by more than one.
    """
    working, basis = objective.conditioned()
    n = working.n_coefficients
    unit = working.unit_moves()
    _, hessian = working.derivatives(evaluation)
    values, vectors = np.linalg.eigh(-unit.T @ hessian[:n, :n] @ unit)
    # No unit move changes a row by more than the square root of the number of rows.
    candidates = np.flatnonzero(np.abs(values) * _FLAT**2 < len(objective.counts))
    moves = unit @ vectors[:, candidates]
    reach = np.array([np.abs(working.moves(move)).max() for move in moves.T])
    flat = np.abs(values[candidates]) * _FLAT**2 < reach**2
    return basis @ moves[:, flat] / reach[flat]


def _column_sizes(objective: Objective) -> Array:
    matrices = objective.entry.matrix, objective.exit.matrix
    return np.array([np.abs(x.column(j)).max() for x in matrices for j in range(x.width)])


def equations(
    objective: Objective, evaluation: Evaluation, held: Array
) -> tuple[ScoreEquations, Array]:
    """The scores and Hessian of the free parameters, in working coordinates.

    Parameters that are `held`, (k,), or fixed are left out. Also returns T of `Objective.carried`.
    """
    held = held.copy()
    held[list(objective.fixed)] = True
    entry, exit, *_ = objective.indexes.columns
    rates = [
        without_columns(objective.entry, held[entry]),
        without_columns(objective.exit, held[exit]),
    ]
    shocks = list(compress(KINDS[objective.kind], ~held[exit.stop :]))
    ones = Matrix.ones(len(objective.counts))
    indexes = Indexes([*(rate.working for rate in rates), *(ones for _ in shocks)])
    scores, hessians, slopes = objective.carried(evaluation, indexes, [*RATES, *shocks])
    basis = np.eye(len(held))[:, ~held] @ block_diag(
        *(r.transform for r in rates), np.eye(len(shocks))
    )
    hessian = hessians.total() - slopes.T @ slopes
    by_group = None if len(slopes) else hessians.by_group
    return ScoreEquations(scores, hessian, objective.weights, basis, by_group), slopes


def efficient_scores(
    objective: Objective, evaluation: Evaluation, names: list[str], fitted: ScoreEquations
) -> tuple[Array, Array]:
    """The efficient scores w (s - S B) of m shock parameters, (n, m), and B.

    s holds their scores, S those of the fitted parameters, and B is the weighted least-squares
    coefficient of s on S.
    """
    root = np.sqrt(fitted.weights)[:, None]
    ones = Indexes([Matrix.ones(len(root))] * len(names))
    row_scores, *_ = objective.carried(evaluation, ones, names)
    scores, others = (
        s.dense() / np.where(root > 0, root, 1.0) for s in (row_scores, fitted.scores)
    )
    scale = np.maximum(np.linalg.norm(others, axis=0), 1e-300)
    slopes = np.linalg.lstsq(others / scale, scores, rcond=None)[0] / scale[:, None]
    return (scores - others @ slopes) * root, slopes


def examine(objective: Objective, params: Array, evaluation: Evaluation) -> Boundary:
    """Find what is on a boundary at `params`, and whether the rest is at a maximum.

    It is at a maximum if the Hessian H is negative definite and g' (-H)^-1 g < 1e-4, counting any
    shock variance at zero whose score is positive. The estimate of such a variance is given the
    sampling variance 1 / sum(efficient score²).
    """
    n = objective.n_coefficients
    shocks = objective.shocks(params)
    directions = _flat_directions(objective, evaluation)
    held = np.zeros(len(params), dtype=bool)
    variances = np.zeros(len(params))
    if directions.size:
        scaled = directions * _column_sizes(objective)[:, None]
        held[qr(scaled.T, pivoting=True)[2][: directions.shape[1]]] = True
    at_zero = {}
    for j, name in enumerate(KINDS[objective.kind], n):
        i = ARGUMENTS.index(name)
        unused = name == "tau" and not shocks.exit_varies
        silent = (
            abs(objective.weights @ evaluation.second[:, i, i]) * (1 + params[j] ** 2) < _FLAT**-2
        )
        if unused or silent or abs(params[j]) >= 0.999 * LIMITS[name]:
            held[j] = True
            variances[j] = UNINFORMED
        elif name != "tau" and params[j] <= 0:
            held[j] = True
            at_zero[j] = name

    fitted, _ = equations(objective, evaluation, held)
    gradient = fitted.scores.total()
    step, concave = newton_step(gradient, fitted.hessian)
    gain = gradient @ step
    axes = np.eye(len(params))
    for j, name in at_zero.items():
        scores, slopes = efficient_scores(objective, evaluation, [name], fitted)
        variances[j] = 1.0 / max(float((scores**2).sum()), 1.0 / UNINFORMED)
        gain += max(scores.sum(), 0.0) ** 2 * variances[j]
        # sigma2_u and tau both make entry vary, so holding one understates the other's variance.
        if shocks.tau != 0 and variances[j] < UNINFORMED and fitted.basis is not None:
            axes[:, j] -= fitted.basis @ slopes[:, 0]
    flat = np.vstack([directions, np.zeros((len(params) - n, directions.shape[1]))])
    return Boundary(
        held,
        flat,
        np.hstack([flat, axes[:, variances > 0]]),
        np.append(np.full(flat.shape[1], UNINFORMED), variances[variances > 0]),
        bool(concave and gain < 1e-4),
    )


def extreme_rates(objective: Objective, params: Array) -> dict[str, Array]:
    """The rows in which a rate has all but reached zero or infinity."""
    entry, exit = objective.rates(params)
    shocks = objective.shocks(params)
    no_entry = entrants(entry, exit, shocks) < _EXTREME
    empty = no_entry & (objective.previous == 0)  # there, the exit rate does not matter
    never_enter, never_exit = declared_zero(objective)
    return {
        "entry": no_entry & ~never_enter,
        "exit": (exit < _EXTREME) & ~empty & ~never_exit,
        "survival": (survival(exit, shocks) < 100 * _EXTREME) & ~empty,
    }


_RATES = {
    "entry": "The entry rate is zero in {}: the counts there are best explained with no entry.",
    "exit": "The exit rate is zero in {}: the counts there are best explained with no exits.",
    "survival": (
        "The exit rate is infinite in {}: the counts there do not depend on the count before, as "
        "if all firms leave each period, so only the ratio of the two rates is estimated."
    ),
}


def explain(
    boundary: Boundary, objective: Objective, params: Array, names: list[str], index: pd.Index
) -> list[str]:
    """One message for each thing that is on a boundary."""
    messages = []
    if boundary.flat.size:
        n = objective.n_coefficients
        moved = np.abs(boundary.flat[:n]).max(axis=1) * _column_sizes(objective) > 1e-4
        causes = [
            _RATES[rate].format("every row" if rows.all() else describe_rows(index, rows))
            for rate, rows in extreme_rates(objective, params).items()
            if rows.any()
        ]
        messages.append(
            " ".join(causes or ["The counts say next to nothing about some of the rates."])
            + f" On this boundary {listing([names[j] for j in np.flatnonzero(moved)], 8)} cannot "
            "be estimated: the values shown are arbitrary, and their errors are huge to say so. "
            "The other estimates are valid with that rate held there. If only some levels of a "
            "variable are concerned, merge them with others."
        )
    held = {name for name, fixed in zip(names, boundary.held, strict=True) if fixed}
    return messages + _explain_shocks(objective, params, held)


def _explain_shocks(objective: Objective, params: Array, held: set[str]) -> list[str]:
    shocks = objective.shocks(params)
    kind = objective.kind
    zero = [v for v in ("sigma2_u", "sigma2_v") if v in held and getattr(shocks, v) == 0]
    left = set(KINDS[kind]) - set(zero) - ({"tau"} if "sigma2_v" in zero else set())
    simpler = next((name for name, used in KINDS.items() if set(used) == left), None)
    messages = []
    if zero and simpler is None:
        messages.append(
            "sigma2_u is on its boundary of zero: the entry shock has no variation of its own, and "
            "moves only with the exit shock, through tau. The errors allow for a sigma2_u above "
            "zero."
        )
    elif zero:
        rates = " or ".join({"sigma2_u": "entry", "sigma2_v": "exit"}[v] for v in zero)
        messages.append(
            f"{' and '.join(zero)} {'is on its' if len(zero) == 1 else 'are on their'} boundary of "
            f"zero: the counts show no heterogeneity in the {rates} rate. "
            + ("Without exit shocks tau is not identified. " if "tau" in held else "")
            + f"The fit and its other errors are those of heterogeneity={simpler!r}."
        )
    if runaway := sorted(held & left):
        messages.append(
            f"The counts do not pin down {listing(runaway)}, which drifted to the boundary of the "
            "search or has no effect on the likelihood. The other errors take it as given. Use a "
            "simpler kind of heterogeneity."
        )
    if 1.0 + shocks.tau * shocks.sigma2_v < 3 * LEAST_SHAPE:
        messages.append(
            "tau is at its boundary of -1 / sigma2_v, where the mean entry rate is infinite: "
            "bursts of entry are too large for this model. Use heterogeneity='independent'."
        )
    return messages
