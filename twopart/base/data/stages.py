"""A survey's design, read from the whole frame: its stages of sampling or replicate weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from twopart.base.data.frames import as_numbers, categories_of, is_missing, normalize
from twopart.base.data.groups import Groups, column_specs
from twopart.base.data.ids import check_ids
from twopart.base.data.survey import Lonely, SurveyDesign
from twopart.base.exceptions import (
    DataError,
    InferenceWarning,
    MissingDataError,
    describe_rows,
    listing,
    warn,
)
from twopart.base.types import Array, Column, Label

Reader = Callable[[Column, str], pd.Series]  # (column, role) -> its value in every row of the data
_VARIANCE_RATIO = 1.6  # by which replicate weights may miss the variance that their method implies


@dataclass(frozen=True)
class Stage:
    """Units drawn within strata. It lists those of the whole frame, in the sample or not.

    `units` gives each sample row's unit, and has no `labels` if the units are the rows. `strata`
    gives each unit's stratum, and `fractions` the share of each stratum that was drawn.
    """

    name: str
    units: Array
    labels: Sequence[Label] | None
    strata: Groups
    fractions: Array


@dataclass(frozen=True)
class ReplicateWeights:
    """`factors` are replicates by sample rows, as multiples of the full sample's weights."""

    factors: Array
    multipliers: Array
    mse: bool
    method: str | None

    def deviations(self, changes: Array) -> Array:
        """Replicates less the estimate, scaled so that D'D is a covariance. NaN adds nothing."""
        known = np.isfinite(changes)
        changes = np.where(known, changes, 0.0)
        if not self.mse:
            counted = known & (self.multipliers > 0)[:, None]
            changes = changes - (changes * counted).sum(axis=0) / counted.sum(axis=0).clip(1)
        return changes * known * np.sqrt(self.multipliers)[:, None]


@dataclass(frozen=True)
class Survey:
    """What a sample keeps of its `SurveyDesign`: either `stages` or `replicates`."""

    stages: tuple[Stage, ...] = ()
    replicates: ReplicateWeights | None = None
    lonely: Lonely = "raise"
    df: int | None = None

    def take(self, rows: Array) -> Survey:
        stages = tuple(replace(stage, units=stage.units[rows]) for stage in self.stages)
        own = self.replicates
        replicates = own and replace(own, factors=own.factors[:, rows])
        return replace(self, stages=stages, replicates=replicates)


def read_survey(design: SurveyDesign, read: Reader, kept: Array) -> Survey:
    """The design of the whole data, for the sample of the rows where `kept` holds."""
    if design.replicates is not None:
        return Survey(replicates=_read_replicates(design, read, kept), df=design.df)
    units = [None if spec is None else read(spec, "psu") for spec in column_specs(design.psu)]
    sizes = [None if spec is None else read(spec, "fpc") for spec in column_specs(design.fpc)]
    strata = None if design.strata is None else read(design.strata, "strata")
    stages = read_stages(units[: 1 if design.fpc is None else 2], strata, sizes, kept)
    return Survey(stages, lonely=design.lonely, df=design.df)


def read_stages(
    units: Sequence[pd.Series | None],
    strata: pd.Series | None,
    sizes: Sequence[pd.Series | None],
    kept: Array,
) -> tuple[Stage, ...]:
    """A stage for each column of `units`. A dropped row that cannot be placed is left out."""
    placed = _placed(strata, "strata", kept)
    parents = Groups("", np.zeros(len(kept), np.intp), [0])
    if strata is not None:
        parents = _coded(strata, "strata", placed)
    stages = []
    for column, size in zip(units, [*sizes, None, None], strict=False):
        placed = placed & _placed(column, "cluster", kept)
        above = replace(parents, codes=parents.codes[placed])
        if column is None:
            own = Groups("row", np.arange(len(above.codes)), range(len(above.codes)))
        else:
            own = _coded(column, "groups", placed)
            own = replace(own, codes=own.codes[placed])
            if own.parents(above.codes) is None:  # as in Stata
                own = replace(above.crossed(own), name=own.name)
        owners = replace(parents, codes=np.asarray(own.parents(above.codes)))
        fractions = np.zeros(len(owners))
        if size is not None:
            fractions = _fractions(size[placed], above, owners, kept[placed])
        labels = None if column is None else own.labels
        stages.append(Stage(own.name, own.codes[kept[placed]], labels, owners, fractions))
        parents = replace(own, codes=_spread(own.codes, placed))
    return tuple(stages)


def _placed(column: pd.Series | None, role: str, kept: Array) -> Array:
    """The rows that have a value, as all those of the sample must."""
    if column is None:
        return np.ones(len(kept), dtype=bool)
    gaps = is_missing(column)
    if (gaps & kept).any():
        raise MissingDataError(
            f"The {role} column {column.name!r} is missing in "
            f"{describe_rows(column.index, gaps & kept)}. Fill it in, or leave those rows out of "
            "the data before building the model.",
            rows=column.index[gaps & kept],
        )
    return ~gaps


def _coded(column: pd.Series, role: str, placed: Array) -> Groups:
    codes, labels = categories_of(normalize(column[placed]))
    check_ids(column.name, labels, role)
    return Groups(str(column.name), _spread(codes, placed), labels)


def _spread(codes: Array, placed: Array) -> Array:
    out = np.full(len(placed), -1, np.intp)
    out[placed] = codes
    return out


