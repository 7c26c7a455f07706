"""Who would use the good under other access, regressors or prices, given the access they have."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from selection.data.inputs import any_of, unknown_regressors
from selection.data.problem import SelectionProblem, donor_rows
from selection.data.units import unit_notes
from selection.predict.responses import OF_SELECTION, Payoffs, Response
from selection.predict.rows import describe, on_sample, usable
from selection.predict.surfaces import NodeSurface, build, means
from selection.prices.distribution import PriceDistribution
from selection.prices.nodes import Nodes
from twopart.base.data.frames import suggestion, with_columns
from twopart.base.data.sample import Groups
from twopart.base.effects.counterfactual import (
    CONTRAST,
    changed_frame,
    check_used,
    contrast,
    where_notes,
)
from twopart.base.effects.counterfactual import counterfactual as base_counterfactual
from twopart.base.effects.derived_columns import by_notes, derived_column_notes
from twopart.base.effects.extrapolation import change_notes
from twopart.base.effects.surface import Slopes
from twopart.base.exceptions import (
    DataError,
    MissingDataError,
    SpecificationError,
    describe_rows,
    listing,
)
from twopart.base.numerics.matrix import Matrix
from twopart.base.types import Array, Changes, Column, Columns, Condition, Label
from twopart.base.vcov.influence import RowValues, Statistic

Access = Literal["observed", "everyone"]
Quantities: TypeAlias = Sequence[float] | Mapping[Label, float] | pd.Series
ACCESS: Mapping[Access, str] = {"observed": "access as observed", "everyone": "access for everyone"}


@dataclass(frozen=True)
class Scenario:
    """The sample's people in changed circumstances. `side` is as in `Response`."""

    problem: SelectionProblem
    frame: pd.DataFrame
    matrices: dict[str, Matrix]
    nodes: Nodes | None
    side: Array

    def surface(self, payoffs: Payoffs, exact: bool) -> NodeSurface:
        response = Response("own", payoffs, exact=exact)
        return build(self.problem, response, self.frame, self.matrices, self.nodes, side=self.side)

    def prices(self, variable: Label) -> Nodes:
        """The prices that people face, observed or not."""
        return self.nodes or Nodes.certain(variable, self.frame[variable].to_numpy(float))

    def take(self, rows: Array) -> Scenario:
        matrices = {name: matrix.take(rows) for name, matrix in self.matrices.items()}
        nodes = self.nodes and self.nodes.take(rows)
        return Scenario(self.problem, self.frame.iloc[rows], matrices, nodes, self.side[rows])


def price_variable(problem: SelectionProblem, price: Label, purpose: str) -> Label:
    """The price that a question is about: the one named, the mixture's, or "price"."""
    variables = problem.designs["outcome"].variables
    if problem.layout.continuous and not problem.log:
        raise SpecificationError(
            f"{purpose} is about the probability of use, which Heckman does not model, or about a "
            "positive amount. For that, pass log=True with the amount itself on the left. Or use "
            "counterfactual() or get_margeff(), or fit ProbitSelection or OrderedProbitSelection."
        )
    if problem.prices is not None:
        if price not in (None, problem.prices.variable):
            raise SpecificationError(
                f"This model's price is {problem.prices.variable!r}, from its "
                "PriceMixture. Omit price=."
            )
        return problem.prices.variable
    name = "price" if price is None else price
    if name not in variables or problem.filled.frame[name].dtype.kind not in "iuf":
        raise SpecificationError(
            f"{purpose} needs a numeric price in the outcome's formula, and {name!r} is not one. "
            f"Name the column with price=.{suggestion(name, variables)}"
        )
    if (negative := (problem.sample.frame[name] < 0).to_numpy()).any():
        raise DataError(
            f"The price {name!r} is negative in {describe_rows(problem.sample.index, negative)}. "
            "If it is a log, give the data the price itself and write np.log() in the formula.",
            rows=problem.sample.index[negative],
        )
    return name


