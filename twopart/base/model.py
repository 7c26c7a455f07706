"""The face that every model shows to users and to statsmodels. The work is its `Problem`'s."""

from __future__ import annotations

from functools import cached_property
from typing import ClassVar, Generic, TypeVar, cast

import pandas as pd
from statsmodels.base.data import ModelData, PandasData
from statsmodels.base.model import LikelihoodModel

from twopart.base import format1
from twopart.base.problem import Cached, P, Problem
from twopart.base.types import Array, NewData, Params

M = TypeVar("M", bound="Model")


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
        self.df_resid = self.nobs - self.nparams
        if problem.formula is not None:
            self.formula = problem.formula

    def __setstate__(self, state: dict[str, object]) -> None:
        if "_problem" in state:
            self.__dict__ = state
        else:
            self._attach(cast(P, format1.unpickled_problem(type(self), state)))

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
        """The design matrix of the main equation, with every dummy spelled out."""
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
