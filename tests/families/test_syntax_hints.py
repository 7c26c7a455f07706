"""Formulas as users of R and Stata write them, and formulas of absurd size."""

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

from tests.families.models import build, clean
from twopart import SpecificationError, TwoPart

FAMILIES = ["TwoPart", "Heckman", "EntryExit"]
DATA = clean(40).assign(
    other=lambda d: d.far > 0, **{"a|b^c#": lambda d: d.w, "log.w": lambda d: np.log(d.w)}
)
MANY = [f"x{j}" for j in range(3000)]

REFUSED = {
    "I(kids^2)": "Write I(kids**2)",
    "I(flag^2)": "Write I(flag**2)",
    "I(income ^ 0.5 / 10)": "Write I(income**0.5 / 10)",
    "np.log1p(kids^w)": "Write np.log1p(kids**w)",
    "bs(kids^2, df=3)": "Write bs(kids**2, df=3)",
    "kids^2": "Write I(kids**2)",
    "np.log(income)^2": "Write I(np.log(income)**2)",
    "(kids + flag)^2": "(a + b)**2",
    "kids + kids**2": "Write I(kids**2)",
    "np.log(income)**3": "Write I(np.log(income)**3)",
    "kids:kids": "Write I(kids**2)",
    "kids*kids": "Write I(kids**2)",
    "kids*flag*kids": "Write I(kids**2)",
    "kids*(kids + flag)": "Write I(kids**2)",
    "income + flag | unit": "C(state)",
    "income + (1|unit)": "random effects",
    "income + (1 + income || unit)": "random effects",
    "I(kids | flag)": "bits of kids",
    "I(flag & kids > 1)": "I((a > 1) & (b > 1))",
    "c.kids##c.kids": "age + I(age**2)",
    "c.kids": "Write kids alone",
    "i.region": "Write C(region)",
    "ib2.kids": "C(kids, Treatment(2))",
    "1.flag": "I(flag == 1)",
    "L.income": "shift()",
    "factor(kids)": "Write C(x)",
    "as.factor(kids)": "Write C(x)",
    "log(income)": "Write np.log(x)",
    "poly(income, 2)": "x + I(x**2)",
    "I(kids %in% c(1, 2))": "isin",
    ". - unit": "Name them",
    "log.w": "Q('log.w')",
    "bs(income, degree=1000, df=1001)": "limit is 15",
    "bs(income, 10**9)": "limit is 500",
    "cr(income, df=10**6)": "limit is 500",
    "te(cr(income, df=30), cr(far, df=30))": "limit is 500",
    ":".join(MANY[:30]): "limit is 10",
    f"({'+'.join(MANY[:30])})**30": "limit of 10,000",
    "+".join(MANY): "limit is about",
    "+".join(MANY * 9): "limit is 50,000",
}


@pytest.mark.parametrize("right", REFUSED, ids=lambda right: right[:30])
def test_a_refusal_gives_the_spelling_or_the_limit(right):
    absorbs = right == "income + flag | unit"
    for name in [name for name in FAMILIES if name != "TwoPart" or not absorbs]:
        with pytest.raises(SpecificationError) as refusal:
            build(name, DATA, right).fit()
        assert REFUSED[right] in str(refusal.value)


@pytest.mark.parametrize(
    "right",
    [
        "(income + kids + flag)**2",
        "(income + kids)**30",
        "(income + kids)*(income + kids)",
        "flag*(flag + kids)",
        "I((income > 3) | (kids > 1))",
        "I(flag ^ other) + I(flag | other)",
        "I((kids & 2) > 0)",
        "Q('a|b^c#') + Q('log.w')",
        "I(region.str.contains('east|west') * 1.)",
        "I(income * .5) + I(kids != 1) + np.log(income + 1).clip(1, 2)",
    ],
)
def test_sound_spellings_give_patsys_matrix(right):
    model = TwoPart.from_formula(f"spend ~ {right}", DATA)
    assert_allclose(model.exog, patsy.dmatrix(right, DATA))


def test_the_callers_own_names_are_not_taken_for_habits():
    own = TwoPart.from_formula("spend ~ log(income)", DATA, eval_env={"log": np.log})
    assert_allclose(own.exog[:, 1], np.log(DATA.income))
    with pytest.raises(SpecificationError, match=r"C\(region\)"):
        TwoPart.from_formula("spend ~ i.region", DATA, eval_env={"i": 3})


def test_the_outcome_and_second_equations_are_checked():
    with pytest.raises(SpecificationError, match=r"I\(kids\*\*2\)"):
        TwoPart.from_formula("I(kids^2) ~ income", DATA)
    for name, option in [("TwoPart", "extensive"), ("EntryExit", "exit")]:
        with pytest.raises(SpecificationError, match="has a bar"):
            build(name, DATA, **{option: "flag + (1 | kids)"})
