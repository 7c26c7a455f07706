"""Weak-instrument-robust confidence sets, and the refit behind the overidentification test.

With m instruments, pi_j is the first-stage coefficient of instrument j, and g_j its reduced-form
effect on a statistic theta. Valid instruments have g_j = theta pi_j. The robust set holds the
values of theta at which a Wald test does not reject these m restrictions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from twopart.base.convergence import verified
from twopart.base.design.equation import Equation
from twopart.base.effects.surface import Patch, Surface
from twopart.base.estimation.control_function import FIRST
from twopart.base.exceptions import ConvergenceWarning, SpecificationError, warn
from twopart.base.fit import Fit
from twopart.base.formulas.factors import Factor
from twopart.base.formulas.products import Product
from twopart.base.inference.anderson_rubin import Ratio
from twopart.base.inference.estimates import Estimates, transformed
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.types import Array, Covariates
from twopart.base.vcov.influence import RowValues, Statistic
from twopart.demand.price import Price
from twopart.demand.problem import DemandProblem

DemandFit = Fit[DemandProblem]


def saturated(fit: DemandFit) -> tuple[DemandFit, list[str]]:
    """The fit with every instrument but the strongest as a control too, and their names."""
    problem = fit.problem
    first = problem.control.first
    if len(first.columns) == 1:
        return fit, []
    z = problem.equations[FIRST]
    variances = np.diag(fit.covariance.matrix)[problem.instruments]
    strongest = first.columns[
        np.nan_to_num(fit.params[problem.instruments] ** 2 / variances).argmax()
    ]
    others = [j for j in first.columns if j != strongest]
    key = "saturated", strongest
    if key not in fit.related:
        wider = {name: _with_columns(e, z, others) for name, e in problem.structural.items()}
        varied = replace(problem, first=replace(first, columns=(strongest,))).with_structural(wider)
        fit.related[key] = Fit.at(varied, varied.solve(None))
    saturated_fit = cast(DemandFit, fit.related[key]).under(fit.spec)
    if fit.spec is not None and not (saturated_fit := verified(saturated_fit)).converged:
        warn(
            "The refit with the other instruments as controls did not converge, so the robust set "
            "and the overidentification test are not valid. Remove instruments that nearly repeat "
            "each other.",
            ConvergenceWarning,
        )
    fit.related[key] = saturated_fit
    return saturated_fit, [z.design.names[j] for j in others]


def _with_columns(equation: Equation, source: Equation, columns: Sequence[int]) -> Equation:
    """An equation with some of another's columns added. Its design cannot rebuild those."""
    design = equation.design
    names = [source.design.names[j] for j in columns]
    added = [Product(name, (name,), {}, len(design.names) + j, 1) for j, name in enumerate(names)]
    factors = {**design.factors, **{name: Factor(name, None, {}) for name in names}}
    design = replace(
        design, names=[*design.names, *names], factors=factors, products=[*design.products, *added]
    )
    return replace(
        equation, design=design, matrix=equation.matrix.beside(source.matrix.select(columns))
    )


def parameter(position: int, rows: int) -> Callable[[Array], RowValues]:
    """One parameter, as a quantity that is the same in every row."""
    ones = np.ones(rows)

    def at(params: Array) -> RowValues:
        gradient = RowMatrix(len(params), [Block(slice(position, position + 1), ones)])
        return RowValues(ones * params[position], gradient)

    return at


Build = Callable[[Fit, Price], Statistic]


@dataclass(frozen=True)
class _Through(Price):
    """The price, with each index's slope in it replaced by that index's coefficient of `name`."""

    name: str = ""

    def direction(
        self, surface: Surface, proportional: bool, sample: pd.DataFrame
    ) -> list[Patch | None]:
        patches = super().direction(surface, proportional, sample)
        return [
            None
            if patch is None or index.design is None
            else Patch(np.array([index.design.names.index(self.name)]), patch.values)
            for patch, index in zip(patches, surface.indexes, strict=True)
        ]


def why_no_set(fit: DemandFit, price: Price) -> str:
    """Why an elasticity of this price has no robust set, or "" if it has one."""
    problem = fit.problem
    if price.column != problem.control.first.column:
        return f"the instruments are for {problem.control.first.column!r}, not for the price"
    terms = [e.design.holding([price.column]) for e in problem.structural.values()]
    observed = problem.control.first.observed.names
    if any([list(p.factors) for p in term] not in ([], [observed]) for term in terms):
        return f"{price.column!r} enters otherwise than once, as a plain level or log"
    return ""


