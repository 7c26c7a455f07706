"""Each mistake gets a message with the column, the rows and the remedy."""

import numpy as np
import pandas as pd
import pytest

import twopart
from tests.twopart.data import LINKS, survey
from twopart import TwoPart

DATA = survey(600)


def changed(column, rows, value):
    data = DATA.astype({column: float}) if DATA[column].dtype.kind == "i" else DATA.copy()
    data.loc[rows, column] = value
    return data


WEST = DATA.region == "west"
CASES = {
    "negative": (changed("y", [4, 9], -1), "y ~ age", r"'y' is negative in 2 rows \(4, 9\).*NaN"),
    "all zero": (DATA.assign(y=0), "y ~ age", "'y' is zero in all.*use a sample"),
    "all positive": (DATA.assign(y=DATA.y + 1), "y ~ age", "'y' is positive in all.*one-part"),
    "binary": (DATA.assign(y=DATA.y > 0), "y ~ age", "Every positive value.*Logit"),
    "text outcome": (DATA, "region ~ age", "'region' must be numeric"),
    "log outcome": (DATA, "np.log(y) ~ age", r"'np.log\(y\)' is infinite.*levels"),
    "zero price": (
        changed("price", [7], 0),
        "y ~ np.log(price)",
        r"1 row \(7\).*'price' is 0.*log",
    ),
    "infinite x": (changed("age", [3], np.inf), "y ~ age", r"'age' is infinite in 1 row \(3\)"),
    "infinite y": (changed("y", [3], np.inf), "y ~ age", r"'y' is infinite in 1 row \(3\)"),
    "infinite spline": (
        changed("age", [3], np.inf),
        "y ~ bs(age, df=4)",
        r"'age' is infinite in 1 row",
    ),
    "infinite step": (
        changed("age", [3], np.inf),
        "y ~ I(age > 40)",
        r"'age' is infinite in 1 row",
    ),
    "collinear": (
        DATA.assign(male=1 - DATA.female),
        "y ~ female + male",
        "'male'.*'female'.*Remove",
    ),
    "constant": (DATA.assign(c=3.0), "y ~ c", "'c' is a linear combination of 'Intercept'"),
    "no positive": (changed("y", WEST, 0), "y ~ region", "'west' of 'region'.*no positive.*Merge"),
    "base level": (changed("y", DATA.region == "north", 0), "y ~ region", "'north' of 'region'"),
    "no zero": (changed("y", WEST, 2.5), "y ~ region", "separation.*'west'.*no zero.*extensive="),
    "dummy": (changed("y", DATA.female == 1, 0), "y ~ female", "positive.*'female' is zero"),
    "one level": (DATA.assign(region="north"), "y ~ region", "'region' takes the single value"),
    "typo": (DATA, "y ~ prize", "'prize'.*Did you mean 'price'"),
    "no outcome": (DATA, "price + age", "needs one outcome"),
    "empty": (DATA.assign(age=np.nan), "y ~ age", "No rows are left.*missing age"),
    "few rows": (DATA[:5], "y ~ age + price + female + year + w", "5 rows.*6 columns"),
}


@pytest.mark.parametrize("name", CASES)
def test_bad_data(name):
    data, formula, message = CASES[name]
    before = data.copy()
    with pytest.raises(ValueError, match=message):
        TwoPart.from_formula(formula, data).fit()
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("kind", ["complete", "quasi", "combination", "base"])
def test_separation(link, kind):
    positive, noise = DATA.y > 0, np.random.default_rng(0).normal(size=len(DATA))
    tell = {
        "complete": np.where(positive, 1, -1) * (0.01 + np.abs(noise)),
        "quasi": positive * (noise > 1) * 1.0,
        "base": 1.0 - positive * (noise > 1),
        "combination": np.where(positive, 1, -1) * np.abs(noise) + DATA.age,
    }[kind]
    model = TwoPart.from_formula(
        "y ~ price", DATA.assign(tell=tell), extensive="age + tell", link=link
    )
    with pytest.raises(twopart.SeparationError, match=r"'tell'.*Remove"):
        model.fit()


