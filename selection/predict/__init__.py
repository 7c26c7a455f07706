"""Predictions for the sample and for new rows."""
