"""A family that is one class, defined here, gets every option with no other edit.

The oracle is the built-in gamma family. Its quasi-likelihood has the same maximum and the same
sandwich as the exponential distribution, whose likelihood this class gives.
"""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import twopart
from tests.twopart.panels import state_panel
from twopart import SurveyDesign, TwoPart
from twopart.base.estimation.family import Family
from twopart.base.estimation.likelihood import Terms

DATA = state_panel(900).eval("stratum = state // 2")


class Exponential(Family):
    name = "exponential"
    description = "an exponential amount"

    def terms(self, y, *indexes):
        ratio = y * np.exp(-indexes[0])
        return Terms.of_one_index(-indexes[0] - ratio, ratio - 1, -ratio)

    def mean(self, indexes):
        return np.exp(indexes[0]), [np.exp(indexes[0])]

    def variance(self, indexes):
        return np.exp(2 * indexes[0])


ABSORBED = "y ~ price + x | year + stratum"
OPTIONS = {
    "plain": ("y ~ price + x", {}),
    "effects": (ABSORBED, {"market": "state", "weights": "w"}),
    "instruments": ("y ~ price + x", {"instruments": "tax"}),
    "both": (ABSORBED, {"instruments": "tax"}),
    "survey": (ABSORBED, {"survey": SurveyDesign(weights="w", psu="county", strata="stratum")}),
}


def assert_same(found, expected):
    for question in (lambda r: r, lambda r: r.elasticity(), lambda r: r.get_margeff()):
        assert_allclose(question(found).params, question(expected).params, rtol=1e-7)
        assert_allclose(question(found).bse, question(expected).bse, rtol=1e-6)


@pytest.mark.parametrize("name", OPTIONS)
def test_it_takes_each_option_and_is_saved(name):
    formula, options = OPTIONS[name]
    new, gamma = (
        TwoPart.from_formula(formula, DATA, family=family, **options).fit()
        for family in ("exponential", "gamma")
    )
    assert_same(new, gamma)
    assert "an exponential amount" in " ".join(str(new.summary()).split())
    file = io.BytesIO()
    new.save(file)
    assert_same(twopart.load(io.BytesIO(file.getvalue())), gamma)


@pytest.mark.parametrize("formula", ["y ~ price + x", ABSORBED])
def test_it_runs_on_dask(formula):
    rows = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    found = TwoPart.from_formula(formula, rows, family="exponential").fit()
    assert_same(found, TwoPart.from_formula(formula, DATA, family="gamma").fit())


def test_its_likelihood_is_its_own():
    results = TwoPart.from_formula("y ~ price + x", DATA, family="exponential").fit()
    mean = results.predict(which="conditional")[DATA.y > 0]
    assert_allclose(results.llf_intensive, -(np.log(mean) + DATA.y / mean).sum())
