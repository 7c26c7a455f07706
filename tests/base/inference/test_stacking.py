"""`stack`, against one fit that holds all the blocks and against sandwiches built by hand."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.families.models import RESULTS, clean, fit, standard
from twopart import SpecificationError, SurveyDesign, Tax, TwoPart, stack

DATA = clean().assign(state=lambda d: d.unit // 4, zone=lambda d: d.unit // 16)
DATA["price"] = DATA.income
CLUSTERED = {"cov_kwds": {"groups": "state"}}


def cross(found, first, second):
    rows = found.params.index
    return found.cov_params().loc[rows.str.startswith(first), rows.str.startswith(second)]


def influence(results, groups=None):
    """Each row's or cluster's influence on the parameters, from the model's own derivatives."""
    model = results.model
    moves = model.score_obs(results.params) @ np.linalg.inv(-model.hessian(results.params))
    moves = pd.DataFrame(moves, results.fittedvalues.index)
    if groups is None:
        return moves
    sums = moves.groupby(DATA[groups]).sum()
    return sums * np.sqrt(len(sums) / (len(sums) - 1))


@pytest.mark.parametrize("groups", [None, "state"])
@pytest.mark.parametrize("other", ["Heckman", "ProbitSelection", "EntryExit"])
def test_other_models_on_overlapping_shuffled_rows(other, groups):
    options = {"cov_type": "HC0"} if groups is None else CLUSTERED
    a = fit("TwoPart", DATA[DATA.unit < 60].sample(frac=1, random_state=0), "flag", options)
    b = fit(other, DATA, "income", options, subset="unit >= 22")
    found = stack({"a": a, "b": b})
    left, right = influence(a, groups).align(influence(b, groups), "inner", axis=0)
    assert_allclose(cross(found, "a.", "b."), left.T @ right, rtol=1e-6, atol=1e-12)
    assert np.array_equal(found.bse, [*a.bse, *b.bse])
    assert found.nobs == len(a.fittedvalues.index.union(b.fittedvalues.index))


@pytest.mark.parametrize(
    "cov",
    [
        {"cov_type": "HC0"},
        CLUSTERED,
        {"cov_kwds": {"groups": "state", "strata": "zone"}},
        {"cov_type": "jackknife", **CLUSTERED},
    ],
)
def test_fits_by_group_equal_one_fit_with_interactions(cov):
    parts = [fit("TwoPart", DATA, "income", cov, subset=f"flag == {j}") for j in (0, 1)]
    whole = fit("TwoPart", DATA, "0 + C(flag) + C(flag):income", cov)
    found = stack({f"g{j}": part.get_margeff("income") for j, part in enumerate(parts)})
    assert_allclose(
        found.cov_params(), whole.get_margeff("income", by="flag").cov_params(), 1e-5, 1e-14
    )
    assert ("independent" in found.notes[-1]) == ("cov_kwds" not in cov)


def test_two_way_clusters():
    rows = DATA.assign(wave=DATA.index % 31)
    results = fit("TwoPart", rows, "income", {"cov_kwds": {"groups": ["unit", "wave"]}})
    found = stack({"a": results.margins({"income": 2}), "b": results.margins({"income": 3})})
    assert_allclose(found.cov_params(), results.margins({"income": [2, 3]}).cov_params())


@pytest.mark.parametrize(
    "design",
    [
        {"psu": "unit", "strata": "zone"},
        {"strata": "zone"},
        {"psu": ["state", "unit"], "strata": "zone", "fpc": ["states", "units"]},
        {"replicates": [f"r{j}" for j in range(8)], "method": "jk1"},
    ],
)
def test_domains_of_a_survey_equal_one_fit_with_interactions(design):
    rows = DATA.assign(states=10, units=9, old=1 * (DATA.unit % 2 == 0))
    rows = rows.assign(**{f"r{j}": rows.w * (rows.state % 8 != j) * 8 / 7 for j in range(8)})
    survey = SurveyDesign(weights="w", **design)
    parts = [fit("TwoPart", rows, "flag", subset=f"old == {j}", survey=survey) for j in (0, 1)]
    whole = fit("TwoPart", rows, "C(old) * flag", survey=survey)
    found = stack({f"g{j}": part.margins({"flag": 1}, total=True) for j, part in enumerate(parts)})
    expected = whole.margins({"flag": 1}, by="old", total=True)
    assert_allclose(found.cov_params(), expected.cov_params(), rtol=1e-5)
    both = stack({"a": parts[0], "b": parts[1]}).t_test("b.intensive.flag = a.intensive.flag")
    assert_allclose(both.sd, whole.bse["intensive.C(old)[T.1]:flag"], rtol=1e-5)
    with pytest.raises(SpecificationError, match="same groups and strata"):
        stack({"a": parts[0], "b": fit("TwoPart", rows, "flag", subset="old == 1")})


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.parametrize("covariates", ["fixed", "sampled"])
def test_estimates_of_one_fit_are_as_if_asked_for_together(name, covariates):
    results = standard(name)
    a = results.get_margeff("income", by="region", covariates=covariates)
    b = results.get_margeff("kids", by="region", covariates=covariates)
    both = results.get_margeff(["income", "kids"], by="region", covariates=covariates)
    found = stack({"a": a, "b": b})
    order = [0, 2, 4, 1, 3, 5]
    scale = np.outer(found.bse, found.bse)
    expected = both.cov_params().to_numpy()[np.ix_(order, order)] / scale
    assert_allclose(
        found.cov_params() / scale, expected, atol=0.02 if name == "posterior" else 1e-6
    )
    assert np.array_equal(found.conf_int(), np.vstack([a.conf_int(), b.conf_int()]))
    assert np.array_equal(found.pvalues, [*a.pvalues, *b.pvalues])
    assert_allclose(stack({"p": results, "a": a}).bse, [*results.bse, *a.bse])


