"""Two-part demand models, their price elasticities and the revenue of a tax."""

from twopart.base.data.survey import SurveyDesign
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
    SavingWarning,
    SeparationError,
    SpecificationError,
    SpecificationWarning,
)
from twopart.base.inference.estimates import Estimates
from twopart.base.inference.multiple_imputation import pool
from twopart.base.inference.stacking import stack
from twopart.base.persistence import load
from twopart.base.report import table_packages as _ecosystem
from twopart.base.report.table_packages import row_order
from twopart.base.saving.legacy import moved as _moved
from twopart.comparison import compare
from twopart.diagnostics.nested_tests import NestedTest
from twopart.diagnostics.report import Diagnostics
from twopart.diagnostics.specification import CalibrationTest
from twopart.model import TwoPart
from twopart.onepart import OnePart, OnePartResults
from twopart.plots import plot_estimates
from twopart.results import TwoPartResults
from twopart.simulation import bias_grid, simulate_beer, simulate_demand
from twopart.tax.reform_results import TaxReform
from twopart.tax.revenue import revenue_change
from twopart.tax.revenue_curve import RevenueCurve
from twopart.tax.system import Tax
from twopart.tobit import Tobit, TobitResults

_moved.install()
_ecosystem.install()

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
    "NestedTest",
    "OnePart",
    "OnePartResults",
    "RevenueCurve",
    "SavingWarning",
    "SeparationError",
    "SpecificationError",
    "SpecificationWarning",
    "SurveyDesign",
    "Tax",
    "TaxReform",
    "Tobit",
    "TobitResults",
    "TwoPart",
    "TwoPartResults",
    "bias_grid",
    "compare",
    "load",
    "plot_estimates",
    "pool",
    "revenue_change",
    "row_order",
    "simulate_beer",
    "simulate_demand",
    "stack",
]
