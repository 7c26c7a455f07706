"""The predictions that a selection model offers, for its sample or for new rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from selection.data.parameters import DF, RHO
from selection.data.problem import SelectionProblem
from selection.data.units import unit_notes
from selection.predict import random_effects, surfaces
from selection.predict.responses import OF_SELECTION, Payoffs, Response, Which
from selection.predict.surfaces import NodeSurface
from selection.prices.distribution import PriceDistribution
from selection.prices.nodes import Nodes
from twopart.base.data.frames import as_frame, get_column, normalize, with_columns
from twopart.base.design.design import Design, new_rows
from twopart.base.effects.prediction import Placement
from twopart.base.exceptions import SpecificationError, check_choice, listing
from twopart.base.numerics.matrix import Matrix
from twopart.base.types import Array, Label, NewData

_CONDITIONS = {
    "mean": "{} if everyone were selected",
    "selection": "the probability of selection",
    "conditional": "{} given selection",
    "unselected": "{} given no selection",
    "joint": "{} with the unselected counted as zero",
    "linear": "the outcome's linear index",
    "mills": "the inverse Mills ratio",
}
_WITHOUT_CATEGORIES = (*OF_SELECTION, "linear")


def describe(problem: SelectionProblem, category: Label = None) -> tuple[Payoffs, str]:
    """What each category counts for, and the name of the result."""
    labels = problem.categories
    name = problem.outcome
    if category is None and problem.layout.continuous:
        return None, f"the mean of {name}"
    if category is None:
        event = f"= {labels[1]}" if len(labels) == 2 else f"> {labels[0]}"
        return (0.0, *[1.0] * (len(labels) - 1)), f"P({name} {event})"
    if category not in labels:
        known = f"Use one of {listing(labels, 12)}" if labels else "It is continuous"
        raise SpecificationError(f"The outcome has no category {category!r}. {known}.")
    return tuple(float(label == category) for label in labels), f"P({name} = {category})"


def _response(problem: SelectionProblem, which: str, category: Label) -> tuple[Response, str]:
    check_choice("which", which, Which)
    if category is not None and which in _WITHOUT_CATEGORIES:
        raise SpecificationError(f"which={which!r} is the same for every category. Omit category=.")
    if which == "joint":
        unit_notes(problem, "counting the unselected as zero")
    payoffs, name = describe(problem, category)
    return Response(which, payoffs), _CONDITIONS[which].format(name)


def on_sample(
    problem: SelectionProblem, which: str, category: Label = None, *, certain: bool = False
) -> NodeSurface:
    """The surface on every row of the sample, those with borrowed regressors included.

    With `certain`, an unobserved price has no spread, so that it can be set to a value.
    """
    response, label = _response(problem, which, category)
    frame = problem.filled.frame if response.uses_outcome else problem.sample.frame
    nodes = problem.nodes
    if certain and nodes is not None:
        nodes = Nodes.certain(nodes.variable, nodes.mean)
    return surfaces.build(problem, response, frame, problem.filled_matrices, nodes, label=label)


def usable(problem: SelectionProblem, which: str) -> Array:
    """The rows of the sample for which the prediction is defined."""
    return problem.known | (which in OF_SELECTION)


def _unobserved(problem: SelectionProblem, exog: NewData | None) -> PriceDistribution | None:
    """The model's mixture, unless new rows state a price that the estimation data did not."""
    if problem.prices is None or exog is None or problem.ignores_price_column:
        return problem.prices
    return None if problem.prices.variable in as_frame(exog).columns else problem.prices


