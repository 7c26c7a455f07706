"""Estimates with their standard errors, and tests of hypotheses about them."""
