"""Fitting by maximum likelihood, and telling the user what stands in the way."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from selection import _coordinates, _maximum, _normal
from selection._profile import RHO_LIMIT
from selection._surfaces import Nodes
from selection._working import Target, first_guess, to_params, to_working
from selection.results import SelectionResults
from twopart.base.clusters import CovSpec
from twopart.base.exceptions import (
    BoundaryWarning,
    DataError,
    InferenceWarning,
    SpecificationError,
    SpecificationWarning,
    check_count,
    warn,
)
from twopart.base.identification import check_separation
from twopart.base.optimize import Optimum, newton_step

_NODE_SHIFT = 0.05  # standard errors by which a finer price rule may move the estimates


def noted(message: str, category: type[Warning]) -> list[str]:
    """Warn now, and return the message as a note for the summary."""
    warn(message, category)
    return [message]


def check_exclusion(model: Any) -> list[str]:
    first, second = (set(design.variables) for design in model._designs.values())
    if first - second:
        return []
    return noted(
        "There is no exclusion restriction: every variable of the selection equation is also in "
        "the outcome equation, so rho is identified only by the normal functional form. Add to the "
        "selection equation a variable that does not affect the outcome.",
        SpecificationWarning,
    )


def refuse_separation(model: Any, params: np.ndarray, outcome: bool = True) -> None:
    """Look for perfect prediction in either equation, where a search for `params` has stopped."""
    selected, index, counted = model._selected, model._sample.index, model.weights > 0
    h, gamma = model._matrices["selection"], params[model._slices["selection"]]
    miss = _normal.cdf(np.where(selected, -1, 1) * (h @ gamma)) * counted
    check_separation(h, miss, gamma, model._designs["selection"].names, index, "selection")
    if not outcome:
        return
    x, beta = model._matrices["outcome"], params[model._slices["outcome"]]
    if not model.categories:
        if params[-2] < 1e-7 * np.nanstd(model.endog):
            raise DataError(
                f"The regressors fit the outcome {model.endog_names!r} exactly, so sigma is zero. "
                "Remove the regressor that repeats the outcome."
            )
        return
    limits = np.concatenate([[-np.inf], model._layout.thresholds(params), [np.inf]])
    y, v = model.endog[selected].astype(int), (x @ beta)[selected]
    miss = (_normal.cdf(limits[y] - v) + _normal.cdf(v - limits[y + 1])) * counted[selected]
    names, name = model._designs["outcome"].names, repr(model.endog_names)
    check_separation(x[selected], miss, beta, names, index[selected], f"the outcome {name}")


def independent_fit(model: Any) -> Optimum:
    """The maximum at rho = 0, in working coordinates. It is where separation shows."""
    target = Target(model._likelihood)
    found = _maximum.holding_rho(target, first_guess(model._likelihood), 100)
    refuse_separation(model, _reported(model, found).params)
    return found


def check_nodes(model: Any, params: np.ndarray) -> list[str]:
    """Warn if integrating the price out with twice the nodes would move the estimates."""
    prices, own = model.prices, model._own(params)
    if prices is None or len(model._nodes.prices) == 1 or prices.nodes > 32:
        return []
    finer = prices._with(nodes=2 * prices.nodes)
    likelihood = _coordinates.likelihood(model, Nodes.of(finer, model._filled[prices.market]))
    _, gradient, hessian = model._likelihood.evaluate(own)
    change = (likelihood.evaluate(own, 1).gradient - gradient)[:-1]
    shift = math.sqrt(change @ newton_step(change, hessian[:-1, :-1])[0])
    if shift < _NODE_SHIFT:
        return []
    return noted(
        f"The price is integrated out with {prices.nodes} nodes per market, and twice "
        "as many would "
        f"move the estimates by up to {shift:.2f} standard errors. Refit with "
        f"PriceMixture(..., nodes={finer.nodes}).",
        InferenceWarning,
    )


def _reported(model: Any, optimum: Optimum) -> Optimum:
    return replace(optimum, params=model._basis @ to_params(model._layout, optimum.params))


def _start(model: Any, start_params: Any) -> np.ndarray:
    own = model._own(start_params, "start_params")
    if not model._layout.admits(own):
        raise SpecificationError(
            "start_params must have rho strictly between -1 and 1, sigma positive, and thresholds "
            "positive and increasing."
        )
    return to_working(model._layout, own)


def _describe_maxima(best: Optimum, others: list[Optimum]) -> list[str]:
    notes = []
    if best.at_bound[-1]:
        notes += noted(
            f"rho is at the boundary: the likelihood is highest as it nears {best.params[-1]:.0f}, "
            f"and the search stopped at {math.copysign(RHO_LIMIT, best.params[-1])}. rho has no "
            "standard error, and the others take it as known, so they are too small. Use "
            "profile_rho() for its interval or fit_mcmc(), and look for a stronger exclusion "
            "restriction.",
            BoundaryWarning,
        )
    for j, other in enumerate(others):
        note = (
            f"The likelihood has more than one maximum. The highest, {best.value:.2f} at rho = "
            f"{best.params[-1]:.3f}, is returned. Another local maximum is {other.value:.2f} at "
            f"rho = {other.params[-1]:.3f}, and other software may report that one."
        )
        values = ", ".join(f"{value:.7g}" for value in other.params)
        warn(f"{note} To get it, pass start_params=[{values}].", InferenceWarning)
        notes.append(f"{note} To get it, pass start_params=results.other_maxima.iloc[{j}].")
    return notes


def fit(model: Any, start_params: Any, maxiter: int, spec: CovSpec, use_t: bool) -> Any:
    check_count("maxiter", maxiter, 0)
    start = None if start_params is None else _start(model, start_params)
    target, origin = Target(model._likelihood), independent_fit(model)
    notes = check_exclusion(model)
    if start is None:
        found = _maximum.all_maxima(target, origin.params, maxiter)
    else:
        found = [_maximum.local_maximum(target, start, maxiter)]
    best, *others = (_reported(model, optimum) for optimum in found)
    if best.converged:
        notes += _describe_maxima(best, others) + check_nodes(model, best.params)
    results = SelectionResults(model, best, spec, use_t=use_t, notes=notes)
    results._llf_independent = origin.value
    results.other_maxima = pd.DataFrame(
        [other.params for other in others],
        index=pd.Index([other.value for other in others], name="llf"),
        columns=model.exog_names,
    )
    return results


def refit(model: Any, params: np.ndarray) -> Any:
    """A bootstrap replicate, which stays with the maximum that was reported."""
    found = _maximum.local_maximum(Target(model._likelihood), _start(model, params), 100)
    optimum = _reported(model, found)
    refuse_separation(model, optimum.params)
    return SelectionResults(model, optimum, None)._wrapped()