@pytest.mark.parametrize("link", LINKS)
def test_a_far_outlier_is_not_separation(link):
    data = changed("price", [DATA.index[DATA.y == 0][0]], 500.0)
    assert TwoPart.from_formula("y ~ price", data, link=link).fit().converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_kwds": {"groups": np.ones(600)}}, "only one cluster.*HC0"),
        (
            {"cov_kwds": {"groups": DATA.market.where(DATA.index != 5)}},
            r"'market' is missing in 1 row \(5\)",
        ),
        ({"cov_kwds": {"groups": "markt"}}, "Did you mean 'market'"),
        ({"cov_kwds": {"groups": np.arange(7)}}, "shape"),
        ({"cov_kwds": {"groups": "market", "strata": "market"}}, "only one cluster.*Merge"),
        ({"cov_type": "cluster"}, "needs the clusters"),
        ({"cov_type": "HC0", "cov_kwds": {"groups": "market"}}, "does not use 'groups'"),
        ({"cov_type": "HC3"}, "unknown"),
        ({"start_params": [0, 1]}, "4 finite numbers"),
    ],
)
def test_bad_fit_options(options, message):
    with pytest.raises(ValueError, match=message):
        TwoPart.from_formula("y ~ price", DATA).fit(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "logistic"}, "'logit'"),
        ({"family": "normal"}, "'lognormal'"),
        ({"retransform": "normal"}, "applies to family='lognormal'"),
        ({"price": "age"}, "column that the model uses"),
        ({"weights": -DATA.w}, "'w' is negative"),
        ({"extensive": "y ~ age"}, "right-hand side alone"),
    ],
)
def test_bad_model_options(options, message):
    with pytest.raises(ValueError, match=message):
        TwoPart.from_formula("y ~ price", DATA, **options)


def test_unknown_keywords_are_type_errors():
    model = TwoPart.from_formula("y ~ price", DATA)
    for call in (
        lambda: TwoPart.from_formula("y ~ price", DATA, famly="gamma"),
        lambda: model.fit(covtype="HC0"),
        lambda: model.fit(cov_type="cluster", cov_kwds={"group": "market"}),
        lambda: model.fit().arc_elasticity(1, colour=2),
    ):
        with pytest.raises(TypeError):
            call()


def test_elasticities_that_are_not_defined():
    def fit(formula, data=DATA, **options):
        return TwoPart.from_formula(formula, data, **options).fit()

    for right in ("price + I(price**2)", "bs(price, df=4)", "np.sqrt(price)", "I(price * age)"):
        with pytest.raises(ValueError, match=r"undefined.*elasticity\(\) without a method"):
            fit(f"y ~ {right}").elasticity("UPO")
    with pytest.raises(ValueError, match="price='column'"):
        fit("y ~ age").elasticity()
    with pytest.raises(ValueError, match=r"1 row \(7\).*'price' is 0"):
        fit("y ~ price", changed("price", [7], 0)).elasticity("PO")
    with pytest.raises(ValueError, match="market='column'"):
        fit("y ~ price").elasticity("AGG-LOG")
    with pytest.raises(ValueError, match=r"more markets than columns.*'region' has 3.*fewer"):
        fit("y ~ price + age + female", market="region").elasticity("AGG-LOG")
    with pytest.raises(ValueError, match=r"'y'.*not positive in market 4 of 'market'"):
        fit("y ~ price", changed("y", DATA.market == 4, 0), market="market").elasticity("AGG-LOG")
    with pytest.warns(twopart.SpecificationWarning, match="AGG-LOG is left out"):
        assert len(fit("y ~ price + age + female", market="region").elasticities()) == 4


@pytest.mark.parametrize("categorical", [False, True])
def test_impossible_changes(categorical):
    data = DATA.astype({"region": "category"}) if categorical else DATA
    results = TwoPart.from_formula("y ~ np.log(price) + region + bs(age, df=4)", data).fit()
    for changes, message in [
        ({"female": 1}, "does not use the column 'female'"),
        ({"region": "east"}, "'region'.*level 'east'"),
        ({"price": lambda d: d.price - 1.5}, r"'np.log\(price\)' is undefined in \d+ rows"),
        ({"price": DATA.price.where(DATA.index != 3)}, r"'price' is missing in 1 row \(3\)"),
        ({"price": DATA.price[:10]}, "index.*does not match"),
        ({"price": "high"}, "'price' must be numeric"),
    ]:
        with pytest.raises(ValueError, match=message):
            results.counterfactual(changes)
    with pytest.raises(ValueError, match="does not use the column 'female'"):
        results.get_margeff("female")
    with pytest.raises(ValueError, match="level 'east' in 2 rows"):
        results.predict(DATA[:2].assign(region="east"))
    with pytest.raises(ValueError, match="'age' is not in the data"):
        results.predict(DATA.drop(columns="age"))


@pytest.mark.filterwarnings("ignore::twopart.ExtrapolationWarning")
def test_a_term_that_depends_on_other_rows_is_not_recomputed():
    results = TwoPart.from_formula("y ~ price + I(age - age.mean())", DATA).fit()
    assert results.counterfactual({"price": 5}).estimate < 0
    for call in (lambda: results.counterfactual({"age": 30}), lambda: results.predict(DATA[:3])):
        with pytest.raises(ValueError, match=r"other rows.*center\(\)"):
            call()
