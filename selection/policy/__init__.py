"""Scenarios of access, legality and price: use, elasticities, revenue and offsetting prices."""
