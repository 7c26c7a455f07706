import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.families.models import MODELS, clean, fit, standard
from twopart import Estimates, InferenceWarning, SpecificationError
from twopart.base.inference.hypotheses import joint_test

DATA = clean().assign(state=lambda d: d.unit // 8, bloc=lambda d: d.unit // 27)
COV = np.array([[0.04, 0.01, 0.0], [0.01, 0.09, 0.0], [0.0, 0.0, np.nan]])


@pytest.mark.parametrize("name", MODELS)
def test_under_clusters_it_is_the_adjusted_f(name):
    results = standard(name).get_robustcov_results("cluster", groups=DATA.state)
    rows = [n for n in results.params.index if ".region" in n][:2]
    b = results.params[rows]
    w = b @ np.linalg.solve(results.cov_params().loc[rows, rows], b)
    p = stats.f.sf(w * 8 / (2 * 9), 2, 8)
    for test in (
        results.wald_test(rows),
        results.f_test(rows),
        results.to_estimates().wald_test(rows),
    ):
        assert_allclose([test.pvalue, test.df_num, test.df_denom], [p, 2, 8])
    term = rows[0].partition("[")[0]
    assert_allclose(results.wald_test_terms().table.pvalue[term], p)
    assert_allclose(results.wald_test(rows, use_f=False).pvalue, stats.chi2.sf(w, 2))
    assert_allclose(results.wald_test_terms(use_f=False).table.statistic[term], w)


def test_more_restrictions_than_degrees_of_freedom_are_refused():
    results = fit("TwoPart", DATA, "C(kids) + flag", {"cov_kwds": {"groups": "bloc"}})
    rows = [n for n in results.params.index if n.startswith("extensive.C(kids)")]
    for test in (results.wald_test, results.f_test, results.to_estimates().wald_test):
        with pytest.raises(SpecificationError, match=r"3 restrictions .* give 2"):
            test(rows)
    with pytest.warns(InferenceWarning, match=r"no test of 'extensive.C\(kids\)'"):
        table = results.wald_test_terms().table
    assert list(table.pvalue.isna()) == ["kids" in term for term in table.index]


def test_estimates_are_tested_and_transformed():
    found = Estimates([0.5, -0.3, 1.0], COV, ["2010.a", "b", "c"])
    b = np.array([0.5, -0.4])
    test = found.wald_test("2010.a = 0, b = 0.1")
    assert_allclose(test.pvalue, stats.chi2.sf(b @ np.linalg.solve(COV[:2, :2], b), 2))
    out = found.transform(lambda p: {"ratio": p["2010.a"] / abs(p["b"]), "c": p["c"] + p["b"]})
    slope = np.array([1 / 0.3, 0.5 / 0.09])
    assert_allclose(out.bse, [np.sqrt(slope @ COV[:2, :2] @ slope), np.nan], rtol=1e-9)
    for function, message in [
        (lambda p: p["d"], "no row 'd'"),
        (lambda p: {"x": np.log(p["b"])}, "no finite 'x'"),
        (lambda p: None, "returned NoneType"),
        ("a / b", "takes a function"),
    ]:
        with pytest.raises(SpecificationError, match=message):
            found.transform(function)


@pytest.mark.parametrize(
    ("df", "use_f", "text"),
    [
        (None, False, f"chi2(2) = 6.00, p = {np.exp(-3):.4f}"),
        (None, True, f"F(2, inf) = 3.00, p = {np.exp(-3):.4f}"),
        (10, True, f"F(2, 9) = 2.70, p = {1.6**-4.5:.4f}"),
    ],
)
@pytest.mark.parametrize("value", [6.0, np.array([[6.0]])])
def test_a_joint_test_prints_as_it_is_quoted(value, df, use_f, text):
    test = joint_test(value, 2, df, use_f=use_f)
    assert str(test) == repr(test) == f"Wald test: {text}"
