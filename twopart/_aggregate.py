"""AGG-LOG: the regression of log mean consumption on log mean price across markets."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from twopart._price import Price
from twopart.base.clusters import Partition
from twopart.base.covariance import one_step
from twopart.base.exceptions import DataError, listing
from twopart.base.identification import dependent_columns
from twopart.base.linalg import Array, group_grams, group_sums
from twopart.base.sample import Groups

if TYPE_CHECKING:
    from twopart.model import TwoPart


class Aggregate:
    """Least squares on the weighted market means; each market counts once."""

    def __init__(self, model: TwoPart, price: Price, market: Groups) -> None:
        sample, self.market = model._sample, market
        mass = np.bincount(market.codes, sample.weights)
        self._used = mass > 0  # a bootstrap replicate lacks some markets

        def means(values: Array) -> Array:
            sums = group_sums(values, market.codes, len(market), sample.weights)
            return (sums[self._used].T / mass[self._used]).T

        outcome, prices = means(model.endog), means(price.nominal(sample.frame))
        for values, name in ((outcome, model.endog_names), (prices, price.column)):
            if (values <= 0).any():
                labels = [market.labels[j] for j in np.flatnonzero(self._used)[values <= 0]]
                raise DataError(
                    f"AGG-LOG takes the log of each market's mean of {name!r}, which is not "
                    f"positive in market {listing(labels)} of {market.name!r}. Merge those markets "
                    "with others, leave them out, or use another method."
                )
        controls = {"Intercept": np.ones(len(outcome))}
        interactions = set()
        for part, design in model._designs.items():
            priced, averaged = design.columns_of([price.column]), means(model._matrices[part])
            constant = [p.start for p in design.products if not p.factors]
            others = design.columns_of([v for v in design.variables if v != price.column])
            interactions |= {design.names[j] for j in priced if j in others}
            for j, name in enumerate(design.names):
                if j not in priced and j not in constant:
                    # Means that are zero but for rounding must not pass for a regressor.
                    size = np.abs(model._matrices[part][:1000, j]).max()
                    column = averaged[:, j] * (np.abs(averaged[:, j]).max() > 1e-12 * size)
                    controls.setdefault(name, column)
        x = np.column_stack([*controls.values(), np.log(prices)])
        dropped = self._check(x, list(controls), price)
        self.notes = []
        if dropped:
            names = ", ".join(list(controls)[j] for j in dropped)
            self.notes.append(f"AGG-LOG drops columns that are collinear once averaged: {names}.")
        if interactions:
            self.notes.append(
                f"AGG-LOG leaves out terms that mix the price with other columns: "
                f"{', '.join(sorted(interactions))}."
            )
        # A market that a cluster bootstrap drew twice counts twice.
        repeats = None if sample.draws is None else market.parents(sample.draws)
        root = np.ones(len(x)) if repeats is None else np.sqrt(repeats[self._used])
        self._q, r = np.linalg.qr(np.delete(x, dropped, axis=1) * root[:, None])
        rotated = self._q.T @ (np.log(outcome) * root)
        self._resid = np.log(outcome) * root - self._q @ rotated
        self._unit = 1 / r[-1, -1]
        self.value = float(rotated[-1] * self._unit)
        self.df = len(x) - len(r)

    def _check(self, x: Array, names: list[str], price: Price) -> list[int]:
        """The controls to drop."""
        dependent = dependent_columns(x)
        dropped = [j for j in dependent if j < len(names)]
        if len(x) <= x.shape[1] - len(dropped):
            raise DataError(
                f"AGG-LOG needs more markets than columns, but {self.market.name!r} has "
                f"{len(x):,} markets for {x.shape[1]:,} columns. Use finer markets, fewer controls "
                "(no market dummies), or another method."
            )
        if len(names) in dependent:
            raise DataError(
                f"Across the markets of {self.market.name!r}, the mean of {price.column!r} is "
                f"collinear with {listing([names[j] for j in dependent[len(names)]])}, so AGG-LOG "
                "cannot be estimated. Use markets whose prices differ, or another method."
            )
        return dropped

    def deviations(self, partitions: Sequence[Partition]) -> list[Array]:
        """The exact effect of leaving out each cluster of whole markets, scaled as HC3 is."""
        out = []
        for partition in partitions:
            assert partition.groups is not None
            codes, count = self.market.parents(partition.groups.codes), partition.count
            assert codes is not None
            hessians = -group_grams(self._q, np.ones(len(codes)), codes, count)
            scores = group_sums(self._q, codes, count, self._resid)
            steps = one_step(
                hessians.sum(0), partition.without(hessians), partition.without(scores)
            )
            out.append(
                partition.jackknifed(steps[:, -1:] * self._unit) * np.sqrt(count / (count - 1))
            )
        return out
