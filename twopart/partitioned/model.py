"""The model and results that `TwoPart.from_formula` gives for a Dask data frame."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NoReturn, cast

import numpy as np
import pandas as pd
import patsy
from scipy.linalg import block_diag

from twopart.base.data.groups import Groups
from twopart.base.design.absorb import split_bar
from twopart.base.design.formula import Formula, parse_formula
from twopart.base.effects.surface import Patch, Surface
from twopart.base.exceptions import (
    ConvergenceWarning,
    DataError,
    SpecificationError,
    SpecificationWarning,
    check_choice,
    check_count,
    collected_warnings,
    listing,
    warn,
)
from twopart.base.inference.covariance import JACKKNIFE_CLUSTERS, Inference
from twopart.base.inference.estimates import Estimates
from twopart.base.inference.influence import Statistic
from twopart.base.inference.options import CovSpec, resolve
from twopart.base.numerics.optimize import Optimum, maximize
from twopart.base.types import Array, Columns, Label, is_single
from twopart.demand.analysis import Analysis
from twopart.demand.elasticity import QUESTIONS, Target, Which, elasticity_of_mean
from twopart.demand.price import Price
from twopart.demand.reading import Request
from twopart.methods.protocols import method_name
from twopart.methods.refits import Prescription
from twopart.partitioned.errors import evaluated, inference_of
from twopart.partitioned.passes import Passes, is_partitioned
from twopart.partitioned.pieces import Question, Reader, Recipe, Sums
from twopart.parts.estimation import estimate, family_notes
from twopart.parts.fitting import scaled_weights
from twopart.parts.problem import TwoPartProblem

if TYPE_CHECKING:
    from dask.dataframe import DataFrame

FAMILIES = ("nls", "gamma", "poisson", "inverse_gaussian", "linear")
_PILOT_ROWS = 50_000
_IN_MEMORY = "Use a pandas frame, such as data.sample(frac=0.01).compute()."


def refuse(what: str, remedy: str = _IN_MEMORY) -> NoReturn:
    raise SpecificationError(f"{what} is not available on a Dask data frame. {remedy}")


def refuse_options(options: Mapping[str, object]) -> None:
    """Refuse the first of some options that was given."""
    for name, value in options.items():
        if value is not None:
            refuse(f"{name}=")


def check_options(family: str | None, collinear: str, lacking: Mapping[str, object]) -> None:
    refuse_options(lacking)
    if family not in FAMILIES:
        refuse(f"family={family!r}", f"Name one of {listing(FAMILIES)}.")
    if collinear != "raise":
        refuse(f"collinear={collinear!r}", "Remove the redundant terms.")


def selected(data: object, subset: object) -> DataFrame:
    """The rows of a Dask frame that a Dask condition picks."""
    frame = cast("DataFrame", data)
    if subset is None:
        return frame
    if not is_partitioned(subset) or getattr(getattr(subset, "dtype", None), "kind", "") != "b":
        refuse("subset= other than a boolean Dask Series", "Give one, as in data['age'] >= 21.")
    return frame[subset]


class _Partial:
    """Says by name that a method or attribute of the in-memory classes is lacking."""

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"{name!r} is not available on a Dask data frame. {_IN_MEMORY}")


def _column(role: str, value: Columns, data: DataFrame) -> Label:
    if value is not None and not (is_single(value) and value in data.columns):
        refuse(f"{role}= other than a column's name", "Name a column of the data.")
    return cast(Label, value)


def _parsed(text: str, empty: pd.DataFrame, env: patsy.EvalEnvironment, outcome: bool) -> Formula:
    text, bar = split_bar(text, empty)
    if bar:
        refuse("Absorbing effects", "Enter the factor as C(column).")
    formula = parse_formula(text, empty, env, outcome=outcome)
    for term in formula.factors.values():
        names = patsy.EvalEnvironment([term.namespace])
        if patsy.EvalFactor(term.code).memorize_passes_needed({}, names):
            refuse(f"The stateful transform in {term.code!r}", "Compute it as columns first.")
    return formula


@contextmanager
def _about_pilot(rows: int, nobs: int) -> Iterator[None]:
    """Say so where an error or a warning speaks of the pilot's rows alone."""
    where = "" if rows == nobs else f"In a pilot sample of {rows:,} of the {nobs:,} rows: "
    try:
        with collected_warnings() as heard:
            yield
    except DataError as error:
        raise type(error)(f"{where}{error}") from None
    for warning in heard:
        warn(f"{where}{warning}", type(warning))