def _new_rows(
    problem: SelectionProblem, exog: NewData, equations: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, Matrix], Placement]:
    """The complete rows of new data, the equations' matrices there, and where those rows stand."""
    bare = isinstance(exog, np.ndarray | list | tuple)
    designs = [problem.designs[name] for name in equations]
    if (prices := _unobserved(problem, exog)) is not None and "outcome" in equations:
        source = as_frame(exog)
        markets = get_column(source, prices.market, "The market column")
        exog = with_columns(source, {prices.variable: prices.means(markets)})
        designs.append(Design.of_columns([prices.market]))
    frame, complete, index = new_rows(exog, designs)
    matrices = {name: problem.designs[name].matrix(frame) for name in equations}
    for grouping in random_effects.used(problem, equations).values():
        if grouping.column not in (source := as_frame(exog)).columns:
            raise SpecificationError(
                f"The new data need the column {grouping.column!r}, for (1 | {grouping.column}). "
                "Give each row its group, or NaN to average over a new group's effect."
            )
        column = normalize(get_column(source, grouping.column)[complete])
        frame = with_columns(frame, {grouping.column: column})
    return frame, matrices, Placement(index, complete, bare)


def on_rows(
    problem: SelectionProblem, exog: NewData | None, which: str, category: Label
) -> tuple[NodeSurface, Placement]:
    """The surface on the complete rows of `exog` or the sample, and where those stand."""
    if exog is None:
        surface = on_sample(problem, which, category)
        complete = usable(problem, which)
        where = replace(problem.placement(), complete=complete)
        return surface if complete.all() else surface.take(np.flatnonzero(complete)), where
    response, label = _response(problem, which, category)
    frame, matrices, where = _new_rows(problem, exog, response.equations)
    prices = _unobserved(problem, exog) if response.uses_outcome else None
    nodes = None if prices is None else Nodes.of(prices, frame[prices.market])
    return surfaces.build(problem, response, frame, matrices, nodes, label=label), where


def predict(
    problem: SelectionProblem, params: Array, exog: NewData | None, which: str, category: Label
) -> pd.Series | pd.DataFrame | Array:
    """One prediction per row, or in an ordered model one per row and category."""
    surface, where = on_rows(problem, exog, which, category)
    if problem.kind != "ordered" or category is not None or which in _WITHOUT_CATEGORIES:
        return where.labelled(surface.values(params))
    identity = np.eye(len(problem.categories))
    table = where.spread(np.column_stack([surface.paying(row).values(params) for row in identity]))
    return table if where.bare else pd.DataFrame(table, where.index, problem.categories)


def simulate(
    problem: SelectionProblem, params: Array, exog: NewData | None, rng: np.random.Generator
) -> pd.DataFrame:
    """New selection indicators and outcomes, for the sample's rows or for new ones."""
    if exog is None:
        frame = problem.filled.frame
        matrices = problem.filled_matrices
        where = problem.placement()
    else:
        frame, matrices, where = _new_rows(problem, exog, ["selection", "outcome"])
    layout = problem.layout
    effects = {name: random_effects.drawn(problem, params, frame, name, rng) for name in matrices}
    params = params[: problem.position("rho") + 1]
    rho = params[RHO]
    errors = rng.standard_normal((2, len(frame)))
    if layout.student:
        errors /= np.sqrt(rng.chisquare(params[DF], len(frame)) / params[DF])
    eta, independent = errors
    x = matrices["outcome"]
    if (prices := _unobserved(problem, exog)) is not None:
        drawn = prices.sample(frame[prices.market], rng)
        x = problem.designs["outcome"].matrix(with_columns(frame, {prices.variable: drawn}))
    selected = (
        matrices["selection"].index(params[layout.selection]) + effects["selection"] + eta > 0
    )
    error = rho * eta + np.sqrt(1 - rho**2) * independent
    latent = x.index(params[layout.outcome]) + effects["outcome"] + layout.sigma(params) * error
    values = latent if layout.continuous else np.searchsorted(layout.thresholds(params), latent)
    values = np.exp(values) if problem.log else values
    seen = selected & problem.known if exog is None else selected
    outcome = where.spread(np.where(seen, values, np.nan))
    if not layout.continuous:
        codes = np.nan_to_num(outcome, nan=-1).astype(int)
        labels = pd.Categorical.from_codes(codes, problem.categories, True)
        outcome = labels.astype(float) if labels.categories.dtype.kind in "biuf" else labels
    columns = {problem.indicator: where.spread(selected.astype(int)), problem.outcome: outcome}
    return pd.DataFrame(columns, index=where.index)
