"""`Family`: the distribution, or the quasi-likelihood, of an outcome given its linear index."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from twopart.base.estimation.likelihood import Indexes, IndexLikelihood, RowFunction, Terms
from twopart.base.numerics.linalg import pseudo_inverse
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.types import Array

Measure = Literal["density", "probability", "quasi"]


class Coordinates(NamedTuple):
    """Other coordinates for a search: the rows' terms in them, and the map there and back."""

    terms: RowFunction
    swap: Callable[[Array], Array]


class Family(ABC):
    """What the estimator needs to know of an outcome.

    A new family defines `terms`, `mean` and `variance`, and everything else has a default. With a
    `name`, it is a family of part two that ``TwoPart(family=name)`` accepts.

    Every array has one entry per row. `indexes` are the linear index x'b and then the `scalars`,
    each repeated in every row.

    Attributes
    ----------
    name, description : str
        The value of ``family=``, and the words for it in a summary.
    scalars : tuple of str
        The parameters beside the coefficients, such as sigma. They are positive.
    log_link : bool
        Whether the index is on the scale of log y, and not on that of y.
    measure : {"density", "probability", "quasi"}
        What the likelihood gives an outcome. Only likelihoods of one kind can be compared.
    quasi : bool
        Whether only the mean needs to be right. `terms` then leave out the dispersion, which is
        estimated from the Pearson residuals.
    is_concave : bool
        Whether every row's term is known to be concave in the index.
    takes_effects : bool
        Whether it can have absorbed effects and instruments.
    limit : {"none", "zero", "binary"}
        The outcomes that an infinite index predicts perfectly: none, a zero, or both of two.
    limit_event : str
        That outcome in words, with {} for the name of the column.
    """

    name = ""
    description = ""
    scalars: tuple[str, ...] = ()
    log_link = True
    measure: Measure = "density"
    quasi = False
    is_concave = False
    limit: Literal["none", "zero", "binary"] = "none"
    limit_event = "that {} is zero"

    @property
    def takes_effects(self) -> bool:
        return True

    # The distribution

    @abstractmethod
    def terms(self, y: Array, *indexes: Array) -> Terms:
        """Each row's log-likelihood, and its first and second derivatives in the `indexes`."""

    @abstractmethod
    def mean(self, indexes: Sequence[Array]) -> tuple[Array, list[Array]]:
        """E[y], and its derivative in each of the `indexes`."""

    @abstractmethod
    def variance(self, indexes: Sequence[Array]) -> Array:
        """Var(y), or for a quasi-likelihood Var(y) over the dispersion."""

    def draw(
        self, indexes: Sequence[Array], rng: np.random.Generator, dispersion: float = 1.0
    ) -> Array:
        """One outcome per row. By default it is gamma, with the family's mean and variance."""
        mean = self.mean(indexes)[0]
        shape = mean**2 / (self.variance(indexes) * (dispersion if self.quasi else 1.0))
        return np.maximum(rng.gamma(shape, mean / shape), np.finfo(float).tiny)

    def index_terms(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        """`terms` of a family without scalars, as three arrays."""
        value, first, second = self.terms(y, index)
        return value, first[0], second[0, 0]

    def information(self, index: Array) -> Array | None:
        """Minus the expected second derivative in the index, or None to use the observed one."""
        return None

    def pearson(self, y: Array, indexes: Sequence[Array]) -> Array:
        """The residuals (y - mean) / sqrt(variance), whose mean square is the dispersion."""
        return (y - self.mean(indexes)[0]) / np.sqrt(self.variance(indexes))

    # A quasi-likelihood's full log-likelihood is precision * terms + a(precision) + b(y).

    def precision(self, mean_term: float) -> float | None:
        """The precision that maximizes it, given the mean of the terms; None if it has none."""
        return None

    def normalizer(self, precision: float) -> tuple[float, float, float]:
        """a(precision), and its first two derivatives."""
        raise NotImplementedError

    def carrier(self, y: Array) -> Array | float:
        """b(y)."""
        return 0.0

    # The search

    def starting_family(self) -> Family | None:
        """A family that is easier to fit, from whose estimates the search starts."""
        return None

    def starting_index(self, y: Array, mean: Array | float) -> Array | None:
        """The outcome on the scale of the index, for a start by least squares; None starts at 0."""
        return np.log((y + mean) / 2) if self.log_link else y

    def search_weights(self, y: Array, weights: Array) -> Array:
        """The weights on a scale at which the test of convergence is free of the units of y."""
        return weights

    def likelihood(self, y: Array, x: Matrix | Array, weights: Array) -> IndexLikelihood:
        """The function of the coefficients of `x`, and then the scalars, that is maximized."""
        matrices = [Matrix.of(x), *(Matrix.ones(len(y)) for _ in self.scalars)]
        return IndexLikelihood(self.terms, y, Indexes(matrices), self.search_weights(y, weights))

    def starting_values(self, rows: IndexLikelihood) -> Array:
        """The estimates of the `starting_family`, or else least squares; and 1 for each scalar."""
        y, x, weights = rows.outcome, rows.indexes.matrices[0], rows.weights
        if (easier := self.starting_family()) is not None:
            coefficients = easier.maximize(y, x, weights, None, 25).params[: x.width]
        else:
            mean = np.average(y, weights=weights)
            if x.offset is not None and self.log_link:  # share it out by exposure
                exposure = np.exp(np.maximum(x.offset - x.offset.max(), -30.0))
                mean = mean * exposure / np.average(exposure, weights=weights)
            target = self.starting_index(y, mean)
            coefficients = (
                x.neutral(weights) if target is None else least_squares(target, x, weights)
            )
        return np.append(coefficients, np.ones(len(self.scalars)))

    def maximize(
        self, y: Array, x: Matrix | Array, weights: Array, start: Array | None, maxiter: int
    ) -> Optimum:
        """The coefficients of `x` (rows by columns), and then the scalars, by Newton's method."""
        return self.likelihood(y, x, weights).maximize(start, maxiter, self.starting_values)

    def coordinates(self, x: Matrix, weights: Array, near: Array) -> Coordinates:
        """Coordinates that suit a search `near` some parameters. Scalars are 0 or more in them."""
        return Coordinates(self.terms, np.asarray)

    def distance_from_limit(self, y: Array, indexes: Sequence[Array]) -> Array | None:
        """How far each row is from being predicted perfectly, from 0 to about 1.

        It is None if no row can be. The separation check looks at the rows where it is near 0.
        """
        return None

    def at_infinity(self) -> Family:
        """The family whose last scalar is held at infinity, if its estimate can lie there."""
        raise NotImplementedError

    def boundary_notes(self, scalars: Array) -> list[str]:
        """What the user must know if a scalar is estimated at 0 or at infinity."""
        return []

    def admits(self, scalars: Array) -> Array:
        """Whether each scalar lies in its range."""
        return np.isfinite(scalars) & (scalars > 0)


def least_squares(target: Array, x: Matrix, weights: Array) -> Array:
    """b = (X'WX)^-1 X'W (target - offset), with a generalized inverse."""
    return pseudo_inverse(x.gram(weights)) @ ((weights * x.less_offset(target)) @ x)
