"""Predictions, marginal effects and counterfactuals of any model."""
