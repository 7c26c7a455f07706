"""All the specification checks in one table, each with what its result suggests."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np
import pandas as pd

from twopart.base.exceptions import DataError, listing
from twopart.base.inference.hypotheses import critical_value
from twopart.base.report.tables import Printed, report
from twopart.base.types import Seed
from twopart.diagnostics.crossvalidation import compare_families
from twopart.diagnostics.specification import (
    POWERS,
    Calibrated,
    Part,
    hosmer_lemeshow,
    link_test,
    park_test,
)
from twopart.estimation.fit import TwoPartFit, misfit_notes
from twopart.estimation.two_part import TWO
from twopart.families.glm import GLM
from twopart.families.names import quasi_families

Row = tuple[float, float, str]
TITLE = "Specification checks"


class Diagnostics(pd.DataFrame):
    """A DataFrame with the columns statistic, pvalue and suggests, which prints in full."""

    def summary(self, *, tablefmt: str = "simple") -> Printed:
        """The table in any format of tabulate."""
        return report(pd.DataFrame(self), TITLE, [], tablefmt)

    def __repr__(self) -> str:
        """Each suggestion stands under its row, so that the table fits a terminal."""
        if "suggests" not in self or self.shape[1] < 2:
            return str(self.summary())
        lines = report(self.drop(columns="suggests"), TITLE, [], "simple").splitlines()
        rows = zip(lines[3:], self["suggests"], strict=False)
        return "\n".join([*lines[:3], *(f"{row}\n    {advice}" for row, advice in rows)])

    def _repr_html_(self) -> str | None:
        return self.summary().html


def diagnostics(fit: TwoPartFit, alpha: float, folds: int, seed: Seed) -> Diagnostics:
    family = fit.problem.family
    threshold = critical_value(alpha, fit.df if fit.spec and fit.spec.uses_t else None)

    def park() -> Row:
        test = park_test(fit)
        fitted_family = list(POWERS)[int(cast(GLM, fit.problem.families[TWO]).power)]
        nearest = min(POWERS, key=lambda name: abs(POWERS[name] - test.estimate))
        allowed = [name for name in POWERS if not test.pvalues[name] < alpha]
        if misfit_notes(fit):
            advice = "uninformative, since the fitted means are unsound; see the summary's note"
        elif fitted_family in allowed and len(allowed) > 1:
            advice = f"uninformative, since it cannot tell {listing(allowed)} apart"
        elif fitted_family in allowed:
            advice = f"{family!r} fits the variance"
        elif nearest == fitted_family:
            advice = f"{family!r} is nearest; keep robust errors"
        else:
            advice = f"family={nearest!r} would be more precise"
        return (
            test.tvalues[fitted_family],
            test.pvalues[fitted_family],
            f"Variance power {test.estimate:.2f}: {advice}.",
        )

    def link(part: Part) -> Row:
        test = link_test(fit, part)
        other = "link" if part == "extensive" else "family"
        advice = f"The index is curved: add powers or interactions, or try another {other}."
        return (
            test.tvalues.iloc[0],
            test.pvalue,
            advice if test.pvalue < alpha else "No sign of curvature.",
        )

    def calibrated(which: Calibrated) -> Row:
        test = hosmer_lemeshow(fit, which, 10)
        advice = "Add terms" + (
            " or try another link"
            if which == "prob"
            else " or try retransform='heteroskedastic'"
            if fit.problem.retransform in ("duan", "normal")
            else " or try another family"
        )
        verdict = (
            f"Some deciles are missed. {advice}."
            if test.pvalue < alpha
            else "No sign of misfit by decile."
        )
        return test.statistic, test.pvalue, verdict

    def validated() -> Row:
        scores = compare_families(
            fit, list(dict.fromkeys([*quasi_families(), family])), folds, None, seed
        )
        fitted = scores.loc[family]
        best = scores.index[0]
        left = (
            f" Rows of unseen levels left out: {fitted.unscored:,.0f}."
            if "unscored" in fitted
            else ""
        )
        if best == family:
            return fitted.rmse, np.nan, f"{family!r} predicts best.{left}"
        clear = (
            "clearly"
            if not fitted.excess_mse <= threshold * fitted.excess_se
            else "but not clearly"
        )
        return (
            fitted.rmse,
            np.nan,
            f"{best!r} predicts better (RMSE {scores.rmse.iloc[0]:.4g}), {clear}.{left}",
        )

    checks: dict[str, Callable[[], Row]] = {
        "Modified Park": park,
        "Pregibon link, part one": lambda: link("extensive"),
        "Pregibon link, part two": lambda: link("intensive"),
        "Hosmer-Lemeshow, part one": lambda: calibrated("prob"),
        "Modified Hosmer-Lemeshow, mean": lambda: calibrated("mean"),
        "Cross-validated RMSE": validated,
    }
    if not isinstance(fit.problem.families[TWO], GLM):  # these two judge a quasi-likelihood
        del checks["Modified Park"], checks["Pregibon link, part two"]
    rows = []
    for check in checks.values():
        try:
            rows.append(check())
        except DataError as error:
            rows.append((np.nan, np.nan, f"Not available. {error}"))
    return Diagnostics(rows, index=list(checks), columns=["statistic", "pvalue", "suggests"])
