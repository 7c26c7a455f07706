"""Survey designs: how the user declares one, and its stages and replicate weights as arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from twopart.base.data.frames import as_numbers, categories_of, is_missing, normalize
from twopart.base.data.groups import Groups, column_specs
from twopart.base.data.ids import check_ids
from twopart.base.exceptions import (
    DataError,
    InferenceWarning,
    MissingDataError,
    SpecificationError,
    check_choice,
    check_count,
    describe_rows,
    listing,
    warn,
)
from twopart.base.types import Array, Column, Columns, Label, is_single

Lonely = Literal["raise", "certainty", "adjust", "average"]
ReplicateMethod = Literal["brr", "fay", "jk1", "jk2", "jkn", "sdr", "bootstrap"]


@dataclass(frozen=True, eq=False, kw_only=True)
class SurveyDesign:
    """A survey's design, for any model's ``survey=``.

    Give the model the whole file, and choose a subpopulation with ``subset=``: rows outside it,
    with a missing value or with zero weight stay in the design. Each column is a name, a Series or
    an array.

    Parameters
    ----------
    weights : column, optional
        Sampling weights.
    psu : column or list of two, optional
        The primary sampling units, and then the units drawn within them. By default the rows, or
        a panel's entities. An id that recurs in two strata is two units.
    strata : column, optional
    fpc : column or list of two, optional
        For each stage, how many units the population has in the stratum (then in the PSU), or the
        share that was sampled.
    lonely : {"raise", "certainty", "adjust", "average"}
        A stratum with one PSU is an error, adds nothing, is centred at the mean of all PSUs, or
        adds as much as the average stratum.
    df : int, optional
        The degrees of freedom. By default the PSUs less the strata that hold rows of the sample,
        or the rank of the replicate weights less 1.
    replicates : list of columns, DataFrame or 2-D array, optional
        Replicate weights, in place of `psu`, `strata` and `fpc`. They are whole weights, not
        factors of `weights`.
    method : {"brr", "fay", "jk1", "jk2", "jkn", "sdr", "bootstrap"}, optional
        How the replicates were made. "fay" needs `rho`, and "jkn" needs `scale`. "jk2" is the
        paired jackknife, with one replicate for each stratum. Weights that contradict the method
        get a warning, and Fay's weights declared as "brr" are an error.
    rho : float, optional
        Fay's coefficient.
    scale : float or one per replicate, optional
        What multiplies each replicate's squared deviation, in place of the method's own number.
    mse : bool
        Measure deviations from the estimate; if False, from the mean of the replicates.

    Examples
    --------
    >>> nhanes = SurveyDesign(weights="WTMEC2YR", psu="SDMVPSU", strata="SDMVSTRA")
    >>> acs = SurveyDesign(
    ...     weights="PWGTP", replicates=[f"PWGTP{r}" for r in range(1, 81)], method="sdr"
    ... )
    """

    weights: Column = None
    psu: Columns = None
    strata: Column = None
    fpc: Columns = None
    lonely: Lonely = "raise"
    df: int | None = None
    replicates: Columns = None
    method: ReplicateMethod | None = None
    rho: float | None = None
    scale: ArrayLike | None = None
    mse: bool = True

    def __post_init__(self) -> None:
        check_choice("lonely", self.lonely, Lonely)
        check_choice("mse", self.mse, (True, False))
        if self.df is not None:
            check_count("df", self.df, 1)
        if self.replicates is None:
            self._check_stages()
        else:
            self._check_replicates()

    def _given(self, *names: str) -> list[str]:
        return [name for name in names if getattr(self, name) is not None]

    def _check_stages(self) -> None:
        if idle := self._given("method", "rho", "scale"):
            raise SpecificationError(
                f"{listing(idle)} describes replicate weights. Name those with replicates=[...]."
            )
        stages = len(column_specs(self.psu))
        if stages > 2 or len(column_specs(self.fpc)) > stages:
            raise SpecificationError(
                "A design has one or two stages, and at most one fpc for each. Give "
                "psu=['first', 'second'] with fpc=['first size', 'second size']."
            )

    def _check_replicates(self) -> None:
        if both := self._given("psu", "strata", "fpc") + ["lonely"] * (self.lonely != "raise"):
            raise SpecificationError(
                f"Replicate weights already hold the design, so {listing(both)} would not be used. "
                "Give one or the other."
            )
        if self.weights is None:
            raise SpecificationError("Replicate weights need the full sample's too: give weights=.")
        columns = self.replicate_columns()
        if len(columns) < 2:
            raise SpecificationError("replicates= must list at least two columns.")
        names = pd.Index([c for c in (self.weights, *columns) if is_single(c)])
        if names.has_duplicates:
            raise SpecificationError(
                f"Column {listing(names[names.duplicated()])} is given twice among weights= and "
                "replicates=. List each replicate once, without the full sample's weight."
            )
        self.multipliers()

    def replicate_columns(self) -> list[Column]:
        given = self.replicates
        return list(given) if isinstance(given, list | tuple | pd.Index) else column_specs(given)

    def multipliers(self) -> Array:
        """c (R,) in the variance sum_r c_r (theta_r - theta)^2 over the R replicates."""
        count = len(self.replicate_columns())
        if self.method is not None:
            check_choice("method", self.method, ReplicateMethod)
        if self.rho is not None and (self.method != "fay" or self.scale is not None):
            raise SpecificationError("rho= goes with method='fay', and without scale=.")
        if self.scale is not None:
            scale = np.asarray(self.scale)
            numbers = scale.dtype.kind in "iuf" and scale.shape in ((), (count,))
            if not (numbers and np.isfinite(scale).all() and scale.min() >= 0 and scale.any()):
                raise SpecificationError(
                    f"scale= must be a positive number, or one for each of the {count} replicates."
                )
            return np.full(count, scale, dtype=float)
        if self.method is None:
            raise SpecificationError(
                "Say how the replicate weights were made, as the survey's guide does: method= one "
                "of 'brr', 'fay', 'jk1', 'jk2', 'jkn', 'sdr' and 'bootstrap', or scale=."
            )
        if self.method == "jkn":
            raise SpecificationError(
                "method='jkn' needs scale=: for each replicate (n - 1)/n, with n the PSUs of its "
                "stratum. The columns do not show it."
            )
        rho = self.rho if isinstance(self.rho, Real) else math.nan
        if self.method == "fay" and not 0 <= rho < 1:
            raise SpecificationError("method='fay' needs rho=, from 0 to below 1: often 0.5.")
        scales = {
            "brr": 1 / count,
            "fay": 1 / (count * (1 - rho) ** 2),
            "jk1": (count - 1) / count,
            "jk2": 1.0,
            "sdr": 4 / count,
            "bootstrap": 1 / (count - 1),
        }
        return np.full(count, scales[self.method])


@dataclass(frozen=True, eq=False)
class Weighting:
    """A constructor's `weights`, `freq_weights` and `survey`, on their way to `Intake.finish`."""

    weights: Column = None
    freq_weights: Column = None
    survey: SurveyDesign | None = None

    def __post_init__(self) -> None:
        if self.survey is None:
            return
        if not isinstance(self.survey, SurveyDesign):
            raise SpecificationError(
                f"survey= must be a SurveyDesign, not {type(self.survey).__name__}. Give "
                "SurveyDesign(weights=..., psu=..., strata=...)."
            )
        if self.freq_weights is not None:
            raise SpecificationError(
                f"freq_weights={_name(self.freq_weights)} counts identical rows, which a survey "
                "design does not have. If they are sampling weights, give them to SurveyDesign."
            )
        if self.weights is not None:
            raise SpecificationError(
                f"weights={_name(self.weights)} is given beside survey=. Give the weights once, as "
                "SurveyDesign(weights=...)."
            )

    @property
    def sampling(self) -> Column:
        """The sampling weights, wherever they were given."""
        return self.weights if self.survey is None else self.survey.weights


