import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.families.models import RESULTS, clean, fit, standard
from twopart import Estimates, SpecificationError, pool, stack

DATA = clean()
VALUES = np.array([[1.0, 2.0], [1.4, 2.1], [0.9, 2.6], [1.3, 2.3]])
COV = np.array([[0.04, 0.01], [0.01, 0.09]])


def parts(df=None):
    return [Estimates(row, COV, ["a", "b"], df=df) for row in VALUES]


def imputed(right="income + flag", **options):
    rng = np.random.default_rng(0)
    gaps = DATA.index % 4 == 0
    frames = [DATA.assign(income=DATA.income.mask(gaps, rng.uniform(1, 4, 640))) for _ in range(3)]
    return [fit("TwoPart", frame, right, **options) for frame in frames]


@pytest.mark.parametrize("df", [None, 12])
def test_rubins_rules(df):
    found = pool(parts(df))
    total = COV + 1.25 * np.cov(VALUES.T)
    share = 1 - np.diag(COV) / np.diag(total)
    observed = 0 if df is None else (df + 3) / ((df + 1) * df * (1 - share))
    expected = 1 / (share**2 / 3 + observed)
    assert_allclose(found.cov_params(), total)
    assert_allclose(found.df, expected)
    assert_allclose(found.pvalues, 2 * stats.t.sf(VALUES.mean(0) / found.bse, expected))
    assert_allclose(pool(parts(), df=df).df, expected)


@pytest.mark.parametrize("df", [None, 12])
def test_tests_and_transforms_are_pooled_in_their_turn(df):
    found = pool(parts(df))
    gap = pool([each.transform(lambda p: p["a"] - p["b"]) for each in parts(df)])
    assert_allclose(found.t_test("a = b").pvalue, gap.pvalue)
    assert_allclose(found.wald_test("a = b").pvalue, gap.pvalue)
    ratio = found.transform(lambda p: {"ratio": p["a"] / p["b"]})
    assert_allclose(ratio.estimate, (VALUES[:, 0] / VALUES[:, 1]).mean())


def test_the_joint_test_is_d1():
    mean = VALUES.mean(axis=0)
    rise = 1.25 * np.trace(np.cov(VALUES.T) @ np.linalg.inv(COV)) / 2
    test = pool(parts()).wald_test()
    assert_allclose(test.statistic, mean @ np.linalg.solve(COV, mean) / (2 * (1 + rise)))
    assert_allclose(test.df_denom, 4 + 2 * (1 + (1 - 2 / 6) / rise) ** 2)


@pytest.mark.parametrize("name", RESULTS)
def test_identical_imputations_change_nothing(name):
    results = standard(name)
    for one in (results, results.margins({"flag": [0, 1]})):
        found = pickle.loads(pickle.dumps(pool([one] * 3)))
        assert_allclose(found.bse, one.bse)
        assert (found.between == 0).all() and np.isfinite(found.conf_int()).all(axis=None)
        assert found.nobs == results.nobs and "Rubin" in repr(found)
    assert found.wald_test("mean[flag=0] = mean[flag=1]").pvalue > 0


def test_a_stack_of_pools_is_the_pool_of_stacks():
    fits = imputed()
    effects = [{"a": r.get_margeff("income"), "b": r.margins()} for r in fits]
    pools = {key: pool([each[key] for each in effects]) for key in "ab"}
    assert_allclose(stack(pools).cov_params(), pool(map(stack, effects)).cov_params())
    assert_allclose(stack(pools).df, [pools["a"].df[0], pools["b"].df[0]])
    with pytest.raises(SpecificationError, match="not all pooled alike"):
        stack({**pools, "c": fits[0]})


def test_what_differs_in_meaning_is_refused():
    results = standard("TwoPart")
    for given, message in [
        ([results], "two or more"),
        (results, "two or more"),
        ([results, 3], "Imputation 2 is of type int"),
        ([results, fit("TwoPart", DATA, "income")], "rows differ in 'extensive.region"),
        ([results, fit("TwoPart", DATA, link="probit")], "models differ"),
        ([results.margins(), results.margins(which="prob")], "one quantity at a time"),
        (imputed("bs(income, df=4)"), "other knots"),
        (imputed("center(income)"), "other knots"),
    ]:
        with pytest.raises(SpecificationError, match=message):
            pool(given)
    assert len(pool(imputed("bs(income, knots=[2], lower_bound=0, upper_bound=5)"))) == 10
