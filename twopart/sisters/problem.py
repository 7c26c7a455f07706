"""The two-part model whose part two is a whole distribution, truncated at zero."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd

from twopart.base.design.identification import check_separation
from twopart.base.effects.surface import Surface
from twopart.base.exceptions import DataError, SpecificationError, describe_rows
from twopart.base.inference.covariance import ScoreEquations
from twopart.base.inference.likelihood import Indexes, Terms
from twopart.base.numerics.derivatives import RowMatrix
from twopart.base.numerics.links import LINKS
from twopart.base.numerics.optimize import Optimum
from twopart.base.numerics.threads import by_row
from twopart.base.problem import Equation
from twopart.base.types import Array, Params
from twopart.demand.problem import Measure
from twopart.parts import response
from twopart.parts.families import FamilyName
from twopart.parts.likelihood import Likelihood
from twopart.parts.problem import TwoPartProblem
from twopart.sisters.equations import (
    check_scalars,
    derivatives,
    from_working,
    in_working,
    row_terms,
    score_equations,
)
from twopart.sisters.hurdles import (
    AT_INFINITY,
    TruncatedNegbin,
    TruncatedPoisson,
    maximize_logarithmic,
)
from twopart.sisters.law import Truncated
from twopart.sisters.normal import TruncatedNormal

LAWS: Mapping[str, Truncated] = {
    "truncated_poisson": TruncatedPoisson(),
    "truncated_negbin": TruncatedNegbin(),
    "truncated_normal": TruncatedNormal(),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class TruncatedProblem(TwoPartProblem):
    """`logarithmic` says that alpha was found at infinity, where refits then hold it."""

    logarithmic: bool = False

    @property
    def law(self) -> Truncated:
        return LAWS[self.family]

    @property
    def measure(self) -> Measure:
        return "probability" if self.law.discrete else "density"

    @property
    def nuisance_count(self) -> int:
        return 0

    @cached_property
    def likelihood(self) -> Likelihood:
        """For part one and the rows of part two. Its family is not this problem's."""
        return self.with_family("poisson").likelihood

    def with_family(self, family: FamilyName | None) -> TwoPartProblem:
        own = {field.name: getattr(self, field.name) for field in fields(TwoPartProblem)}
        return replace(TwoPartProblem(**own), scalars=()).with_family(family)

    def is_finite(self, params: Array) -> bool:
        limit = "alpha" in self.scalars and params[-1] == np.inf
        return super().is_finite(params[:-1] if limit else params)

    def vector(self, params: Params, role: str = "params") -> Array:
        return check_scalars(self, super().vector(params, role), role)

    # The likelihood

    @property
    def _stages(self) -> list[Equation]:
        ones = [Equation.constant(len(self.endog)) for _ in self.scalars]
        return [*self.equations.values(), *ones]

    def _etas(self, params: Array) -> tuple[Array, list[Array]]:
        """Part one's index in every row; and part two's, with the scalar, in its own rows."""
        first, *others = Indexes([stage.matrix for stage in self._stages]).values(params)
        return first, [eta[self.likelihood.rows] for eta in others]

    def _terms(self, params: Array) -> tuple[Array, Terms]:
        """Part one's weighted log-likelihood in each row, and the weighted terms of both parts."""
        rows = self.likelihood.rows
        first, others = self._etas(params)
        one, slope, bend = by_row(LINKS[self.link].pieces, self.endog > 0, first)
        two = row_terms(self.law.terms, self.endog[rows], others, self.weights[rows])

        def everywhere(values: Array) -> Array:
            out = np.zeros(len(self.endog))
            out[rows] = values
            return out

        one = self.weights * one
        bends = {(i + 1, j + 1): everywhere(own) for (i, j), own in two.second.items()}
        return one, Terms(
            one + everywhere(two.value),
            [self.weights * slope, *map(everywhere, two.first)],
            {(0, 0): self.weights * bend, **bends},
        )

    def loglikeobs(self, params: Array) -> Array:
        return self._terms(params)[1].value

    def derivatives(self, params: Array) -> tuple[RowMatrix, Array]:
        return derivatives(self._stages, self._terms(params)[1])

    def score_equations(self, extended: Array, at_bound: Array) -> ScoreEquations:
        return score_equations(self._stages, self._terms(extended)[1], self.weights, at_bound)

    def tallies(self, params: Array) -> Array:
        """Weighted sums: both parts' log-likelihoods, and part two's 1 and squares."""
        one, both = self._terms(params)
        rows = self.likelihood.rows
        etas = self._etas(params)[1]
        squares = (self.endog[rows] - self.law.mean(etas)[0]) ** 2 / self.law.variance(etas)
        own = self.weights[rows]
        return np.array([one.sum(), (both.value - one).sum(), own.sum(), own @ squares])

    def measures(self, params: Array) -> tuple[float, float, float]:
        one, two, mass, squares = self.tallies(params).tolist()
        return one, two, squares / mass * self.likelihood.inflation

    # Fitting

    def solve(self, start: Array | None, maxiter: int = 100) -> Optimum:
        split = self.slices["intensive"].start
        one, two = (None, None) if start is None else np.split(start, [split])
        found = self.solve_parts(one, two, maxiter)
        at_bound = np.zeros(len(self.names), dtype=bool)
        at_bound[-1] = "alpha" in self.scalars and found.params[-1] in (0, np.inf)
        return replace(found, at_bound=at_bound)

    def fit_two(self, start: Array | None, maxiter: int) -> Optimum:
        two = self.equations["intensive"]
        y, x, weights = self.likelihood.positives()
        if np.ptp(y) == 0:
            raise DataError(
                f"Every positive {self.outcome!r} is {y[0]:g}, which identifies nothing."
            )
        search = maximize_logarithmic if self.logarithmic else self.law.maximize
        found = search(y, x, weights, in_working(two, start), maxiter)
        params = from_working(two, found.params)
        if self.law.discrete and (found.converged or found.iterations >= 15):
            self._check_ones(params)
        return replace(found, params=params)

    def _check_ones(self, params: Array) -> None:
        """A count index runs to minus infinity in rows whose positives are all 1."""
        two = self.equations["intensive"]
        rows = self.likelihood.rows
        x = two.matrix.take(rows)
        slopes = params[: x.width]
        etas = [x.index(slopes), *(np.full(len(rows), scalar) for scalar in params[x.width :])]
        miss = np.where(self.endog[rows] == 1, self.law.mean(etas)[0] - 1, 1.0)
        event = f"that a positive {self.outcome!r} is exactly 1"
        check_separation(x, miss, slopes, two.design, self.frame.iloc[rows], event)

    def extend(self, params: Array) -> Array:
        """Replicates must be finite, so a mark stands for an alpha that is held at infinity."""
        held = self.logarithmic and params[-1] == np.inf
        return np.append(params[:-1], AT_INFINITY) if held else params

    def boundary_notes(self, params: Array) -> list[str]:
        if self.logarithmic:
            return [
                "alpha is on its bound, infinity: the positive counts are more dispersed than any "
                "truncated negative binomial. Part two is its limit, the logarithmic series with "
                "logit(theta) = x'b, whose intercept is the count's plus log(alpha). Slopes, "
                "predictions and effects are finite, and their errors take the bound as given."
            ]
        if "alpha" in self.scalars and params[-1] == 0:
            return [
                "alpha is on its bound, 0: the positive counts are no more dispersed than a "
                "truncated Poisson, which is what part two reports. The errors take the bound as "
                "given. family='truncated_poisson' is the same fit."
            ]
        return []

    # Predictions

    def _surface(self, which: str) -> Surface:
        unit = 1.0 if self.law.discrete else 0.1 * self.mean_amount
        two = [replace(self.index("intensive"), unit=unit), *map(self.index, self.scalars)]
        one = response.chance(self.index("extensive"), LINKS[self.link])
        amount = response.Margin(two, self.law.mean)
        return response.product(which, one, amount, self.frame, self.outcome, "log")


def refuse_effects(model: str, other: str) -> NoReturn:
    raise SpecificationError(
        f"{model} takes neither absorbed effects nor instruments. Write + C(state) in place of "
        f"| state, or use {other}, which takes both."
    )


def check_counts(family: str | None, y: Array, name: str, index: pd.Index) -> None:
    law = LAWS.get(family or "")
    if law is not None and law.discrete and (broken := y % 1 != 0).any():
        raise DataError(
            f"The outcome {name!r} is not a whole number in {describe_rows(index, broken)}, and "
            f"family={family!r} is for counts. Correct those rows, or use family='poisson' or "
            "'gamma', which take any amount.",
            rows=index[broken],
        )


def with_family(problem: TwoPartProblem, family: FamilyName) -> TwoPartProblem:
    """The same rows and designs with any family, truncated or not."""
    plain = problem.with_family(family)
    if family not in LAWS:
        return plain
    if type(plain) is not TwoPartProblem:
        refuse_effects(f"family={family!r}", "family='poisson'")
    check_counts(family, plain.endog, plain.outcome, plain.sample.index)
    own = {field.name: getattr(plain, field.name) for field in fields(TwoPartProblem)}
    return replace(TruncatedProblem(**own), scalars=LAWS[family].scalars)
