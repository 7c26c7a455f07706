"""Priors for `fit_mcmc`."""

from selection.likelihood.prior import Priors

__all__ = ["Priors"]
