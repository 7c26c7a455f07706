"""The predictions that a selection model offers, for its sample or for new rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from selection import _data, _surfaces
from selection._responses import Response
from selection._surfaces import Nodes, NodeSurface
from selection.prices import PriceMixture
from twopart.base.design import Design, new_rows
from twopart.base.exceptions import (
    MissingDataError,
    SpecificationError,
    check_choice,
    describe_rows,
    listing,
)
from twopart.base.frames import as_frame, get_column, normalize, with_columns
from twopart.base.prediction import spread

_CONDITIONS = {
    "mean": "{} if everyone were selected",
    "selection": "the probability of selection",
    "conditional": "{} given selection",
    "joint": "{} with the unselected counted as zero",
    "linear": "the outcome's linear index",
}
_FILL_IN = (
    "Fill them in before building the model, or give them a value in counterfactual()'s changes."
)


class Which(NamedTuple):
    """A kind of prediction, for one category or else for any but the lowest."""

    kind: str
    category: Any = None


def describe(model: Any, category: Any) -> tuple[tuple[float, ...] | None, str]:
    """What each category counts for, and the name of the result."""
    labels, name = model.categories, model.endog_names
    if category is None and not labels:
        return None, f"the mean of {name}"
    if category is None:
        event = f"= {labels[1]}" if len(labels) == 2 else f"> {labels[0]}"
        return (0.0, *[1.0] * (len(labels) - 1)), f"P({name} {event})"
    if category not in labels:
        known = f"Use one of {listing(labels, 12)}" if labels else "It is continuous"
        raise SpecificationError(f"The outcome has no category {category!r}. {known}.")
    return tuple(float(label == category) for label in labels), f"P({name} = {category})"


def _response(model: Any, which: Which | str) -> tuple[Response, str]:
    kind, category = which if isinstance(which, Which) else (which, None)
    check_choice("which", kind, _CONDITIONS)
    if category is not None and kind in ("selection", "linear"):
        raise SpecificationError(f"which={kind!r} is the same for every category. Omit category=.")
    payoffs, name = describe(model, category)
    return Response(kind, payoffs), _CONDITIONS[kind].format(name)


def lenders(known: np.ndarray) -> np.ndarray:
    """For each row, itself if its regressors are known, and otherwise the first row whose are."""
    return np.where(known, np.arange(len(known)), np.argmax(known))


def filled(model: Any, frame: pd.DataFrame, known: np.ndarray) -> pd.DataFrame:
    """The frame with borrowed values for the outcome's regressors where they are not known."""
    if known.all():
        return frame
    names = [*model._designs["outcome"].variables, *([model.prices.market] if model.prices else [])]
    rows = lenders(known)
    return with_columns(frame, {name: normalize(frame[name].iloc[rows]) for name in names})


def known_rows(
    model: Any, frame: pd.DataFrame, needed: np.ndarray, remedy: str = _FILL_IN
) -> np.ndarray:
    """The rows of `frame` that have the outcome's regressors, which those `needed` must."""
    reasons = _data.unknown_regressors(model._designs["outcome"], frame)
    problems = [
        f"{reason} in {describe_rows(frame.index, rows & needed)}"
        for reason, rows in reasons.items()
        if (rows & needed).any()
    ]
    if problems:
        raise MissingDataError(
            "People who are given access need the outcome's regressors, but "
            f"{'; '.join(problems)}. {remedy}"
        )
    return ~np.any([np.zeros(len(frame), bool), *reasons.values()], axis=0)


def on_sample(model: Any, which: Which | str, *, certain: bool = False) -> NodeSurface:
    """The surface on every row of the sample, those with borrowed regressors included.

    With `certain`, an unobserved price has no spread, so that it can be set to a value.
    """
    response, label = _response(model, which)
    frame = model._sample.frame if response.kind == "selection" else model._filled
    matrices = {"selection": model._matrices["selection"], "outcome": model._filled_exog}
    nodes = Nodes.certain(model._nodes.variable, model._nodes.mean) if certain else model._nodes
    return _surfaces.build(model, response, frame, matrices, nodes, label=label)


def usable(model: Any, which: Which | str) -> np.ndarray:
    """The rows of the sample for which the prediction is defined."""
    return model._known | (_response(model, which)[0].kind == "selection")


