"""Who would use the good under other access, regressors or prices, given the access they have."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from selection import _data, _predictions, _surfaces
from selection._responses import Response
from selection._surfaces import Nodes, NodeSurface
from selection.prices import PriceMixture
from twopart.base.counterfactual import CONTRAST, changed_frame, check_used, contrast, where_notes
from twopart.base.counterfactual import counterfactual as base_counterfactual
from twopart.base.exceptions import DataError, SpecificationError, describe_rows, listing
from twopart.base.frames import suggestion, with_columns
from twopart.base.influence import RowValues, Statistic
from twopart.base.sample import Groups
from twopart.base.surface import Patch, Slopes
from twopart.base.twins import by_notes, twin_notes

ACCESS = {"observed": "access as observed", "everyone": "access for everyone"}


@dataclass(frozen=True)
class Scenario:
    """The sample's people in changed circumstances. `side` is as in `Response`."""

    model: Any
    frame: pd.DataFrame
    matrices: dict[str, np.ndarray]
    nodes: Nodes | None
    side: np.ndarray

    def surface(self, payoffs: tuple[float, ...] | None, exact: bool) -> NodeSurface:
        response = Response("own", payoffs, exact=exact)
        return _surfaces.build(
            self.model, response, self.frame, self.matrices, self.nodes, side=self.side
        )

    def prices(self, variable: Any) -> Nodes:
        """The prices that people face, observed or not."""
        return self.nodes or Nodes.certain(variable, self.frame[variable].to_numpy(float))

    def take(self, rows: np.ndarray) -> Scenario:
        matrices = {name: matrix[rows] for name, matrix in self.matrices.items()}
        nodes = self.nodes and self.nodes.take(rows)
        return Scenario(self.model, self.frame.iloc[rows], matrices, nodes, self.side[rows])


def price_variable(model: Any, price: Any, purpose: str) -> Any:
    """The price that a question is about: the one named, the mixture's, or "price"."""
    variables = model._designs["outcome"].variables
    if not model.categories:
        raise SpecificationError(
            f"{purpose} is about the probability of use, which Heckman does not model. Use "
            "counterfactual() or get_margeff(), or fit ProbitSelection or OrderedProbitSelection."
        )
    if model.prices is not None:
        if price not in (None, model.prices.variable):
            raise SpecificationError(
                f"This model's price is {model.prices.variable!r}, from its "
                "PriceMixture. Omit price=."
            )
        return model.prices.variable
    name = "price" if price is None else price
    if name not in variables or model._filled[name].dtype.kind not in "iuf":
        raise SpecificationError(
            f"{purpose} needs a numeric price in the outcome's formula, and {name!r} is not one. "
            f"Name the column with price=.{suggestion(name, variables)}"
        )
    if (negative := (model._sample.frame[name] < 0).to_numpy()).any():
        raise DataError(
            f"The price {name!r} is negative in {describe_rows(model._sample.index, negative)}. If "
            "it is a log, give the data the price itself and write np.log() in the formula."
        )
    return name


def _mixture(model: Any, prices: PriceMixture | None) -> PriceMixture | None:
    _data.check_mixture(prices)
    if prices is not None:
        price_variable(model, prices.variable, "prices=")
    return prices or model.prices


def _nodes(model: Any, mixture: PriceMixture, change: Any, where: Any, needed: np.ndarray) -> Nodes:
    """People's prices under `mixture`, with any change to the price made at every node."""
    sample, price = model._sample, mixture.variable
    markets = sample.column(mixture.market, "market")
    mixture._codes(markets[needed])
    nodes = Nodes.of(mixture, markets.iloc[_predictions.lenders(needed)])
    if change is None:
        return nodes

    def changed(prices: np.ndarray) -> np.ndarray:
        at_node = replace(sample, frame=with_columns(sample.frame, {price: prices}))
        return changed_frame(at_node, {price: change}, [price], where)[price].to_numpy(float)

    prices = np.array([changed(node) for node in nodes.prices])
    if callable(change):
        mixed = np.arange(len(sample)) % len(prices), np.arange(len(sample))
        if not np.allclose(changed(nodes.prices[mixed]), prices[mixed], rtol=1e-9, atol=0):
            raise SpecificationError(
                f"The change to {price!r} depends on other people's prices, which are unobserved. "
                "Take any mean or quantile from the PriceMixture first, and use it as a number."
            )
    if (negative := (prices < 0).any(axis=0)).any():
        raise DataError(
            f"The change makes {price!r} negative in {describe_rows(sample.index, negative)}. "
            "Prices must be zero or more."
        )
    if (prices == prices[0]).all():
        return Nodes.certain(price, prices[0])
    return nodes._replace(prices=prices)


