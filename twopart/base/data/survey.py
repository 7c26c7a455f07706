"""How the rows were sampled, as the user declares it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from twopart.base.data.groups import column_specs
from twopart.base.exceptions import SpecificationError, check_choice, check_count, listing
from twopart.base.types import Array, Column, Columns, is_single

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
        """What multiplies each replicate's squared deviation."""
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
