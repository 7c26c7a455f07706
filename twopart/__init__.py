"""Two-part demand models, their price elasticities and the revenue of a tax."""

from twopart._advice import Diagnostics
from twopart._diagnostics import CalibrationTest
from twopart._revenue import revenue_change
from twopart._revenue_curve import RevenueCurve
from twopart.base.estimates import Estimates
from twopart.base.exceptions import (
    BoundaryWarning,
    CollinearityError,
    ConvergenceWarning,
    DataError,
    DataRemovedError,
    ExtrapolationWarning,
    FormatError,
    InferenceWarning,
    MissingDataError,
    SeparationError,
    SpecificationError,
    SpecificationWarning,
)
from twopart.base.persistence import load
from twopart.model import TwoPart
from twopart.results import TwoPartResults
from twopart.simulation import bias_grid, simulate_beer, simulate_demand

__version__ = "0.1.0"

__all__ = [
    "BoundaryWarning",
    "CalibrationTest",
    "CollinearityError",
    "ConvergenceWarning",
    "DataError",
    "DataRemovedError",
    "Diagnostics",
    "Estimates",
    "ExtrapolationWarning",
    "FormatError",
    "InferenceWarning",
    "MissingDataError",
    "RevenueCurve",
    "SeparationError",
    "SpecificationError",
    "SpecificationWarning",
    "TwoPart",
    "TwoPartResults",
    "bias_grid",
    "load",
    "revenue_change",
    "simulate_beer",
    "simulate_demand",
]