def with_first_stage(
    statistics: Sequence[Statistic], positions: Sequence[int], *more: RowValues
) -> Statistic:
    """The first statistic's results, then g (m,), then pi (m,), then the means of any `more`.

    g_j = theta pi_j + d_j, where theta is the first statistic's first result. d_1 = 0, and the
    other `statistics` give the direct effects d_2, ..., d_m. `positions` locates pi among the
    parameters.
    """
    first = statistics[0]
    slopes = [parameter(position, len(first.weights)) for position in positions]
    ends = [0]

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        del ends[1:]
        for statistic in statistics:
            ends.append(ends[-1])
            for row in statistic.rows(params, gradients):
                ends[-1] += 1
                yield row
        yield from (slope(params) for slope in slopes)
        yield from more

    def combine(means: Array) -> Array:
        through_price, *direct = (
            means[..., start:stop] if s.combine is None else s.combine(means[..., start:stop])
            for s, start, stop in zip(statistics, ends, ends[1:], strict=False)
        )
        pi, rest = np.split(means[..., ends[-1] :], [len(slopes)], axis=-1)
        through = np.concatenate(
            [0 * through_price[..., :1], *(d[..., :1] for d in direct)], axis=-1
        )
        return np.concatenate(
            [through_price, through_price[..., :1] * pi + through, pi, rest], axis=-1
        )

    added = [f"{what} {j}" for what in ("effect", "slope") for j in range(len(slopes))]
    added += [f"mean {j}" for j in range(len(more))]
    return replace(first, names=[*first.names, *added], rows=rows, combine=combine)


def _ratio(estimates: Estimates, start: int, count: int) -> Ratio:
    positions = slice(start, start + 2 * count)
    effects, slopes = estimates.params.to_numpy()[positions].reshape(2, count)
    df = None if estimates.df is None else float(estimates.df[start])
    return Ratio(effects, slopes, estimates.cov_params().to_numpy()[positions, positions], df)


def _saturated_ratio(
    fit: DemandFit, build: Callable[[Fit, str | None], Statistic], covariates: Covariates
) -> tuple[Estimates, Ratio]:
    wider, others = saturated(fit)
    names = wider.problem.names
    positions = [*wider.problem.instruments, *(names.index(f"{FIRST}.{name}") for name in others)]
    statistics = [build(wider, name) for name in (None, *others)]
    estimates = wider.estimate(with_first_stage(statistics, positions), covariates)
    return estimates, _ratio(estimates, len(statistics[0].names), len(positions))


def elasticity_with_set(fit: Fit, build: Build, price: Price, covariates: Covariates) -> Estimates:
    """An elasticity that is linear in the price's slopes, with its robust set if it has one."""
    if not len(fit.problem.instruments) or fit.spec is None:
        return fit.estimate(build(fit, price), covariates)
    statistic = build(fit, price)
    if reason := why_no_set(fit, price):
        out = fit.estimate(statistic, covariates)
        out.notes.append(f"There is no set that is robust to weak instruments: {reason}.")
        return out

    def through(refit: Fit, name: str | None) -> Statistic:
        return build(refit, price if name is None else _Through(price.column, price.logged, name))

    estimates, ratio = _saturated_ratio(fit, through, covariates)
    if len(fit.problem.instruments) == 1:  # `estimates` already holds the elasticity
        kept = np.flatnonzero(
            np.arange(len(estimates)) % (len(statistic.names) + 2) < len(statistic.names)
        )
        out = transformed(
            estimates,
            lambda v: v[..., kept],
            statistic.labels,
            title=estimates.title,
            notes=estimates.notes,
        )
    else:
        out = fit.estimate(statistic, covariates)
    out.ratio = ratio
    out.notes.insert(0, ratio.sentence(statistic.labels[0]))
    return out


def coefficient_ratio(fit: DemandFit, name: str) -> Ratio:
    """g, pi and their (2m, 2m) covariance, for the endogenous column's coefficient `name`."""
    problem = fit.problem
    column = problem.control.first.observed.names[0]
    holding = [name for name, e in problem.structural.items() if column in e.design.names]
    slopes = {problem.parameter_name(equation, column): equation for equation in holding}
    reason = why_no_set(fit, Price(problem.control.first.column, problem.control.first.logged))
    if reason or name not in slopes:
        known = list(slopes)
        raise SpecificationError(
            f"{name!r} has no robust set: {reason or f'only {known} have one'}."
        )

    def build(refit: Fit, other: str | None) -> Statistic:
        position = refit.problem.names.index(
            name if other is None else problem.parameter_name(slopes[name], other)
        )
        row = parameter(position, len(problem.sample))
        return Statistic([name], lambda params, _: [row(params)], problem.weights)

    return _saturated_ratio(fit, build, "fixed")[1]
