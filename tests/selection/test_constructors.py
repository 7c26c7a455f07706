"""Classes of results can be built from plain values, in the forms that each release offered."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from selection import Legalization, PosteriorResults, Priors
from tests.families.models import build, clean
from twopart import Estimates, SpecificationError

SHARES = np.array([0.1, 0.25])
COV = np.diag([0.03, 0.04]) ** 2
NAMES = ["status_quo", "legal"]


def test_legalization_takes_the_arguments_of_estimates():
    for table in (
        Legalization(SHARES, COV, NAMES, title="Use"),
        Legalization(params=SHARES, cov=COV, names=NAMES, title="Use"),
    ):
        assert_allclose(table.t_test("legal = status_quo").statistic, 0.15 / 0.05)
        assert "Use" in str(table.summary())
    assert [label.get_text() for label in table.plot().get_yticklabels()] == NAMES


def test_legalization_takes_estimated_shares():
    shares = Estimates(SHARES, COV, NAMES)
    for table in (
        Legalization(shares, [0.2, 0.3], ["Today", "Legal"], None),
        Legalization(shares=shares, spreads=[0.2, 0.3], captions=["Today", "Legal"], groups=None),
    ):
        assert table.summary_frame()["sd_people"].tolist() == [0.2, 0.3]


def test_a_posterior_is_built_from_a_model_and_its_draws():
    model = build("ProbitSelection", clean(), "income")
    draws = np.random.default_rng(0).normal(0.2, 0.05, (2, 400, len(model.exog_names)))
    acceptance = pd.DataFrame({"rho": [0.5, 0.6]})
    how = {"priors": Priors(), "sampler": "auto", "burn": 0, "seed": 1, "notes": ["Thinned."]}
    posterior = PosteriorResults(model, draws, acceptance=acceptance, **how)
    pooled = draws.reshape(800, -1)
    assert_allclose(posterior.params, pooled.mean(axis=0))
    assert_allclose(posterior.bse, pooled.std(axis=0, ddof=1))
    assert_allclose(posterior.acceptance, acceptance)
    assert "Thinned." in str(posterior.summary())
    with pytest.raises(SpecificationError, match="must have the shape"):
        PosteriorResults(model, draws=pooled, acceptance=acceptance, **how)
