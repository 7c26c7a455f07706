"""Priors for `fit_mcmc`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from selection._likelihood import Likelihood
from selection._prior import Prior
from twopart.base.exceptions import SpecificationError

_SIGMA_LOG_SD = 3.0


def _check_normal(name: str, pair: tuple[float, float]) -> None:
    try:
        mean, sd = pair
        valid = math.isfinite(mean) and 0 < sd < math.inf
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise SpecificationError(
            f"The prior for {name} must be a pair of finite numbers whose second, the standard "
            f"deviation, is positive. Got {pair!r}."
        )


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Prior distributions, independent across the two equations and the scalars.

    Parameters
    ----------
    scale : float
        Each equation's coefficients are normal with mean 0 and covariance
        ``scale**2 * inv(X'X / n)``. That is the same weak prior whatever the units and origins of
        the regressors: a standardised regressor unrelated to the rest gets a standard deviation
        of `scale`. Heckman's outcome is first standardised too.
    coefficients : mapping of str to (float, float)
        The mean and standard deviation of an independent normal prior for any coefficient, in its
        own units and by its name in ``params``: ``{"outcome.price": (-0.4, 0.1)}``.
    rho : (float, float)
        The mean and standard deviation of a normal truncated to (-1, 1). The default is almost
        uniform.
    sigma : (float, float), optional
        For `Heckman`, the median of a lognormal prior and the standard deviation of its log. The
        default is the outcome's standard deviation, and 3.
    cut_sd : float, optional
        Makes the thresholds ordered half-normals of this scale. By default they are flat.
    """

    scale: float = 10.0
    coefficients: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    rho: tuple[float, float] = (0.0, 10.0)
    sigma: tuple[float, float] | None = None
    cut_sd: float | None = None

    def __post_init__(self) -> None:
        for name, value in (("scale", self.scale), ("cut_sd", self.cut_sd)):
            if value is not None and not 0 < value < math.inf:
                raise SpecificationError(
                    f"Priors({name}=...) must be positive and finite, not {value!r}."
                )
        for name, pair in {**self.coefficients, "rho": self.rho}.items():
            _check_normal(name, pair)
        if self.sigma is not None:
            _check_normal("sigma", self.sigma)
            if self.sigma[0] <= 0:
                raise SpecificationError(
                    f"The prior median of sigma must be positive, not {self.sigma[0]}."
                )

    def _resolve(
        self, likelihood: Likelihood, names: Sequence[str], basis: np.ndarray | None = None
    ) -> Prior:
        """The prior of a likelihood whose parameters, times `basis`, are called `names`."""
        layout, selected = likelihood.layout, likelihood.selected_blocks
        known = list(names[: layout.k_coefficients])
        if unknown := [name for name in self.coefficients if name not in known]:
            raise SpecificationError(
                f"Priors names {unknown}, but the model's coefficients are {known}."
            )
        if self.sigma is not None and layout.categories:
            raise SpecificationError("Priors(sigma=...) is for Heckman: this model has no sigma.")
        if self.cut_sd is not None and layout.categories < 3:
            raise SpecificationError(
                "Priors(cut_sd=...) needs an outcome with three or more categories."
            )
        mean, precision = np.zeros(layout.size), np.zeros((layout.size, layout.size))
        gram = sum(b.selection @ b.selection.T for b in likelihood.blocks) / likelihood.nobs
        precision[layout.selection, layout.selection] = gram / self.scale**2
        x = np.hstack([b.outcome.mean() for b in selected])
        gram, spread = x @ x.T / x.shape[1], 1.0
        if layout.categories:
            cuts = layout.scales
            np.fill_diagonal(precision[cuts, cuts], self.cut_sd**-2.0 if self.cut_sd else 0.0)
        else:
            y = np.concatenate([b.endog for b in selected])
            mean[layout.outcome] = np.linalg.solve(gram, x.mean(axis=1) * y.mean())
            spread = math.sqrt(np.mean((y - mean[layout.outcome] @ x) ** 2))
            median, log_sd = self.sigma or (spread, _SIGMA_LOG_SD)
            mean[-2], precision[-2, -2] = math.log(median), log_sd**-2.0
        precision[layout.outcome, layout.outcome] = gram / (self.scale * spread) ** 2
        basis = np.eye(layout.size) if basis is None else basis
        for name, (centre, sd) in self.coefficients.items():
            # Integrate the coefficient out, so that the others keep their own joint prior.
            row, along = basis[known.index(name)], np.linalg.inv(basis)[:, known.index(name)]
            pull = precision @ along
            precision += np.outer(row, row) / sd**2 - np.outer(pull, pull) / (along @ pull)
            mean += along * (centre - row @ mean)
        mean[-1], precision[-1, -1] = self.rho[0], self.rho[1] ** -2.0
        return Prior(layout, mean, precision)
