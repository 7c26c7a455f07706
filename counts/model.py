"""`EntryExit`: entry and exit rates from a panel of counts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from counts import _boundary as boundary
from counts import _surfaces as surfaces
from counts._heterogeneity import KINDS
from counts._likelihood import Evaluation
from counts._objective import Objective
from counts._panel import Layout
from counts._sample import Transitions, choose_transitions
from counts._search import Search
from counts.results import EntryExitResults
from twopart.base.clusters import CovSpec
from twopart.base.compiled import thread_count
from twopart.base.covariance import Equations
from twopart.base.design import Design, new_rows, variables_of
from twopart.base.exceptions import (
    DataError,
    SeparationError,
    SpecificationError,
    check_choice,
    check_count,
)
from twopart.base.formula import Expression, capture_environment, parse_formula
from twopart.base.frames import as_frame, categories_of, has_column
from twopart.base.identification import check_rank
from twopart.base.inputs import gather
from twopart.base.linalg import Array
from twopart.base.model import Model
from twopart.base.namespace import Namespace
from twopart.base.optimize import Optimum, newton_step
from twopart.base.replication import progress_bar
from twopart.base.sample import Groups, Intake, Sample
from twopart.base.surface import Index, Surface


class EntryExit(Model, GenericLikelihoodModel):
    """Entry and exit rates, inferred from counts that are seen once a period (Prieger 2004).

    Firms arrive at the rate exp(x'alpha) u and each leaves at the rate exp(z'beta) v, where u and
    v are gamma shocks with mean one, drawn afresh for each entity and period. An observation is a
    transition from one count to the next, with the covariates of the row that it arrives at.

    Parameters
    ----------
    endog : array_like
        The counts, one row per entity and time, in any order.
    exog : array_like
        The regressors of the entry rate. No constant is added.
    exog_exit : array_like, optional
        The regressors of the exit rate; by default `exog`.
    entity : array_like, optional
        Whose count each row is. Leave it out for a single series.
    time : array_like, optional
        Integers, pandas periods or dates. A single series may leave it out, and then follows an
        index of dates or periods, or else the order of its rows.
    heterogeneity : {"none", "entry", "exit", "independent", "correlated"}
        Which shocks vary: neither, u (sigma2_u), v (sigma2_v), both, or both with dependence (tau).
    quadrature : {"adaptive", "laguerre"}
        How v is integrated out. "laguerre" is the 20-point rule of Prieger's appendix, which is
        there for replication: it can be far off.
    weights : array_like, optional
        Sampling weights. A transition takes the weight of the row that it arrives at.
    missing : {"drop", "raise"}
        A row without a count leaves a gap. A row without a covariate is no observation, but its
        count still starts the next transition. Both are dropped by default; the summary counts
        them and ``results.dropped`` lists them.
    n_threads : int, optional
        By default every core. The results do not depend on it.
    """

    _row_attributes: ClassVar[tuple[str, ...]] = (*Model._row_attributes, "_transitions")
    _weights_column: Any = None

    def __init__(
        self,
        endog: Any,
        exog: Any,
        exog_exit: Any = None,
        *,
        entity: Any = None,
        time: Any = None,
        heterogeneity: str = "none",
        quadrature: str = "adaptive",
        weights: Any = None,
        missing: str = "drop",
        n_threads: int | None = None,
    ) -> None:
        self._set_options(heterogeneity, quadrature, n_threads)
        inputs = gather(
            {"endog": endog, "entity": entity, "time": time, "weights": weights},
            {"exog": exog, "exog_exit": exog_exit},
        )
        names = inputs.vectors
        outcome = Expression("y", {"y": names["endog"]}, Namespace())
        layout = Layout(outcome, str(names["endog"]), names.get("entity"), names.get("time"))
        designs = [inputs.designs["exog"], inputs.designs.get("exog_exit", inputs.designs["exog"])]
        sample, self._layout, transitions = choose_transitions(
            Intake(inputs.frame, missing=missing),
            layout,
            variables_of(designs),
            names.get("weights"),
        )
        entry, exit = ((design, design.matrix(sample.frame)) for design in designs)
        self._build(sample, transitions, entry, exit, inputs.labelled)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        exit: str | None = None,
        entity: Any = None,
        time: Any = None,
        heterogeneity: str = "none",
        quadrature: str = "adaptive",
        subset: Any = None,
        weights: Any = None,
        missing: str = "drop",
        n_threads: int | None = None,
        eval_env: Any = 0,
    ) -> EntryExit:
        """Build the model from a long-format panel, in any row order.

        Parameters
        ----------
        formula : str
            The count and the entry rate, as in ``"stores ~ np.log(pop) + ada"``.
        data : DataFrame
        exit : str, optional
            The right-hand side of the exit rate; by default that of `formula`.
        entity, time : str, optional
            Columns or index levels. Across a gap of k periods both rates are multiplied by k.
        subset : condition string, boolean Series or index labels, optional
            Rows outside it are ignored altogether, even as the start of a transition.
        weights : column name or array_like, optional
        eval_env : int or dict
            Where to look up the formulas' other names; by default in the caller.
        heterogeneity, quadrature, missing, n_threads
            See `EntryExit`.
        """
        env = capture_environment(eval_env)
        self = cls.__new__(cls)
        self._set_options(heterogeneity, quadrature, n_threads)
        intake = Intake(data, subset=subset, missing=missing)
        first = parse_formula(formula, intake.source, env, outcome=True)
        second = first if exit is None else parse_formula(exit, intake.source, env, outcome=False)
        assert first.outcome is not None
        if not first.outcome_variables:
            raise SpecificationError(f"The count in {formula!r} must come from the data's columns.")
        code, columns = first.outcome.code, first.outcome_variables
        name = str(columns[0]) if code.startswith("Q(") and len(columns) == 1 else code
        sample, self._layout, transitions = choose_transitions(
            intake,
            Layout(first.outcome, name, entity, time),
            [*first.variables, *second.variables],
            weights,
        )
        entry = Design.learn(first, sample.frame)
        leaving = entry if second.terms == first.terms else Design.learn(second, sample.frame)
        for factor in (*entry[0].factors.values(), *leaving[0].factors.values()):
            if not factor.rowwise:
                raise SpecificationError(
                    f"The term {factor.name!r} depends on other rows, but formulas do not see each "
                    "entity's first row. Compute lags, differences and the like as a column first."
                )
        self._build(sample, transitions, entry, leaving, True)
        self._weights_column = weights if np.ndim(weights) == 0 else None
        self.formula = formula
        return self

    def _set_options(self, heterogeneity: str, quadrature: str, n_threads: int | None) -> None:
        check_choice("heterogeneity", heterogeneity, KINDS)
        check_choice("quadrature", quadrature, ("adaptive", "laguerre"))
        thread_count(n_threads)
        self.heterogeneity, self.quadrature, self.n_threads = heterogeneity, quadrature, n_threads

    def _build(
        self,
        sample: Sample,
        transitions: Transitions,
        entry: tuple[Design, Array],
        exit: tuple[Design, Array],
        labelled: bool,
    ) -> None:
        check_rank(entry[1], entry[0].names, "in the entry rate")
        if exit is not entry:
            check_rank(exit[1], exit[0].names, "in the exit rate")
        self._transitions: Any = transitions
        endog = pd.Series(transitions.counts, name=self._layout.name)
        equations, scalars = {"entry": entry, "exit": exit}, KINDS[self.heterogeneity]
        self._attach(sample, endog, equations, scalars, exog="entry", labelled=labelled)
        if self.nobs <= self.nparams:
            raise SpecificationError(
                f"There are {self.nobs} transitions for {self.nparams} parameters. Use more "
                "periods or fewer terms."
            )

    @property
    def exog_exit(self) -> Array | None:
        """The design of the exit rate, one row per transition; `exog` is that of the entry rate."""
        return None if self._matrices is None else self._matrices["exit"]

    # Likelihood

    def _objective_of(self, steps: Transitions, x: Array, z: Array, weights: Array) -> Objective:
        options = self.heterogeneity, self.quadrature == "laguerre", self.n_threads
        return Objective(steps.counts, steps.previous, steps.elapsed, x, z, weights, *options)

    @cached_property
    def _objective(self) -> Objective:
        weights, matrices = self.weights, self._matrices
        return self._objective_of(self._transitions, matrices["entry"], matrices["exit"], weights)

    @cached_property
    def _latest(self) -> dict[bytes, Evaluation]:
        """The last pass, which the likelihood and both its derivatives share."""
        return {}

    def _checked(self, params: Any, role: str = "params") -> Array:
        vector = self._vector(params, role)
        if not self._objective.shocks(vector).valid:
            raise SpecificationError(
                f"In {role}, variances must be zero or more, and tau above -1 / sigma2_v."
            )
        return vector

    def _evaluate(self, params: Any) -> Evaluation:
        vector = self._checked(params)
        found = self._latest.get(vector.tobytes())
        if found is None:
            found = self._objective.evaluate(vector)
            self._latest.clear()
            self._latest[vector.tobytes()] = found
        return found

    def loglikeobs(self, params: Any) -> Array:
        """The weighted log-probability of each transition; -inf outside the parameter space."""
        if not self._objective.shocks(self._vector(params)).valid:
            return np.full(self.nobs, -np.inf)
        return self.weights * self._evaluate(params).log_p

    def score_obs(self, params: Any) -> Array:
        """The analytic gradient of `loglikeobs`, transitions by parameters."""
        return self._objective.rows(self._evaluate(params).first).scaled(self.weights).dense()

    def hessian(self, params: Any) -> Array:
        """The analytic Hessian. Where sigma2_v is 0, its row comes from the scores' products."""
        return self._objective.hessian(self._evaluate(params))

    # Fitting

    def fit(
        self,
        start_params: Any = None,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int = 100,
        use_t: bool = False,
        progress: bool | None = None,
        disp: bool = False,
    ) -> EntryExitResults:
        """Maximise the likelihood by Newton's method.

        Parameters
        ----------
        start_params : array_like, Series or dict, optional
            Climb from here only. By default the fit tries several starts.
        cov_type : str, optional
            "cluster" (the default for a panel, by entity), "nonrobust" (the default for a single
            series), "opg", "HC0", "HC1", "robust" or "bootstrap" (by entity).
        cov_kwds : dict, optional
            ``groups`` for a coarser cluster, and ``bread="opg"`` for the BHHH bread of Prieger's
            appendix. Also ``strata``, ``use_correction``, ``jackknife``, ``reps``, ``seed`` and
            ``n_jobs``.
        maxiter : int
            The most Newton steps from any one start.
        use_t : bool
            Use the t distribution in the coefficient table.
        progress : bool, optional
            Show the steps. By default only in a terminal or notebook, after two seconds.
        disp : bool
            Print whether the fit converged.
        """
        check_count("maxiter", maxiter, 0)
        spec = self._cov_spec(cov_type, cov_kwds)
        start = None if start_params is None else self._checked(start_params, "start_params")
        with progress_bar(None, "EntryExit", progress, unit=" steps") as bar:

            def report(kind: str, value: float) -> None:
                bar.set_postfix_str(f"{kind}, log-likelihood {value:,.3f}", refresh=False)
                bar.update()

            optimum, edge = self._maximize(Search(self._objective, maxiter, report), start)
        results = EntryExitResults(self, optimum, spec, edge, use_t=use_t)
        results._warn()
        return results._announced(disp, " A simpler kind of heterogeneity is easier to fit.")

    def _maximize(self, search: Search, start: Array | None) -> tuple[Optimum, boundary.Boundary]:
        params = search.run(self.heterogeneity, start)
        edge = boundary.examine(self._objective, params, self._evaluate(params))
        value = self.loglike(params)
        return Optimum(params, value, edge.at_maximum, search.iterations, edge.held), edge

    def _refit(self, start: Array) -> Any:
        optimum, edge = self._maximize(Search(self._objective, 100), start)
        extreme = boundary.extreme_rates(self._objective, start).values()
        if edge.flat.size and not any(rows.any() for rows in extreme):
            raise SeparationError("A rate is on its boundary in this resample.")
        return EntryExitResults(self, optimum, None, edge)._wrapped()

    def _default_groups(self) -> Groups | None:
        if self._layout.entity is None:
            return None
        rows = self._sample.positions
        panel = self._transitions.panel
        codes, present = categories_of(panel.entities[rows])
        entities = Groups(str(self._layout.entity), codes, [panel.labels[j] for j in present])
        return entities if len(entities) > 1 else None

    def _cov_spec(self, cov_type: str | None, cov_kwds: Mapping[str, Any] | None) -> CovSpec:
        # Derived errors agree with the coefficient table unless the jackknife is asked for.
        spec = super()._cov_spec(cov_type, cov_kwds)
        return replace(spec, jackknife=bool(spec.jackknife))

    def _equations(self, params: Array, at_bound: Array) -> Equations:
        found = boundary.equations(self._objective, self._evaluate(params), at_bound)
        if newton_step(np.zeros(len(found.hessian)), found.hessian)[1]:
            return found
        # Not a maximum, as the results will say. The scores still give a table that can be read.
        return replace(found, hessian=-found.scores.gram(), hessian_by=None)

    # Predictions

    def _read(self, data: Any, *, counted: bool) -> tuple[Objective, Transitions]:
        """The complete rows of another panel that follow a count and, if `counted`, have one."""
        panel = self._layout.read(as_frame(data))[1]
        frame, complete, _ = new_rows(data, list(self._designs.values()))
        usable = complete & (panel.origin >= 0) & ~(np.isnan(panel.counts) & counted)
        if not usable.any():
            raise DataError("The data hold no complete transition. Include the count before each.")
        steps = Transitions.of(panel, np.flatnonzero(usable))
        x, z = (design.matrix(frame[usable[complete]]) for design in self._designs.values())
        weights = self._weights_of(as_frame(data)[usable]) if counted else np.ones(len(x))
        return self._objective_of(steps, x, z, weights), steps

    def _weights_of(self, rows: pd.DataFrame) -> Array:
        """The weights of another panel's transitions, from the column that the fit used."""
        if self._weights_column is None or not has_column(rows, self._weights_column):
            return np.ones(len(rows))
        sample = Intake(rows, missing="raise").finish(self._weights_column)
        return np.bincount(sample.positions, sample.weights, len(rows))

    def _surface(self, which: str) -> Surface:
        matrices = self._matrices or {}
        indexes = {
            name: Index(self._slices[name], design, matrices.get(name))
            for name, design in self._designs.items()
        }
        for j, name in enumerate(KINDS[self.heterogeneity], self._slices["exit"].stop):
            indexes[name] = Index(slice(j, j + 1))
        if self._rows is None:
            return surfaces.surface(which, indexes, pd.DataFrame(), {})
        steps = {"previous": self._transitions.previous, "elapsed": self._transitions.elapsed}
        return surfaces.surface(which, indexes, self._sample.frame, steps)

    def _surface_for(self, exog: Any, which: str) -> tuple[Surface, Array, pd.Index]:
        if exog is None or which not in surfaces.SPAN_THE_GAP:
            return super()._surface_for(exog, which)
        surface = replace(self._surface(which), extras={})
        frame, complete, index = new_rows(exog, surface.designs)
        needed = [*self._layout.outcome.columns.values(), *self._layout.keys]
        source = frame if isinstance(exog, np.ndarray | list | tuple) else as_frame(exog)
        if not all(has_column(source, name) for name in needed):
            if which in surfaces.NEED_PREVIOUS:
                raise SpecificationError(
                    f"which={which!r} depends on the count before, so the new data must be a panel "
                    f"with the columns {needed}. For future periods use forecast(); for covariates "
                    "alone use which='steady_state', 'entry_rate', 'exit_rate' or 'survival'."
                )
            return surface.on(frame), complete, index
        panel = self._layout.read(source)[1]
        if which in surfaces.NEED_PREVIOUS:
            frame, complete = frame[panel.origin[complete] >= 0], complete & (panel.origin >= 0)
        previous, elapsed = np.zeros(len(frame)), np.ones(len(frame))
        linked = panel.origin[complete] >= 0
        previous[linked], elapsed[linked] = panel.steps(np.flatnonzero(complete)[linked])
        steps = {"previous": previous, "elapsed": elapsed}
        return replace(surface.on(frame), extras=steps), complete, index
