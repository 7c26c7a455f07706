"""Designs, replicate weights, frequencies and the jackknife in every model, against plain twins."""

import io

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import twopart
from counts import EntryExit
from selection import Heckman
from tests.families.models import MODELS, build, clean, fit
from twopart import DataError, InferenceWarning, SpecificationError, SurveyDesign, TwoPart

FITS = [*MODELS, "twostep"]
RIGHT = "income + flag"
DATA = clean(entities=96, periods=5).assign(
    psu=lambda d: d.unit // 8 % 2,
    stratum=lambda d: d.unit // 16,
    cluster=lambda d: d.unit // 8,
    f=lambda d: 1 + d.unit % 3,
)
DESIGN = SurveyDesign(weights="w", psu="psu", strata="stratum")
CHANGE = {"income": lambda d: d.income + 1}


def jackknife_weights(data):
    """One replicate without each PSU, whose neighbour counts twice."""
    own = data[["cluster"]].to_numpy() == np.arange(12)
    near = data[["stratum"]].to_numpy() == np.arange(12) // 2
    return np.where(near, 2.0 * ~own, 1.0) * data[["w"]].to_numpy()


def replicated(data, **options):
    return SurveyDesign(weights="w", replicates=jackknife_weights(data), scale=0.5, **options)


def numbers(estimates):
    return np.concatenate([estimates.params, estimates.bse])


def repeated(data):
    """Each entity `f` times, under an id of its own."""
    long = data.loc[data.index.repeat(data.f)]
    copy = long.groupby(level=0).cumcount()
    return long.assign(unit=long.unit * 3 + copy).reset_index(drop=True)


@pytest.mark.parametrize("name", FITS)
def test_a_domain_keeps_the_psus_that_it_misses(name):
    inside = (DATA.cluster != 0) & (DATA.cluster != 5)
    results = fit(name, DATA, RIGHT, survey=DESIGN, subset=inside)
    faint = fit(name, DATA.assign(w=DATA.w * np.where(inside, 1, 1e-10)), RIGHT, survey=DESIGN)
    assert_allclose(numbers(results), numbers(faint), rtol=1e-5)
    for total in (False, True):
        ours, twin = (r.counterfactual(CHANGE, total=total) for r in (results, faint))
        assert_allclose(numbers(ours), numbers(twin), rtol=1e-5)
    assert results.use_t and results.df_resid_inference == 4
    assert np.isnan([results.aic, results.bic]).all()
    assert "AIC" not in str(results.summary())


@pytest.mark.parametrize("name", ["TwoPart", "twostep", "EntryExit"])
def test_replicates_are_refits_and_the_jackknife_is_near_them(name):
    def answers(results):
        return results.params, results.counterfactual(CHANGE, total=True).params

    results = fit(name, DATA, RIGHT, survey=replicated(DATA))
    whole = np.concatenate(answers(results))
    refits = [fit(name, DATA, RIGHT, weights=w) for w in jackknife_weights(DATA).T]
    changes = np.array([np.concatenate(answers(r)) for r in refits]) - whole
    twin = np.sqrt(0.5 * (changes**2).sum(axis=0))
    stepped = fit(name, DATA, RIGHT, {"cov_type": "jackknife"}, survey=DESIGN)
    for ours, tolerance in ((results, 1e-5), (stepped, 0.1)):
        errors = np.concatenate([ours.bse, ours.counterfactual(CHANGE, total=True).bse])
        assert_allclose(errors, twin, rtol=tolerance)
        assert ours.df_resid_inference == 6


@pytest.mark.parametrize("name", FITS)
def test_frequencies_equal_repeated_rows(name):
    right = "center(income) + flag"
    short = fit(name, DATA, right, freq_weights="f")
    long = fit(name, repeated(DATA), right)
    assert (short.nobs, short.cov_type) == (long.nobs, long.cov_type)
    assert_allclose([short.llf, short.bic], [long.llf, long.bic])
    clustered = {"groups": "cluster"}
    kinds = [("nonrobust", {}), ("HC1", {}), ("cluster", clustered), ("jackknife", clustered)]
    pairs = [(short, long)]
    pairs += [[r.get_robustcov_results(kind, **o) for r in (short, long)] for kind, o in kinds]
    if name == "EntryExit":
        pairs = [*pairs[:1], *pairs[3:], [r.get_robustcov_results("jackknife") for r in pairs[0]]]
        for method in ("lr", "score"):
            tests = [r.heterogeneity_test("entry", method=method) for r in (short, long)]
            assert_allclose(tests[0].statistic, tests[1].statistic, atol=1e-5)
    for a, b in pairs:
        assert a.df_resid_inference == b.df_resid_inference
        assert_allclose(numbers(a), numbers(b), rtol=1e-5)
        for options in ({}, {"total": True, "by": "flag"}):
            ours, twin = (r.counterfactual(CHANGE, **options) for r in (a, b))
            assert_allclose(numbers(ours), numbers(twin), rtol=1e-5, atol=1e-12)  # one is exactly 0


