"""What the results of a model of demand say of its absorbed effects and its instruments."""

from __future__ import annotations

import numpy as np
import pandas as pd

from twopart.base.effect_tables import effect_tables
from twopart.base.estimation.control_function import FIRST, RESIDUAL
from twopart.base.exceptions import SpecificationError, collected_warnings
from twopart.base.fit import Fit
from twopart.base.inference.hypotheses import JointTest
from twopart.base.likelihoods import UndefinedError
from twopart.base.report.ecosystem import ColumnFacts
from twopart.base.report.summary import Fact
from twopart.base.results import Results
from twopart.base.types import Array
from twopart.demand.analysis import D_co
from twopart.demand.endogeneity import coefficient_ratio, saturated


class CausalResults(Results[Fit[D_co]]):
    """The methods that need absorbed effects or instruments refuse a model without them."""

    def fixed_effects(self, components: bool = False) -> dict[str, pd.DataFrame]:
        """The absorbed effects: for each factor, a frame of its levels by the equations.

        A level where nobody or everybody buys has an infinite effect in part one, and one without
        a purchase has NaN in part two. The first factor carries the constant, and each later one is
        measured from its first level.

        Only levels that the rows link to each other can be compared. If there are several such
        connected components, this warns; with two factors each component has its own first level.

        Parameters
        ----------
        components : bool
            Add a column ``equation.component`` that numbers the components, and do not warn.
        """
        if not self._fit.problem.effect_slices:
            raise SpecificationError(
                "The model absorbs no effects. Name the factors after a bar, as in 'y ~ x | state'."
            )
        return effect_tables(self._fit.problem, self._fit.extended, components)

    @property
    def _instrumented(self) -> Fit[D_co]:
        if self._fit.problem.first is None:
            raise SpecificationError("The model has no instruments. Give it instruments='tax'.")
        return self._fit

    @property
    def first_stage_f(self) -> float:
        """The instruments' effective F (Montiel Olea and Pflueger 2013), or NaN without any.

        It uses the fit's clusters, with the plain sandwich. Under 23 the instruments are weak. It
        is NaN too if most of an instrument's variation lies in one or two clusters.
        """
        return self._fit.first_stage_f

    def exogeneity_test(self) -> JointTest:
        """The joint test that the first stage's residual matters in no equation."""
        problem = self._instrumented.problem
        return self.wald_test(
            _picking(
                problem.names, [problem.parameter_name(name, RESIDUAL) for name in problem.families]
            )
        )

    def overidentification_test(self) -> JointTest:
        """Test that several instruments agree.

        All but the strongest join the controls, and their coefficients are tested jointly.
        """
        wider, others = saturated(self._instrumented)
        if not others:
            raise SpecificationError("With one instrument there is nothing to overidentify.")
        problem = wider.problem
        added = [problem.parameter_name(e, name) for e in problem.structural for name in others]
        return self._sibling(wider, self.use_t).wald_test(_picking(problem.names, added))

    def robust_set(self, name: str, alpha: float = 0.05) -> list[tuple[float, float]]:
        """The set that is robust to weak instruments for a coefficient of the endogenous column.

        Elasticities have their own: see `Estimates.robust_set`.
        """
        return coefficient_ratio(self._instrumented, name).accepted(alpha)

    @property
    def column_facts(self) -> ColumnFacts:
        """What a table package shows under the estimates."""
        equations = self._fit.problem.equations.values()
        names = [name for e in equations if e.effects is not None for name in e.effects.names]
        return ColumnFacts(tuple(dict.fromkeys(names)), self.first_stage_f)

    @property
    def _comparable_llf(self) -> float:
        """The stages of a control function have no joint likelihood, and so no AIC or BIC."""
        return np.nan if self._fit.problem.first is not None else super()._comparable_llf

    def _facts(self) -> list[Fact]:
        hidden = ("AIC", "BIC") if self._fit.problem.first is not None else ()
        return [fact for fact in super()._facts() if fact[0] not in hidden]

    def _require_maximum(self, what: str) -> None:
        if self._fit.problem.first is not None:
            raise UndefinedError(
                f"{what} is not defined with instruments, since the likelihood takes the first "
                "stage as known. Use wald_test()."
            )
        super()._require_maximum(what)

    def _block_title(self, equation: str) -> str:
        if equation == FIRST:
            return f"{FIRST} stage ({self._instrumented.problem.control.first.observed.names[0]})"
        return super()._block_title(equation)

    def _instrument_notes(self) -> list[str]:
        fit = self._fit
        if fit.problem.first is None or fit.spec is None:
            return []
        problem = fit.problem
        first = problem.control.first
        names = [problem.designs[FIRST].names[j] for j in first.columns]
        strength = f" The first stage's effective F is {fit.first_stage_f:.4g}."
        strength = "" if fit.has_confined_instrument else strength
        notes = [
            f"{first.column} is instrumented by {', '.join(names)}, through a control "
            f"function.{strength}",
            *fit.weak_instrument_notes(),
        ]
        tests = {"exogeneity": self.exogeneity_test}
        if len(names) > 1 and problem.has_rows:
            tests["the overidentifying restrictions"] = self.overidentification_test
        for subject, test in tests.items():
            try:
                with collected_warnings():
                    notes.append(f"Test of {subject}: {test().outcome}.")
            except ValueError as error:
                notes.append(f"There is no test of {subject}. {error}")
        return notes

    def _summary_notes(self) -> list[str]:
        return [*super()._summary_notes(), *self._instrument_notes()]


def _picking(names: list[str], wanted: list[str]) -> Array:
    return np.eye(len(names))[[names.index(name) for name in wanted]]
