"""Estimating one equation: its family, its fixed effects, and a first stage in front of it."""
