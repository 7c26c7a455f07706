"""Whatever models and results inherit from statsmodels is right, or a clear error."""

import copy

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from tests.families.models import MODELS, RESULTS, clean, fit, standard
from twopart import DataError, InferenceWarning, SpecificationError, TwoPart

DATA = clean()
EQUATIONS = ("extensive", "intensive", "selection", "outcome", "entry", "exit")
# Whatever statsmodels still supplies itself. A new name needs a check below.
INHERITED = {"endog_names", "exog_names", "f_test", "use_t", "normalized_cov_params"}


@pytest.mark.parametrize("name", RESULTS)
def test_nothing_is_inherited_unexamined_and_every_attribute_answers(name):
    results = standard(name)
    for face in (results._results, results.model):
        for attribute in (a for a in dir(face) if not a.startswith("_")):
            owner = next((k for k in type(face).__mro__ if attribute in vars(k)), type(face))
            assert attribute in INHERITED or not owner.__module__.startswith("statsmodels")
            try:
                getattr(face, attribute)
            except SpecificationError as error:
                assert attribute in ("llnull", "llr", "llr_pvalue", "prsquared")
                assert "maximised likelihood" in str(error) and name in ("twostep", "posterior")


@pytest.mark.parametrize("name", RESULTS)
def test_the_inherited_interface(name):
    results = standard(name)
    model = results.model
    cov = results.cov_params().to_numpy()
    size = len(cov)
    assert model.exog_names == list(results.params.index) and model.endog_names in DATA
    assert (
        results.df_resid == results.nobs - size + ("lambda" in results.params)
        and results.scale == 1
    )
    assert results.df_model + results.k_constant == sum(
        n.startswith(EQUATIONS) for n in model.exog_names
    )
    assert_allclose(results.normalized_cov_params, cov)
    assert_allclose(results.cov_params(column=[1, 2]), cov[1:3, 1:3])
    assert_allclose(results.cov_params(np.eye(size)[:2], other=np.eye(size)[2:]), cov[:2, 2:])
    assert_allclose(results.f_test(np.eye(size)[1]).fvalue, results.tvalues.iloc[1] ** 2)
    assert_allclose(model.data.orig_exog.income, DATA.income[results.resid.index])
    assert_allclose(model.predict(results.params), results.predict())
    term = model.exog_names[1].partition("[")[0]
    pairs = results.t_test_pairwise(term).result_frame
    assert_allclose(pairs.coef.iloc[:2], results.params.iloc[1:3])
    student = copy.copy(results._results)
    student.use_t = True
    assert student.t_test(np.eye(size)[1]).distribution == "t"
    with pytest.raises(SpecificationError, match="other parameters"):
        results.initialize(model, results.params)
    with pytest.raises(SpecificationError, match="no scale"):
        results.cov_params(scale=2)


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_and_its_derivatives_agree(name):
    results = standard(name)
    model = results.model
    step = 1e-5 * np.linspace(0.5, 1, len(results.params))
    point = results.params.to_numpy() + 0.01
    assert_allclose([model.loglike(results.params), -model.nloglike(results.params)], results.llf)
    for method in (model.expandparams, model.reduceparams, model.hessian_factor):
        with pytest.raises(SpecificationError, match="These models"):
            method(point)
    rise = model.loglike(point + step) - model.loglike(point - step)
    assert_allclose(2 * model.score(point) @ step, rise, rtol=1e-5)
    bend = model.score(point - step) - model.score(point + step)
    assert_allclose(2 * model.information(point) @ step, bend, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("name", RESULTS)
def test_tools_for_one_equation_are_refused(name):
    results = standard(name)
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    for plot in (sm.graphics.plot_fit, sm.graphics.plot_ccpr):
        with pytest.raises(SpecificationError, match="models of one equation"):
            plot(results, 1, ax=axes)


@pytest.mark.parametrize("name", MODELS)
def test_likelihood_ratios(name):
    results = standard(name)
    smaller = fit(name, DATA, "income + flag + kids")
    statistic, pvalue, df = results.compare_lr_test(smaller)
    assert df == (2 if name == "EntryExit" else 4)
    assert_allclose(
        [statistic, pvalue], [2 * (results.llf - smaller.llf), stats.chi2.sf(statistic, df)]
    )
    if name in ("TwoPart", "EntryExit"):
        null = fit(name, DATA, "1").llf
    else:
        y = DATA[results.model.endog_names].dropna()
        counts = [DATA.access.value_counts(), *([] if name == "Heckman" else [y.value_counts()])]
        null = sum(n @ np.log(n / n.sum()) for n in counts)
        null += stats.norm.logpdf(y, y.mean(), y.std(ddof=0)).sum() * (name == "Heckman")
    assert_allclose([results.llnull, results.prsquared], [null, 1 - results.llf / null])
    df = results.df_model + ("rho" in results.params)
    assert_allclose(results.llr_pvalue, stats.chi2.sf(2 * (results.llf - null), df), rtol=1e-5)
    with pytest.raises(SpecificationError, match="larger model"):
        smaller.compare_lr_test(results)


def test_the_null_keeps_offsets_and_invalid_ratios_say_so():
    offset = "offset(0.1 * kids)"
    assert_allclose(
        fit("TwoPart", DATA, f"flag + {offset}").llnull, fit("TwoPart", DATA, offset).llf
    )
    results = standard("TwoPart")
    for other, message in [
        (fit("TwoPart", DATA.head(600), "flag"), "different outcomes or rows"),
        (fit("TwoPart", DATA, "flag", link="probit"), "models differ"),
        (fit("TwoPart", DATA, "flag", weights="w"), "sampling weights"),
        (standard("Heckman"), "another TwoPart"),
    ]:
        with pytest.raises(SpecificationError, match=message):
            results.compare_lr_test(other)
    repeated = DATA.loc[DATA.index.repeat(4)]
    with pytest.warns(InferenceWarning, match="p-value is too small"):
        assert fit("TwoPart", repeated, "flag", market="unit").llr_pvalue < 1


def test_conditions_see_the_callers_variables():
    least = 2.5
    regions = ["east", "west"]
    model = TwoPart.from_formula(
        "spend ~ flag", DATA, subset="income > @least & region in @regions"
    )
    assert model.nobs == ((DATA.income > least) & DATA.region.isin(regions)).sum()
    for name in ("TwoPart", "ProbitSelection", "EntryExit"):
        found = standard(name).counterfactual({"flag": 1}, where="income > @least")
        assert (
            found.estimate
            == standard(name).counterfactual({"flag": 1}, where="income > 2.5").estimate
        )
    with pytest.raises(DataError, match="@role, but there is no such variable"):
        TwoPart.from_formula("spend ~ flag", DATA, subset="region == @role")
    with pytest.raises(DataError, match="labels in place of codes"):
        TwoPart.from_formula("spend ~ flag", DATA, subset="region == @least")
