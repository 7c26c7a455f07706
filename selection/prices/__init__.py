"""Distributions of prices that are known by market but not by person."""

from selection.prices.mixture import PriceMixture

__all__ = ["PriceMixture"]
