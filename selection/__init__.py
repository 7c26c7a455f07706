"""Selection models: an outcome that is seen only for people who have access."""

from selection.models import Heckman, OrderedProbitSelection, ProbitSelection
from selection.policy.legalization import Legalization
from selection.policy.offsetting import OffsettingPrice
from selection.posterior import PosteriorResults
from selection.prices import PriceMixture
from selection.priors import Priors
from selection.results import RhoProfile, SelectionResults, TwoStepResults
from selection.sensitivity import Sensitivity
from selection.simulation import SimulatedMarket, simulate_market
from twopart.base.persistence import load

__all__ = [
    "Heckman",
    "Legalization",
    "OffsettingPrice",
    "OrderedProbitSelection",
    "PosteriorResults",
    "PriceMixture",
    "Priors",
    "ProbitSelection",
    "RhoProfile",
    "SelectionResults",
    "Sensitivity",
    "SimulatedMarket",
    "TwoStepResults",
    "load",
    "simulate_market",
]
