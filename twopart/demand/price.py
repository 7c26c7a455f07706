"""The price in a model: its column, the form in which it enters, and changes to it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd

from twopart.base.data.frames import quote, suggestion, with_columns
from twopart.base.data.sample import Sample
from twopart.base.design.design import Design, variables_of
from twopart.base.effects.surface import Patch, Surface
from twopart.base.exceptions import (
    DataError,
    SpecificationError,
    SpecificationWarning,
    describe_rows,
    listing,
    warn,
)
from twopart.base.formulas.factors import Factor
from twopart.base.formulas.namespace import Namespace
from twopart.base.types import Array, Label, is_single
from twopart.base.vcov.options import CovSpec
from twopart.demand.price_scale import scale_notes

Form = Literal["level", "log"]


@dataclass(frozen=True)
class Price:
    """The data column that holds the price, or its log if `logged`."""

    column: Label
    logged: bool

    @property
    def label(self) -> str:
        """The nominal price, in terms of its column."""
        return f"exp({self.column})" if self.logged else str(self.column)

    @property
    def note(self) -> str:
        return f"Prices are {'the exponential of' if self.logged else 'those of'} {self.column!r}."

    def doubts(self, designs: Sequence[Design], sample: Sample) -> list[str]:
        """Notes if a price level looks like a log, or the reverse. For negatives see `check`."""
        rows = slice(None, None, len(sample) // 300 + 1)
        values = sample.frame[self.column].to_numpy(float)[rows]
        if sample.draws is not None or (not self.logged and values.min() < 0):
            return []
        log = f"np.log({quote(self.column)})"
        if any(log in design.factors for design in designs):
            note = (
                f"log_price={self.column!r} looks like a level: the formula takes its log. If so, "
                f"this result is wrong: give price={self.column!r} instead."
            )
            return [note] if self.logged else []
        others = sample.source.iloc[sample.positions[rows]]
        return scale_notes(self.column, self.logged, values, others)

    def nominal(self, frame: pd.DataFrame) -> Array:
        values = frame[self.column].to_numpy(float)
        return np.exp(values) if self.logged else values

    def check(self, frame: pd.DataFrame) -> None:
        """Negative prices are usually logs or codes for missing."""
        prices = frame[self.column].to_numpy(float)
        if self.logged or prices.min() >= 0:
            return
        problem = (
            f"The price {self.column!r} is negative in {describe_rows(frame.index, prices < 0)}. "
            "If it is a log, name it with log_price=. If those mean missing, set them to NaN."
        )
        if prices.mean() <= 0:
            raise DataError(problem, rows=frame.index[prices < 0])
        warn(problem, SpecificationWarning)

    def moved(self, surface: Surface, prices: Array) -> Surface:
        """The surface at other nominal prices."""
        if self.logged and (prices <= 0).any():
            raise DataError(
                f"The log price {self.column!r} is undefined where the new price is not positive: "
                f"in {describe_rows(surface.frame.index, prices <= 0)}. Make a smaller change.",
                rows=surface.frame.index[prices <= 0],
            )
        if (negative := (prices < 0) & (self.nominal(surface.frame) >= 0)).any():
            raise DataError(
                f"The change makes the price {self.column!r} negative in "
                f"{describe_rows(surface.frame.index, negative)}. Make a smaller change.",
                rows=surface.frame.index[negative],
            )
        return surface.changed(self.with_prices(surface.frame, prices), [self.column])

    def with_prices(self, frame: pd.DataFrame, prices: Array) -> pd.DataFrame:
        """The frame at other nominal prices."""
        return with_columns(frame, {self.column: np.log(prices) if self.logged else prices})

    def direction(
        self, surface: Surface, proportional: bool, sample: pd.DataFrame
    ) -> list[Patch | None]:
        """dX / d log p if `proportional`, or else dX / dp, for each index's design matrix X."""
        observed = sample[self.column].to_numpy(float)
        direction = surface.direction(self.column, (observed.min(), observed.max()))
        if proportional == self.logged:
            return direction
        scale = self.nominal(surface.frame) ** (1 if proportional else -1)
        return [patch and patch.scaled(scale) for patch in direction]

    def factor(self, form: Form) -> Factor:
        """The price as a level or as a log."""
        if self.logged == (form == "log"):
            return Factor.of_column(self.column)
        code = f"np.{'exp' if self.logged else 'log'}({quote(self.column)})"
        return Factor(code, code, {str(self.column): self.column}, Namespace(np=np))

    def form_of(self, factor: Factor, frame: pd.DataFrame) -> Form | None:
        """ "level" or "log" if the factor is a straight line in that, whatever it is called."""
        if factor.levels is not None or factor.width > 1 or len(factor.variables) > 1:
            return None
        observed = frame[self.column].to_numpy(float)
        grid = pd.DataFrame({self.column: np.linspace(observed.min(), observed.max(), 257)})
        values = factor.values(grid)[:, 0]
        misses = {}
        for form in get_args(Form):
            line = self.factor(form).numbers(grid)[:, 0]
            if np.isfinite(line).all():
                straight = values[0] + (values[-1] - values[0]) * (line - line[0]) / (
                    line[-1] - line[0]
                )
                misses[form] = np.abs(values - straight).max() / (np.ptp(values) or np.nan)
        best = min(misses, key=misses.__getitem__)
        return best if misses[best] < 1e-9 else None

    def in_form(self, design: Design, form: Form, frame: pd.DataFrame) -> Design:
        """The design with the price as a "level" or a "log" in every term but an offset."""
        factors = design.without_offsets().factors_of(self.column)
        if not factors:
            return design
        current = self.form_of(factors[0], frame) if len(factors) == 1 else None
        if current is None:
            raise SpecificationError(
                "The five methods swap the price between its level and its log, which is undefined "
                f"when {self.column!r} enters as {listing([f.name for f in factors])}. Use "
                "elasticity() without a method, or tax_revenue(method='predicted'), which work for "
                "any formula; or enter the price once as a level or a log, with any interactions "
                "written as price:x."
            )
        return design if current == form else design.with_factor(factors[0].name, self.factor(form))


