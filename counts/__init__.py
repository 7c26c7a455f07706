"""Entry and exit rates from panels of counts."""

from counts.effects.turnover import TurnoverWarning
from counts.fitting.heterogeneity_tests import HeterogeneityTest
from counts.forecast import Forecast
from counts.model import EntryExit
from counts.results import EntryExitResults
from counts.simulation import simulate_counts
from twopart.base.persistence import load

__all__ = [
    "EntryExit",
    "EntryExitResults",
    "Forecast",
    "HeterogeneityTest",
    "TurnoverWarning",
    "load",
    "simulate_counts",
]
