"""Specification checks of a two-part fit."""
