"""`Law`: a whole distribution of the outcome, as a function of an index and perhaps a scalar."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from twopart.base.inference.likelihood import Indexes, IndexLikelihood, RowFunction, Terms
from twopart.base.numerics.linalg import pseudo_inverse
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.types import Array


class Law(ABC):
    """`etas` are the index and then the `scalars`, each with a value in every row."""

    description: str
    scalars: tuple[str, ...] = ()
    discrete = False

    @abstractmethod
    def terms(self, y: Array, *etas: Array) -> Terms:
        """Each row's log-likelihood and its derivatives."""

    @abstractmethod
    def maximize(
        self, y: Array, x: Matrix, weights: Array, start: Array | None, maxiter: int
    ) -> Optimum:
        """The coefficients of `x`, and then the scalars."""


class Chart(NamedTuple):
    """Coordinates for a local search: the rows' terms there, and the map there and back."""

    terms: RowFunction
    swap: Callable[[Array], Array]


class Truncated(Law):
    """A law of the positive outcomes alone."""

    def chart(self, x: Matrix, weights: Array, near: Array) -> Chart:
        """Coordinates that serve `near` some parameters, in which a scalar is zero or more."""
        return Chart(self.terms, np.asarray)

    @abstractmethod
    def mean(self, etas: Sequence[Array]) -> tuple[Array, list[Array]]:
        """The mean, and its derivative in each of `etas`."""

    @abstractmethod
    def variance(self, etas: Sequence[Array]) -> Array: ...

    @abstractmethod
    def draw(self, etas: Sequence[Array], rng: np.random.Generator) -> Array: ...


def with_scalar(function: RowFunction, y: Array, x: Matrix, weights: Array) -> IndexLikelihood:
    """The likelihood of an index and one scalar."""
    return IndexLikelihood(function, y, Indexes([x, Matrix.ones(len(x))]), weights)


def least_squares(target: Array, x: Matrix, weights: Array) -> Array:
    """The coefficients whose index is nearest to `target`."""
    return pseudo_inverse(x.gram(weights)) @ ((weights * x.less_offset(target)) @ x)
