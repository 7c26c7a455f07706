"""What every model shares: its sample, parameter names, predictions and covariance options."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.data import handle_data
from statsmodels.base.model import LikelihoodModel

from twopart.base.clusters import CovSpec, resolve
from twopart.base.covariance import Equations
from twopart.base.design import Design, new_rows
from twopart.base.exceptions import DataRemovedError, SpecificationError, listing
from twopart.base.linalg import Array, RowMatrix
from twopart.base.prediction import spread
from twopart.base.sample import Groups, Sample
from twopart.base.surface import Surface


class Model(LikelihoodModel):
    """The base of every model. List it before any other statsmodels class.

    A family calls `_attach` from its constructors and defines `loglikeobs`, `score_obs`, `hessian`
    (all weighted), `fit`, `_refit` and `_surface`.
    """

    _default_cov_type: ClassVar[str] = "nonrobust"
    # Attributes that hold rows, which `remove_data` sets to None. Extend it in a subclass.
    _row_attributes: ClassVar[tuple[str, ...]] = ("endog", "exog", "_rows", "_matrices")

    def _attach(
        self,
        sample: Sample,
        endog: pd.Series,
        equations: Mapping[str, tuple[Design, Array]],
        scalars: Sequence[str] = (),
        *,
        exog: str,
        labelled: bool = True,
    ) -> None:
        """Set the model up. `exog` names the equation whose matrix statsmodels calls exog."""
        self._rows: Any = sample
        self._designs = {name: design for name, (design, _) in equations.items()}
        self._matrices: Any = {name: matrix for name, (_, matrix) in equations.items()}
        self._labelled = labelled
        self._slices: dict[str, slice] = {}
        names: list[str] = []
        for equation, design in self._designs.items():
            self._slices[equation] = slice(len(names), len(names) + len(design.names))
            names += [f"{equation}.{column}" for column in design.names]
        names += scalars
        y, x = endog.to_numpy(), self._matrices[exog]
        if labelled:
            y = pd.Series(y, index=sample.index, name=str(endog.name), copy=False)
            x = pd.DataFrame(x, index=sample.index, columns=self._designs[exog].names, copy=False)
        LikelihoodModel.__init__(self, y, x, hasconst=False)
        self.data.xnames, self.data.ynames = names, str(endog.name)
        self.k_constant = sum(not p.factors for d in self._designs.values() for p in d.products)
        self.nobs = len(sample)
        self.nparams = len(names)
        self.df_model = sum(len(d.names) for d in self._designs.values()) - self.k_constant
        self.df_resid = self.nobs - len(names)

    def initialize(self) -> None:
        """Nothing is left to do when statsmodels calls this."""

    @property
    def _sample(self) -> Sample:
        if self._rows is None:
            raise DataRemovedError(
                "This needs the estimation sample, which remove_data() discarded. Compute it "
                "before removing the data, or pass new rows to predict() or get_prediction()."
            )
        return self._rows

    @property
    def weights(self) -> Array:
        """The sampling weights, scaled to mean 1."""
        return self._sample.weights

    def loglike(self, params: Any) -> float:
        """The weighted log-likelihood."""
        return float(self.loglikeobs(params).sum())

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`."""
        return self.score_obs(params).sum(axis=0)

    def information(self, params: Any) -> Array:
        """The observed information, -`hessian`."""
        return -self.hessian(params)

    def _vector(self, params: Any, role: str = "params") -> Array:
        """A parameter vector from an array, or from a Series or dict that is matched by name."""
        names = self.exog_names
        if isinstance(params, Mapping) or (
            isinstance(params, pd.Series) and not pd.api.types.is_integer_dtype(params.index)
        ):
            if odd := sorted(set(names).symmetric_difference(params.keys()), key=str):
                raise SpecificationError(
                    f"{role} must name the model's parameters, but differs in {listing(odd)}."
                )
            params = [params[name] for name in names]
        vector = np.array([] if isinstance(params, str) else params, dtype=float)
        if vector.shape != (len(names),) or not np.isfinite(vector).all():
            raise SpecificationError(
                f"{role} must be {len(names)} finite numbers, for {listing(names)}."
            )
        return vector

    def _default_groups(self) -> Groups | None:
        """The clusters of the default covariance, if the model has any."""
        return None

    def _cov_spec(self, cov_type: str | None, cov_kwds: Mapping[str, Any] | None) -> CovSpec:
        """Check the covariance options. Call it before fitting, so that mistakes fail at once."""
        return resolve(
            self._sample,
            self.nparams,
            cov_type,
            cov_kwds,
            default=self._default_cov_type,
            default_groups=self._default_groups(),
        )

    def _extend(self, params: Array) -> Array:
        """`params` followed by whatever is estimated after them, such as a smearing factor."""
        return params

    def _equations(self, params: Array, at_bound: Array) -> Equations:
        """The estimating equations at the extended `params`, given those that are on a bound."""
        free = ~at_bound
        scores = RowMatrix.from_dense(self.score_obs(params)[:, free])
        hessian = self.hessian(params)[np.ix_(free, free)]
        return Equations(scores, hessian, self.weights, np.eye(len(params))[:, free])

    def _resampled(self, draws: Array) -> Any:
        """The model in which each row counts `draws` times. Cached properties start afresh."""
        twin = copy.copy(self)  # goes through __getstate__
        twin._rows = self._sample.resampled(draws)
        return twin

    def _refit(self, start: Array) -> Any:
        """Wrapped results from a local search, with no covariance (`spec=None`) and no warnings."""
        raise TypeError(f"{type(self).__name__} cannot be bootstrapped.")

    def _surface(self, which: str) -> Surface:
        """The prediction `which` on the sample; after `remove_data`, without matrices or frame."""
        raise TypeError(f"{type(self).__name__} has no prediction {which!r}.")

    def _surface_for(self, exog: Any, which: str) -> tuple[Surface, Array, pd.Index]:
        """The surface on the complete rows of `exog` or the sample, their mask, and all labels."""
        surface = self._surface(which)
        if exog is None:
            return surface, np.ones(len(self._sample), dtype=bool), self._sample.index
        frame, complete, index = new_rows(exog, surface.designs)
        return surface.on(frame), complete, index

    def _label(self, values: Array, index: pd.Index, exog: Any = None, name: Any = None) -> Any:
        """Row-wise values as a Series, unless the user works with bare arrays."""
        bare = not self._labelled if exog is None else isinstance(exog, np.ndarray | list | tuple)
        return values if bare else pd.Series(values, index=index, name=name)

    def _predict(self, extended: Array, exog: Any, which: str) -> Any:
        surface, complete, index = self._surface_for(exog, which)
        return self._label(
            spread(surface.respond(surface.etas(extended))[0], complete), index, exog
        )

    def predict(self, params: Any, exog: Any = None, which: str = "mean") -> Any:
        """Predictions at the given parameters. See the results' `predict`."""
        return self._predict(self._extend(self._vector(params)), exog, which)

    def _remove_data(self) -> None:
        names, outcome = self.exog_names, self.endog_names
        for attribute in self._row_attributes:
            setattr(self, attribute, None)
        self.__dict__ = without_caches(self)
        stand_in = pd.Series([0.0]) if self._labelled else np.zeros(1)
        self.data = handle_data(stand_in, None, "none", False)
        self.data.xnames, self.data.ynames = names, outcome
        self.data.endog = self.data.orig_endog = None

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)


def without_caches(instance: Any) -> dict[str, Any]:
    """The attributes of an object, less those that a `functools.cached_property` can rebuild."""
    return {
        name: value
        for name, value in vars(instance).items()
        if not isinstance(getattr(type(instance), name, None), cached_property)
    }
