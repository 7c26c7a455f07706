"""Scenarios of access, law and price: use, elasticities, revenue and offsetting prices."""
