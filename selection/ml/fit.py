"""Fitting by maximum likelihood, with warnings on identification, boundaries and local maxima."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from selection.data.parameters import BUT_RHO, DF, DF_LIMIT, RHO
from selection.likelihood.coordinates import likelihood_of
from selection.likelihood.unconstrained import Target, first_guess
from selection.ml import maxima
from selection.ml.problem import LikelihoodProblem
from selection.ml.profile import RHO_LIMIT
from selection.prices.nodes import Nodes
from twopart.base.effects.prediction import Placement
from twopart.base.effects.surface import Surface
from twopart.base.exceptions import BoundaryWarning, InferenceWarning, SpecificationWarning, warn
from twopart.base.fit import Fit
from twopart.base.inference.estimates import Estimates
from twopart.base.numerics.optimize import Optimum, newton_step
from twopart.base.types import Array
from twopart.base.vcov.options import CovSpec

_WILD_DF = 20.0  # times the estimate, beyond which one replicate's df dominates the variance
_NODE_SHIFT = 0.05  # standard errors by which a finer price rule may move the estimates


@dataclass(frozen=True, eq=False, kw_only=True)
class SelectionFit(Fit[LikelihoodProblem]):
    """`llf_independent` is the maximum at rho = 0, and `other_maxima` are lower local maxima."""

    llf_independent: float = math.nan
    other_maxima: tuple[Optimum, ...] = ()

    def caveats(self) -> list[str]:
        return [*super().caveats(), *self._boundary_notes()]

    def under(self, spec: CovSpec | None) -> SelectionFit:
        fit = super().under(spec)
        if fit is self or fit.replicates is None or not self.problem.layout.student:
            return fit
        if fit.replicates.usable[:, DF].max() > _WILD_DF * self.params[DF]:
            warn(
                "df is nearly infinite in some replicates, which makes its error far too large, "
                "and those of predictions that involve selection. For those use cov_type='robust', "
                "or bootstrap(statistic), which computes them in each replicate.",
                InferenceWarning,
            )
        return fit

    def predicted(self, surface: Surface, where: Placement, average: bool) -> Estimates:
        out = super().predicted(surface, where, average)
        out.notes += self._boundary_notes()
        return out

    def _boundary_notes(self) -> list[str]:
        if self.problem.fixed_rho is not None:
            return held_notes(self.problem)
        if self.spec is None or not self.optimum.at_bound[RHO]:
            return []
        return noted(
            "rho is at the boundary, and these errors take it as known, so the intervals are too "
            "narrow. Use fit_mcmc() for intervals that allow for its uncertainty.",
            BoundaryWarning,
        )


def noted(message: str, category: type[Warning]) -> list[str]:
    """Warn now, and return the message as a note for the summary."""
    warn(message, category)
    return [message]


def held_notes(problem: LikelihoodProblem) -> list[str]:
    rho = problem.fixed_rho
    return [] if rho is None else [f"rho is held at {rho:g}, and the errors take it as known."]


def check_exclusion(problem: LikelihoodProblem) -> list[str]:
    if problem.fixed_rho is not None:
        return []
    used = {name: set(design.variables) for name, design in problem.designs.items()}
    for grouping in problem.groupings:
        used[grouping.equation].add(grouping.column)
    if used["selection"] - used["outcome"]:
        return []
    return noted(
        "There is no exclusion restriction: every variable of the selection equation is also in "
        "the outcome equation, so rho is identified only by the normal functional form. Add to the "
        "selection equation a variable that does not affect the outcome.",
        SpecificationWarning,
    )


def independent_fit(problem: LikelihoodProblem) -> Optimum:
    """The maximum at rho = 0, in working coordinates. Raises an error under separation."""
    optimum = maxima.holding_rho(Target(problem.likelihood), first_guess(problem.likelihood), 100)
    params = problem.reported(optimum).params
    problem.check_selection(params)
    problem.check_outcome(params)
    return optimum


def check_nodes(problem: LikelihoodProblem, params: Array) -> list[str]:
    """Warn if integrating the price out with twice the nodes would move the estimates.

    The shift in standard errors is at most sqrt(d' (-H)⁻¹ d), where d is the change in the gradient
    and H the Hessian, both with rho held fixed.
    """
    prices = problem.prices
    if prices is None or problem.likelihood.outcome.nodes == 1 or prices.nodes > 32:
        return []
    likelihood_params = problem.for_likelihood(params)
    finer = replace(prices, nodes=2 * prices.nodes)
    likelihood = likelihood_of(problem, Nodes.of(finer, problem.filled.frame[prices.market]))
    _, gradient, hessian = problem.likelihood.evaluate(likelihood_params)
    change = (likelihood.evaluate(likelihood_params, 1).gradient - gradient)[BUT_RHO]
    shift = math.sqrt(change @ newton_step(change, hessian[BUT_RHO, BUT_RHO])[0])
    if shift < _NODE_SHIFT:
        return []
    return noted(
        f"The price is integrated out with {prices.nodes} nodes per market, and twice as many "
        f"would move the estimates by up to {shift:.2f} standard errors. Refit with "
        f"PriceMixture(..., nodes={finer.nodes}).",
        InferenceWarning,
    )


def _describe_maxima(best: Optimum, others: Sequence[Optimum]) -> list[str]:
    notes = []
    rho = best.params[RHO]
    if best.at_bound[RHO]:
        notes += noted(
            f"rho is at the boundary: the likelihood is highest as it nears {rho:.0f}, and the "
            f"search stopped at {math.copysign(RHO_LIMIT, rho)}. rho has no standard error, and "
            "the others take it as known, so they are too small. Use profile_rho() for its "
            "interval or fit_mcmc(), and look for a stronger exclusion restriction.",
            BoundaryWarning,
        )
    for j, other in enumerate(others):
        note = (
            f"The likelihood has more than one maximum. The highest, {best.value:.2f} at rho = "
            f"{rho:.3f}, is returned. Another local maximum is {other.value:.2f} at "
            f"rho = {other.params[RHO]:.3f}. The higher need not be the better estimate: errors "
            "that are not normal can raise a false peak, above all near rho = ±1."
        )
        values = ", ".join(f"{value:.7g}" for value in other.params)
        warn(f"{note} To get it, pass start_params=[{values}].", InferenceWarning)
        notes.append(f"{note} To get it, pass start_params=results.other_maxima.iloc[{j}].")
    return notes


def _df_notes(problem: LikelihoodProblem, best: Optimum) -> list[str]:
    if not (problem.layout.student and best.at_bound[DF]):
        return []
    return noted(
        "df is at the boundary: the likelihood is highest with normal errors, and the search "
        f"stopped at {DF_LIMIT:,.0f}. The estimates are those of errors='normal'.",
        BoundaryWarning,
    )


def maximum_likelihood(
    problem: LikelihoodProblem, start: Array | None, maxiter: int
) -> SelectionFit:
    """The highest maximum, or the one nearest `start`; or that at the problem's fixed rho."""
    point = None if start is None else problem.working(start)
    target = Target(problem.likelihood)
    origin = independent_fit(problem)
    notes = check_exclusion(problem)
    if problem.fixed_rho is not None:
        point = origin.params if point is None else point
        optima = [maxima.at_rho(target, point, problem.fixed_rho, maxiter)]
    elif point is None:
        optima = maxima.all_maxima(target, origin.params, maxiter)
    else:
        optima = [maxima.local_maximum(target, point, maxiter)]
    best, *others = map(problem.reported, optima)
    if problem.fixed_rho is not None:
        best.params[RHO] = problem.fixed_rho
    if best.converged:
        notes += held_notes(problem) or _describe_maxima(best, others)
        notes += _df_notes(problem, best) + check_nodes(problem, best.params)
    fit = SelectionFit.at(problem, best, notes)
    return replace(fit, llf_independent=origin.value, other_maxima=tuple(others))
