"""Published results of Stata, R and statspai."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.selection import datasets
from tests.selection.datasets import CASES
from twopart.base.exceptions import InferenceWarning, SpecificationWarning


def check(res, reference):
    for ours, key in ((res.params, "params"), (res.bse, "bse")):
        theirs = pd.Series(reference[key], dtype=float)
        # Stata prints seven decimals, and its two-step rho five.
        printed = np.where(theirs.index == "rho", 5e-6, 5e-8) * ("Stata" in reference["source"])
        gap = (ours.loc[theirs.index] - theirs).abs()
        assert (gap <= 1e-4 * theirs.abs() + printed).all(), (key, gap / theirs.abs())
    if reference["llf"] is not None:
        assert res.llf == pytest.approx(reference["llf"], abs=1e-4)
    assert res.converged


@pytest.mark.parametrize("name", [name for name in CASES if "ml" in CASES[name]["fits"]])
def test_maximum_likelihood(name):
    check(datasets.model(name).fit(), CASES[name]["fits"]["ml"])


def test_robust_clustered_and_weighted():
    fits, model = CASES["probit_mroz"]["fits"], datasets.model("probit_mroz")
    check(model.fit(cov_type="robust"), fits["robust"])
    check(model.fit(cov_type="cluster", cov_kwds={"groups": "age"}), fits["cluster_by_age"])
    weighted = datasets.model("probit_mroz", weights=1 + datasets.mroz().city)
    check(weighted.fit(), fits["weights_1_plus_city"])


def test_two_step():
    res = datasets.model("heckman_mroz").fit(method="twostep")
    check(res, CASES["heckman_mroz"]["fits"]["twostep"])


def test_higher_of_two_maxima_with_a_warning_that_leads_to_the_other():
    fits, model = (
        CASES["heckman_mroz_two_maxima"]["fits"],
        datasets.model("heckman_mroz_two_maxima"),
    )
    with (
        pytest.warns(SpecificationWarning, match="Non-normal errors"),
        pytest.warns(InferenceWarning, match=r"-1581\.26 at rho = -0\.132") as caught,
    ):
        res = model.fit()
    check(res, fits["global_maximum"])
    listed = re.search(r"start_params=\[(.*)\]", str(caught[0].message))[1]
    check(model.fit(start_params=[float(v) for v in listed.split(",")]), fits["local_maximum"])
    assert_allclose(res.other_maxima.index, [fits["local_maximum"]["llf"]])
    assert "more than one maximum" in str(res.summary())


@pytest.mark.filterwarnings("ignore:The likelihood has more than one maximum")
def test_student_errors_do_not_silence_the_warning_of_skewed_wages():
    with pytest.warns(SpecificationWarning, match="Non-normal errors"):
        datasets.model("heckman_mroz_two_maxima", errors="t").fit()


def test_default_sampler_converges_on_smoke():
    post = datasets.model("probit_smoke").fit_mcmc(700, 100, seed=1)
    assert post.converged and post.rhat.max() < 1.01
    assert post.draws["rho"].skew() > 0.5