class PartitionedTwoPart(_Partial):
    """A two-part model of a Dask data frame. Building it takes one pass.

    That pass draws a pilot sample with every level in it. `build` makes the in-memory problem of
    the pilot, which fixes the designs, shows that they are identified, and gives the start.
    """

    def __init__(
        self,
        formula: str,
        extensive: str | None,
        data: DataFrame,
        request: Request,
        env: patsy.EvalEnvironment,
        build: Callable[[pd.DataFrame], TwoPartProblem],
    ) -> None:
        from dask.dataframe.dispatch import concat

        weights = _column("weights", request.weighting.sampling, data)
        cluster = _column("market", request.market, data)
        empty = pd.DataFrame(columns=data.columns, dtype=float)
        main = _parsed(formula, empty, env, True)
        other = main if extensive is None else _parsed(extensive, empty, env, False)
        assert main.outcome is not None
        if main.outcome.code not in data.columns:
            refuse(f"The computed outcome {main.outcome.code!r}", "Assign it to a column first.")
        market = [] if cluster is None else [cluster]
        required = [main.outcome.code, *main.variables, *other.variables, *market]
        needed = dict.fromkeys(required if weights is None else [*required, weights])
        reader = Reader(main.outcome.code, required, weights, cluster, request.missing)
        self.passes = Passes(data[list(needed)])
        terms = list({**main.factors, **other.factors}.values())
        quota = _PILOT_ROWS // len(self.passes.partitions) + 1
        glances = self.passes.each(partial(reader.glance, terms=terms, quota=quota))
        self.nobs = sum(glance.nobs for glance in glances)
        self.dropped_count = sum(glance.dropped for glance in glances)
        if not self.nobs:
            raise DataError(
                f"No rows are left of {self.dropped_count:,}. Remove the empty columns from the "
                "model, or widen the subset."
            )
        rows = concat([glance.rows for glance in glances if glance.nobs])
        with _about_pilot(len(rows), self.nobs):
            problem = build(rows)
            for design in problem.designs.values():
                for factor in design.factors.values():
                    factor.require_rowwise()
            self.pilot = estimate(problem)
            for note in family_notes(self.pilot):
                warn(note, SpecificationWarning)
        if problem.market is not None and problem.confinement(problem.market, True).sites:
            refuse("With market=, a term that only one or two markets identify", "Remove the term.")
        labels = dict.fromkeys(label for glance in glances for label in glance.markets)
        y, _, own = problem.likelihood.positives()
        self.recipe = Recipe(
            reader,
            problem.without_rows(),
            sum(glance.weight for glance in glances) / self.nobs,
            float(scaled_weights(problem.likelihood.family, y, own)[0] / own[0]),
            pd.Index(list(labels)) if market else None,
        )
        self.basis = block_diag(*(part.transform for part in problem.parts.values()))

    def _spec(self, cov_type: str | None) -> CovSpec:
        markets = self.recipe.markets
        if cov_type not in (None, *(["HC0"] if markets is None else ["cluster", "jackknife"])):
            refuse(f"cov_type={cov_type!r}", "Errors are HC0, or clustered if there is a market=.")
        groups = None
        if markets is not None:
            groups = Groups(str(self.recipe.reader.market), np.arange(len(markets)), list(markets))
            if cov_type == "jackknife" and len(markets) > JACKKNIFE_CLUSTERS:
                refuse(f"The jackknife of over {JACKKNIFE_CLUSTERS} markets", "Use 'cluster'.")
        sample = self.pilot.problem.sample
        return resolve(
            sample, len(self.basis), cov_type, None, default="HC0", default_groups=groups
        )

    def fit(
        self, *, cov_type: str | None = None, maxiter: int = 100, **others: object
    ) -> PartitionedResults:
        """Fit both parts by Newton's method, with a pass for each step and one for the errors."""
        refuse_options(others)
        check_count("maxiter", maxiter, 0)
        spec = self._spec(cov_type)

        def objective(working: Array) -> tuple[float, Array, Array]:
            sums = self.passes.total(partial(self.recipe.climb, working=working))
            return float(sums["value"]), sums["gradient"], sums["hessian"]

        start = np.linalg.solve(self.basis, self.pilot.params)
        optimum = maximize(objective, start, maxiter=maxiter)
        if not optimum.converged:
            warn("The fit did not converge. Raise maxiter, or try 'gamma'.", ConvergenceWarning)
        return PartitionedResults(self, optimum, spec)