def _name(column: Column) -> str:
    name = column if is_single(column) else getattr(column, "name", None)
    return "..." if name is None else repr(name)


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
    """`factors` is (R, n): R replicates' weights for n rows, over the full sample's weights."""

    factors: Array
    multipliers: Array
    mse: bool
    method: str | None

    def deviations(self, changes: Array) -> Array:
        """D (R, q), with rows sqrt(c_r) (theta_r - theta), so that D'D is the covariance.

        `changes` (R, q) holds theta_r - theta for q estimates, and c is `multipliers`. Without
        `mse` the changes are centred at their mean. NaN adds nothing.
        """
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
            stage_units = Groups("row", np.arange(len(above.codes)), range(len(above.codes)))
        else:
            stage_units = _coded(column, "groups", placed)
            stage_units = replace(stage_units, codes=stage_units.codes[placed])
            if stage_units.parents(above.codes) is None:  # as in Stata
                stage_units = replace(above.crossed(stage_units), name=stage_units.name)
        owners = replace(parents, codes=np.asarray(stage_units.parents(above.codes)))
        fractions = np.zeros(len(owners))
        if size is not None:
            fractions = _fractions(size[placed], above, owners, kept[placed])
        labels = None if column is None else stage_units.labels
        stages.append(
            Stage(stage_units.name, stage_units.codes[kept[placed]], labels, owners, fractions)
        )
        parents = replace(stage_units, codes=_spread(stage_units.codes, placed))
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
    """Warn of, or refuse, a method that contradicts how far the replicates move each row's weight.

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
