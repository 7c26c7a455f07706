"""Effects that move one column and hold fixed another that is made from it."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from twopart import TwoPart
from twopart.base.effects.relations import exclusive_sets
from twopart.base.exceptions import SpecificationWarning


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(1)
    n = 1200
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "age": rng.uniform(18, 85, n),
            "year": rng.integers(1990, 2001, n),
            "kids": rng.integers(3, size=n),
            "price": rng.uniform(1, 3, n),
            "female": rng.integers(2, size=n),
            "married": rng.integers(2, size=n),
            "region": rng.choice(["north", "south", "west"], n),
        }
    )
    mean = np.exp(1 + 0.1 * frame.age - 0.001 * frame.age**2 - 0.3 * frame.price)
    frame["y"] = (rng.logistic(size=n) < 0.3 + 0.5 * frame.x) * rng.gamma(2, mean / 2)
    return frame


def fit(terms, frame, **options):
    return TwoPart.from_formula(f"y ~ {terms}", frame, family="gamma", **options).fit()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("terms", "made", "spelling"),
    [
        ("age", "age**2", "I(age**2)"),
        ("age", "age**2 / 100", "I(age**2 / 100)"),
        ("age", "(age - 40)**2", "I((age - 40)**2)"),
        ("age", "age**3", "I(age**3)"),
        ("age", "log(age)", "np.log(age)"),
        ("age", "sqrt(age)", "np.sqrt(age)"),
        ("kids", "kids**2", "I(kids**2)"),
        ("year", "(year - 1995)**2", "I((year - 1995)**2)"),
        ("price + female", "price * female", "price:female"),
        ("price + age", "(price - 2) * (age - 50)", "I((price - 2) * (age - 50))"),
        ("female + married", "female * married", "female:married"),
        ("female + married", "female * (1 - married)", "I(-female * (married - 1))"),
        ("price + region", "price * (region == 'west')", "I(price * (region == 'west'))"),
        ("female + np.log(price)", "log(price) * female", "I(female * np.log(price))"),
    ],
)
def test_the_formula_in_the_warning_is_the_same_model(people, terms, made, spelling, dtype):
    frame = people.assign(z=people.eval(made, engine="python").astype(dtype))
    frame = frame.astype({"age": dtype, "price": dtype})
    variable = terms.split()[0]
    results = fit(f"x + {terms} + z", frame)
    for name in (variable, "z"):
        with pytest.warns(SpecificationWarning, match=re.escape(f"replace z with {spelling}.")):
            effect = results.get_margeff(name)
        assert any(spelling in note for note in effect.notes)
    results.get_margeff("x")
    mended = fit(f"x + {terms} + {spelling}", frame)
    mended.get_margeff()
    assert_allclose(mended.predict(), results.predict(), rtol=1e-4)


def test_a_change_that_keeps_the_relation_is_quiet(people):
    frame = people.assign(agesq=people.age**2, pf=people.price * people.female)
    results = fit("age + agesq + price + female + pf + x", frame)
    both = results.counterfactual({"age": 50, "agesq": 2500})
    right = fit("age + I(age**2) + price * female + x", frame).counterfactual({"age": 50})
    assert_allclose(both.params, right.params)
    results.counterfactual({"price": 2}, where="female == 0")
    results.get_margeff("x", atexog={"age": 50, "agesq": 2500})
    with pytest.warns(SpecificationWarning, match="agesq"):
        results.counterfactual({"age": 50})
    with pytest.warns(SpecificationWarning, match="agesq"):
        results.get_margeff("x", atexog={"age": [30, 50]})


def test_a_twin_that_the_prediction_does_not_use_is_none(people):
    results = fit("age + agesq", people.assign(agesq=people.age**2), extensive="age + x")
    results.get_margeff("age", which="prob")
    with pytest.warns(SpecificationWarning, match="agesq"):
        results.get_margeff("age")


def test_a_relation_must_hold_in_every_row(people):
    square = people.age**2
    square.iloc[601] += 50
    fit("age + z", people.assign(z=square)).get_margeff("age")


def test_a_price_by_state_and_year_is_no_product(people):
    prices = np.array([[1.0, 1.3], [1.7, 2.9]])[people.female, people.married]
    fit("price + female + married", people.assign(price=prices)).get_margeff()


def test_exclusive_dummies_and_their_remedy(people):
    data = people.join(pd.get_dummies(people.region))
    results = fit("x + south + female + west", data)
    with pytest.warns(SpecificationWarning, match="never 1 together") as caught:
        results.get_margeff("south")
    with pytest.warns(SpecificationWarning, match="never 1 together"):
        results.counterfactual({"south": 1})
    results.counterfactual({"south": 0})
    results.counterfactual({"south": 1, "west": 0})
    results.get_margeff("female")
    exec(re.search(r"as in (.*), and in", str(caught[0].message))[1], {"data": data})
    mended = fit("x + C(group) + female", data).get_margeff("group")
    assert_allclose(mended.params, fit("x + region + female", data).get_margeff("region").params)


def test_rare_dummies_that_miss_each_other_by_chance_are_no_set():
    rng = np.random.default_rng(0)
    for _ in range(20):
        assert exclusive_sets(list(rng.random((30, 1000)) < 0.01), range(30)) == []
    states = rng.integers(50, size=1000)
    dummies = [states == state for state in range(1, 50)]
    assert exclusive_sets(dummies, [7]) == [list(range(49))]


def test_laws_in_a_few_states_each_are_no_set_but_states_are(people):
    frame = people.assign(state=np.arange(len(people)) % 40)
    frame = frame.eval("ban = state < 4").eval("cap = state > 35")
    fit("x + ban + cap", frame).get_margeff()
    frame = frame.eval("ohio = state % 10 == 1").eval("iowa = state % 10 == 2")
    with pytest.warns(SpecificationWarning, match="never 1 together"):
        fit("x + ohio + iowa", frame.eval("state = state % 10")).get_margeff()


def test_notes_say_what_is_averaged_and_what_groups_show(people):
    def says(estimates, phrase):
        return any(phrase in note for note in estimates.notes)

    plain = fit("price + female", people)
    assert says(plain.get_margeff(which="conditional"), "non-buyers")
    assert says(plain.counterfactual({"price": 2}, which="conditional"), "non-buyers")
    assert not says(plain.get_margeff(), "non-buyers")
    for results, additive in ((plain, True), (fit("price * female", people), False)):
        assert says(results.get_margeff("price", by="female"), "functional form") == additive
        assert says(results.counterfactual({"price": 2}, by="female"), "functional") == additive
        assert not says(results.get_margeff("price"), "functional form")