@pytest.mark.parametrize("options", [{}, {"family": "lognormal", "retransform": "normal"}])
def test_frequencies_reach_prices_diagnostics_and_the_bootstrap(options):
    def answers(data, **more):
        model = TwoPart.from_formula(
            "spend ~ income + flag", data, price="income", **options, **more
        )
        results = model.fit()
        drawn = results.get_robustcov_results("bootstrap", reps=5, seed=1)
        calibration = results.hosmer_lemeshow("mean", groups=5)
        return np.concatenate(
            [
                [results.dispersion, results.nobs_positive, calibration.statistic],
                [results.hosmer_lemeshow(groups=5).statistic],
                calibration.table.to_numpy().ravel(),
                numbers(results.elasticities()),
                numbers(results.get_margeff(at="median")),
                numbers(results.park_test()),
                numbers(results.link_test()),
                results.compare_families(["gamma", "poisson"], folds=2).to_numpy().ravel(),
                drawn.bse,
            ]
        )

    options = {"weights": "w", **options} if options else {"family": "nls"}
    assert_allclose(answers(DATA, freq_weights="f"), answers(repeated(DATA)), rtol=1e-5)


def test_a_billion_repeated_rows_are_not_spelled_out():
    few = fit("TwoPart", DATA, RIGHT, freq_weights="f")
    many = fit("TwoPart", DATA, RIGHT, freq_weights=DATA.f * 10**6)
    assert_allclose(many.bse * 1000, few.bse)
    drawn = many.get_robustcov_results("bootstrap", reps=60, seed=1)
    assert_allclose(drawn.bse, many.bse, rtol=0.3)


def test_array_constructors_take_designs_and_frequencies():
    x = DATA[["income", "flag"]].assign(const=1.0)
    design = SurveyDesign(weights=DATA.w.to_numpy(), psu=DATA.psu, strata=DATA.stratum)
    panel = {"entity": DATA.unit, "time": DATA.year}
    models = {
        "TwoPart": lambda **o: TwoPart(DATA.spend, x, family="gamma", **o),
        "Heckman": lambda **o: Heckman(DATA.wage, x, x.assign(far=DATA.far), **o),
        "EntryExit": lambda **o: EntryExit(DATA.stores, x, x[["const"]], **panel, **o),
    }
    for name, model in models.items():
        for key, given, named in (("survey", design, DESIGN), ("freq_weights", DATA.f, "f")):
            ours = model(**{key: given}).fit().bse
            twin = fit(name, DATA, RIGHT, **{key: named}).bse
            assert_allclose(np.sort(ours), np.sort(twin), rtol=1e-5)


def test_a_panels_entities_are_its_psus_by_default():
    ours = fit("EntryExit", DATA, RIGHT, survey=SurveyDesign(weights="w"))
    assert_allclose(ours.bse, fit("EntryExit", DATA, RIGHT, weights="w").bse)


def test_the_bootstrap_draws_from_all_psus_and_follows_the_correction():
    design = SurveyDesign(weights="w", psu="psu", strata="stratum", fpc=np.full(len(DATA), 0.75))
    results = fit("TwoPart", DATA, "1", survey=design, subset="cluster > 0")
    drawn = results.bootstrap(lambda r: r.counterfactual({}, total=True), reps=150, seed=1)
    assert_allclose(drawn.bse.baseline, results.counterfactual({}, total=True).bse.baseline, 0.15)


def test_methods_and_diagnostics_follow_replicates():
    data = DATA.assign(price=DATA.income + DATA.unit % 7 / 3, area=DATA.index % 15)
    weights = data[["w"]].to_numpy()
    factors = jackknife_weights(data) / weights
    # Replicates that barely move the weights give the linearised errors.
    faint = SurveyDesign(weights="w", replicates=weights * (1 + 1e-3 * (factors - 1)), scale=0.5e6)
    negative = SurveyDesign(weights="w", replicates=weights * (2 * factors - 1), scale=0.5 / 4)

    def answers(design):
        model = TwoPart.from_formula(
            "spend ~ price + far", data, family="gamma", market="area", survey=design
        )
        results = model.fit()
        tests = results.elasticities(), results.park_test(), results.link_test()
        return np.concatenate([results.bse, *(test.bse for test in tests)])

    linearised = answers(DESIGN)
    assert_allclose(answers(faint), linearised, rtol=2e-3)
    assert_allclose(answers(negative), linearised)


