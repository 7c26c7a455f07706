"""`Estimator`: one equation with its family, its rows and any absorbed effects."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from twopart.base.data.sample import Sample
from twopart.base.design.collinearity import CERTAIN, check_separation
from twopart.base.design.equation import Equation
from twopart.base.design.separation import find_separation
from twopart.base.estimation.family import Family
from twopart.base.estimation.fixed_effects import Absorbed, checked_within
from twopart.base.estimation.likelihood import Indexes, Terms, row_terms
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum, may_have_diverged
from twopart.base.types import Array, Cached, Collinear, Rows

_LONGEST_STEP = 5.0  # of a log mean, in one iteration with absorbed effects


class Scales(NamedTuple):
    """What a quasi-likelihood's rows need from all the others. `inflation` is n / (n - k)."""

    precision: float | None
    dispersion: float
    inflation: float


@dataclass(frozen=True, eq=False)
class Estimator(Cached):
    """The likelihood of `y` (one entry per row of the sample) in the rows of the mask `among`.

    Its parameters are the equation's coefficients and then the family's scalars. Its `indexes` are
    the linear index, with any offset and effects, and then each scalar, in every row of the sample.

    Attributes
    ----------
    outcome, where : str
        For messages: the name of the outcome, and the rows in words, such as "in the sample".
    scales : Scales, optional
        Those of the whole sample, if these rows are one partition of it.
    """

    equation: Equation
    family: Family
    y: Array
    sample: Sample
    outcome: str
    where: str
    among: Array | None = None
    scales: Scales | None = None

    # The rows

    @cached_property
    def used(self) -> Array:
        """A mask of the equation's rows that have weight."""
        weighted = self.sample.weights > 0
        return weighted if self.among is None else weighted & self.among

    @cached_property
    def absorbed(self) -> Absorbed | None:
        """The absorbed effects, with the rows that they do not predict perfectly."""
        effects = self.equation.effects
        if effects is None:
            return None
        limit = self.family.limit
        if limit == "none" or (self.y[self.used].all() and limit == "zero"):
            return Absorbed(self.equation, self.used)
        separation = find_separation(effects.dummies, self.y > 0, self.used, tied=limit == "zero")
        return Absorbed(self.equation, self.used, separation)

    @cached_property
    def rows(self) -> Rows:
        """The rows that have terms. A zero whose mean is exactly 0 would divide by it."""
        mask = self.used
        if self.family.limit == "zero" and self.among is None and self.absorbed is not None:
            mask = self.absorbed.informative
        return slice(None) if mask.all() else np.flatnonzero(mask)

    def data(self) -> tuple[Array, Matrix, Array]:
        """The outcome, the regressors in working coordinates, and the weights of `rows`."""
        rows = self.rows
        return self.y[rows], self.equation.working.take(rows), self.sample.weights[rows]

    def weighted(self, values: Array) -> Array:
        """Values for `rows` times their weights, with zeros in the sample's other rows."""
        if isinstance(self.rows, slice):
            return self.sample.weights * values
        out = np.zeros(len(self.y))
        out[self.rows] = values
        out *= self.sample.weights
        return out

    def checked(self, collinear: Collinear = "raise") -> Estimator:
        """The estimator with a well-conditioned equation, or an error for redundant columns."""
        old = self.equation
        frame = self.sample.frame
        if self.absorbed is not None:
            new = checked_within(self.absorbed, self.where, collinear, frame)
        else:
            rows = None if self.used.all() else self.used
            new = Equation.checked(
                old.design, old.matrix, self.where, collinear, rows=rows, frame=frame
            )
            if new.undetermined is None:
                new = replace(new, undetermined=old.undetermined)
        return self.with_equation(new)

    def with_equation(self, equation: Equation) -> Estimator:
        """The estimator with other regressors, which need not find its separated rows again."""
        other = replace(self, equation=equation)
        vars(other)["absorbed"] = self.absorbed and replace(self.absorbed, equation=equation)
        return other

    # The search

    def to_working(self, params: Array) -> Array:
        """The parameters in the equation's working coordinates."""
        width = self.equation.matrix.width
        return np.append(self.equation.to_working(params[:width]), params[width:])

    def from_working(self, params: Array) -> Array:
        width = self.equation.matrix.width
        return np.append(self.equation.transform @ params[:width], params[width:])

    def maximize(self, start: Array | None, maxiter: int) -> tuple[Optimum, Array | None]:
        """The estimates by Newton's method, and any effects. Separation is an error."""
        effects = None
        if self.absorbed is None:
            working = None if start is None else self.to_working(start)
            optimum = self.family.maximize(*self.data(), working, maxiter)
            optimum = replace(optimum, params=self.from_working(optimum.params))
        else:
            optimum, effects = self._maximize_within(self.family, start, maxiter, held=False)
        if may_have_diverged(optimum):
            self._check_separation(optimum.params, effects)
        return optimum, effects

    def effects_at(self, params: Array) -> Array:
        """The absorbed effects that maximize the likelihood, given the parameters."""
        return self._maximize_within(self.family, params, 100, held=True)[1]

    def _maximize_within(
        self, family: Family, start: Array | None, maxiter: int, held: bool
    ) -> tuple[Optimum, Array]:
        absorbed = self.absorbed
        assert absorbed is not None
        y = self.y[absorbed.rows]
        weights = self.sample.weights[absorbed.rows]
        width = self.equation.matrix.width
        scalars = np.ones(len(family.scalars))
        if start is not None and family is self.family:
            scalars = start[width:]
        if (easier := family.starting_family()) is None:
            target = family.starting_index(y, np.average(y, weights=weights))
        else:
            optimum, effects = self._maximize_within(easier, start, 25, held)
            start = optimum.params
            target = self.indexes(start, effects)[0][absorbed.rows]
        start = None if start is None else start[:width]
        likelihood = absorbed.likelihood(
            family.terms,
            y,
            family.search_weights(y, weights),
            family.information,
            _LONGEST_STEP if family.log_link else np.inf,
        )
        return absorbed.maximize(likelihood, target, start, scalars, maxiter, held=held)

    def _check_separation(self, params: Array, effects: Array | None) -> None:
        """Refuse coefficients that rest only on perfectly predicted rows."""
        absorbed = self.absorbed
        rows = self.rows if absorbed is None else absorbed.rows
        indexes = [index[rows] for index in self.indexes(params, effects)]
        distance = self.family.distance_from_limit(self.y[rows], indexes)
        if distance is None or not (certain := distance < CERTAIN).any():
            return
        event = self.family.limit_event.format(repr(self.outcome))
        frame = self.sample.frame
        if absorbed is not None:
            absorbed.check_separation(certain, frame, event)
            return
        x = self.equation.matrix.take(rows)
        design = self.equation.design
        check_separation(x, distance, params[: x.width], design, frame.iloc[rows], event)

    # The likelihood

    def indexes(self, params: Array, effects: Array | None = None) -> list[Array]:
        """x'b + offset + effects, and then each scalar."""
        equation = self.equation
        coefficients, scalars = np.split(params, [equation.matrix.width])
        index = equation.matrix.index(coefficients)
        if effects is not None:
            assert equation.effects is not None
            index = index + equation.effects.dummies.matrix @ effects
        return [index, *(np.full(len(index), scalar) for scalar in scalars)]

    def terms(self, indexes: Sequence[Array]) -> Terms:
        """The family's unweighted terms in `rows`."""
        rows = self.rows
        return row_terms(self.family.terms, self.y[rows], [index[rows] for index in indexes])

    def _mean(self, values: Array) -> float:
        return float(np.average(values, weights=self.sample.weights[self.rows]))

    def _squares(self, indexes: Sequence[Array]) -> Array:
        rows = self.rows
        return self.family.pearson(self.y[rows], [index[rows] for index in indexes]) ** 2

    @cached_property
    def inflation(self) -> float:
        """n / (n - k), where k counts the coefficients and the absorbed effects."""
        if self.scales is not None:
            return self.scales.inflation
        frequencies = self.sample.frequencies
        count = len(self.y[self.rows]) if frequencies is None else frequencies[self.rows].sum()
        effects = 0 if self.sample.is_part or self.absorbed is None else self.absorbed.rank
        return float(count / max(count - self.equation.matrix.width - effects, 1))

    def _precision(self, value: Array) -> float | None:
        if self.scales is not None:
            return self.scales.precision
        return self.family.precision(self._mean(value)) if self.family.quasi else None

    def dispersion(self, indexes: Sequence[Array]) -> float:
        """The weighted mean of the squared Pearson residuals, times n / (n - k)."""
        if self.scales is not None:
            return self.scales.dispersion
        return max(self._mean(self._squares(indexes)) * self.inflation, 1e-150)

    def loglikeobs(self, indexes: Sequence[Array]) -> Array:
        """Each row's weighted log-likelihood, with any precision at its maximum."""
        value = self.terms(indexes).value
        if (precision := self._precision(value)) is not None:
            value = precision * value + self.family.normalizer(precision)[0]
        return self.weighted(value + self.family.carrier(self.y[self.rows]))

    def sums(self, indexes: Sequence[Array]) -> Array:
        """Weighted sums of 1, the terms, b(y) and the squared Pearson residuals.

        Those of several partitions add up, and `summarize` takes their total.
        """
        weights = self.sample.weights[self.rows]
        carrier = np.broadcast_to(self.family.carrier(self.y[self.rows]), len(weights))
        columns = self.terms(indexes).value, carrier, self._squares(indexes)
        return np.array([weights.sum(), *(weights @ column for column in columns)])

    def summarize(self, sums: Array) -> tuple[float, Scales]:
        """The log-likelihood and the scales, from the `sums` over all rows."""
        weight, value, carrier, squares = sums
        precision = self.family.precision(value / weight)
        if precision is not None:
            value = precision * value + weight * self.family.normalizer(precision)[0]
        dispersion = max(squares / weight * self.inflation, 1e-150)
        return float(value + carrier), Scales(precision, float(dispersion), self.inflation)

    def estimating_terms(self, indexes: Sequence[Array]) -> tuple[Terms, Callable[[], Array]]:
        """The weighted derivatives in every row, and a function for the index's information.

        A quasi-likelihood's derivatives are multiplied by its precision, or else divided by the
        dispersion. Its information is the expected one over the dispersion, as in GLM software.
        """
        value, first, second = self.terms(indexes)
        scale = 1.0
        if self.family.quasi:
            scale = self._precision(value) or 1 / self.dispersion(indexes)
        terms = Terms(
            value,
            [self.weighted(scale * values) for values in first],
            {pair: self.weighted(scale * values) for pair, values in second.items()},
        )
        return terms, partial(self._information, indexes, terms.second[0, 0])

    def _information(self, indexes: Sequence[Array], observed: Array) -> Array:
        expected = self.family.information(indexes[0][self.rows])
        if expected is None:
            return -observed
        return self.weighted(expected / (self.dispersion(indexes) if self.family.quasi else 1.0))

    def derivatives(self, indexes: Sequence[Array]) -> tuple[RowMatrix, Array]:
        """The scores (n, k) and the Hessian (k, k) of `loglikeobs`.

        The absorbed effects and any precision stay at their maximum as the parameters move. So the
        index moves as the regressors less their Hessian-weighted fit on the effects, and with a
        scalar as the same fit of the cross derivative.
        """
        value, first, second = self.terms(indexes)
        precision = self._precision(value)
        first = [self.weighted(values) for values in first]
        second = {pair: self.weighted(values) for pair, values in second.items()}
        x = self.equation.matrix.linear
        if self.equation.effects is not None:
            dummies = self.equation.effects.dummies
            solve = dummies.solver(-second[0, 0])
            x = Matrix.of(
                (x + dummies.spread(-solve(dummies.sums(x, -second[0, 0])), len(x))).dense()
            )
            cross = {max(pair): second[pair] for pair in second if min(pair) == 0 < max(pair)}
            for j, values in cross.items():
                shift = dummies.matrix @ solve(values @ dummies.matrix)  # of the index, per unit
                first[j] = first[j] + first[0] * shift
                for i in (i for i in cross if i <= j):
                    pair = (j, i) if (j, i) in second else (i, j)
                    second[pair] = second.get(pair, 0.0) + cross[i] * shift
        designs = Indexes([x, *(Matrix.ones(len(x)) for _ in self.family.scalars)])
        scores = designs.scores(first)
        hessian = designs.hessian(second).total()
        if precision is None:
            return scores, hessian
        _, slope, curvature = self.family.normalizer(precision)
        total = scores.total()
        # The precision's derivative in the coefficients, which is zero at their maximum.
        drift = -total / (curvature * self.sample.weights[self.rows].sum())
        through = Block(
            slice(x.width), self.weighted(value + slope), np.broadcast_to(drift, x.shape)
        )
        scores = scores.scaled(precision) + RowMatrix(x.width, [through])
        return scores, precision * hessian + np.outer(total, drift)
