import numpy as np

from selection.data.parameters import SIGMA
from selection.likelihood.unconstrained import Target, first_guess
from tests.families.models import standard
from twopart.base.results import fit_of


def test_a_trial_point_whose_gradient_overflows_is_rejected_without_a_warning():
    target = Target(fit_of(standard("Heckman")).problem.likelihood)
    point = first_guess(target.likelihood)
    assert np.isfinite(target(point, 1).value)
    point[SIGMA] = 720.0  # its exponential is infinite
    assert target(point, 1).value == -np.inf