def _fractions(column: pd.Series, rows: Groups, units: Groups, kept: Array) -> Array:
    """Each stratum's sampling fraction. `rows` and `units` give the strata of each."""
    known = _placed(column, "fpc", kept)
    values = as_numbers(column[known], "The fpc column")
    codes = rows.codes[known]
    sizes = np.full(len(rows), np.nan)
    sizes[codes] = values

    def where(strata: Array) -> str:
        labels = [rows.labels[j] for j in np.unique(strata).tolist()]
        return f"{listing(labels)} of {rows.name!r}" if rows.name else "the one stratum"

    if (varying := ~np.isclose(values, sizes[codes], rtol=1e-6, atol=0)).any():
        raise DataError(
            f"The fpc column {column.name!r} varies within {where(codes[varying])}. Give each "
            "stratum one population size, and at a second stage each PSU."
        )
    if values.min() >= 0 and values.max() <= 1:
        return np.nan_to_num(sizes)
    drawn = np.bincount(units.codes, minlength=len(units))
    if len(short := np.flatnonzero(sizes < drawn)):
        raise DataError(
            f"The fpc column {column.name!r} is smaller than the sample in {where(short)}: a "
            f"population of {sizes[short[0]]:g} for {drawn[short[0]]:,} sampled units. Give the "
            "number of units in the population, or in every row the share that was sampled."
        )
    return np.nan_to_num(drawn / sizes)


def _read_replicates(design: SurveyDesign, read: Reader, kept: Array) -> ReplicateWeights:
    main = read(design.weights, "weights")
    weights = pd.to_numeric(main, errors="coerce").to_numpy(float, na_value=np.nan)
    columns = [read(spec, "replicates") for spec in design.replicate_columns()]
    usable = weights > 0
    for column in columns:
        usable &= _placed(column, "replicates", kept)
    whole = usable.all()
    values = np.array([as_numbers(c if whole else c[usable], "The replicate") for c in columns])
    _check_whole_weights(values, weights[usable], [c.name for c in columns], main.name)
    if design.scale is None:
        _check_method(design, values, weights[usable], [c.name for c in columns])
    factors = values if kept[usable].all() else values[:, kept[usable]]
    factors /= weights[kept]
    return ReplicateWeights(factors, design.multipliers(), design.mse, design.method)


def _check_method(design: SurveyDesign, values: Array, weights: Array, names: list[Label]) -> None:
    """Question a method that contradicts how far the replicates move each row's weight.

    With f a row's factor in a replicate and c the method's multiplier, sum c (f - 1)^2 over the
    replicates is 1 for every method: a total to which one row alone contributes has a variance
    equal to its square. Calibration and certainty units move it for some rows, so only a sum that
    is far from 1 in three quarters of them counts. `values` are replicates by rows.
    """
    sums = np.zeros(len(weights))
    for replicate, multiplier in zip(values, design.multipliers(), strict=True):
        sums += multiplier * (replicate / weights - 1) ** 2
    lower, median, upper = np.quantile(sums, [0.25, 0.5, 0.75])
    subject = f"The replicate weights ({listing(names, 2)})"
    if design.method == "brr" and values.min() > 0 and upper < 0.95:
        low = float(np.median(values.min(axis=0) / weights))
        raise DataError(
            f"{subject} are declared as method='brr', which gives half of the rows no weight in "
            f"each replicate, but none is zero: they fall to about {low:.2f} times the full "
            f"weight. The standard errors would be about {np.sqrt(median):.2f} times the right "
            f"ones. If the survey's guide names Fay's method, give method='fay' with its rho=, "
            f"which looks like {1 - np.sqrt(median):.1f}. Otherwise give the method or the scale= "
            "that it states."
        )
    if upper < 1 / _VARIANCE_RATIO or lower > _VARIANCE_RATIO:
        rho = "" if design.rho is None else f" with rho={design.rho:g}"
        warn(
            f"{subject} vary {'less' if median < 1 else 'more'} than those of "
            f"method={design.method!r}{rho} do, so the standard errors may be about "
            f"{np.sqrt(median):.2g} times the right ones. Check the method in the survey's guide. "
            "If it is right, as when the weights hold a finite population correction, give its "
            f"multiplier as scale={design.multipliers()[0]:.6g}{rho and ', without rho='}.",
            InferenceWarning,
        )


def _check_whole_weights(values: Array, weights: Array, names: list[Label], main: Label) -> None:
    """Refuse replicates that are not on the scale of the weights, as factors are not."""
    ratios = values.mean(axis=1) / weights.mean()
    typical = values.mean(axis=0)
    odd = (ratios < 0.05) | (ratios > 20)
    like_factors = np.abs(typical - 1).mean() < 0.5 * np.abs(typical - weights).mean()
    if like_factors or not 0.5 < ratios.mean() < 2 or odd.any():
        first = int(odd.argmax())
        raise DataError(
            f"The replicate column {names[first]!r} is not on the scale of the weights {main!r}: "
            f"its mean is {values[first].mean():.4g} against {weights.mean():.4g}, or it does not "
            f"follow them from row to row. If the replicates are factors, multiply each by "
            f"{main!r}; otherwise give the weights that they belong to."
        )
    if abs(ratios.mean() - 1) > 0.1:
        warn(
            f"The replicate weights ({listing(names, 2)}) are on average {ratios.mean():.2f} times "
            f"the weights {main!r}. Check that they belong together.",
            InferenceWarning,
        )
