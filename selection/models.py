"""The three selection models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from selection import _outcomes, _twostep
from selection._data import Data
from selection._model import SelectionModel
from twopart.base.exceptions import SpecificationError, check_choice


class ProbitSelection(SelectionModel):
    """A yes-or-no outcome that is seen only for selected people, as Stata's ``heckprobit``.

    A person is selected if h'g + eta > 0, and then has the outcome if x'b + e > 0. The errors are
    standard normal with correlation rho. Most users build the model with `from_formula`.

    Parameters
    ----------
    endog : array or Series
        0/1, booleans, labels that say yes and no, or an ordered categorical with two levels, of
        which the higher is the event. Unselected rows are not read.
    exog, exog_selection : array or DataFrame
        The regressors of the outcome and of selection, each with its own constant.
    selection : array or Series, optional
        1 or yes for selected rows, 0 or no for the others. By default, whether `endog` has a value.
    weights : array or Series, optional
        Sampling weights.
    missing : {"drop", "raise"}
        What to do with a row that lacks a regressor which it needs. The summary counts the dropped
        rows, and the results' `dropped` lists them.
    """

    _title = "Probit with Selection"

    def _code(self, data: Data) -> tuple[np.ndarray, list[Any]]:
        return _outcomes.binary(data.outcome, "The outcome", "; or use OrderedProbitSelection")


class OrderedProbitSelection(SelectionModel):
    """An ordered outcome that is seen only for selected people, as Stata's ``heckoprobit``.

    The outcome counts the thresholds 0 < cut.1 < cut.2 < ... that x'b + e passes. The first is
    fixed at 0, so the intercept stays. The arguments are those of `ProbitSelection`, with `endog`
    in whole numbers or an ordered categorical. The lowest category stands for no use.

    Attributes
    ----------
    categories : list
        The outcome's labels, from the lowest up.
    """

    _title = "Ordered Probit with Selection"
    _by_category = True

    def _code(self, data: Data) -> tuple[np.ndarray, list[Any]]:
        return _outcomes.ordered(data.outcome, data.fillers)


class Heckman(SelectionModel):
    """A continuous outcome, x'b + sigma e, that is seen only for selected people.

    The arguments are those of `ProbitSelection`, with a numeric `endog`.
    """

    _title = "Heckman Selection Model"

    def _code(self, data: Data) -> tuple[np.ndarray, list[Any]]:
        return _outcomes.continuous(data.outcome), []

    def fit(
        self,
        start_params: Any = None,
        method: str = "ml",
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int = 100,
        use_t: bool = False,
        disp: bool = False,
    ) -> Any:
        """Fit by maximum likelihood, or by Heckman's (1979) two steps.

        Parameters
        ----------
        method : {"ml", "twostep"}
            The two-step results also have the parameter ``lambda``, which is rho times sigma.
            Their "nonrobust" errors are Heckman's corrected ones.
        start_params, cov_type, cov_kwds, maxiter, use_t, disp
            As in `ProbitSelection.fit`.

        Returns
        -------
        SelectionResults or TwoStepResults
        """
        check_choice("method", method, ("ml", "twostep"))
        if method == "ml":
            return super().fit(
                start_params,
                cov_type=cov_type,
                cov_kwds=cov_kwds,
                maxiter=maxiter,
                use_t=use_t,
                disp=disp,
            )
        if start_params is not None:
            raise SpecificationError("The two-step estimate is unique and takes no start_params.")
        return _twostep.fit(self, cov_type, cov_kwds, maxiter, use_t)._announced(disp)
