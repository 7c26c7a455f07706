"""The choice between least squares and Poisson, and the warnings about a family or a price."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

from tests.twopart.data import survey
from tests.twopart.real import MEPS, PRICES, RAND, SOUND, load
from twopart import SpecificationWarning, TwoPart
from twopart.base.numerics.matrix import Matrix
from twopart.base.results import fit_of
from twopart.demand.price_scale import scale_notes
from twopart.estimation.family_checks import error_ratio

RAND_MEAN = 169.970144  # this and UPOL are from R's logit and Poisson fits
RAND_UPOL = -0.02694536


@pytest.fixture(scope="module")
def spending():
    return load("Ecdat", "MedExp")


def rand(data, **options):
    return TwoPart.from_formula(RAND, data, log_price="lc", **options)


def test_poisson_replaces_least_squares_on_rand_spending(spending):
    model = rand(spending)
    with pytest.warns(SpecificationWarning, match="uses family='poisson'"):
        results = model.fit()
    assert (results.model.family, model.family) == ("poisson", "nls")
    assert_allclose(results.predict().mean(), RAND_MEAN, rtol=1e-6)
    assert_allclose(results.elasticity("UPOL").estimate, RAND_UPOL, rtol=1e-6)
    assert_allclose(results.bse, rand(spending, family="poisson").fit().bse, rtol=1e-6)
    restored = pickle.loads(pickle.dumps(results))
    restored.remove_data()
    assert "ruled by a few large amounts" in " ".join(str(restored.summary()).split())


@pytest.mark.parametrize(("unit", "cov_type"), [(1e-6, "nonrobust"), (1e6, "HC1")])
def test_the_choice_is_free_of_units_and_covariance(spending, unit, cov_type):
    with pytest.warns(SpecificationWarning, match="uses family='poisson'"):
        rand(spending.assign(med=spending.med * unit)).fit(cov_type=cov_type)
    frame = survey()
    model = TwoPart.from_formula("y ~ price + age", frame.assign(y=frame.y * unit))
    assert model.fit(cov_type=cov_type).model.family == "nls"


def test_weights_count_in_the_choice(reference_data):
    meps = reference_data("meps2004.csv.gz")
    assert TwoPart.from_formula(f"exp_tot ~ {MEPS}", meps).fit().model.family == "nls"
    with pytest.warns(SpecificationWarning, match="uses family='poisson'"):
        TwoPart.from_formula(f"exp_tot ~ {MEPS}", meps, weights="wtdper").fit()


def test_explicit_least_squares_is_obeyed_and_not_approved(spending):
    with pytest.warns(SpecificationWarning, match="family='nls' is ruled"):
        results = rand(spending, family="nls").fit()
    assert_allclose(results.predict().mean(), 47.77, atol=0.01)
    assert "+ nls" in " ".join(results.elasticity("UPOL").notes)
    assert "uninformative" in results.diagnostics(folds=2).suggests["Modified Park"]


def test_refits_and_their_replicates_keep_the_whole_samples_choice(spending):
    results = rand(spending, family="lognormal").fit()
    with pytest.warns(SpecificationWarning, match="refit behind UPOL"):
        upol = results.elasticity("UPOL")
    assert_allclose(upol.estimate, RAND_UPOL, rtol=1e-6)
    assert "logit + poisson" in " ".join(upol.notes)

    def only_in_replicates(r):
        return r.elasticity("UPOL").estimate if np.ptp(r.model.weights) else 0.0

    draws = [
        rand(spending, family=family).fit().bootstrap(only_in_replicates, reps=6, seed=0).draws
        for family in ("lognormal", "poisson")
    ]
    assert_allclose(*draws, rtol=1e-5)


def test_error_ratio_is_that_of_statsmodels():
    frame = survey().query("y > 0")
    y = frame.y.to_numpy()
    x = sm.add_constant(frame[["price", "age"]]).to_numpy()
    own, peer = (
        sm.GLM(y, x, family).fit(cov_type="HC0", method="newton")
        for family in (sm.families.Gaussian(sm.families.links.Log()), sm.families.Poisson())
    )
    variances = [peer.mu @ ((x @ fit.cov_params()) * x).sum(axis=1) for fit in (own, peer)]
    ratio = error_ratio(y, Matrix.of(x), np.ones(len(y)), own.params)
    assert_allclose(ratio**2, variances[0] / variances[1], rtol=1e-5)


@pytest.mark.parametrize("family", ["gamma", "lognormal", "poisson"])
def test_a_mean_prediction_far_from_the_mean_is_reported(family):
    formula = "gift ~ resplast + weekslast + propresp + mailsyear + giftlast + avggift"
    with pytest.warns(SpecificationWarning, match="observed mean of 7.444"):
        results = TwoPart.from_formula(formula, load("wooldridge", "charity"), family=family).fit()
    assert results.predict().mean() > 20


def test_a_park_test_that_tells_nothing_apart_is_no_approval():
    for n, verdict in ((120, "uninformative"), (4000, "fits the variance")):
        results = TwoPart.from_formula("y ~ price + age", survey(n), family="gamma").fit()
        assert verdict in results.diagnostics(folds=2).suggests["Modified Park"]


@pytest.mark.parametrize("name", SOUND)
def test_sound_fits_keep_least_squares_and_stay_quiet(name):
    package, dataset, formula = SOUND[name]
    data = load(package, dataset)
    results = TwoPart.from_formula(formula, data).fit()
    assert results.model.family == "nls"
    assert_array_equal(results.params, fit_of(results).problem.solve(None).params)
    results.get_margeff()


@pytest.mark.parametrize("source", PRICES, ids=lambda source: source[1])
def test_real_prices_on_their_own_scale_are_not_questioned(source):
    data = load(*source).head(300)
    for logged, columns in enumerate(PRICES[source]):
        for column in columns:
            assert scale_notes(column, bool(logged), data[column].to_numpy(float), data) == []


@pytest.mark.parametrize(
    ("term", "option", "reason"),
    [
        ("lnp", {"price": "lnp"}, "looks like a log: it is the log of 'cost'"),
        ("log_cents", {"price": "log_cents"}, "looks like a log: its name"),
        ("cost", {"log_price": "cost"}, "looks like a level: 'lnp' is its log"),
        ("cents", {"log_price": "cents"}, "looks like a level: it reaches"),
        ("np.log(cost)", {"log_price": "cost"}, "the formula takes its log"),
    ],
)
def test_a_price_on_the_wrong_scale_is_questioned(term, option, reason):
    frame = survey().eval("cost = price + 1").eval("cents = 10 * cost").eval("lnp = log(cost)")
    frame["log_cents"] = np.log(100 * frame.cost)
    results = TwoPart.from_formula(f"y ~ {term} + age", frame, **option).fit()
    with pytest.warns(SpecificationWarning, match=reason):
        assert reason in " ".join(results.elasticity().notes)
    ((given, column),) = option.items()
    mended = results.elasticity(**{"log_price" if given == "price" else "price": column})
    assert column in mended.title


def test_every_price_answer_warns_of_a_hand_made_interaction():
    frame = survey().eval("pf = price * female")
    results = TwoPart.from_formula("y ~ price + female + pf", frame).fit()
    today = {"tax": 0.5, "quantity": 100}
    for ask in (
        results.elasticity,
        results.elasticities,
        results.bias_test,
        results.demand_curve,
        lambda: results.arc_elasticity(percent=5),
        lambda: results.tax_revenue(increase=0.1, **today),
        lambda: results.tax_revenue(increase=0.1, method="predicted", **today),
    ):
        with pytest.warns(SpecificationWarning, match="replace pf with price:female"):
            assert "price:female" in " ".join(ask().notes)


def test_elasticities_by_group_say_when_they_show_only_the_functional_form():
    for terms, additive in (("price + female", True), ("price * female", False)):
        notes = TwoPart.from_formula(f"y ~ {terms}", survey()).fit().elasticity(by="female").notes
        assert ("functional form" in " ".join(notes)) == additive