@dataclass(frozen=True)
class _Spanned(Price):
    """A price whose derivatives know its range in all the partitions."""

    span: tuple[float, float]

    def direction(
        self, surface: Surface, proportional: bool, sample: pd.DataFrame
    ) -> list[Patch | None]:
        return super().direction(surface, proportional, pd.DataFrame({self.column: self.span}))


def _elasticity(
    which: Which, price: Price, proportional: bool, problem: TwoPartProblem
) -> Statistic:
    target = Target.of(problem, which, price)
    found = elasticity_of_mean(target, problem.sample, price, None, proportional)
    title = f"Elasticity of {target.subject(problem.outcome)} with respect to {price.label}"
    return replace(found, title=title, notes=target.notes)


class PartitionedResults(Estimates, _Partial):
    """The coefficients as `Estimates`, and the elasticities of the fitted model."""

    def __init__(self, model: PartitionedTwoPart, optimum: Optimum, spec: CovSpec) -> None:
        self._model = model
        self._working = optimum.params
        self._spec = spec
        self.converged = optimum.converged
        self._caveats = [] if self.converged else ["The fit did not converge."]
        problem = model.pilot.problem
        basis = model.basis
        inference = self._pass(None)[1]
        with _about_pilot(len(problem.sample), model.nobs):
            pilot_spec = problem.cov_spec(None, None)
        super().__init__(
            basis @ self._working,
            basis @ inference.cov @ basis.T,
            problem.names,
            df=spec.df if spec.uses_t else None,
            title=f"Two-part model of {problem.outcome}: {problem.specification}",
            notes=[
                f"{model.nobs:,} rows were used, and {model.dropped_count:,} were dropped for a "
                "missing value or a zero weight.",
                f"Standard errors are {spec.description}.",
                *problem.design_notes,
                *problem.remarks(optimum, pilot_spec),
                *self._caveats,
            ],
        )
        self.nobs = model.nobs

    @property
    def passes(self) -> int:
        """How many passes over the data the model has made."""
        return self._model.passes.count

    def _pass(self, ask: Question | None) -> tuple[Sums, Inference]:
        model = self._model
        spec = self._spec
        few = bool(spec.clusters) and len(spec.clusters[0]) <= JACKKNIFE_CLUSTERS
        task = partial(
            model.recipe.moments, working=self._working, basis=model.basis, ask=ask, few=few
        )
        sums = model.passes.total(task)
        return sums, inference_of(sums, model.basis, spec, few)

    def elasticity(
        self,
        method: str | None = None,
        *,
        which: Which = "mean",
        change: str | None = None,
        **others: object,
    ) -> Estimates:
        """As in memory, in one pass. `method` is UPO or UPOL, if the model is that method's."""
        refuse_options(others)
        model = self._model
        problem = model.pilot.problem
        with _about_pilot(len(problem.sample), model.nobs):
            analysis = Analysis(model.pilot.under(problem.cov_spec(None, None)))
        price = analysis.price
        if method is not None:
            if change is not None:
                raise SpecificationError("A method fixes the kind of change. Give one of them.")
            name = method_name(method)
            if name not in ("UPO", "UPOL"):
                refuse(name)
            wanted = Prescription.of(name, problem, price)
            designs = problem.designs.values()
            formed = all(price.in_form(d, wanted.form, problem.frame) is d for d in designs)
            if not formed or wanted.family != problem.family:
                refuse(f"The refit behind {name}", "Fit that method's model, or give no method.")
            change = "absolute" if name == "UPO" else "proportional"
        change = change or "proportional"
        check_choice("change", change, ("proportional", "absolute"))
        prices = problem.frame[price.column]
        spanned = _Spanned(price.column, price.logged, (prices.min(), prices.max()))
        ask = partial(_elasticity, which, spanned, change == "proportional")
        statistic = ask(problem)
        sums, inference = self._pass(ask)
        value, cov = evaluated(statistic, sums, inference, self.params.to_numpy())
        notes = [
            f"The response of {QUESTIONS[which]} to the same {change} rise in every price.",
            f"Specification: {problem.specification}, as fitted.",
            *analysis.step_notes(),
            *statistic.notes,
            inference.note,
            *self._caveats,
        ]
        df = self._spec.df
        out = Estimates(value, cov, statistic.labels, df=df, title=statistic.title, notes=notes)
        out.nobs = self.nobs
        return analysis.annotated(out)