def _refuse_filter_on_price(model: Any, where: Any) -> None:
    """No row can be picked by a price that is not observed."""
    if where is None or model.prices is None:
        return
    sample, price, masks = model._sample, model.prices.variable, []
    for level in (0.0, model._nodes.mean, np.inf):
        try:
            masks.append(
                replace(sample, frame=with_columns(sample.frame, {price: level})).mask(where)
            )
        except DataError:
            masks.append(np.zeros(len(sample), bool))
    if (masks[0] != masks[1:]).any():
        raise SpecificationError(
            f"where= depends on {price!r}, which is unobserved. Put the condition in the change, "
            f"as in {{{price!r}: lambda d: d[{price!r}].clip(upper=6)}}."
        )


def _check_changes(model: Any, changes: Any) -> dict[Any, Any]:
    if changes is not None and not isinstance(changes, Mapping):
        raise SpecificationError("The changes must be a dict, such as {'illegal': 0}.")
    first, second = (design.variables for design in model._designs.values())
    if only := [name for name in changes or () if name in first and name not in second]:
        raise SpecificationError(
            f"{listing(only)} affects only selection, which this scenario holds as observed or "
            "grants to everyone. Use counterfactual(access='predicted') to let selection respond."
        )
    check_used(list(changes or ()), second)
    return dict(changes or {})


def scenario(
    model: Any,
    access: str = "observed",
    changes: Mapping[Any, Any] | None = None,
    where: Any = None,
    prices: PriceMixture | None = None,
    among: np.ndarray | None = None,
) -> Scenario:
    """Make `changes` in the rows `where`. Only the people `among` will be looked at."""
    sample, design = model._sample, model._designs["outcome"]
    changes, mixture = _check_changes(model, changes), _mixture(model, prices)
    _refuse_filter_on_price(model, where)
    side = np.where(model._selected, 1.0, -1.0 if access == "everyone" else 0.0)
    needed = side != 0 if among is None else among
    nodes = None
    if mixture is not None:
        nodes = _nodes(model, mixture, changes.pop(mixture.variable, None), where, needed)
    frame = changed_frame(sample, changes, design.variables, where)
    if nodes is not None:
        frame = with_columns(frame, {nodes.variable: nodes.mean})
    rebuilt, matrix = list(changes), model._filled_exog
    if not model._known.all():
        known = _predictions.known_rows(model, frame, needed)
        frame, rebuilt = _predictions.filled(model, frame, known), design.variables
        nodes = nodes and nodes.take(_predictions.lenders(known))
    if rebuilt:
        matrix = matrix.copy()
        matrix[:, design.columns_of(rebuilt)] = design.rebuild(frame, rebuilt)
    return Scenario(model, frame, {**model._matrices, "outcome": matrix}, nodes, side)


def groups_of(model: Any, by: Any) -> Groups | None:
    return None if by is None else model._sample.groups(by, "by")


def means(
    surfaces: Sequence[NodeSurface],
    names: Sequence[str],
    weights: np.ndarray,
    groups: Groups | None,
    title: str,
    notes: Sequence[str],
) -> Statistic:
    """The weighted mean of each surface."""

    def rows(params: np.ndarray, gradients: bool) -> Iterator[RowValues]:
        return (surface.evaluate(params, gradients) for surface in surfaces)

    return Statistic(names, rows, weights, groups, None, title, notes)


def conditioning_notes(model: Any, exact: bool) -> list[str]:
    if not exact and not model.categories:
        raise SpecificationError(
            "conditional_scale concerns probabilities; Heckman predicts means."
        )
    notes = ["Each person's prediction is conditional on the access that they were seen to have."]
    if not exact:
        notes.append("The factor sqrt(1 - rho²) is left out, as in Jacobi and Sovinsky (2016).")
    return notes


def held_fixed(model: Any, moved: Iterable[Any], after: pd.DataFrame | None = None) -> list[str]:
    """Warn of the outcome's regressors that are made from those `moved`, yet stay as they are."""
    sample = replace(model._sample, frame=model._filled)
    return twin_notes([model._designs["outcome"]], sample, list(moved), after)


