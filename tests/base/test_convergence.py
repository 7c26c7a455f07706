"""Every model checks its first-order conditions, whatever its search reports."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ModelWarning

import counts
import selection
from tests.counts.fees import fee_panel
from tests.twopart.panels import state_panel
from twopart import ConvergenceWarning, OnePart, Tobit, TwoPart
from twopart.base.convergence import largest_score
from twopart.base.estimation.fixed_effects import Absorbed
from twopart.base.fit import Fit
from twopart.base.results import fit_of

DATA = state_panel(900).eval("visits = y // 1").eval("seen = y > 0")
DATA["wage"] = DATA.eval("price + freight").where(DATA.seen)
DATA["high"] = (DATA.wage + DATA.months > 3.7).where(DATA.seen).astype(float)
PANEL = fee_panel()
FITS = {
    "two parts": lambda: TwoPart.from_formula("y ~ x", DATA, family="gamma").fit(),
    "hurdle": lambda: TwoPart.from_formula("visits ~ x", DATA, family="truncated_poisson").fit(),
    "absorbed": lambda: TwoPart.from_formula("y ~ x | state + year", DATA).fit(),
    "instruments": lambda: OnePart.from_formula("y ~ price | state", DATA, instruments="tax").fit(),
    "Tobit": lambda: Tobit.from_formula("y ~ x", DATA).fit(),
    "probit": lambda: selection.ProbitSelection.from_formula(
        "high ~ freight", DATA, "seen ~ x + tax"
    ).fit(),
    "two steps": lambda: selection.Heckman.from_formula(
        "wage ~ freight", DATA, "seen ~ x + tax"
    ).fit(method="twostep"),
    "counts": lambda: counts.EntryExit.from_formula(
        "firms ~ fee", PANEL, entity="county", time="year", heterogeneity="none"
    ).fit(),
}


@pytest.mark.parametrize("name", FITS)
def test_estimates_that_miss_the_conditions_are_not_called_converged(name, monkeypatch):
    sound = FITS[name]()
    assert sound.converged and largest_score(fit_of(sound).equations) < 1e-6
    at = Fit.at.__func__

    def missing_by_half_a_standard_error(cls, problem, optimum, notes=()):
        params = optimum.params.copy()
        params[0] += 0.5 * sound.bse.iloc[0]
        return at(cls, problem, replace(optimum, params=params), notes)

    monkeypatch.setattr(Fit, "at", classmethod(missing_by_half_a_standard_error))
    with pytest.warns(ConvergenceWarning, match="first-order conditions"):
        results = FITS[name]()
    assert not results.converged and not results.mle_retvals["converged"]
    assert "DID NOT CONVERGE" in str(results.summary())


@pytest.mark.parametrize("model", [TwoPart, OnePart])
def test_the_effects_that_predictions_use_are_checked(model, monkeypatch):
    """Huge effects that cancel lose the digits of the index, though the search never sees it."""
    completed = Absorbed._completed

    def cancelling(self, params, effects):
        first, second = self.effects.dummies.columns
        effects = completed(self, params, effects)
        effects[first] += 1e15
        effects[second] -= 1e15
        return effects

    monkeypatch.setattr(Absorbed, "_completed", cancelling)
    with pytest.warns(ConvergenceWarning, match="first-order conditions"):
        assert not model.from_formula("y ~ 1 | state + year", DATA).fit().converged


def test_the_effects_are_checked_on_dask(monkeypatch):
    dd = pytest.importorskip("dask.dataframe")
    from twopart.dask.problem import PilotProblem

    found = PilotProblem.effects_at

    def moved(self, params):
        return {
            name: own + 0.05 * (np.arange(len(own)) == 0)
            for name, own in found(self, params).items()
        }

    frame = dd.from_pandas(DATA[["y", "x", "state"]], npartitions=2)
    assert TwoPart.from_formula("y ~ 1 | state", frame).fit().converged
    monkeypatch.setattr(PilotProblem, "effects_at", moved)
    with pytest.warns(ConvergenceWarning, match="first-order conditions"):
        assert not TwoPart.from_formula("y ~ 1 | state", frame).fit().converged


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | state"])
def test_an_exact_fit_has_converged(formula):
    exact = pd.DataFrame({"x": DATA.x, "state": DATA.state, "y": np.exp(1 + 0.3 * DATA.x)})
    results = OnePart.from_formula(formula, exact).fit()
    assert results.converged
    assert_allclose(results.params["x"], 0.3, rtol=1e-10)


@pytest.mark.parametrize(
    "question",
    [lambda fit: fit.elasticity("UPOL"), lambda fit: fit.overidentification_test()],
    ids=["a method's refit", "the refit with instruments as controls"],
)
def test_refits_are_checked_too(question, monkeypatch):
    data = DATA.eval("price = price + 5")
    model = TwoPart.from_formula("y ~ price + x", data, family="gamma", instruments="tax + freight")
    question(model.fit())
    results, at = model.fit(), Fit.at.__func__

    def missing(cls, problem, optimum, notes=()):
        return at(cls, problem, replace(optimum, params=1.01 * optimum.params), notes)

    monkeypatch.setattr(Fit, "at", classmethod(missing))
    with pytest.warns(ModelWarning) as heard:
        question(results)
    assert any("did not converge" in str(warning.message) for warning in heard)
