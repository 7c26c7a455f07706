"""Fits of the same rows, side by side."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from twopart.base.exceptions import DataError, SpecificationError, SpecificationWarning, warn
from twopart.base.fit import Fit
from twopart.base.results import fit_of
from twopart.base.types import Array, Columns, Label, Seed
from twopart.demand.problem import DemandProblem
from twopart.demand_results import DemandResults
from twopart.diagnostics.crossvalidation import CrossValidation

Fits = Mapping[str, Fit[DemandProblem]]


def compare(
    models: Mapping[str, DemandResults],
    *,
    folds: int = 10,
    groups: Columns = None,
    seed: Seed = 0,
    price: Label = None,
    log_price: Label = None,
) -> pd.DataFrame:
    """Set fits of the same rows side by side, in a frame with a row for each.

    Parameters
    ----------
    models : dict
        Results of `TwoPart`, `Tobit` or `OnePart`, by name.
    folds : int
        Every model is refitted without each of the same folds.
    groups : column name, Series or array, optional
        The rows of a group stay in one fold. By default the fits' clusters or markets.
    seed : int or Generator
    price, log_price : str, optional
        The column for the elasticity, if the models were not told it.

    Returns
    -------
    DataFrame
        observed and predicted are the mean outcome and the mean prediction. elasticity and
        elasticity_se are each model's own, if it has a price. rmse, mae, mean_error, excess_mse and
        excess_se are out of sample, as in `compare_families`. likelihood is "density",
        "probability" or "quasi". aic counts every dispersion, and is given only for the commoner of
        the first two kinds, and only without sampling weights.

    Examples
    --------
    >>> compare({"gamma": two_part, "tobit": tobit, "ppml": one_part}, folds=5)
    """
    fits = _fits(models)
    problem = next(iter(fits.values())).problem
    weights = problem.weights
    validation = CrossValidation(list(fits.values()), folds, groups, seed)
    rows = {
        name: {
            "specification": fit.problem.specification,
            "observed": np.average(problem.endog, weights=weights),
            "predicted": np.average(fit.surface().values(fit.extended), weights=weights),
            **_elasticity(models[name], price, log_price),
        }
        for name, fit in fits.items()
    }
    errors = {name: _errors(name, fit, validation) for name, fit in fits.items()}
    table = pd.DataFrame.from_dict(rows, orient="index").join(validation.scores(errors))
    kinds = [fit.problem.measure for fit in fits.values()]
    return table.assign(likelihood=kinds, aic=_aics(fits)).rename_axis("model")


def _fits(models: Mapping[str, DemandResults]) -> Fits:
    if not isinstance(models, Mapping) or not models:
        raise SpecificationError(
            "compare takes a dict of results by name, such as {'gamma': first, 'tobit': second}."
        )
    fits = {}
    for name, results in models.items():
        if not hasattr(results, "tax_reform"):
            raise SpecificationError(
                f"{name!r} is {type(results).__name__}, not the results of TwoPart, Tobit or "
                "OnePart. Pass what fit() returns."
            )
        fits[name] = fit_of(results)
        if not fits[name].converged:
            raise DataError(f"The fit {name!r} did not converge. Refit it, or leave it out.")
    (first, first_problem), *others = ((name, fit.problem) for name, fit in fits.items())
    for name, other in others:
        if difference := _difference(first_problem, other):
            raise DataError(f"{first!r} and {name!r} cannot be compared: {difference}")
    return fits


def _difference(first: DemandProblem, second: DemandProblem) -> str:
    if not first.sample.index.equals(second.sample.index):
        return (
            f"they use different rows ({len(first.sample):,} and {len(second.sample):,}). Fit both "
            "on the same frame, less the rows that either lists in `dropped`."
        )
    if not np.array_equal(first.endog, second.endog):
        return "their outcomes differ. Give both the same outcome, in the same units."
    if not np.allclose(first.weights, second.weights, rtol=1e-9, atol=0):
        return "their weights differ. Give both the same weights."
    return ""


def _elasticity(results: DemandResults, price: Label, log_price: Label) -> dict[str, float]:
    if fit_of(results).problem.price is None and price is None and log_price is None:
        return {"elasticity": np.nan, "elasticity_se": np.nan}
    elasticity = results.elasticity(price=price, log_price=log_price)
    return {"elasticity": elasticity.estimate, "elasticity_se": elasticity.se}


def _errors(name: str, fit: Fit[DemandProblem], validation: CrossValidation) -> Array:
    """One model's failure in a fold does not cost the others their scores."""
    try:
        return validation.errors(fit.problem, repr(name))
    except DataError as error:
        warn(f"{name!r} has no cross-validated error. {error}", SpecificationWarning)
        return np.full(len(validation.shares), np.nan)


def _aics(fits: Fits) -> list[float]:
    """A density moves with the units of y and a probability does not, so only one kind is shown."""
    counts = Counter(fit.problem.measure for fit in fits.values())
    kind = "density" if counts["density"] > counts["probability"] else "probability"
    one_of_each = counts["density"] == counts["probability"] == 1
    return [
        _aic(fit) if fit.problem.measure == kind and not one_of_each else np.nan
        for fit in fits.values()
    ]


def _aic(fit: Fit[DemandProblem]) -> float:
    """2 (k - llf), where k counts dispersions and absorbed effects; NaN with sampling weights."""
    problem = fit.problem
    count = len(fit.params) + problem.nuisance_count + problem.absorbed_count
    return np.nan if problem.sample.weighted else 2 * (count - fit.figures["llf"])
