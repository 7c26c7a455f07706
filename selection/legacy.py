"""Selection models as release 0.1.0 pickled them. See `twopart.base.legacy`."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from selection.data.problem import Kind
from selection.mcmc.fit import Mixing, PosteriorFit
from selection.ml.fit import SelectionFit
from selection.ml.problem import LikelihoodProblem
from selection.ml.twostep import TwoStepProblem
from selection.prices.mixture import PriceMixture, distribution_of
from selection.priors import Priors
from twopart.base.design.equation import Equation
from twopart.base.legacy import Fields
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.saving.legacy.reader import Old


def problem(model: Old, shared: Fields) -> LikelihoodProblem:
    equations = {name: _equation(model, name, old) for name, old in shared["equations"].items()}
    selected = model["_selected"]
    prices = model["prices"]
    if isinstance(prices, Old):
        options = prices["_table"], prices["variable"], prices["market"]
        prices = PriceMixture(*options, nodes=prices["nodes"])
    kind: Kind = "binary" if model.kind == "ProbitSelection" else "ordered"
    record = TwoStepProblem if "lambda" in shared["scalars"] else LikelihoodProblem
    return record(
        **{**shared, "equations": equations},
        kind=kind if model["categories"] else "continuous",
        categories=model["categories"],
        selected=np.empty(0, dtype=bool) if selected is None else selected,
        known=~np.isnan(shared["equations"]["outcome"].matrix.dense()[:, 0]),
        nobs_selected=model["nobs_selected"],
        indicator=model["_indicator"],
        event="selected",  # which value selects was not saved
        selection_formula=model.get("selection_formula"),
        prices=distribution_of(prices),
        ignores_price_column=model.get("_ignores_price_column", False),
    )


def _equation(model: Old, name: str, old: Equation) -> Equation:
    """A row without the regressors was NaN, and one basis served all the parameters."""
    basis = model["_basis"][model["_slices"][name], model["_slices"][name]]
    matrix = Matrix.of(np.nan_to_num(old.matrix.dense()))
    plain = np.array_equal(basis, np.eye(len(basis)))
    return replace(old, matrix=matrix, basis=None if plain else basis)


def fit(results: Old, shared: Fields) -> SelectionFit | PosteriorFit:
    if "_chains" in results:
        return _posterior(results, shared)
    others = results["other_maxima"].iterrows() if "other_maxima" in results else ()
    return SelectionFit(
        **shared,
        llf_independent=results.get("_llf_independent", math.nan),
        other_maxima=tuple(
            Optimum(row.to_numpy(), llf, True, 0, np.zeros(len(row), dtype=bool))
            for llf, row in others
        ),
    )


def _posterior(results: Old, shared: Fields) -> PosteriorFit:
    measures = ("rhat", "ess_bulk", "ess_tail", "mcse")
    return PosteriorFit(
        **shared,
        chains=results["_chains"],
        mixing=Mixing(**{name: results[name].to_numpy() for name in measures}),
        priors=Priors(**results["priors"]),
        sampler=results["sampler"],
        burn=results["_burn"],
        acceptance=[row.to_dict() for _, row in results["acceptance"].iterrows()],
        seed=results["_seed"],
        most_draws=results["_most_draws"],
    )