def _require_regressors(
    problem: SelectionProblem, frame: pd.DataFrame, needed: Array, remedy: str
) -> Array:
    """The rows of `frame` that have the outcome's regressors, which those `needed` must."""
    reasons = unknown_regressors(problem.designs["outcome"], frame)
    gaps = [
        f"{reason} in {describe_rows(frame.index, rows & needed)}"
        for reason, rows in reasons.items()
        if (rows & needed).any()
    ]
    absent = any_of(reasons.values(), len(frame))
    if gaps:
        raise MissingDataError(
            f"People who are given access need the outcome's regressors, but {'; '.join(gaps)}. "
            f"Fill them in before building the model, or {remedy}.",
            rows=frame.index[absent & needed],
        )
    return ~absent


def _nodes(
    problem: SelectionProblem,
    mixture: PriceDistribution,
    change: Column,
    where: Condition | None,
    needed: Array,
) -> Nodes:
    """People's prices under `mixture`, with any change to the price made at every node."""
    sample = problem.sample
    price = mixture.variable
    markets = sample.column(mixture.market, "market")
    mixture.codes(markets[needed])
    nodes = Nodes.of(mixture, markets.iloc[donor_rows(needed)])
    if change is None:
        return nodes

    def changed(prices: Array) -> Array:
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
            "Prices must be zero or more.",
            rows=sample.index[negative],
        )
    if (prices == prices[0]).all():
        return Nodes.certain(price, prices[0])
    return Nodes(price, prices, nodes.weights)


def _refuse_filter_on_price(problem: SelectionProblem, where: Condition | None) -> None:
    """No row can be picked by a price that is not observed."""
    if where is None or problem.nodes is None:
        return
    sample = problem.sample
    price = problem.nodes.variable
    masks = []
    for level in (0.0, problem.nodes.mean, np.inf):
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


def _check_changes(problem: SelectionProblem, changes: Changes | None) -> dict[Label, Column]:
    if changes is not None and not isinstance(changes, Mapping):
        raise SpecificationError("The changes must be a dict, such as {'illegal': 0}.")
    first, second = (design.variables for design in problem.designs.values())
    if only := [name for name in changes or () if name in first and name not in second]:
        raise SpecificationError(
            f"{listing(only)} affects only selection, which this scenario holds as observed or "
            "grants to everyone. Use counterfactual(access='predicted') to let selection respond."
        )
    problem.refuse_moving(changes or (), second)
    check_used(list(changes or ()), second)
    return dict(changes.items()) if changes else {}


def scenario(
    problem: SelectionProblem,
    access: Access = "observed",
    changes: Changes | None = None,
    where: Condition | None = None,
    prices: PriceDistribution | None = None,
    among: Array | None = None,
) -> Scenario:
    """Make `changes` in the rows `where`. Only the people `among` will be looked at."""
    sample = problem.sample
    design = problem.designs["outcome"]
    changes = _check_changes(problem, changes)
    if prices is not None:
        price_variable(problem, prices.variable, "prices=")
    mixture = prices or problem.prices
    _refuse_filter_on_price(problem, where)
    side = np.where(problem.selected, 1.0, -1.0 if access == "everyone" else 0.0)
    needed = side != 0 if among is None else among
    nodes = None
    if mixture is not None:
        nodes = _nodes(problem, mixture, changes.pop(mixture.variable, None), where, needed)
    frame = changed_frame(sample, changes, design.variables, where)
    if nodes is not None:
        frame = with_columns(frame, {nodes.variable: nodes.mean})
    rebuilt = list(changes)
    matrix = problem.filled_matrices["outcome"]
    if not problem.known.all():
        known = _require_regressors(
            problem, frame, needed, "give them a value in counterfactual()'s changes"
        )
        frame = problem.fill(frame, known)
        rebuilt = design.variables
        nodes = nodes and nodes.take(donor_rows(known))
    if rebuilt:
        matrix = matrix.replaced(design.columns_of(rebuilt), design.rebuild(frame, rebuilt))
    return Scenario(problem, frame, {**problem.matrices, "outcome": matrix}, nodes, side)


