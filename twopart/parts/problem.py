"""The two-part model as a record: how it is set up, solved and predicted from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from twopart.base.design.identification import check_separation, dependent_columns
from twopart.base.effects.prediction import Placement, on_new_rows
from twopart.base.effects.surface import Index, Surface
from twopart.base.exceptions import CollinearityError, SeparationError, describe_rows, listing
from twopart.base.inference.covariance import ScoreEquations
from twopart.base.numerics.derivatives import RowMatrix
from twopart.base.numerics.links import LINKS, LinkName
from twopart.base.numerics.optimize import Optimum
from twopart.base.problem import Equation
from twopart.base.types import Array, NewData
from twopart.demand.problem import DemandProblem, Measure
from twopart.parts import response
from twopart.parts.checks import check_levels, checked_equations
from twopart.parts.families import FAMILIES, FamilyName
from twopart.parts.likelihood import Likelihood
from twopart.parts.retransform import Retransform
from twopart.parts.soundness import Verdict, mean_sums


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoPartProblem(DemandProblem):
    """The equations are "extensive" and "intensive".

    `automatic` says that the user named no family, so that Poisson may replace least squares.
    `mean_amount` is the mean of the positive outcomes.
    """

    link: LinkName
    family: FamilyName
    retransform: Retransform | None
    mean_amount: float
    automatic: bool = False
    verdict: Verdict = Verdict()  # noqa: RUF009

    @property
    def specification(self) -> str:
        return f"{self.link} + {self.family}"

    @property
    def measure(self) -> Measure:
        return "quasi" if self.family == "poisson" else "density"

    @property
    def nuisance_count(self) -> int:
        return 1  # the dispersion

    @property
    def default_family(self) -> FamilyName:
        return "nls"

    @property
    def can_absorb(self) -> bool:
        """Whether the same options would take absorbed effects."""
        return self.family in FAMILIES and self.retransform != "heteroskedastic"

    @property
    def parts(self) -> dict[str, Equation]:
        return {name: self.equations[name] for name in ("extensive", "intensive")}

    @property
    def parts_to_vary(self) -> Mapping[str, Equation]:
        """The parts as the user's formulas give them."""
        return self.parts

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(
            self.endog,
            self.weights,
            self.equations["extensive"],
            self.equations["intensive"],
            LINKS[self.link],
            FAMILIES[self.family],
            self.retransform,
            self.sample.frequencies,
        )

    def likelihood_at(self, params: Array) -> Likelihood:
        """The likelihood, with whatever else is estimated at its best for `params`."""
        return self.likelihood

    def with_family(self, family: FamilyName | None) -> TwoPartProblem:
        """The same rows and designs with another family; None leaves the choice to the fit."""
        return replace(
            self,
            family=family or self.default_family,
            retransform="duan" if family == "lognormal" else None,
            automatic=family is None,
            verdict=Verdict(),
        )

    def with_parts(self, parts: Mapping[str, Equation]) -> TwoPartProblem:
        """The same rows with other forms of `parts_to_vary`."""
        one, two = ((e.design, e.matrix) for e in parts.values())
        equations = checked_equations(
            one, two, self.sample.frame, self.endog, self.outcome, can_absorb=self.can_absorb
        )
        undetermined = self.equations["intensive"].undetermined
        equations["intensive"] = replace(equations["intensive"], undetermined=undetermined)
        return replace(self, equations=equations)

    def informative(self, equation: str) -> Array | None:
        return self.endog > 0 if equation == "intensive" else None

    def loglikeobs(self, params: Array) -> Array:
        return np.add(*self.likelihood_at(params).loglike_parts(params))

    def derivatives(self, params: Array) -> tuple[RowMatrix, Array]:
        """The scores and the Hessian of `loglikeobs`."""
        return self.likelihood.derivatives(params)

    def tallies(self, params: Array) -> Array:
        """The sums over the rows from which `figures` follow."""
        return self.likelihood_at(params).tallies(params)

    def measures(self, params: Array) -> tuple[float, float, float]:
        """Each part's log-likelihood, and the dispersion."""
        return self.likelihood_at(params).figures(self.tallies(params))

    def figures(self, params: Array) -> dict[str, float]:
        one, two, dispersion = self.measures(params)
        return {
            "llf": one + two,
            "llf_extensive": one,
            "llf_intensive": two,
            "dispersion": dispersion,
            "nobs_positive": self.sample.count(self.endog > 0),
        }

    def mean_sums(self, extended: Array) -> Array:
        """The sums that set the mean prediction beside the mean outcome."""
        with np.errstate(over="ignore", invalid="ignore"):
            return mean_sums(self.endog, self.surface("mean").values(extended), self.sample)

    def solve(self, start: Array | None, maxiter: int = 100) -> Optimum:
        one, two = (None if start is None else start[self.slices[name]] for name in self.parts)
        return self.solve_parts(one, two, maxiter)

    def solve_parts(self, one: Array | None, two: Array | None, maxiter: int) -> Optimum:
        """Maximise each part, from its own start if it has one."""
        if self.sample.draws is not None and not self.sample.draws.all():
            self.check_resample()
        first, second = self.fit_parts(one, two, maxiter)
        return Optimum(
            np.concatenate([first.params, second.params]),
            np.nan,
            first.converged and second.converged,
            max(first.iterations, second.iterations),
            np.zeros(len(self.names), dtype=bool),
        )

    def fit_parts(self, one: Array | None, two: Array | None, maxiter: int) -> list[Optimum]:
        return [self.fit_one(one, maxiter), self.fit_two(two, maxiter)]

    def fit_one(self, start: Array | None, maxiter: int) -> Optimum:
        found = self.likelihood.fit_one(start, maxiter)
        if found.converged or found.iterations >= 15:
            self._check_separation(found.params)
        return found

    def fit_two(self, start: Array | None, maxiter: int) -> Optimum:
        return self.likelihood.fit_two(start, maxiter)

    def check_resample(self) -> None:
        """A resample can lose a level, or every positive outcome."""
        used = self.weights > 0
        few = np.flatnonzero(used & (self.endog > 0))[:: len(used) // 10_000 + 1]
        lost = (dependent_columns(e.matrix.take(few)) for e in self.parts.values())
        if len(few) > len(self.names) and not any(lost):  # these rows identify both parts
            return
        one, two = ((e.design, e.matrix.take(used)) for e in self.parts.values())
        frame = self.sample.frame[used]
        checked_equations(
            one, two, frame, self.endog[used], self.outcome, can_absorb=self.can_absorb
        )

    def _check_separation(self, params: Array) -> None:
        x = self.equations["extensive"].matrix
        eta = x.index(params)
        far = np.flatnonzero(np.abs(eta) >= 2.5)  # no link is near certainty before that
        if not len(far):
            return
        miss = np.ones(len(eta))
        miss[far] = -np.expm1(LINKS[self.link].pieces(self.endog[far] > 0, eta[far])[0])
        miss *= self.weights > 0
        one, two = (equation.design for equation in self.parts.values())
        event = f"whether {self.outcome!r} is positive"
        try:
            check_separation(x, miss, params, one, self.frame, event)
        except SeparationError:
            check_levels(
                one, two, self.sample.frame, self.endog, self.outcome, can_absorb=self.can_absorb
            )
            raise

    def extend(self, params: Array) -> Array:
        return params if self.retransform is None else self.likelihood_at(params).extend(params)

    @property
    def _smearing(self) -> slice:
        """The coefficients of a heteroskedastic smearing factor."""
        return slice(len(self.names), len(self.names) + len(self.designs["intensive"].names))

    @property
    def coefficient_slices(self) -> list[tuple[str, slice]]:
        varying = self.retransform == "heteroskedastic"
        return super().coefficient_slices + [("intensive", self._smearing)] * varying

    def score_equations(self, extended: Array, at_bound: Array) -> ScoreEquations:
        return self.likelihood.stages(extended).equations()

    def surface(self, which: str) -> Surface:
        surface = self._surface(which)
        two = self.equations["intensive"]
        if which != "prob" and two.undetermined is not None:
            raise CollinearityError(
                f"The amount in {describe_rows(self.sample.index, two.undetermined)} is not "
                f"estimable: no row like them has a positive outcome {self.outcome!r}, and part "
                f"two omits {listing(two.design.omitted)}. Leave those rows out with subset=, "
                "merge their levels with others, or pass the other rows to predict().",
                rows=self.sample.index[two.undetermined],
            )
        return surface

    def surface_on(self, exog: NewData | None, which: str) -> tuple[Surface, Placement]:
        if exog is None:
            return super().surface_on(exog, which)
        return on_new_rows(self._surface(which), exog)

    def _surface(self, which: str) -> Surface:
        family = FAMILIES[self.family]
        two = self.index("intensive")
        unit = 1.0 if family.log_link else 1e-3 * self.mean_amount
        indexes = [self.index("extensive"), replace(two, unit=unit)]
        if self.retransform == "heteroskedastic":
            design = self.designs["intensive"].without_offsets()
            indexes.append(Index(self._smearing, two.matrix.linear, design, unit=unit))
        elif self.retransform is not None:
            indexes.append(Index.scalar(len(self.names), len(self.endog)))
        return response.surface(which, indexes, self.frame, LINKS[self.link], family, self.outcome)