@pytest.mark.parametrize("name", ["TwoPart", "Heckman", "posterior"])
def test_transforms_selections_and_stacks_can_be_stacked_again(name):
    results = standard(name)
    levels = results.margins({"flag": [0, 1]})
    inner = stack({"levels": levels, "slope": results.get_margeff("income")})
    gap = inner.transform(lambda p: {"gap": p.iloc[1] - p.iloc[0]})
    outer = stack({"x": copy.deepcopy(gap), "y": inner, "z": levels.select("flag=1")})
    assert list(outer.params.index[::3]) == ["x.gap", "y.slope.income"]
    test = outer.t_test("x.gap = z.mean[flag=1] - y.levels.mean[flag=0]")
    assert test.sd[0] < (0.1 if name == "posterior" else 1e-6) * gap.se


def test_every_kind_of_demand_estimate():
    results = fit("TwoPart", DATA, "price + flag", market="state")
    reform = results.tax_reform(Tax(specific=0.2), Tax(specific=0.3, vat=0.01))
    blocks = {
        "all": results.elasticities(["UPO", "MBM"]),
        "one": results.elasticity("UPO"),
        "bias": results.bias_test("UPO", "MBM"),
        "tax": results.tax_revenue(tax=0.2, increase=0.1, quantity=1.0),
        "curve": results.demand_curve([2, 3]),
        "reform": reform,
        "new": results.get_prediction(DATA.head(3), average=True),
    }
    found = stack(blocks)
    assert_allclose(found.bse, np.concatenate([block.bse for block in blocks.values()]))
    for name in ("all.UPO", "bias.UPO", "tax.elasticity"):
        assert found.t_test(f"{name} = one.total").sd[0] < 1e-6 * blocks["one"].se
    known = found.cov_params().dropna(how="all").dropna(axis=1)
    assert np.linalg.eigvalsh(known).min() > -1e-10


def test_shared_replicates():
    a, b = (fit("TwoPart", DATA, right) for right in ("income", "income + flag"))
    first, second = (r.bootstrap(reps=12, seed=1) for r in (a, b))
    found = stack({"a": first, "b": second})
    assert_allclose(found.cov_params(), np.cov(np.hstack([first.draws, second.draws]).T))
    gap = found.transform(lambda p: p["a.extensive.income"] - p["b.extensive.income"])
    assert_allclose(gap.draws.iloc[:, 0], (first.draws - second.draws)["extensive.income"])
    fits = {
        k: r.get_robustcov_results("bootstrap", reps=12, seed=1)
        for k, r in {"a": a, "b": b}.items()
    }
    assert_allclose(stack(fits).cov_params(), found.cov_params(), atol=1e-10)
    for other in (b.bootstrap(reps=12, seed=2), b):
        with pytest.raises(SpecificationError, match=r"'a' and 'b' .* not their replicates"):
            stack({"a": first, "b": other})


def test_draws_on_disjoint_rows_are_independent_whatever_the_seed():
    halves = [DATA.head(320), DATA.head(320).set_axis(range(320, 640))]
    a, b = (fit("TwoPart", half, "flag").bootstrap(reps=12, seed=1) for half in halves)
    found = stack({"a": a, "b": b})
    assert (cross(found, "a.", "b.") == 0).all(axis=None)
    assert found.transform(lambda p: p.iloc[0] - p.iloc[4]).se > 0.5 * a.se


def test_a_pickle_holds_no_rows():
    results = standard("TwoPart")
    found = stack({"a": results.margins({"flag": [0, 1]}), "b": results})
    for each in (found, results.to_estimates(), found.transform(lambda p: p.sum())):
        saved = pickle.dumps(each)
        assert len(saved) < 8 * len(DATA) + 8 * len(each) ** 2
        assert repr(pickle.loads(saved)) == repr(each)
    with pytest.raises(SpecificationError, match=r"'old' cannot be stacked.*pickled"):
        stack({"old": pickle.loads(saved), "new": results})
    apart = stack({"old": pickle.loads(saved), "new": results}, independent=True)
    assert (cross(apart, "old", "new") == 0).all(axis=None) and "independent" in repr(apart)


def test_what_cannot_be_joined_is_refused_by_name():
    plain = fit("TwoPart", DATA, "income")
    renumbered = DATA[DATA.flag == 1].reset_index(drop=True)
    removed = TwoPart.from_formula("spend ~ income", DATA, family="gamma").fit()
    removed.remove_data()
    for other, message in [
        (fit("TwoPart", DATA, "income", CLUSTERED), "same groups and strata"),
        (fit("TwoPart", renumbered, "income"), "same label hold different data"),
        (fit("TwoPart", DATA.set_axis(DATA.index // 2), "income"), "row labels repeat"),
        (fit("TwoPart", DATA.set_index(["unit", "year"]), "income"), "kinds of row label"),
        (standard("posterior"), "its own draws"),
        (removed, "remove_data"),
        (plain.get_prediction(), "average=True"),
        (plain.params, "of type Series"),
    ]:
        with pytest.raises(SpecificationError, match=f"'b'.*{message}"):
            stack({"a": plain, "b": other})
    a, b = (plain.get_robustcov_results("cluster", groups=DATA.index // k) for k in (8, 9))
    with pytest.raises(SpecificationError, match="different clusters"):
        stack({"a": a, "b": b})
