"""Formulas: parsing them, and evaluating their terms on any rows."""
