"""The jackknife in the table, and estimates for which no clustered error exists."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import twopart
from twopart import InferenceWarning, TwoPart
from twopart.base.data.groups import Groups
from twopart.base.numerics.matrix import Matrix
from twopart.base.vcov.cluster_directions import cluster_subspaces


def states(count=20, n=4000):
    """Simulated people in states of unequal size, over four years."""
    rng = np.random.default_rng(0)
    sizes = np.linspace(1, 2.5, count) ** 2
    data = pd.DataFrame({"state": rng.choice(count, n, p=sizes / sizes.sum())})
    data["year"] = rng.integers(4, size=n)
    data["x"] = rng.normal(size=n)
    data["price"] = rng.uniform(1, 3, (count, 4))[data.state, data.year]
    index = 1 + 0.3 * data.x - 0.3 * data.price + rng.normal(0, 0.3, count)[data.state]
    return data.assign(y=(rng.logistic(size=n) < index) * rng.gamma(2, np.exp(index)))


DATA = states()
EFFECTS = "price + x + C(state) + C(year)"


def fit(right, data=DATA, market="state", **options):
    return TwoPart.from_formula(f"y ~ {right}", data, family="gamma", market=market).fit(**options)


def text(printable):
    return " ".join(str(printable.summary()).split())


def lacking(estimates):
    return list(estimates.bse.index[estimates.bse.isna()])


def test_the_table_and_a_derived_estimate_share_the_jackknifes_error():
    results = fit("price + x", cov_type="jackknife")
    effect = results.get_margeff("price", which="conditional", method="eydx")
    assert_allclose([effect.se, effect.pvalue], [results.bse.iloc[4], results.pvalues.iloc[4]])
    refits = np.array([fit("price + x", DATA[DATA.state != s]).params for s in range(20)])
    twin = np.sqrt(19 / 20 * ((refits - results.params.to_numpy()) ** 2).sum(axis=0))
    assert_allclose(results.bse, twin, rtol=0.02)
    assert not results.get_robustcov_results("cluster").use_t


def test_the_summary_names_the_jackknife_where_it_differs():
    assert "cov_type='jackknife'" not in text(fit("x"))
    data = DATA.assign(state=DATA.state.clip(upper=9))
    results = fit("price + x", data)
    assert (results.get_robustcov_results("jackknife").bse / results.bse).max() > 1.1
    assert "cov_type='jackknife'" in text(results)


def test_the_clusters_own_dummies_leave_slopes_and_sampled_means_their_errors():
    results = fit(EFFECTS)
    assert lacking(results) == [n for n in results.params.index if "state" in n or "Interc" in n]
    assert np.isnan(results.wald_test_terms().table.pvalue["intensive.C(state)"])
    test = results.t_test(["intensive.Intercept = 0", "intensive.x = 0"])
    assert np.isnan(test.pvalue).tolist() == [True, False]
    for sound in (results.elasticities(["UPO", "PO"]), results.counterfactual({"price": 2.5})):
        assert not lacking(sound) and "rests" not in text(sound)
    assert not lacking(results.get_margeff(["price", "x"]))
    fixed = results.counterfactual({"price": lambda d: d.price + 0.1}, covariates="fixed")
    assert lacking(fixed) == ["baseline", "counterfactual"]
    assert "No clustered error exists for 'baseline'" in text(fixed)
    assert "counterfactual" in lacking(results.counterfactual({"state": 3}))
    assert results.get_prediction(DATA.head()).bse.isna().all()
    assert np.isnan(results.get_prediction(DATA, average=True).se)
    assert not lacking(results.get_robustcov_results("HC0"))
    assert results.margins(at={"state": [3, 4]}).bse.isna().all()


@pytest.mark.parametrize("level", ["a", "z"])
def test_a_level_inside_one_cluster_has_no_error_even_as_the_base(level):
    inside = (DATA.state == 19) & (DATA.year < 2)
    data = DATA.assign(area=np.where(inside, level, np.where(DATA.state % 2, "m", "n")))
    results = fit("area", data)
    file = io.BytesIO()
    results.save(file, remove_data=True)
    file.seek(0)
    for own in (fit("area", data), twopart.load(file)):
        predicted = own.get_prediction(pd.DataFrame({"area": [level, "m", "n"]}))
        assert predicted.bse.isna().tolist() == [True, False, False]
    by_area = fit("x", data).counterfactual({"x": 1}, by="area")
    assert lacking(by_area) == [n for n in by_area.params.index if f"[{level}]" in n]
    assert "lies inside one cluster of 'state'" in text(by_area)


@pytest.mark.parametrize(
    ("treated", "coding"), [([19], "law"), ([3], "repeal"), ([3, 12], "law"), ([3, 12], "tax")]
)
@pytest.mark.filterwarnings("ignore::twopart.ExtrapolationWarning")
def test_a_policy_that_changes_in_one_or_two_clusters_has_no_error(treated, coding):
    law = 1.0 * (DATA.state.isin(treated) & (DATA.year >= 2))
    tax = 0.5 * law + np.sqrt(DATA.state) + 0.1 * DATA.year**2
    data = DATA.assign(policy={"law": law, "repeal": 1 - law, "tax": tax}[coding])
    results = fit(f"policy + {EFFECTS}", data)
    assert {"extensive.policy", "intensive.policy"} <= set(lacking(results))
    for covariates in ("fixed", "sampled"):
        assert lacking(results.get_margeff(["policy", "x"], covariates=covariates)) == ["policy"]
    assert "change" in lacking(results.counterfactual({"policy": data.policy - law}))


def test_a_policy_in_three_clusters_keeps_its_error():
    data = DATA.assign(policy=1.0 * (DATA.state.isin([3, 7, 12]) & (DATA.year >= 2)))
    results = fit(f"policy + {EFFECTS}", data)
    assert results.bse["intensive.policy"] > 0
    assert not lacking(results.get_margeff("policy"))


def test_the_bootstrap_gives_no_error_where_none_exists():
    results = fit("policy + x", DATA.assign(policy=1.0 * (DATA.state == 19) * (DATA.year > 1)))
    drawn = results.get_robustcov_results("bootstrap", reps=6, seed=1)
    for own in (drawn, results.bootstrap(reps=6, seed=1)):
        assert lacking(own) == ["extensive.policy", "intensive.policy"]
        assert own.conf_int().loc["intensive.policy"].isna().all()


def test_absorbed_factors_count_as_dummies():
    tax = 0.5 * ((DATA.state == 3) & (DATA.year >= 2)) + np.sqrt(DATA.state) + 0.1 * DATA.year**2
    x = Matrix.of(np.column_stack([DATA.x, tax]))
    state, year = (
        Groups(n, DATA[n].to_numpy(), range(DATA[n].nunique())) for n in ("state", "year")
    )
    assert cluster_subspaces(x, state.codes) == []
    (site,) = cluster_subspaces(x, state.codes, [state, year])
    assert site.clusters == (3,)
    assert site.directions.any(axis=1).tolist() == [False, True]


def test_a_few_rows_in_other_clusters_are_not_overlooked_in_a_large_sample():
    clusters = np.arange(60_000) // 3000
    x = np.column_stack([np.ones(60_000), clusters == 4])
    assert [site.clusters for site in cluster_subspaces(Matrix.of(x), clusters)] == [(4,)]
    effects = [Groups("state", clusters, range(20))]
    rare = 0.1 * clusters + (np.arange(60_000) == 1)
    assert [s.clusters for s in cluster_subspaces(Matrix.of(rare[:, None]), clusters, effects)] == [
        (0,)
    ]
    x[[1, 3001], 1] = 1
    assert cluster_subspaces(Matrix.of(x), clusters) == []


def test_markets_finer_than_a_dummy_get_a_warning_whose_remedy_works():
    data = DATA.assign(cell=DATA.state * 4 + DATA.year)
    with pytest.warns(InferenceWarning, match="'cell' are finer.*{'groups': 'state'}"):
        assert "are finer" in text(fit(EFFECTS, data, "cell"))
    with pytest.warns(InferenceWarning, match="'cell' are finer"):
        fit(EFFECTS, data, None).elasticity(market="cell")
    assert "finer" not in text(fit(EFFECTS, data, "cell", cov_kwds={"groups": "state"}))
    assert "finer" not in text(fit("price + C(state // 5)"))
