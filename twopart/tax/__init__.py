"""Taxes: their revenue, and reforms of them."""
