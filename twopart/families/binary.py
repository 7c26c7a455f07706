"""Part one: whether the outcome is positive."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from twopart.base.estimation.family import Family
from twopart.base.estimation.likelihood import Terms
from twopart.base.numerics.links import LINKS, LinkName
from twopart.base.types import Array


class Binary(Family):
    """P(y) = F(index) for a boolean y, with F logistic, normal or extreme-value."""

    log_link = False
    measure = "probability"
    is_concave = True
    limit = "binary"
    limit_event = "whether {} is positive"

    def __init__(self, link: LinkName) -> None:
        self.link = LINKS[link]

    def index_terms(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        return self.link.index_terms(y, index)

    def terms(self, y: Array, *indexes: Array) -> Terms:
        return Terms.of_one_index(*self.link.index_terms(y, indexes[0]))

    def mean(self, indexes: Sequence[Array]) -> tuple[Array, list[Array]]:
        probability, density = self.link.curve(indexes[0])
        return probability, [density]

    def variance(self, indexes: Sequence[Array]) -> Array:
        probability = self.link.curve(indexes[0])[0]
        return probability * (1 - probability)

    def starting_index(self, y: Array, mean: Array | float) -> None:
        return None

    def distance_from_limit(self, y: Array, indexes: Sequence[Array]) -> Array:
        """The probability of the other outcome."""
        far = np.flatnonzero(np.abs(indexes[0]) >= 2.5)  # no link is near certainty before that
        distance = np.ones(len(y))
        distance[far] = -np.expm1(self.link.index_terms(y[far], indexes[0][far])[0])
        return distance
