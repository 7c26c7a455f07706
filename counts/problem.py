"""The entry and exit model as a record: its transitions, likelihood and predictions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from counts.effects import surfaces, turnover
from counts.effects.diagnostics import overdispersion_notes
from counts.fitting import boundary
from counts.fitting.constraints import fixed_notes
from counts.fitting.search import Search
from counts.likelihood.objective import Objective
from counts.likelihood.transition import RATES, Evaluation
from counts.panel import lags
from counts.panel.panel import Layout
from counts.panel.records import Records
from counts.panel.transitions import Transitions
from counts.process.shocks import Heterogeneity, Shocks
from twopart.base.data.complete_cases import Intake
from twopart.base.data.frames import as_frame, has_column, with_columns
from twopart.base.data.sample import Groups
from twopart.base.design.design import new_rows, variables_of
from twopart.base.design.equation import Equation
from twopart.base.effects.prediction import Placement
from twopart.base.effects.surface import Surface
from twopart.base.exceptions import DataError, SeparationError, SpecificationError
from twopart.base.numerics.derivatives import RowMatrix
from twopart.base.numerics.optimize import Optimum, newton_step
from twopart.base.problem import Problem
from twopart.base.types import Array, CovOptions, CovType, Data, Label, NewData, Params
from twopart.base.vcov.options import CovSpec
from twopart.base.vcov.sandwich import ScoreEquations

Quadrature = Literal["adaptive", "laguerre"]


@dataclass(frozen=True, eq=False, kw_only=True)
class EntryExitProblem(Problem):
    """The equations are "entry" and "exit", and the scalars are the shock parameters.

    `steps` holds the `transitions` and `records` their recorded flows, until the rows are removed.
    `fixed` gives the coefficients that are not estimated. `spread` holds the variances that a fit
    gave to the totals.
    """

    layout: Layout
    steps: Transitions | None
    heterogeneity: Heterogeneity
    quadrature: Quadrature
    n_threads: int | None = None
    weights_column: Label = None
    records: Records = field(default_factory=Records)
    fixed: Mapping[str, float] = field(default_factory=dict)
    spread: Array | None = None

    @property
    def transitions(self) -> Transitions:
        _ = self.sample  # which says so if the rows are gone
        assert self.steps is not None
        return self.steps

    @property
    def n_free(self) -> int:
        return super().n_free - len(self.fixed)

    def without_rows(self) -> EntryExitProblem:
        return replace(super().without_rows(), steps=None, records=Records(), spread=None)

    # Likelihood

    def _objective(self, steps: Transitions, rates: list[Equation], weights: Array) -> Objective:
        entry, exit = rates
        options = self.heterogeneity, self.quadrature == "laguerre", self.n_threads
        return Objective(
            steps.counts, steps.previous, steps.elapsed, entry, exit, weights, *options
        )

    @cached_property
    def objective(self) -> Objective:
        return replace(
            self._objective(self.transitions, list(self.equations.values()), self.weights),
            recorded=self.records.entrants,
            totals=self.records.totals,
            spread=self.spread,
            fixed={self.names.index(name): value for name, value in self.fixed.items()},
        )

    def shocks(self, params: Array) -> Shocks:
        return Shocks.of(self.heterogeneity, params[self.slices["exit"].stop :])

    def admissible(self, params: Params, role: str = "params") -> Array:
        """`vector`, which must lie in the parameter space."""
        vector = self.vector(params, role)
        if not self.shocks(vector).valid:
            raise SpecificationError(
                f"In {role}, variances must be zero or more, and tau above -1 / sigma2_v."
            )
        return vector

    @cached_property
    def _latest(self) -> dict[bytes, Evaluation]:
        return {}

    def evaluate(self, params: Array) -> Evaluation:
        """The transitions' log-probabilities and derivatives, cached for the latest `params`."""
        evaluation = self._latest.get(params.tobytes()) or self.objective.evaluate(params)
        self._latest.clear()
        self._latest[params.tobytes()] = evaluation
        return evaluation

    def derivatives(self, params: Params) -> tuple[RowMatrix, Array]:
        return self.objective.derivatives(self.evaluate(self.admissible(params)))

    def loglikeobs(self, params: Array) -> Array:
        if not self.shocks(params).valid:
            return np.full(len(self.sample), -np.inf)
        return self.weights * self.evaluate(params).log_p

    def loglike(self, params: Array) -> float:
        """The sum of `loglikeobs`, and the term of any totals."""
        if self.records.totals is None or not self.shocks(params).valid:
            return float(self.loglikeobs(params).sum())
        return self.objective.value(self.evaluate(params))

    # Fitting

    def examined(self, params: Array, iterations: int) -> tuple[Optimum, boundary.Boundary]:
        """Whether `params` is a maximum, and which parameters are on a boundary."""
        edge = boundary.examine(self.objective, params, self.evaluate(params))
        value = self.loglike(params)
        return Optimum(params, value, edge.at_maximum, iterations, edge.held), edge

    def solve(self, start: Array) -> Optimum:
        given = dict(zip(self.names, start, strict=True))
        if any(given.get(name) != value for name, value in self.fixed.items()):
            raise DataError("This resample lacks a level that a fixed coefficient depends on.")
        search = Search(self.objective)
        optimum, edge = self.examined(search.run(self.heterogeneity, start), search.iterations)
        extreme = boundary.extreme_rates(self.objective, start).values()
        if edge.flat.size and not any(rows.any() for rows in extreme):
            raise SeparationError("A rate is on its boundary in this resample.")
        return optimum

    def default_groups(self) -> Groups | None:
        entities = self.transitions.entities(str(self.layout.entity))
        return entities if len(entities) > 1 else None

    def cov_spec(self, cov_type: CovType | None, cov_kwds: CovOptions | None) -> CovSpec:
        # Standard errors of derived quantities use the jackknife only if it is asked for.
        spec = super().cov_spec(cov_type, cov_kwds)
        plain = spec.cov_type not in ("bootstrap", "jackknife", "opg") and spec.bread == "hessian"
        if self.records.totals is not None and (spec.jackknife or not plain):
            raise SpecificationError(
                "A fit with total_exits= or total_entries= has no bootstrap, jackknife or 'opg' "
                "errors, since a total does not belong to any entity. Use cov_type='cluster'."
            )
        return replace(spec, jackknife=bool(spec.jackknife))

    def score_equations(
        self, extended: Array, at_bound: Array, jackknifed: Sequence[Groups] = ()
    ) -> ScoreEquations:
        equations, _ = boundary.equations(self.objective, self.evaluate(extended), at_bound)
        _, concave = newton_step(np.zeros(len(equations.hessian)), equations.hessian)
        # Away from a maximum, as the results will say, the outer product of scores is used.
        return (
            equations
            if concave
            else replace(equations, hessian=-equations.scores.gram(), hessian_by=None)
        )

    def figures(self, params: Array) -> dict[str, float]:
        first = np.unique(self.transitions.entities().codes, return_index=True)[1]
        return {
            "llf": self.loglike(params),
            "n_entities": self.sample.count(np.isin(np.arange(len(self.sample)), first)),
            "n_recorded": int(self.records.covered(len(self.sample)).sum()),
            "n_totals": len(self.records.totals or ()),
            "turnover_share": turnover.turnover_share(self.objective, params),
        }

    def identification_notes(self, params: Array) -> list[str]:
        """Reasons not to trust the split into entry and exit."""
        covered = self.records.covered(len(self.sample))
        misfit = turnover.misfit(self.objective, self.evaluate(params))
        unmatched = turnover.unmatched_records(self.objective, params)
        return [
            *turnover.identification_notes(self.objective, params, covered),
            *unmatched,
            *misfit,
        ]

    def remarks(self, optimum: Optimum, spec: CovSpec | None) -> list[str]:
        plain = self.heterogeneity == "none" and optimum.converged and not self.records.totals
        params = optimum.params
        return [
            *self.identification_notes(params),
            *(overdispersion_notes(self.objective, params) if plain else []),
            *fixed_notes(self.fixed),
            *self.records.notes,
            *turnover.totals_notes(self.objective, params, self.evaluate(params)),
            *lags.handmade_notes(self.layout),
            *self.layout.notes(),
            *self.transitions.notes(),
        ]

    # Predictions

    def on_panel(self, data: Data, *, counted: bool) -> tuple[Objective, Transitions, pd.DataFrame]:
        """The complete rows of another panel that follow a count and, if `counted`, have one."""
        source = as_frame(data)
        panel = self.layout.read(source)
        if self.layout.lag is not None:
            data = with_columns(source, {self.layout.lag: panel.previous})
        frame, complete, _ = new_rows(data, list(self.designs.values()))
        usable = complete & (panel.origin >= 0) & ~(np.isnan(panel.counts) & counted)
        if not usable.any():
            raise DataError("The data hold no complete transition. Include the count before each.")
        steps = Transitions.of(panel, np.flatnonzero(usable))
        frame = frame[usable[complete]]
        rates = [Equation(d, d.matrix(frame)) for d in self.designs.values()]
        weights: Array = np.ones(len(steps.rows))
        if counted and has_column(source, self.weights_column):
            sample = Intake(source[usable], missing="raise").finish(self.weights_column)
            weights = np.bincount(sample.positions, sample.weights, len(weights))
        return self._objective(steps, rates, weights), steps, frame

    def surface(self, which: str) -> Surface:
        indexes = {name: self.index(name) for name in (*RATES, *self.scalars)}
        steps = self.steps
        extras = {} if steps is None else {"previous": steps.previous, "elapsed": steps.elapsed}
        return surfaces.surface(which, indexes, self.frame, extras, self.layout.lag, self.fixed)

    def surface_on(self, exog: NewData | None, which: str) -> tuple[Surface, Placement]:
        if exog is not None and self.layout.lag in variables_of(self.surface(which).designs):
            exog = lags.supplied(exog, self.layout)
        if exog is None or which not in surfaces.SPAN_THE_GAP:
            return super().surface_on(exog, which)
        surface = replace(self.surface(which), extras={})
        frame, complete, index = new_rows(exog, surface.designs)
        needed = self.layout.columns
        bare = isinstance(exog, np.ndarray | list | tuple)
        source = frame if bare else as_frame(exog)
        if all(has_column(source, name) for name in needed):
            panel = self.layout.read(source)
            if which in surfaces.NEED_PREVIOUS:
                frame = frame[panel.origin[complete] >= 0]
                complete = complete & (panel.origin >= 0)
            previous, elapsed = panel.steps(np.flatnonzero(complete))
            surface = replace(surface, extras={"previous": previous, "elapsed": elapsed})
        elif which in surfaces.NEED_PREVIOUS:
            raise SpecificationError(
                f"which={which!r} depends on the count before, so the new data must be a panel "
                f"with the columns {needed}. For future periods use forecast(); for covariates "
                "alone use which='steady_state', 'entry_rate', 'exit_rate' or 'survival'."
            )
        return surface.on(frame), Placement(index, complete, bare)