def counterfactual(
    model: Any,
    changes: Mapping[Any, Any] | None,
    access: str,
    prices: PriceMixture | None,
    by: Any,
    where: Any,
    category: Any,
    exact: bool,
) -> Statistic:
    payoffs, name = _predictions.describe(model, category)
    pair = scenario(model), scenario(model, access, changes, where, prices)
    notes = [
        "The baseline is the status quo, in which people without access count as zero.",
        *conditioning_notes(model, exact),
    ]
    notes += where_notes(model._sample, where)
    moved = [*(changes or ()), *([prices.variable] if prices else [])]
    notes += held_fixed(model, moved, pair[1].frame)
    parts = [ACCESS[access], *(["new prices"] if prices else [])]
    parts += [f"a change in {', '.join(map(str, changes))}"] if changes else []
    surfaces = [each.surface(payoffs, exact) for each in pair]
    title = f"Counterfactual for {name}: {'; '.join(parts)}"
    statistic = means(surfaces, CONTRAST, model.weights, groups_of(model, by), title, notes)
    return replace(statistic, combine=contrast)


def of_prediction(
    model: Any, which: _predictions.Which, changes: Mapping[Any, Any], by: Any, where: Any
) -> Statistic:
    """The mean of a prediction before and after `changes`, to which selection responds."""
    sample, mixture = model._sample, model.prices
    remedy = "Fill them in before building the model, or use access='everyone'."
    _predictions.known_rows(model, sample.frame, ~_predictions.usable(model, which), remedy)
    _refuse_filter_on_price(model, where)
    before = model._surface(which)
    if mixture is None or mixture.variable not in changes or which.kind == "selection":
        return base_counterfactual(before, sample, changes, by, where)
    others = {name: change for name, change in changes.items() if name != mixture.variable}
    nodes = _nodes(model, mixture, changes[mixture.variable], where, model._known)
    frame = changed_frame(sample, others, before.variables, where)
    after = _surfaces.build(model, before.response, sample.frame, model._matrices, nodes).changed(
        with_columns(frame, {nodes.variable: nodes.mean}), list(others)
    )
    title = f"Counterfactual for {before.label}: a change in {', '.join(map(str, changes))}"
    pair: list[Any] = [before, after]
    notes = where_notes(sample, where)
    notes += twin_notes(before.designs, sample, list(changes), after.frame)
    statistic = means(pair, CONTRAST, model.weights, groups_of(model, by), title, notes)
    return replace(statistic, combine=contrast)


def elasticity(
    model: Any,
    accesses: Sequence[str],
    price: Any,
    changes: Mapping[Any, Any] | None,
    where: Any,
    prices: PriceMixture | None,
    by: Any,
    exact: bool,
) -> Statistic:
    """d log(share using) / d log(price), when every price moves in proportion."""
    price, payoffs = (
        price_variable(model, price, "elasticity()"),
        _predictions.describe(model, None)[0],
    )
    moves = []
    for access in accesses:
        state = scenario(model, access, changes, where, prices)
        surface, nodes = state.surface(payoffs, exact), state.prices(price)
        direction = surface.direction(price, (nodes.mean.min(), nodes.mean.max()))
        if not any(patch is not None and patch.values.any() for patch in direction):
            raise SpecificationError(
                f"{price!r} enters the model only through steps, so it has no slope. Use "
                "counterfactual() for a finite change in it."
            )
        for j, level in enumerate(nodes.prices, start=1):
            patch: Any = direction[j]
            direction[j] = Patch(patch.columns, patch.values * level[:, None])
        moves.append((surface, direction))

    def rows(params: np.ndarray, gradients: bool) -> Iterator[RowValues]:
        for surface, direction in moves:
            slopes = Slopes(surface, params, gradients)
            yield slopes.along(direction)
            yield slopes.level

    groups = groups_of(model, by)
    title = f"Elasticity of participation with respect to {price}"
    notes = [
        "; ".join(f"{access}: with {ACCESS[access]}" for access in accesses) + ".",
        *conditioning_notes(model, exact),
        *(held_fixed(model, [price]) or by_notes([model._designs["outcome"]], [price], by)),
        *held_fixed(model, [name for name in changes or () if name != price], state.frame),
    ]
    return Statistic(
        accesses, rows, model.weights, groups, lambda m: m[..., 0::2] / m[..., 1::2], title, notes
    )