def _mixture(model: Any, exog: Any) -> PriceMixture | None:
    """The model's mixture, unless new rows state a price that the estimation data did not."""
    if model.prices is None or exog is None or model._ignores_price_column:
        return model.prices
    return None if model.prices.variable in as_frame(exog).columns else model.prices


def _new_rows(
    model: Any, exog: Any, equations: list[str]
) -> tuple[pd.DataFrame, dict[str, np.ndarray], np.ndarray, pd.Index]:
    """The complete rows of new data, the equations' matrices, which rows those are, and labels."""
    designs = [model._designs[name] for name in equations]
    if (prices := _mixture(model, exog)) is not None and "outcome" in equations:
        exog = as_frame(exog)
        markets = get_column(exog, prices.market, "The market column")
        exog = with_columns(exog, {prices.variable: _data.mean_prices(prices, markets)})
        designs.append(Design.of_columns([prices.market]))
    frame, complete, index = new_rows(exog, designs)
    return frame, {name: model._designs[name].matrix(frame) for name in equations}, complete, index


def on_rows(model: Any, exog: Any, which: Which | str) -> tuple[NodeSurface, np.ndarray, pd.Index]:
    """The surface on the complete rows of `exog` or the sample, which those are, and labels."""
    if exog is None:
        surface, complete = on_sample(model, which), usable(model, which)
        return surface if complete.all() else surface.take(complete), complete, model._sample.index
    response, label = _response(model, which)
    equations = ["selection"] * response.uses_selection + ["outcome"] * (
        response.kind != "selection"
    )
    frame, matrices, complete, index = _new_rows(model, exog, equations)
    prices = _mixture(model, exog) if "outcome" in equations else None
    nodes = None if prices is None else Nodes.of(prices, frame[prices.market])
    return _surfaces.build(model, response, frame, matrices, nodes, label=label), complete, index


def predict(model: Any, params: np.ndarray, exog: Any, which: Which | str) -> Any:
    """One prediction per row, or in an ordered model one per row and category."""
    kind, category = which if isinstance(which, Which) else (which, None)
    surface, complete, index = on_rows(model, exog, which)
    if not model._by_category or category is not None or kind in ("selection", "linear"):
        return model._label(spread(surface.values(params), complete), index, exog)
    identity = np.eye(len(model.categories))
    table = np.column_stack([surface.paying(row).values(params) for row in identity])
    table = spread(table, complete)
    if isinstance(model._label(table[:, 0], index, exog), np.ndarray):
        return table
    return pd.DataFrame(table, index=index, columns=model.categories)


def simulate(model: Any, params: np.ndarray, exog: Any, rng: np.random.Generator) -> pd.DataFrame:
    """New selection indicators and outcomes, for the sample's rows or for new ones."""
    if exog is None:
        index, frame, known = model._sample.index, model._filled, model._known
        h, x, complete = model._matrices["selection"], model._filled_exog, np.ones(len(index), bool)
    else:
        frame, matrices, complete, index = _new_rows(model, exog, ["selection", "outcome"])
        (h, x), known = matrices.values(), True
    rho, labels = params[-1], model.categories
    eta, own = rng.standard_normal((2, len(frame)))
    if (prices := _mixture(model, exog)) is not None:
        drawn = {prices.variable: prices.sample(frame[prices.market], seed=rng)}
        x = model._designs["outcome"].matrix(with_columns(frame, drawn))
    selected = h @ params[model._slices["selection"]] + eta > 0
    mean, error = x @ params[model._slices["outcome"]], rho * eta + np.sqrt(1 - rho**2) * own
    if labels:
        values = np.searchsorted(model._layout.thresholds(params), mean + error)
    else:
        values = mean + params[-2] * error
    outcome: Any = spread(np.where(selected & known, values, np.nan), complete)
    if labels:
        outcome = pd.Categorical.from_codes(
            np.nan_to_num(outcome, nan=-1).astype(int), labels, True
        )
        outcome = outcome.astype(float) if outcome.categories.dtype.kind in "biuf" else outcome
    columns = {model._indicator: spread(selected.astype(int), complete), model.endog_names: outcome}
    return pd.DataFrame(columns, index=index)
