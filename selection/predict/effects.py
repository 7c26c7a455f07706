"""Means and marginal effects over the rows of the sample that have a prediction."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from selection.data.problem import SelectionProblem
from selection.data.units import unit_notes
from selection.predict.rows import on_sample, usable
from selection.predict.surfaces import means
from twopart.base.data.sample import Sample
from twopart.base.effects.marginal_effects import marginal_effects
from twopart.base.effects.predictive_margins import Grid, predictive_margins
from twopart.base.exceptions import (
    MissingDataError,
    SpecificationError,
    SpecificationWarning,
    describe_rows,
    listing,
    warn,
)
from twopart.base.types import Changes, Columns, EffectMethod, EffectPlace, Label, is_vector
from twopart.base.vcov.influence import Statistic


def _averaged_over(
    problem: SelectionProblem, which: str, by: Columns = None
) -> tuple[Sample, list[str]]:
    """The sample over which to average a prediction, with a note if rows are left out."""
    sample = problem.sample
    rows = usable(problem, which)
    if rows.all():
        return sample, []
    note = (
        f"The average leaves out {describe_rows(sample.index, ~rows)}: unselected people whose "
        "regressors of the outcome are missing, undefined, or unlike any selected person's. Fill "
        "those in to cover everyone."
    )
    warn(note, SpecificationWarning)
    sample = replace(problem.filled, weights=sample.weights * rows)
    if by is not None:
        groups = sample.groups(by, "by")
        if (empty := np.bincount(groups.codes, sample.weights) == 0).any():
            raise MissingDataError(
                f"No one in group {listing(np.array(groups.labels)[empty])} of {groups.name!r} has "
                "the outcome's regressors. Fill them in, or use other groups."
            )
    return sample, [note]


def average(problem: SelectionProblem, which: str, category: Label) -> Statistic:
    surface = on_sample(problem, which, category)
    sample, notes = _averaged_over(problem, which)
    return means([surface], ["mean"], sample.weights, None, f"Prediction of {surface.label}", notes)


def marginal(
    problem: SelectionProblem,
    which: str,
    category: Label,
    variables: Label | Sequence[Label],
    method: EffectMethod,
    at: EffectPlace,
    atexog: Changes | None,
    by: Columns,
    split: bool,
) -> Statistic:
    prices = problem.prices
    certain = prices is not None and isinstance(atexog, Mapping) and prices.variable in atexog
    surface = on_sample(problem, which, category, certain=certain)
    named = list(variables) if is_vector(variables) else [variables]
    fixed = atexog if isinstance(atexog, Mapping) else {}
    problem.refuse_moving([*named, *fixed], surface.variables)
    sample, notes = _averaged_over(problem, which, by)
    if split and not surface.margins:
        raise SpecificationError(
            f"split=True needs two margins, and which={which!r} depends on one equation only. "
            "Use which='joint' or 'conditional'."
        )
    statistic = marginal_effects(
        surface, sample, variables, method=method, at=at, atexog=atexog, by=by, split=split
    )
    if method.startswith("ey") and surface.response.uses_outcome and which != "joint":
        notes += unit_notes(problem, f"method={method!r}, which takes the log of that log,")
    if split:
        notes.append("extensive: through the selection equation. intensive: the outcome's.")
    return replace(statistic, notes=[*statistic.notes, *notes])


def margins(
    problem: SelectionProblem, which: str, category: Label, grid: Grid, by: Columns, total: bool
) -> tuple[Statistic, str]:
    """Predictive margins, and the name of the prediction."""
    certain = problem.prices is not None and problem.prices.variable in grid.axes
    if problem.prices is not None and problem.prices.variable in grid.others:
        raise SpecificationError(
            f"{problem.prices.variable!r} is unobserved, so at= takes only values for it. For a "
            "function of it use counterfactual()."
        )
    surface = on_sample(problem, which, category, certain=certain)
    problem.refuse_moving(grid.columns, surface.variables)
    sample, notes = _averaged_over(problem, which, by)
    statistic = predictive_margins(surface, sample, grid, by, total)
    is_share = surface.response.is_probability and not (total or grid.versus)
    shares = statistic.names if is_share else ()
    return replace(statistic, notes=[*statistic.notes, *notes], shares=shares), surface.label
