"""The coefficient table of a count model: its boundaries, warnings and summary."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from counts import _diagnostics as diagnostics
from counts._boundary import Boundary, explain
from counts._heterogeneity import KINDS, Shocks
from counts._nested import mixture_pvalue, overdispersion_ratio
from twopart.base.clusters import CovSpec
from twopart.base.estimates import Estimates
from twopart.base.exceptions import BoundaryWarning, InferenceWarning, warn
from twopart.base.influence import Statistic
from twopart.base.linalg import Array
from twopart.base.optimize import Optimum
from twopart.base.results import Results

_TITLES = {"entry": "Log entry rate", "exit": "Log exit rate", "": "Heterogeneity"}


class Fitted(Results):
    """The part of `EntryExitResults` that shapes the table and allows for boundaries."""

    def __init__(
        self,
        model: Any,
        optimum: Optimum,
        spec: CovSpec | None,
        edge: Boundary,
        use_t: bool = False,
    ) -> None:
        self._edge = edge
        super().__init__(model, optimum, spec, use_t=use_t)
        self._llf = optimum.value
        steps = model._transitions
        self._boundary_notes = explain(
            edge, model._objective, optimum.params, model.exog_names, model._sample.index
        )
        self._n_entities = len(np.unique(steps.panel.entities[steps.rows]))
        self._gaps = int((steps.elapsed > 1).sum()), int(steps.elapsed.max())
        self._hint: str | None = None

    @property
    def _shocks(self) -> Shocks:
        values = self.params[self.model._slices["exit"].stop :].tolist()
        return Shocks(**dict(zip(KINDS[self.model.heterogeneity], values, strict=True)))

    def _warn(self) -> None:
        for note in self._boundary_notes:
            warn(note, BoundaryWarning)
        if (error := self.model._evaluate(self.params).error) > 1e-6:
            warn(
                f"The integral over the exit shock has a relative error of up to {error:.1g} at "
                "these estimates. Compare them with those of a simpler kind of heterogeneity.",
                InferenceWarning,
            )

    def _samples_entities(self) -> bool:
        """Whether the covariance has clusters that hold whole entities."""
        entities = self.model._default_groups()
        clusters = [] if self._spec is None or entities is None else self._spec.clusters
        return any(entities.parents(cluster.codes) is not None for cluster in clusters)

    # The base class gives a held parameter no variance, which would make it look exact.

    def _added(self) -> tuple[Array, Array]:
        """The directions in which held parameters are uncertain, and the variance along each."""
        directions = self._edge.directions.copy()
        if self._draws is not None:  # the bootstrap has already let the others move with them
            directions[~self._edge.held, self._edge.flat.shape[1] :] = 0.0
        return directions, self._edge.variances

    def _added_to_predictions(self) -> tuple[Array, Array]:
        """`_added`, less the directions of a shock parameter alone, which is taken as given."""
        directions, variances = self._added()
        moving = directions[: self.model._slices["exit"].stop].any(axis=0)
        return directions[:, moving], variances[moving]

    def _set_covariance(self, spec: CovSpec | None, use_t: bool) -> None:
        super()._set_covariance(spec, use_t)
        directions, variances = self._added()
        cov = self.cov_params_default + directions * variances @ directions.T
        self.cov_params_default = self.normalized_cov_params = cov

    @property
    def bse(self) -> Array:
        """Standard errors. A variance of zero shows the one that it would have if it were free,
        and what the data cannot determine shows a huge one."""
        return np.sqrt(np.diag(self.cov_params_default))

    def _estimate(self, statistic: Statistic, covariates: str = "sampled") -> Estimates:
        out = super()._estimate(statistic, covariates)
        directions, variances = self._added_to_predictions()
        for direction, variance in zip(directions.T, variances, strict=True) if self._spec else ():
            step = min(0.01, 1e-3 * np.sqrt(variance))
            up, down = (statistic.value(self.params + move * direction) for move in (step, -step))
            slope = (up - down) / (2 * step)
            out._cov = out._cov + variance * np.outer(slope, slope)
        if self._boundary_notes:
            out.notes.append("The fit is on a boundary; see its summary.")
        return out

    def _prediction_cov(self) -> tuple[Array, Array, str]:
        basis, cov, note = super()._prediction_cov()
        if self._kept is not None:
            return basis, cov, note
        directions, variances = self._added_to_predictions()
        return np.hstack([basis, directions]), block_diag(cov, np.diag(variances)), note

    # Summary

    def _facts(self) -> list[tuple[str, Any]]:
        name, (_, nobs), *rest = super()._facts()
        own = [("Heterogeneity", self.model.heterogeneity), ("No. Entities", self._n_entities)]
        return [name, *own, ("No. Transitions", nobs), *rest]

    def _block_title(self, equation: str) -> str:
        return _TITLES[equation]

    def _overdispersion_hint(self) -> str:
        if self._hint is None:
            self._hint = ""
            if self.model.heterogeneity == "none" and self.converged:
                objective = self.model._objective
                ratio = overdispersion_ratio(objective, self.params)
                if mixture_pvalue(ratio, {0: 0.5, 1: 0.5}) < 0.01:
                    squares = diagnostics.pearson_residuals(objective, self.params) ** 2
                    self._hint = (
                        "The counts are overdispersed: entry shocks would raise twice the "
                        f"log-likelihood by {ratio:,.1f}, and the Pearson dispersion is "
                        f"{objective.weights @ squares / self.df_resid:,.2f}. This fit reads the "
                        "excess variance as turnover, which tends to overstate both rates. Try "
                        "heterogeneity='entry' or 'independent', and see heterogeneity_tests()."
                    )
        return self._hint

    def _before_removal(self) -> None:
        super()._before_removal()
        self._overdispersion_hint()

    def _summary_notes(self) -> list[str]:
        model, (gaps, longest) = self.model, self._gaps
        notes = [*super()._summary_notes(), *self._boundary_notes, self._overdispersion_hint()]
        if model._layout.clock.unit != "period":
            notes.append(f"Rates are per {model._layout.clock.unit}.")
        elif model._layout.time is None and model._layout.clock.frequency is None:
            notes.append("The rows are taken as consecutive periods.")
        if gaps:
            spans = "1 transition spans a gap" if gaps == 1 else f"{gaps:,} transitions span gaps"
            notes.append(
                f"{spans}, of up to {longest:,} periods. Both rates are multiplied by the number "
                "of periods."
            )
        if model.heterogeneity != "none":
            notes.append(
                "The z test of a variance ignores its boundary at zero; use heterogeneity_test()."
            )
        if model.heterogeneity == "correlated" and 0 < self.tvalues[-2] < 2:
            notes.append(
                "sigma2_v is within two standard errors of zero, so tau is weakly identified."
            )
        if model.quadrature == "laguerre" and "sigma2_v" in KINDS[model.heterogeneity]:
            notes.append("The 20-point Laguerre rule can be far off; compare with the default.")
        return [note for note in notes if note]