def test_failed_replicates_are_counted():
    # Without cluster 0, everyone who is rare buys.
    data = DATA.assign(rare=(DATA.cluster == 0) | ((DATA.cluster == 1) & (DATA.spend > 0)))
    with pytest.warns(InferenceWarning, match="12 survey replicates, of which 1 failed"):
        results = fit("TwoPart", data, "income + rare", survey=replicated(data))
    assert results.counterfactual(CHANGE).failed == 1
    results = fit("TwoPart", data, RIGHT, survey=replicated(data))
    with pytest.warns(InferenceWarning, match="is undefined in 1 replicates"):
        results.counterfactual(CHANGE, by=data.cluster == 0)


def test_replicates_are_the_same_on_several_workers():
    model = build("TwoPart", DATA, RIGHT, survey=replicated(DATA))
    with joblib.parallel_config(backend="threading"):
        assert model.fit(cov_kwds={"n_jobs": 2}).bse.equals(model.fit().bse)


@pytest.mark.parametrize(
    "options", [{"survey": DESIGN}, {"survey": replicated(DATA)}, {"freq_weights": "f"}]
)
def test_saving(options):
    results = fit("TwoPart", DATA, RIGHT, subset="cluster > 0", **options)
    for remove in (False, True):
        expected = results.get_prediction(DATA.head(3)), str(results.summary())
        totals = None if remove else results.counterfactual(CHANGE, total=True)
        file = io.BytesIO()
        results.save(file, remove_data=remove)
        file.seek(0)
        loaded = twopart.load(file)
        assert_allclose(numbers(loaded.get_prediction(DATA.head(3))), numbers(expected[0]))
        assert str(loaded.summary()) == expected[1]
        if totals is not None:
            assert_allclose(numbers(loaded.counterfactual(CHANGE, total=True)), numbers(totals))


def design(**options):
    return {"survey": SurveyDesign(**{"weights": "w", **options})}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: design(psu="unit", fpc="small"), "'small' is smaller than the sample"),
        (lambda: design(strata="stratum", fpc="income"), "'income' varies within"),
        (lambda: design(psu="stratum", strata="stratum"), "only one cluster.*lonely="),
        (lambda: design(psu="wage"), "'wage' is missing in"),
        (lambda: design(replicates=["a", "b"], method="brr"), "'a' is not on the scale.*'w'"),
        (lambda: design(weights="near1", replicates=["a", "b"], method="brr"), "factors"),
        (lambda: design(replicates=["w", "b"], method="brr"), "'w' is given twice"),
        (lambda: design(replicates=["a", "b"]), "method="),
        (lambda: design(replicates=["a", "b"], method="fay"), "needs rho="),
        (lambda: design(replicates=["a", "b"], method="jkn"), "needs scale="),
        (lambda: design(replicates=["a", "b"], scale=[1, 2, 3]), "each of the 2"),
        (lambda: design(replicates=["a", "b"], scale=1, psu="psu"), "'psu' would not be used"),
        (lambda: design(method="brr"), "replicates="),
        (lambda: {**design(), "freq_weights": "f"}, "freq_weights='f'"),
        (lambda: {**design(), "weights": "w"}, "weights='w' is given beside"),
        (lambda: {**design(), "fit_options": {"cov_type": "HC0"}}, "ignore the survey"),
        (lambda: {**design(), "fit_options": {"cov_kwds": {"groups": "unit"}}}, "'groups'"),
        (lambda: {"survey": "w"}, "must be a SurveyDesign"),
        (lambda: {"freq_weights": "income"}, "'income' is not a whole number"),
        (lambda: {"freq_weights": "f", "fit_options": {"cov_kwds": {"strata": "psu"}}}, "'psu'"),
        (lambda: {"fit_options": {"cov_type": "jackknife"}}, "needs the clusters"),
    ],
)
def test_contradictions_are_named(options, message):
    data = DATA.assign(small=50, a=2.0 * DATA.psu, b=2.0 - 2 * DATA.psu, near1=DATA.w / 2)
    with pytest.raises((DataError, SpecificationError), match=message):
        fit("TwoPart", data, RIGHT, **options())


def test_what_cannot_follow_refuses_by_name():
    for key, value in (("survey", DESIGN), ("freq_weights", "f")):
        with pytest.raises(SpecificationError, match=f"does not take {key}"):
            fit("posterior", DATA, RIGHT, **{key: value})
    with pytest.raises(SpecificationError, match="No likelihood ratio"):
        fit("Heckman", DATA, RIGHT, survey=DESIGN).test_rho("lr")
    with pytest.raises(DataError, match="'w' varies within an entity"):
        build("EntryExit", DATA, RIGHT, freq_weights="w")
    with pytest.raises(SpecificationError, match="would not count freq_weights"):
        build("TwoPart", DATA, "I(income - income.mean())", freq_weights="f")
