"""What a fit with instruments says of them: their strength, their agreement, and robust sets."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from twopart.base.absorbing import AbsorbingFit, AbsorbingProblem
from twopart.base.design.factors import Factor
from twopart.base.design.products import Product
from twopart.base.effects.surface import Patch, Surface
from twopart.base.exceptions import SpecificationError
from twopart.base.fit import Fit
from twopart.base.inference.covariance import Inference
from twopart.base.inference.estimates import Estimates, transformed
from twopart.base.inference.influence import RowValues, Statistic
from twopart.base.inference.robust import Ratio
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.numerics.linalg import inverse
from twopart.base.numerics.optimize import Optimum
from twopart.base.problem import Equation, P
from twopart.base.types import Array, Covariates
from twopart.demand.first_stage import FIRST
from twopart.demand.instruments import InstrumentedProblem
from twopart.demand.price import Price

WEAK = 23  # about Montiel Olea and Pflueger's limit for a bias of a tenth


def fit_at(problem: P, optimum: Optimum) -> Fit[P]:
    """The fit of the kind that the problem needs."""
    if isinstance(problem, InstrumentedProblem):
        return cast(Fit[P], InstrumentedFit.at(problem, optimum))
    if isinstance(problem, AbsorbingProblem):
        return cast(Fit[P], AbsorbingFit.at(problem, optimum))
    return Fit.at(problem, optimum)


@dataclass(frozen=True, eq=False, kw_only=True)
class InstrumentedFit(AbsorbingFit[InstrumentedProblem]):
    """Its `figures` hold the effective F."""

    @property
    def instruments(self) -> Array:
        """The positions of the instruments' first-stage coefficients."""
        return self.problem.slices[FIRST].start + np.array(self.problem.first.columns)

    @property
    def is_unmeasured(self) -> bool:
        """Whether an instrument's coefficient rests on one or two clusters.

        Its clustered variance is then near zero by construction, which would make F huge.
        """
        withheld = None if self.spec is None else self.covariance.withheld
        return withheld is not None and bool(withheld[self.instruments].any())

    @cached_property
    def first_stage_f(self) -> float:
        """Montiel Olea and Pflueger's effective F, from the sandwich or the replicates."""
        if self.spec is None or self.is_unmeasured:
            return np.nan
        if self.kept.figures is not None:
            return self.kept.figures["first_stage_f"]
        own = self.instruments
        equations = self.equations
        assert equations.basis is not None
        rows = equations.basis[own]
        if self.replicates is None:
            cov = rows @ Inference(equations, self.spec).sandwich @ rows.T
        else:
            cov = self.covariance.matrix[np.ix_(own, own)]
        net = inverse(rows @ np.linalg.solve(-equations.hessian, rows.T))
        return float(self.params[own] @ net @ self.params[own] / np.trace(cov @ net))

    @cached_property
    def figures(self) -> Mapping[str, float]:
        return {**super().figures, "first_stage_f": self.first_stage_f}

    def weakness(self) -> list[str]:
        if self.is_unmeasured:
            return [
                "The strength of the instruments cannot be measured with these clusters, so there "
                "is no effective F: an instrument varies in only one or two clusters, as a "
                "cluster's own dummy or one state's tax does. They may be weak. Use instruments "
                "that vary in many clusters, or cov_type='HC0' if the rows are independent."
            ]
        if not self.first_stage_f < WEAK:
            return []
        return [
            f"The instruments are weak: the effective F is {self.first_stage_f:.3g}, under {WEAK}. "
            "Estimates lean towards those without them, and ordinary intervals may cover too "
            "seldom. Report an elasticity's robust_set(), which holds at any strength."
        ]

    def caveats(self) -> list[str]:
        return [*super().caveats(), *self.weakness()]

    @cached_property
    def saturated(self) -> tuple[InstrumentedFit, list[str]]:
        """The fit with every instrument but the strongest as a control too, and their names."""
        problem = self.problem
        z = problem.equations[FIRST]
        if len(problem.first.columns) == 1:
            return self, []
        variances = np.diag(self.covariance.matrix)[self.instruments]
        strongest = problem.first.columns[
            np.nan_to_num(self.params[self.instruments] ** 2 / variances).argmax()
        ]
        others = [j for j in problem.first.columns if j != strongest]
        wider = {name: _with_columns(e, z, others) for name, e in problem.structural.items()}
        varied = replace(
            problem, first=replace(problem.first, columns=(strongest,))
        ).with_structure(wider)
        fit = self.at(varied, varied.solve(None)).under(self.spec)
        return fit, [z.design.names[j] for j in others]


def weakness(fit: Fit) -> list[str]:
    """Say so if a fit has instruments, and they are weak."""
    return fit.weakness() if isinstance(fit, InstrumentedFit) else []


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


