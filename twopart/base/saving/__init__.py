"""Saved results as plain state. Nothing here knows a model.

records -> values (with scalars, columns and frames) -> container -> files is the way to disk.
"""
