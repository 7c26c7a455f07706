"""Predictions with random effects: a known group keeps its own; a new one's is integrated out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from selection.data.problem import SelectionProblem
from selection.data.random_effects import Grouping
from selection.predict.responses import Parts, Response
from twopart.base.data.frames import categories_of
from twopart.base.effects.surface import Index
from twopart.base.types import Array

_STEP = 1e-6


@dataclass(frozen=True)
class GroupedResponse(Response):
    """A `Response` with further indexes: each grouping's effect, then their standard deviations.

    `in_outcome` says which equation each grouping is in. `unseen` is (rows, groupings), and is 1
    where the row's group is new or missing, so that its effect is not known.
    """

    in_outcome: tuple[bool, ...] = ()

    def evaluate(
        self,
        etas: list[Array],
        slopes: bool,
        mass: Array | None = None,
        side: Array | None = None,
        unseen: Array | None = None,
    ) -> tuple[Array, Parts]:
        count = len(self.in_outcome)
        base = etas[: -2 * count]
        effects = etas[-2 * count : -count]
        first = int(self.uses_selection)
        reached = [range(first, first + self.nodes) if o else range(1) for o in self.in_outcome]
        for effect, indexes in zip(effects, reached, strict=True):
            base = [eta + effect if j in indexes else eta for j, eta in enumerate(base)]
        if unseen is None:
            value, by_own = super().evaluate(base, slopes, mass, side)
            by_deviations = [0 * value] * count
        else:
            arguments = [*base, *etas[-count:]]

            def moved(j: int, step: float) -> Array:
                changed = [eta + step * (i == j) for i, eta in enumerate(arguments)]
                return self._averaged(changed, mass, side, unseen)

            value = moved(0, 0.0)
            wanted = range(len(arguments) * slopes)
            derivatives = [(moved(j, _STEP) - moved(j, -_STEP)) / (2 * _STEP) for j in wanted]
            by_own = derivatives[:-count]
            by_deviations = derivatives[-count:]
        if not slopes:
            return value, []
        by_effects = [np.sum([by_own[j] for j in indexes], axis=0) for indexes in reached]
        return value, [*by_own, *by_effects, *by_deviations]

    def _averaged(
        self, arguments: list[Array], mass: Array | None, side: Array | None, unseen: Array
    ) -> Array:
        """The prediction when each row's `unseen` effects are part of its errors."""
        count = len(self.in_outcome)
        variances = np.array([eta[0] ** 2 for eta in arguments[-count:]])
        outcome = np.array(self.in_outcome)
        out = np.empty(len(unseen))
        for pattern in np.unique(unseen, axis=0):
            rows = (unseen == pattern).all(axis=1)
            added = pattern * variances
            etas = [eta[rows] for eta in arguments[:-count]]
            etas = self._widened(etas, added[~outcome].sum(), added[outcome].sum())
            extras = [None if extra is None else extra[rows] for extra in (mass, side)]
            out[rows] = super().evaluate(etas, False, *extras)[0]
        return out

    def _widened(self, etas: list[Array], in_u: float, in_v: float) -> list[Array]:
        """The indexes of the same model once its two errors have these variances added.

        u is divided by a = sqrt(1 + in_u). For categories, v and the thresholds are divided by b =
        sqrt(1 + in_v), and rho by a b. For a continuous outcome, sigma becomes S = sqrt(sigma² +
        in_v), and rho becomes rho sigma / (a S).
        """
        scale_u = math.sqrt(1 + in_u)
        u = [eta / scale_u for eta in etas[: self.uses_selection]]
        if not self.uses_outcome or self.kind == "linear":
            return [*u, *etas[len(u) :]]
        *rest, rho = etas[len(u) :]
        if self.payoffs is None:
            *v, sigma = rest
            total = np.sqrt(sigma**2 + in_v)
            return [*u, *v, total, rho * sigma / (total * scale_u)]
        scale_v = math.sqrt(1 + in_v)
        return [*u, *(eta / scale_v for eta in rest), rho / (scale_u * scale_v)]


def used(problem: SelectionProblem, equations: Sequence[str]) -> dict[int, Grouping]:
    """The groupings of some equations, by their number."""
    return {j: g for j, g in enumerate(problem.groupings) if g.equation in equations}


def with_effects(
    problem: SelectionProblem, response: Response, frame: pd.DataFrame
) -> tuple[Response, list[Index], dict[str, Array]]:
    """The response that takes the random effects, with the further indexes and extras it needs."""
    groupings = used(problem, response.equations)
    if not groupings:
        return response, [], {}
    effects = [Index(problem.grouping_slices[j], g.dummies(frame)) for j, g in groupings.items()]
    deviations = [
        Index.scalar(problem.position(g.parameter), len(frame)) for g in groupings.values()
    ]
    unseen = np.column_stack([1 - i.matrix @ np.ones(i.matrix.width) for i in effects])
    grouped = GroupedResponse(**{f.name: getattr(response, f.name) for f in fields(Response)})
    in_outcome = tuple(g.equation == "outcome" for g in groupings.values())
    extras = {"unseen": unseen} if unseen.any() else {}
    return replace(grouped, in_outcome=in_outcome), [*effects, *deviations], extras


def drawn(
    problem: SelectionProblem,
    params: Array,
    frame: pd.DataFrame,
    equation: str,
    rng: np.random.Generator,
) -> Array:
    """The sum of each row's effects in an equation. Each new group draws one of its own."""
    total = np.zeros(len(frame))
    for j, grouping in used(problem, [equation]).items():
        codes = grouping.codes(frame)
        labels = categories_of(frame[grouping.column])[0]
        labels = np.where(labels < 0, len(frame) + np.arange(len(frame)), labels)
        fresh = (
            rng.standard_normal(2 * len(frame))[labels]
            * params[problem.position(grouping.parameter)]
        )
        known = np.append(params[problem.grouping_slices[j]], 0.0)[codes]
        total += np.where(codes < len(grouping), known, fresh)
    return total