def quantities(problem: SelectionProblem, quantity: Quantities | None) -> Payoffs:
    """The units that each category buys. A continuous outcome is its own quantity."""
    labels = problem.categories
    if problem.layout.continuous:
        if quantity is not None:
            raise SpecificationError("Heckman's outcome is the quantity itself. Omit quantity=.")
        return None
    if isinstance(quantity, Mapping | pd.Series):
        given = dict(quantity.items())
        quantity = [given[label] for label in labels] if set(given) == set(labels) else []
    try:
        values = np.asarray(quantity, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(labels),) or not ((values >= 0) & (values < np.inf)).all():
        raise SpecificationError(
            f"quantity must give the units that a person buys, zero or more, in each of the "
            f"{len(labels)} categories {listing(labels, 12)}: as a list, or a dict by category."
        )
    return tuple(values.tolist())


def groups_of(problem: SelectionProblem, by: Columns) -> Groups | None:
    return None if by is None else problem.sample.groups(by, "by")


def conditioning_notes(problem: SelectionProblem, exact: bool) -> list[str]:
    if not exact and problem.layout.continuous:
        raise SpecificationError(
            "conditional_scale concerns probabilities; Heckman predicts means."
        )
    notes = ["Each person's prediction is conditional on the access that they were seen to have."]
    if not exact:
        notes.append("The factor sqrt(1 - rho²) is left out, as in Jacobi and Sovinsky (2016).")
    return notes


def held_fixed(
    problem: SelectionProblem, moved: Iterable[Label], after: pd.DataFrame | None = None
) -> list[str]:
    """Warn of the outcome's regressors that are made from those `moved`, yet stay as they are."""
    return derived_column_notes([problem.designs["outcome"]], problem.filled, list(moved), after)


def per_person(state: Scenario, params: Array, exact: bool) -> pd.DataFrame | pd.Series:
    """Each person's probability of each category, the lowest without access; or their mean."""
    problem = state.problem
    conditioning_notes(problem, exact)
    index = problem.sample.index
    if problem.layout.continuous:
        if (state.side == 0).any():
            unit_notes(problem, "counting people without access as zero")
        return pd.Series(state.surface(None, exact).values(params), index, name=problem.outcome)
    surface = state.surface(describe(problem)[0], exact)
    identity = np.eye(len(problem.categories))
    table = np.column_stack([surface.paying(row).values(params) for row in identity])
    table[state.side == 0, 0] = 1.0
    return pd.DataFrame(table, index, problem.categories)


def _as_contrast(
    statistic: Statistic, surface: NodeSurface, notes: Sequence[str] = ()
) -> Statistic:
    """The `CONTRAST` of two means of predictions such as `surface`."""
    shares = ("baseline", "counterfactual") if surface.response.is_probability else ()
    return replace(statistic, combine=contrast, shares=shares, notes=[*statistic.notes, *notes])


def counterfactual(
    problem: SelectionProblem,
    changes: Changes | None,
    access: Access,
    prices: PriceDistribution | None,
    by: Columns,
    where: Condition | None,
    category: Label,
    exact: bool,
) -> Statistic:
    payoffs, name = describe(problem, category)
    pair = scenario(problem), scenario(problem, access, changes, where, prices)
    notes = [
        "The baseline is the status quo, in which people without access count as zero.",
        *conditioning_notes(problem, exact),
    ]
    notes += where_notes(problem.sample, where)
    moved = [*(changes or ()), *([prices.variable] if prices else [])]
    notes += held_fixed(problem, moved, pair[1].frame)
    designs = list(problem.designs.values())
    notes += change_notes(designs, problem.sample, changes or (), pair[1].frame)
    parts = [ACCESS[access], *(["new prices"] if prices else [])]
    parts += [f"a change in {', '.join(map(str, changes))}"] if changes else []
    surfaces = [each.surface(payoffs, exact) for each in pair]
    title = f"Counterfactual for {name}: {'; '.join(parts)}"
    statistic = means(surfaces, CONTRAST, problem.weights, groups_of(problem, by), title, notes)
    units = unit_notes(problem, "percent_change, like any mean that counts people as zero,")
    return _as_contrast(statistic, surfaces[0], units)


