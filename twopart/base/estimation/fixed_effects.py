"""One equation with absorbed effects: the rows that inform it, its checks and its maximum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from twopart.base.data.sample import Sample
from twopart.base.design.absorb import Effects
from twopart.base.design.aliases import Aliases
from twopart.base.design.collinearity import check_rank, find_aliases, separation_error
from twopart.base.design.design import Design
from twopart.base.design.equation import Equation
from twopart.base.design.rounding import Rounding
from twopart.base.design.separation import Separation
from twopart.base.estimation.likelihood import RowFunction
from twopart.base.estimation.within import Step, WithinLikelihood
from twopart.base.exceptions import CollinearityError, SeparationError, listing
from twopart.base.formulas.formula import Formula
from twopart.base.numerics.dummy_solver import EffectDummies
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.memory import check_dense
from twopart.base.numerics.optimize import Optimum
from twopart.base.numerics.threads import on_serial_blas
from twopart.base.types import Array, Collinear

SAME = 1e-9  # sums of effects that differ by less are equal
_REMEDY = "Remove a term, or build the model with collinear='drop', which omits redundant columns."


@dataclass(frozen=True)
class Known:
    """Which combinations of levels have an index, without the rows that say so.

    The effects `null` add up to zero where the index is estimated. Elsewhere their sum tells apart
    the kinds of combination, and `certain` lists, sorted, the kinds that were seen to be separated.
    `fitted` marks the levels that have informative rows. `limits` has the sign of the outcome that
    the separated rows of each level share, or 0.
    """

    null: Array
    certain: Array
    fitted: Array
    limits: Array

    def has_index(self, dummies: EffectDummies) -> Array:
        kinds = dummies.matrix @ self.null
        seen = np.searchsorted(self.certain, [kinds - SAME, kinds + SAME])
        return (np.abs(kinds) < SAME) | (seen[0] < seen[1])


def learn_equation(formula: Formula, effects: Effects | None, sample: Sample) -> Equation:
    """The equation of a formula that absorbs `effects`, if any. They take the constant's place."""
    if effects is None:
        return Equation(*Design.learn(formula, sample.frame, sample.frequencies))
    constant = replace(formula, terms=[(), *filter(None, formula.terms)])
    design, x = Design.learn(constant, sample.frame, sample.frequencies)
    x = x.select(np.arange(1, x.width)).with_offset(x.offset)
    return Equation(design.without_intercept(), x, effects=effects)


def centred(x: Matrix, dummies: EffectDummies, means: Array) -> Array:
    return (x.linear + dummies.spread(-means, len(x))).dense()


def level_means(x: Matrix, dummies: EffectDummies) -> Array:
    """The least-squares fit of each column on the effects, levels by columns."""
    ones = np.ones(len(x))
    return dummies.solver(ones)(dummies.sums(x, ones))


def absorbed_columns(x: Matrix, left: Array, rounding: Rounding | None = None) -> Array:
    """The columns of `x` of which the effects leave nothing but rounding."""
    squares = np.diag(x.gram())
    spread = np.maximum(squares - (np.ones(len(x)) @ x) ** 2 / max(len(x), 1), 0)
    within = np.einsum("ij,ij->j", left, left)
    limit = 1e-17 * spread + 1e-24 * squares
    if rounding is not None and ((within > limit) & (within < 1e-6 * squares)).any():
        limit += len(x) * rounding.limit(np.eye(x.width)) ** 2
    return np.flatnonzero(within <= limit)


def within_columns(
    x: Matrix, dummies: EffectDummies, rounding: Rounding | None = None
) -> tuple[Array, Array, Array]:
    """What the effects leave of `x`, its `level_means`, and the columns that they absorb."""
    means = level_means(x, dummies)
    left = np.require(centred(x, dummies, means), requirements="W")
    gone = absorbed_columns(x, left, rounding)
    left[:, gone] = 0.0
    return left, means, gone


