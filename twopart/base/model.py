"""`Model`: the public, statsmodels-style base class. It delegates the work to its `Problem`."""

from __future__ import annotations

import sys
from functools import cached_property
from typing import ClassVar, Generic, NoReturn, TypeVar, cast

import pandas as pd
from statsmodels.base.data import ModelData, PandasData
from statsmodels.base.model import LikelihoodModel

from twopart.base import legacy
from twopart.base.exceptions import SpecificationError
from twopart.base.problem import P, Problem
from twopart.base.types import Array, Cached, NewData, Params

M = TypeVar("M", bound="Model")
_PAIRING = ("statsmodels.graphics", "statsmodels.stats", "statsmodels.sandbox")


class _Data(ModelData):
    """statsmodels' names and labels, with the design matrix built only when it is asked for."""

    def __init__(self, problem: Problem, equation: str) -> None:
        self._problem = problem
        self._equation = problem.equations[equation]
        self._cache: dict[str, object] = {}
        self.const_idx = None
        self.k_constant = 0
        self.xnames = list(problem.names)
        self.ynames = problem.outcome

    @property
    def endog(self) -> Array | None:
        return self._problem.endog if self._problem.has_rows else None

    @cached_property
    def exog(self) -> Array | None:
        return self._equation.matrix.dense() if self._problem.has_rows else None

    @property
    def orig_endog(self) -> pd.Series | Array | None:
        if self.endog is None:
            return None
        return self._problem.placement().labelled(self.endog, self.ynames)

    @property
    def orig_exog(self) -> pd.DataFrame | Array | None:
        if self.exog is None or not self._problem.labelled:
            return self.exog
        return pd.DataFrame(self.exog, self.row_labels, self._equation.design.names, copy=False)

    @property
    def row_labels(self) -> pd.Index | None:
        return self._problem.sample.index if self._problem.labelled else None


class _LabelledData(_Data, PandasData):
    pass


class Model(Cached, LikelihoodModel, Generic[P]):
    """The base of every model. List it before any other statsmodels class.

    A family builds its problem in `__init__` and `from_formula`, and defines `score_obs`,
    `hessian` and `fit`. `_exog_equation` names the equation that statsmodels calls exog.
    """

    _exog_equation: ClassVar[str]

    def _attach(self, problem: P) -> None:
        self._problem = problem
        self._data_attr: list[str] = []
        self._init_keys: list[str] = []
        designs = problem.designs.values()
        self.k_constant = sum(len(design.constants) for design in designs)
        self.nobs = problem.census.nobs
        self.nparams = len(problem.names)
        self.df_model = sum(len(design.names) for design in designs) - self.k_constant
        self.df_resid = self.nobs - self.nparams - problem.absorbed_count
        if problem.formula is not None:
            self.formula = problem.formula

    def __setstate__(self, state: dict[str, object]) -> None:
        if "_problem" in state:
            self.__dict__ = state
        else:
            self._attach(cast(P, legacy.unpickled_problem(type(self), state)))

    def initialize(self) -> None:
        """Nothing is left to do when statsmodels calls this."""

    @cached_property
    def data(self) -> ModelData:
        """statsmodels' record of the names and row labels."""
        kind = _LabelledData if self._problem.labelled else _Data
        return kind(self._problem, self._exog_equation)

    @property
    def endog(self) -> Array | None:
        """The outcome in each row of the sample."""
        return self.data.endog

    @property
    def exog(self) -> Array | None:
        """The design matrix of the main equation, with every dummy spelled out.

        `exog_names` names the parameters of all equations. statsmodels' plots and diagnostics pair
        the two by position, so they are refused.
        """
        frame = sys._getframe(1)
        while frame.f_back and frame.f_code.co_name == "exog":  # a family's own property
            frame = frame.f_back
        caller = frame.f_globals.get("__name__", "")
        if caller.startswith(_PAIRING):
            raise SpecificationError(
                f"{caller} is for linear models of one equation, and would mislead here. "
                "Draw results.margins(at={'x': [...]}).plot() or results.plot_coefficients(). "
                f"model.data.orig_exog has the {self._exog_equation} equation's columns by name."
            )
        return self.data.exog

    @property
    def weights(self) -> Array:
        """The sampling weights, scaled to mean 1."""
        return self._problem.weights

    @property
    def omitted(self) -> list[str]:
        """The columns that ``collinear="drop"`` left out, as ``equation.column``."""
        return self._problem.omitted

    def loglikeobs(self, params: Params) -> Array:
        """Each row's weighted log-likelihood."""
        return self._problem.loglikeobs(self._problem.vector(params))

    def loglike(self, params: Params) -> float:
        """The weighted log-likelihood."""
        return float(self.loglikeobs(params).sum())

    def nloglike(self, params: Params) -> float:
        """Minus `loglike`."""
        return -self.loglike(params)

    def expandparams(self, params: Params) -> NoReturn:
        """Not available, and nor is `reduceparams`: statsmodels' fixed_params are not used."""
        raise SpecificationError(
            "These models take no fixed_params. To hold a coefficient at a value, write its term "
            "as an offset(), such as offset(0.5 * x)."
        )

    reduceparams = expandparams

    def hessian_factor(self, params: Params, *args: object, **kwargs: object) -> NoReturn:
        """Not available: with several indexes the Hessian is not one weight for each row."""
        raise SpecificationError("These models have no hessian_factor. Use hessian(params).")

    def score(self, params: Params) -> Array:
        """The gradient of `loglike`."""
        return self.score_obs(params).sum(axis=0)

    def information(self, params: Params) -> Array:
        """The observed information, -`hessian`."""
        return -self.hessian(params)

    def predict(
        self, params: Params, exog: NewData | None = None, which: str = "mean"
    ) -> pd.Series | Array:
        """Predictions at the given parameters. See the results' `predict`."""
        problem = self._problem
        return problem.predict(problem.extend(problem.vector(params)), exog, which)


def model_of(kind: type[M], problem: Problem) -> M:
    """The model of class `kind` for a problem that is already built."""
    model = kind.__new__(kind)
    model._attach(problem)
    return model


def problem_of(model: Model[P]) -> P:
    """The problem that a model holds."""
    return model._problem