def of_prediction(
    problem: SelectionProblem,
    which: str,
    category: Label,
    changes: Changes,
    by: Columns,
    where: Condition | None,
) -> Statistic:
    """The mean of a prediction before and after `changes`, to which selection responds."""
    sample = problem.sample
    mixture = problem.prices
    _require_regressors(problem, sample.frame, ~usable(problem, which), "omit access= and which=")
    _refuse_filter_on_price(problem, where)
    before = on_sample(problem, which, category)
    problem.refuse_moving(changes if isinstance(changes, Mapping) else (), before.variables)
    if mixture is None or mixture.variable not in changes or which in OF_SELECTION:
        units = [] if which in (*OF_SELECTION, "joint") else unit_notes(problem, "percent_change")
        return _as_contrast(base_counterfactual(before, sample, changes, by, where), before, units)
    others = {name: change for name, change in changes.items() if name != mixture.variable}
    nodes = _nodes(problem, mixture, changes[mixture.variable], where, problem.known)
    frame = changed_frame(sample, others, before.variables, where)
    after = build(problem, before.response, sample.frame, problem.matrices, nodes).changed(
        with_columns(frame, {nodes.variable: nodes.mean}), list(others)
    )
    title = f"Counterfactual for {before.label}: a change in {', '.join(map(str, changes))}"
    notes = where_notes(sample, where)
    notes += derived_column_notes(before.designs, sample, list(changes), after.frame)
    notes += change_notes(before.designs, sample, others, frame)
    statistic = means(
        [before, after], CONTRAST, problem.weights, groups_of(problem, by), title, notes
    )
    return _as_contrast(statistic, before)


def elasticity(
    problem: SelectionProblem,
    accesses: Sequence[Access],
    price: Label,
    changes: Changes | None,
    where: Condition | None,
    prices: PriceDistribution | None,
    by: Columns,
    exact: bool,
    category: Label,
    quantity: Quantities | None,
) -> Statistic:
    """d log(share using, or mean quantity) / d log(price), when all prices move in proportion.

    It is mean(p dq/dp) / mean(q), where q is a person's prediction at the price p. The means are
    weighted, over people and over the nodes of an unobserved price.
    """
    price = price_variable(problem, price, "elasticity()")
    payoffs, subject = describe(problem, category)
    if quantity is not None:
        if category is not None:
            raise SpecificationError("Give category= or quantity=, not both.")
        payoffs = quantities(problem, quantity)
        if not any(payoffs or ()):
            raise SpecificationError("quantity is 0 in every category, so it has no elasticity.")
        subject = "quantity"
    elif category is None and not problem.layout.continuous:
        subject = "participation"
    moves = []
    for access in accesses:
        state = scenario(problem, access, changes, where, prices)
        surface = state.surface(payoffs, exact)
        nodes = state.prices(price)
        direction = surface.direction(price, (nodes.mean.min(), nodes.mean.max()))
        if not any(patch is not None and patch.moves for patch in direction):
            raise SpecificationError(
                f"{price!r} enters the model only through steps, so it has no slope. Use "
                "counterfactual() for a finite change in it."
            )
        for j, level in enumerate(nodes.prices, start=1):
            patch = direction[j]
            direction[j] = patch and patch.scaled(level)
        moves.append((surface, direction))

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        for surface, direction in moves:
            slopes = Slopes(surface, params, gradients)
            yield slopes.along(direction)
            yield slopes.level

    groups = groups_of(problem, by)
    title = f"Elasticity of {subject} with respect to {price}"
    notes = [
        "; ".join(f"{access}: with {ACCESS[access]}" for access in accesses) + ".",
        *conditioning_notes(problem, exact),
        *(held_fixed(problem, [price]) or by_notes([problem.designs["outcome"]], [price], by)),
        *held_fixed(problem, [name for name in changes or () if name != price], state.frame),
    ]
    return Statistic(
        accesses, rows, problem.weights, groups, lambda m: m[..., 0::2] / m[..., 1::2], title, notes
    )