@dataclass(frozen=True, eq=False)
class Absorbed:
    """An equation that is fitted on the rows `used`, less any that its effects separate."""

    equation: Equation
    used: Array
    separation: Separation | None = None

    @property
    def effects(self) -> Effects:
        assert self.equation.effects is not None
        return self.equation.effects

    @property
    def means(self) -> Array:
        assert self.effects.means is not None
        return self.effects.means

    @property
    def informative(self) -> Array:
        return self.used if self.separation is None else self.separation.informative

    @cached_property
    def rows(self) -> Array:
        return np.flatnonzero(self.informative)

    @cached_property
    def dummies(self) -> EffectDummies:
        """The dummies of `rows`."""
        return self.effects.dummies.take(self.rows)

    @cached_property
    def rank(self) -> int:
        return self.dummies.rank()

    def rows_per_level(self, sample: Sample) -> float:
        """In the finest factor, among the rows `used`."""
        factors = self.effects.dummies.factors
        levels = max(np.count_nonzero(factor.total(self.used * 1.0)) for factor in factors)
        return sample.count(self.used) / levels

    @cached_property
    def known(self) -> Known:
        null = self.dummies.null_direction()
        rows = self.used & ~self.informative
        separated = self.effects.dummies.matrix.take(rows)
        signs = np.zeros(0) if self.separation is None else 2.0 * self.separation.yes[rows] - 1
        lean = signs @ separated
        limits = np.sign(lean) * (np.abs(lean) == np.abs(signs) @ separated)
        fitted = np.ones(len(self.rows)) @ self.dummies.matrix > 0
        return Known(null, np.unique((separated @ null).round(11)), fitted, limits)

    def likelihood(
        self,
        function: RowFunction,
        y: Array,
        weights: Array,
        information: Callable[[Array], Array | None] | None = None,
        reach: float = np.inf,
    ) -> WithinLikelihood:
        """On the centred, working regressors. `y` and `weights` are those of `rows`."""
        equation = self.equation
        x = centred(equation.matrix.take(self.rows), self.dummies, self.means)
        working = Matrix.of(x if equation.basis is None else x @ equation.basis)
        offset = 0.0 if equation.matrix.offset is None else equation.matrix.offset[self.rows]
        return WithinLikelihood(
            function, y, working, self.dummies, weights, offset, information, reach
        )

    def maximize(
        self,
        likelihood: WithinLikelihood,
        target: Array | None,
        start: Array | None,
        scalars: Array,
        maxiter: int,
        *,
        held: bool = False,
    ) -> tuple[Optimum, Array]:
        """The coefficients and scalars, or those `held` at the start, and every level's effect.

        The search starts from the coefficients `start` and the `scalars`, with the index that is
        nearest to `target`, or else with effects of zero.
        """
        width = likelihood.x.width
        first = np.zeros(width) if start is None else self.equation.to_working(start)
        effects = np.zeros(self.dummies.matrix.width)
        if start is not None:
            alone = likelihood.holding(np.append(first, scalars))
            effects = effects if target is None else alone.fitted_to(target).effects
        elif target is not None:
            first, effects = likelihood.fitted_to(target)
        if held and start is not None:
            optimum, effects = alone.maximize(Step(np.empty(0), effects), maxiter)
            coefficients = start
        else:
            point = Step(np.append(first, scalars), effects)
            optimum, effects = likelihood.maximize(point, maxiter)
            coefficients = self.equation.transform @ optimum.params[:width]
            scalars = optimum.params[width:]
        effects = self._completed(coefficients, effects - self.means @ coefficients)
        return replace(optimum, params=np.append(coefficients, scalars)), effects

    def check_separation(self, certain: Array, frame: pd.DataFrame, event: str) -> None:
        """Refuse coefficients that rest only on the `certain` ones of `rows`."""
        used = np.zeros(len(frame), bool)
        used[self.rows[~certain]] = True
        rest = Absorbed(self.equation, used)
        if (aliases := aliases_within(rest)) is None:
            return
        x = self.equation.matrix
        rows = self.informative & ~used
        marked = aliases.undetermined(aliases.less_effects(x, frame))
        marked = rows & (marked | ~rest.known.has_index(self.effects.dummies))
        involved = np.asarray(aliases.relations.any(axis=1))
        rows = marked if marked.any() else rows
        event += ", together with the absorbed effects,"
        raise separation_error(x, involved, rows, self.equation.design, frame, event)

    def notes(self, name: str, y: Array, sample: Sample) -> list[str]:
        """For a summary: a line for each factor, and one for the perfectly predicted rows."""
        lines = []
        for factor, factor_dummies in zip(
            self.effects.names, self.effects.dummies.factors, strict=True
        ):
            positive = factor_dummies.total(1.0 * (y > 0))
            counts = {
                "no": positive == 0,
                "only": positive == factor_dummies.total(np.ones(len(y))),
            }
            kinds = list(counts)[: 1 + (self.separation is not None and not self.separation.tied)]
            special = "".join(
                f", {counts[kind].sum():,} with {kind} positive outcomes"
                for kind in kinds
                if counts[kind].any()
            )
            lines.append(f"{name} absorbs {factor}: {factor_dummies.width:,} levels{special}.")
        if left := sample.count(self.used & ~self.informative):
            lines.append(
                f"The effects predict {left:,} rows of {name} without error. Those leave its fit, "
                "and stay in every mean."
            )
        return lines

    def _completed(self, params: Array, effects: Array) -> Array:
        """Push the separated rows to their limits, or else keep the other rows' indexes tame."""
        dummies = self.effects.dummies
        index = self.equation.matrix.index(params) + dummies.matrix @ effects
        if self.separation is not None:
            return effects + self.separation.limit(dummies, index)
        idle = ~self.known.fitted
        if idle.any():
            idle_count = dummies.matrix @ idle.astype(float)
            excess = (index - index[self.rows].mean()) / np.maximum(idle_count, 1)
            sizes = np.ones(len(index)) @ dummies.matrix
            effects = effects - idle * (excess @ dummies.matrix) / sizes
        return effects