def why_no_set(fit: InstrumentedFit, price: Price) -> str:
    """The reason that an elasticity of this price has no robust set, if there is one."""
    problem = fit.problem
    if price.column != problem.first.column:
        return f"the instruments are for {problem.first.column!r}, not for the price"
    terms = [e.design.holding([price.column]) for e in problem.structural.values()]
    observed = problem.first.observed.names
    if any([list(p.factors) for p in own] not in ([], [observed]) for own in terms):
        return f"{price.column!r} enters otherwise than once, as a plain level or log"
    return ""


def with_first_stage(
    statistics: Sequence[Statistic], positions: Sequence[int], *more: RowValues
) -> Statistic:
    """The first statistic's results; then each instrument's effect on it, and its slope.

    The other statistics are the direct effects of all the instruments but the first. The
    means of any `more` quantities come last.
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
        own, *direct = (
            means[..., start:stop] if s.combine is None else s.combine(means[..., start:stop])
            for s, start, stop in zip(statistics, ends, ends[1:], strict=False)
        )
        pi, rest = np.split(means[..., ends[-1] :], [len(slopes)], axis=-1)
        through = np.concatenate([0 * own[..., :1], *(d[..., :1] for d in direct)], axis=-1)
        return np.concatenate([own, own[..., :1] * pi + through, pi, rest], axis=-1)

    added = [f"{what} {j}" for what in ("effect", "slope") for j in range(len(slopes))]
    added += [f"mean {j}" for j in range(len(more))]
    return replace(first, names=[*first.names, *added], rows=rows, combine=combine)


def _ratio(found: Estimates, start: int, count: int) -> Ratio:
    own = slice(start, start + 2 * count)
    effects, slopes = found.params.to_numpy()[own].reshape(2, count)
    df = None if found.df is None else float(found.df[start])
    return Ratio(effects, slopes, found.cov_params().to_numpy()[own, own], df)


def _saturated_ratio(
    fit: InstrumentedFit, build: Callable[[Fit, str | None], Statistic], covariates: Covariates
) -> tuple[Estimates, Ratio]:
    saturated, others = fit.saturated
    names = saturated.problem.names
    positions = [*saturated.instruments, *(names.index(f"{FIRST}.{name}") for name in others)]
    statistics = [build(saturated, name) for name in (None, *others)]
    found = saturated.estimate(with_first_stage(statistics, positions), covariates)
    return found, _ratio(found, len(statistics[0].names), len(positions))


def elasticity_with_set(fit: Fit, build: Build, price: Price, covariates: Covariates) -> Estimates:
    """An elasticity that is linear in the price's slopes, with its robust set if it has one."""
    if not isinstance(fit, InstrumentedFit) or fit.spec is None:
        return fit.estimate(build(fit, price), covariates)
    statistic = build(fit, price)
    if reason := why_no_set(fit, price):
        out = fit.estimate(statistic, covariates)
        out.notes.append(f"There is no set that is robust to weak instruments: {reason}.")
        return out

    def through(own: Fit, name: str | None) -> Statistic:
        return build(own, price if name is None else _Through(price.column, price.logged, name))

    found, ratio = _saturated_ratio(fit, through, covariates)
    if fit.saturated[0] is fit:  # the elasticity has come along
        kept = np.flatnonzero(
            np.arange(len(found)) % (len(statistic.names) + 2) < len(statistic.names)
        )
        out = transformed(
            found, lambda v: v[..., kept], statistic.labels, title=found.title, notes=found.notes
        )
    else:
        out = fit.estimate(statistic, covariates)
    out.ratio = ratio
    out.notes.insert(0, ratio.sentence(statistic.labels[0]))
    return out


def coefficient_ratio(fit: InstrumentedFit, name: str) -> Ratio:
    """What the robust set of the endogenous column's coefficient in one equation rests on."""
    problem = fit.problem
    column = problem.first.observed.names[0]
    holding = [name for name, e in problem.structural.items() if column in e.design.names]
    slopes = {problem.prefixed(equation, column): equation for equation in holding}
    reason = why_no_set(fit, Price(problem.first.column, problem.first.logged))
    if reason or name not in slopes:
        known = list(slopes)
        raise SpecificationError(
            f"{name!r} has no robust set: {reason or f'only {known} have one'}."
        )

    def build(own: Fit, other: str | None) -> Statistic:
        position = own.problem.names.index(
            name if other is None else fit.saturated[0].problem.prefixed(slopes[name], other)
        )
        row = parameter(position, len(problem.sample))
        return Statistic([name], lambda params, _: [row(params)], problem.weights)

    return _saturated_ratio(fit, build, "fixed")[1]
