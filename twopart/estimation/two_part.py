"""The two-part model: E[y] = P(y > 0) E[y | y > 0], with an equation for each factor."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from twopart.base.design.collinearity import dependent_columns
from twopart.base.design.equation import Equation
from twopart.base.effects.surface import Index, Surface
from twopart.base.estimation.estimator import Estimator
from twopart.base.estimation.family import Family, Measure
from twopart.base.estimation.projection import IndexStage, Stages
from twopart.base.exceptions import (
    CollinearityError,
    DataError,
    SeparationError,
    describe_rows,
    listing,
)
from twopart.base.numerics.links import LinkName
from twopart.base.numerics.optimize import Optimum
from twopart.base.types import Array, Collinear
from twopart.demand.problem import DemandProblem
from twopart.estimation import predictions
from twopart.estimation.checks import check_counts, check_levels, refuse_effects
from twopart.estimation.family_checks import Verdict, mean_sums
from twopart.families import smearing
from twopart.families.binary import Binary
from twopart.families.names import FamilyName, families
from twopart.families.smearing import Retransform
from twopart.families.truncated_counts import AT_INFINITY

ONE = "extensive"
TWO = "intensive"


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoPartProblem(DemandProblem):
    """Part one is binary and has all rows. Part two has the `family` and the positive rows.

    Attributes
    ----------
    mean_amount
        The mean of the positive outcomes.
    automatic
        Whether the user named no family, so that Poisson may replace least squares.
    verdict
        What was found wrong with least squares, if anything.
    logarithmic
        Whether the family's scalar was estimated at infinity, where refits then hold it.
    """

    link: LinkName
    family: FamilyName
    retransform: Retransform | None
    mean_amount: float
    automatic: bool = False
    verdict: Verdict = Verdict()  # noqa: RUF009
    logarithmic: bool = False

    @cached_property
    def families(self) -> dict[str, Family]:
        amounts = families()[self.family]
        return {ONE: Binary(self.link), TWO: amounts.at_infinity() if self.logarithmic else amounts}

    def estimator(self, name: str) -> Estimator:
        equation = self.equations[name]
        positive = self.endog > 0
        if name == TWO:
            y, among = self.endog, positive
            where = f"among the rows with a positive outcome {self.outcome!r}"
        else:
            y, among = positive, None
            where = "in the levels where some buy and some do not"
            where = where if equation.effects else "in the sample"
        return Estimator(equation, self.families[name], y, self.sample, self.outcome, where, among)

    @property
    def specification(self) -> str:
        return f"{self.link} + {self.family}"

    @property
    def measure(self) -> Measure:
        return "quasi" if self.first is not None else self.families[TWO].measure

    @property
    def nuisance_count(self) -> int:
        return int(self.families[TWO].quasi)  # the dispersion

    # Other specifications

    def with_family(self, name: FamilyName | None) -> TwoPartProblem:
        """The same rows and designs with another family; None leaves the choice to the fit."""
        chosen = name or ("poisson" if self.equations[TWO].effects else "nls")
        family = families()[chosen]
        if not family.takes_effects and (self.effect_slices or self.first is not None):
            refuse_effects(f"family={name!r}", "family='poisson'")
        check_counts(family, self.endog, self.outcome, self.sample.index)
        return replace(
            self,
            family=chosen,
            scalars=family.scalars,
            retransform="duan" if name == "lognormal" else None,
            automatic=name is None,
            verdict=Verdict(),
            logarithmic=False,
        )

    # Checks

    def checked(self, collinear: Collinear = "raise") -> TwoPartProblem:
        one = self.estimators[ONE].checked(collinear)
        try:
            two = self.estimators[TWO].checked(collinear)
        except CollinearityError:
            self._check_levels()
            raise
        first, second = one.equation, two.equation
        shared = self.designs[ONE] is self.designs[TWO] and first.effects is second.effects is None
        if shared and first.design.omitted == second.design.omitted:
            two = two.with_equation(replace(second, design=first.design, matrix=first.matrix))
        return self.with_estimators({ONE: one, TWO: two})

    def _check_levels(self) -> None:
        """Name a level that has no positive outcome or no zero, if that is the trouble."""
        if self.effect_slices:
            return
        used = self.weights > 0
        check_levels(
            self.designs[ONE],
            self.designs[TWO],
            self.frame if used.all() else self.frame[used],
            self.endog[used],
            self.outcome,
            can_absorb=self.families[TWO].takes_effects and self.retransform != "heteroskedastic",
        )

    def check_resample(self) -> None:
        if not self.effect_slices:
            buyers = np.flatnonzero(self.estimators[TWO].used)
            few = buyers[:: len(self.endog) // 10_000 + 1]
            lost = (dependent_columns(self.equations[name].matrix.take(few)) for name in (ONE, TWO))
            if len(few) > len(self.names) and not any(lost):  # these rows identify both parts
                return
        super().check_resample()

    def maximize(self, starts: Mapping[str, Array | None], maxiter: int) -> list[Optimum]:
        if not self.families[TWO].quasi and np.ptp(y := self.endog[self.estimators[TWO].rows]) == 0:
            raise DataError(
                f"Every positive {self.outcome!r} is {y[0]:g}, which identifies nothing."
            )
        try:
            return super().maximize(starts, maxiter)
        except SeparationError:
            self._check_levels()
            raise

    # Measures of fit

    def sums(self, params: Array) -> Array:
        """Part one's log-likelihood, and then part two's `Estimator.sums`. Partitions add up."""
        indexes = self.indexes_at(params)
        one = self.estimators[ONE].loglikeobs(indexes[ONE]).sum()
        return np.append(one, self.estimators[TWO].sums(indexes[TWO]))

    def figures(self, params: Array) -> dict[str, float]:
        sums = self.sums(params)
        two, scales = self.estimators[TWO].summarize(sums[1:])
        return {
            "llf": float(sums[0]) + two,
            "llf_extensive": float(sums[0]),
            "llf_intensive": two,
            "dispersion": scales.dispersion,
            "nobs_positive": self.sample.count(self.endog > 0),
        }

    def mean_sums(self, extended: Array) -> Array:
        """The sums that compare the mean prediction with the mean outcome."""
        with np.errstate(over="ignore", invalid="ignore"):
            return mean_sums(self.endog, self.surface("mean").values(extended), self.sample)

    # The smearing factor of a lognormal part two

    @property
    def n_later(self) -> int:
        if self.retransform == "heteroskedastic":
            return len(self.designs[TWO].names)
        return int(self.retransform is not None)

    @property
    def _smearing(self) -> slice:
        return slice(len(self.names), len(self.names) + self.n_later)

    @property
    def coefficient_slices(self) -> list[tuple[str, slice]]:
        varying = self.retransform == "heteroskedastic"
        return super().coefficient_slices + [(TWO, self._smearing)] * varying

    def log_residuals(self, params: Array) -> Array:
        """log y less part two's index, in its rows."""
        rows = self.estimators[TWO].rows
        return np.log(self.endog[rows]) - self.indexes_at(params)[TWO][0][rows]

    def later_params(self, params: Array) -> Array:
        if self.retransform is None:
            return np.empty(0)
        two = self.estimators[TWO]
        _, x, weights = two.data()
        resid = self.log_residuals(params)
        factor = smearing.estimate(self.retransform, resid, x.linear, weights, two.inflation)
        return two.from_working(factor) if self.retransform == "heteroskedastic" else factor

    def extend(self, params: Array) -> Array:
        """Replicates must be finite, so a mark stands for a scalar that is held at infinity."""
        extended = super().extend(params)
        if self.logarithmic and params[-1] == np.inf:
            extended[len(params) - 1] = AT_INFINITY
        return extended

    def stages(self, extended: Array, at_bound: Array | None = None) -> Stages:
        stages = super().stages(extended, at_bound)
        if self.retransform is None:
            return stages
        two = self.estimators[TWO]
        rows = two.rows
        varying = self.retransform == "heteroskedastic"
        equation = two.equation if varying else Equation.constant(len(self.endog))
        resid = np.log(self.endog[rows]) - self.index(TWO).unshifted(extended)[rows]
        log_factor = (equation.matrix.linear @ extended[self._smearing])[rows]
        terms = smearing.equation(self.retransform, resid, log_factor, two.inflation)
        value, in_index, in_factor = map(two.weighted, terms)
        return replace(
            stages,
            stages=[*stages.stages, IndexStage.of(equation)],
            scores=[*stages.scores, value],
            second={**stages.second, (2, 1): in_index, (2, 2): in_factor},
        )

    # Predictions

    @cached_property
    def unidentified(self) -> DataError | None:
        if (two := self.absorbed.get(TWO)) is None:
            return None
        rows = self.undefined[TWO] & (self.weights > 0)
        if (one := self.absorbed.get(ONE)) is not None:
            rows &= one.informative
        if not rows.any():
            return None
        return DataError(
            f"In {describe_rows(self.sample.index, rows)} the chance of a purchase is above zero, "
            f"but no purchases tell the amount ({predictions.why_no_amount(two, rows)}), so mean "
            "demand is not identified. Absorb the same factors in both parts, absorb coarser ones, "
            "or leave those rows out.",
            rows=self.sample.index[rows],
        )

    def unidentified_rows(self) -> Array | bool:
        rows = super().unidentified_rows()
        if (one := self.absorbed.get(ONE)) is None:
            return rows
        never = one.effects.dummies.matrix @ (1.0 * (one.known.limits < 0)) > 0
        return self.undefined[ONE] | (rows & ~never)

    def surface(self, which: str) -> Surface:
        surface = self.surface_for_new_rows(which)
        two = self.equations[TWO]
        if which != "prob" and two.undetermined is not None:
            raise CollinearityError(
                f"The amount in {describe_rows(self.sample.index, two.undetermined)} is not "
                f"estimable: no row like them has a positive outcome {self.outcome!r}, and part "
                f"two omits {listing(two.design.omitted)}. Leave those rows out with subset=, "
                "merge their levels with others, or pass the other rows to predict().",
                rows=self.sample.index[two.undetermined],
            )
        return surface

    def surface_for_new_rows(self, which: str) -> Surface:
        family = self.families[TWO]
        index = self.index(TWO)
        unit = 1.0 if family.log_link else (1e-3 if family.quasi else 0.1) * self.mean_amount
        indexes = [replace(index, unit=unit), *map(self.index, self.scalars)]
        if self.retransform == "heteroskedastic":
            design = self.designs[TWO].without_offsets()
            indexes.append(Index(self._smearing, index.matrix.linear, design, unit=unit))
        elif self.retransform is not None:
            indexes.append(Index.scalar(len(self.names), len(self.endog)))
        surface = predictions.product(
            which,
            predictions.Margin([self.index(ONE)], self.families[ONE].mean),
            predictions.Margin(indexes, family.mean),
            self.frame,
            self.outcome,
            "identity" if family.quasi and not family.log_link else "log",
        )
        if not self.effect_slices:
            return surface
        return predictions.with_limits(replace(surface, extras=self.undefined), which, self.link)
