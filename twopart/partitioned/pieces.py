"""What a worker does with one partition: it makes an ordinary problem of it, and takes sums."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from twopart.base.data.frames import as_numbers, categories_of, is_missing
from twopart.base.data.sample import Intake, Sample
from twopart.base.design.factors import Factor, unboxed
from twopart.base.design.formula import Expression
from twopart.base.inference.influence import Statistic
from twopart.base.inference.likelihood import Indexes, IndexLikelihood, Terms
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.types import Array, Label, Missing
from twopart.parts.checks import checked_amounts
from twopart.parts.problem import TwoPartProblem

Sums = dict[str, Array]
Question = Callable[[TwoPartProblem], Statistic]
_WITNESSES = 10  # buyers, and as many others, whom a partition shows of each level and extreme


@dataclass(frozen=True)
class Glance:
    """What the first pass learns of a partition. `rows` hold every level and every extreme."""

    rows: pd.DataFrame
    nobs: int = 0
    weight: float = 0.0
    dropped: int = 0
    markets: Sequence[Label] = ()


@dataclass(frozen=True)
class Reader:
    """Which rows of a partition are in the sample."""

    outcome: Label
    required: Sequence[Label]
    weights: Label
    market: Label
    missing: Missing

    def sample(self, frame: pd.DataFrame) -> Sample | None:
        """The rows under their weights as given, or None if there are none."""
        intake = Intake(frame, missing=self.missing)
        intake.require(self.required)
        usable = intake.keep
        if self.weights is not None:
            intake.require([self.weights])
            weights = intake.source[self.weights][intake.keep]
            usable = as_numbers(weights[~is_missing(weights)], "The weights column") != 0
        if not usable.any():
            return None
        sample = intake.finish(self.weights)
        return replace(sample, weights=sample.weights * (sample.scale or 1.0))

    def amounts(self, sample: Sample) -> Array:
        outcome = sample.frame[self.outcome]
        y = as_numbers(outcome, "The outcome")
        return checked_amounts(outcome) if (y < 0).any() else y

    def glance(self, frame: pd.DataFrame, terms: Sequence[Expression], quota: int) -> Glance:
        sample = self.sample(frame)
        if sample is None:
            return Glance(frame.iloc[:0], dropped=len(frame))
        buys = self.amounts(sample) > 0
        kept = [_spread(np.arange(len(sample)), quota)]
        for term in terms:
            kept += _witnesses(term, sample.frame, buys)
        return Glance(
            frame.iloc[sample.positions[np.unique(np.concatenate(kept))]],
            len(sample),
            float(sample.weights.sum()),
            len(sample.dropped),
            () if self.market is None else categories_of(sample.frame[self.market])[1],
        )


def _spread(rows: Array, most: int) -> Array:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


def _witnesses(term: Expression, frame: pd.DataFrame, buys: Array) -> list[Array]:
    """Some buyers and some others at each level of a term, or at both ends of its range."""
    value = Factor(term.code, term.code, term.columns, term.namespace).evaluate(frame)
    plain = unboxed(value)
    if np.shape(plain) != (len(frame),):
        return []
    column = pd.Series(plain)
    if plain is value and column.dtype.kind in "iuf":
        ends = [column.to_numpy() == end for end in (column.min(), column.max())]
        cells = [np.flatnonzero(end & side) for end in ends for side in (buys, ~buys)]
    else:
        codes = pd.Series(2 * categories_of(column)[0] + buys)
        cells = list(codes.groupby(codes).indices.values())
    return [_spread(rows, _WITNESSES) for rows in cells]


@dataclass(frozen=True)
class Recipe:
    """What all partitions share. `template` has the designs and their bases, but no rows.

    `unit` is the mean weight, and `precision` frees part two of the units of the outcome.
    """

    reader: Reader
    template: TwoPartProblem
    unit: float
    precision: float
    markets: pd.Index | None

    def problem(self, frame: pd.DataFrame) -> TwoPartProblem | None:
        sample = self.reader.sample(frame)
        if sample is None:
            return None
        one, two = self.template.parts.values()
        first = one.design.matrix(sample.frame)
        second = first if two.design is one.design else two.design.matrix(sample.frame)
        return replace(
            self.template,
            rows=replace(sample, weights=sample.weights / self.unit),
            endog=self.reader.amounts(sample),
            equations={
                "extensive": replace(one, matrix=first),
                "intensive": replace(two, matrix=second),
            },
        )

    def _likelihood(self, problem: TwoPartProblem) -> IndexLikelihood:
        """Both parts as one likelihood, in working coordinates."""
        own = problem.likelihood

        def terms(y: Array, first: Array, second: Array) -> Terms:
            buys = y > 0
            one = own.link.pieces(buys, first)
            two = np.zeros((3, len(y)))
            two[:, buys] = own.family.pieces(y[buys], second[buys])
            two *= self.precision
            return Terms(one[0] + two[0], (one[1], two[1]), {(0, 0): one[2], (1, 1): two[2]})

        indexes = Indexes([own.one.working, own.two.working])
        return IndexLikelihood(terms, own.y, indexes, own.weights)

    def climb(self, frame: pd.DataFrame, working: Array) -> Sums:
        """The partition's share of a Newton step."""
        if (problem := self.problem(frame)) is None:
            return {}
        with np.errstate(all="ignore"):
            value, gradient, hessian = self._likelihood(problem)(working)
        return {"value": np.array(value), "gradient": gradient, "hessian": hessian}

    def moments(
        self, frame: pd.DataFrame, working: Array, basis: Array, ask: Question | None, few: bool
    ) -> Sums:
        """The sums behind the errors of the parameters and of a statistic, by market if any.

        Each row has its scores, its weighted quantities and its weight, side by side. With `few`
        markets, each has its own Hessian for the jackknife.
        """
        if (problem := self.problem(frame)) is None:
            return {}
        likelihood = self._likelihood(problem)
        _, first, second = likelihood.terms(working)
        weights = problem.weights
        quantities = [] if ask is None else list(ask(problem).rows(basis @ working, True))
        columns = [*(weights * row.values for row in quantities), weights]
        size = len(working)
        blocks = [Block(slice(j, j + 1), column) for j, column in enumerate(columns, size)]
        rows = RowMatrix(size + len(columns), [*likelihood.indexes.scores(first).blocks, *blocks])
        codes = np.zeros(len(weights), np.intp)
        count = 1
        if self.markets is not None:
            codes = self.markets.get_indexer(problem.frame[self.reader.market])
            count = len(self.markets)
        slopes = np.zeros((count, len(quantities), size))
        for j, row in enumerate(quantities):
            if row.gradient is not None:
                slopes[:, j] = row.gradient.by_group(codes, count, weights)
        hessian = likelihood.indexes.hessian(second)
        sums = {
            "totals": rows.by_group(codes, count),
            "slopes": slopes,
            "hessians": hessian.by_group(codes, count) if few else hessian.total()[None],
        }
        return {**sums, "gram": rows.gram()} if self.markets is None else sums


def added(*parts: Sums) -> Sums:
    """The sum of some partitions' sums, of which the empty ones have none."""
    full = [part for part in parts if part]
    return {key: np.sum([part[key] for part in full], axis=0) for key in full[0]} if full else {}