@on_serial_blas
def checked_within(
    part: Absorbed, where: str, collinear: Collinear = "raise", frame: pd.DataFrame | None = None
) -> Equation:
    """The equation with its means and basis, unless the effects leave a column nothing to say.

    The `frame` that the matrix was built from shows which columns are in single precision.
    """
    equation = part.equation
    names = equation.design.names
    factors = listing(part.effects.names)
    if not len(part.rows):
        raise SeparationError(
            f"No row lies {where}, so the effects of {factors} leave nothing to fit. Absorb a "
            "coarser factor."
        )
    x = equation.matrix.take(part.rows)
    check_dense(2 * len(x), x.width)
    rounding = None if frame is None else Rounding(equation.design, frame)
    left, means, gone = within_columns(x, part.dummies, rounding)
    if collinear == "drop" and (aliases := find_aliases(Matrix.of(left), names, None, rounding)):
        return checked_within(replace(part, equation=_omitting(part, aliases, means)), where)
    if len(gone):
        raise CollinearityError(
            f"The effects of {factors} absorb {listing([names[j] for j in gone])} {where}: nothing "
            "is left of it to estimate a coefficient from. Remove it from the formula, absorb "
            "coarser factors, or pass collinear='drop'."
        )
    where = f"within the levels of {factors}, {where}"
    basis = check_rank(left, names, where, remedy=_REMEDY, rounding=rounding) if names else None
    return replace(equation, basis=basis, effects=replace(part.effects, means=means))


def aliases_within(part: Absorbed) -> Aliases | None:
    """The columns that the effects and the other columns span in the rows of `part`."""
    x = part.equation.matrix.take(part.rows)
    left, means, _ = within_columns(x, part.dummies)
    if (aliases := find_aliases(Matrix.of(left), part.equation.design.names)) is None:
        return None
    effects = means @ aliases.relations
    misses = np.abs(x.linear @ aliases.relations - part.dummies.matrix @ effects)
    slack = aliases.slack + 10 * misses.max(axis=0, initial=0.0)
    return replace(aliases, factors=part.effects.factors, effects=effects, slack=slack)


def _omitting(part: Absorbed, aliases: Aliases, means: Array) -> Equation:
    """The equation without the columns that the effects and the other columns span."""
    equation = part.equation
    dummies = part.effects.dummies
    related = equation.matrix.linear @ aliases.relations
    effects = means @ aliases.relations
    ones = np.ones(len(related))
    for levels, factor in zip(dummies.columns, dummies.factors, strict=True):
        # A level outside the fit takes whatever its rows need.
        rest = Matrix.of(related - dummies.matrix @ effects).sums(ones, factor.codes, factor.width)
        effects[levels] += rest * (~part.known.fitted[levels] / factor.total(ones))[:, None]
    aliases = replace(aliases, factors=part.effects.factors, effects=effects)
    misses = np.abs(related - dummies.matrix @ effects)
    aliases = replace(aliases, slack=aliases.slack + 10 * misses[part.rows].max(axis=0))
    broken = (misses > aliases.slack + SAME * np.abs(related)).any(axis=1)
    broken &= ~part.used & part.known.has_index(dummies)
    return replace(
        equation,
        design=equation.design.omitting(aliases),
        matrix=equation.matrix.select(aliases.kept).with_offset(equation.matrix.offset),
        undetermined=broken if broken.any() else None,
    )