def find_price(
    designs: Mapping[str, Design], frame: pd.DataFrame, price: Label, log_price: Label
) -> Price | None:
    """Check the price that the user named. With none named, a used column called price."""
    variables = variables_of(designs.values())
    if price is not None and log_price is not None:
        raise SpecificationError("Give price= or log_price=, not both: the one in the formula.")
    column = log_price if price is None else price
    if column is None:
        usable = "price" in variables and _problem(designs, frame, "price") is None
        return Price("price", False) if usable else None
    if not is_single(column) or column not in variables:
        raise SpecificationError(
            f"The price must be named by a column that the model uses, and "
            f"{repr(column) if is_single(column) else type(column).__name__} is not one."
            + suggestion(column if isinstance(column, str) else "price", variables)
        )
    if problem := _problem(designs, frame, column):
        raise SpecificationError(f"The price {column!r} {problem}. Enter it as a number.")
    return Price(column, price is None)


def _problem(designs: Mapping[str, Design], frame: pd.DataFrame, column: Label) -> str | None:
    if frame[column].dtype.kind not in "iuf":
        return "is not numeric"
    if all(f.levels is not None for d in designs.values() for f in d.factors_of(column)):
        return "enters the model only as categories, which have no slope"
    return None


def few_prices_note(price: Price, frame: pd.DataFrame, spec: CovSpec | None) -> list[str]:
    """A note if many rows share each price, and standard errors are not clustered that coarsely."""
    values = frame[price.column].to_numpy()
    if len(pd.unique(values[:: len(values) // 5000 + 1])) > 1000:
        return []
    distinct = len(pd.unique(values))
    coarse = spec is not None and any(len(clusters) <= 2 * distinct for clusters in spec.clusters)
    if distinct > len(values) / 10 or coarse:
        return []
    remedy = "pass market="
    if spec is not None and spec.surveyed:
        remedy = "compare with a fit that has weights= and market= in place of survey="
    return [
        f"{price.column} takes only {distinct:,} distinct values. If it is set by market and not "
        f"buyer by buyer, {remedy}, or the errors may be far too small."
    ]
