"""Designs against patsy's own matrices, and their derivatives against calculus."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from twopart.base.data.complete_cases import Intake
from twopart.base.design.design import Design
from twopart.base.formulas.formula import parse_formula

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": rng.uniform(1, 5, 300),
        "z": rng.normal(size=300),
        "g": rng.choice(list("cab"), 300),
        "k": rng.integers(4, size=300),
        "unit price": rng.random(300),
    }
)
KNOTS = [2.0, 3.0]


def cube(x):
    return x**3


def learn(text, data=DATA):
    intake = Intake(data)
    formula = parse_formula(text, intake.source, patsy.EvalEnvironment.capture(1), outcome=False)
    intake.require(formula.variables)
    frame = intake.finish().frame
    design, matrix = Design.learn(formula, frame)
    return design, matrix.dense(), frame


@pytest.mark.parametrize(
    "text",
    [
        "1",
        "x + g",
        "0 + g + C(k)",
        "g * C(k) * x",
        "g:C(k) + z:g",
        "C(g, Treatment('b')) + C(k, Sum):x + C(k, Poly)",
        "C(g, levels=['b', 'c', 'a'])",
        "bs(x, knots=KNOTS) * g + cr(z, df=4)",
        "te(cr(x, df=3), cc(z, df=3))",
        "center(np.log(x)) + standardize(cube(center(z))) + I(x > 2)",
        "Q('unit price') + np.log(Q('unit price')):g",
        "pd.cut(x, [0, 2, 9]) + I(k % 2) + I(k & 2) + g.str.upper()",
    ],
)
def test_matrices_equal_patsys_on_the_sample_and_on_new_rows(text):
    design, matrix, frame = learn(text)
    expected = patsy.dmatrix(text, DATA.astype({"g": object}))
    assert design.names == expected.design_info.column_names
    assert_allclose(matrix, expected, atol=1e-12)
    assert_allclose(
        pickle.loads(pickle.dumps(design)).matrix(frame[5:7]), expected[5:7], atol=1e-12
    )


@pytest.mark.parametrize(
    ("term", "x", "slope"),
    [
        ("np.log10(x)", np.logspace(-4, 4, 50), lambda x: 1 / (x * np.log(10))),
        ("np.log(x + 1)", np.linspace(0, 1e6, 50), lambda x: 1 / (x + 1)),
        ("I(x**2)", np.arange(-25, 25), lambda x: 2 * x),
        ("I(x**3)", np.arange(1990, 2020), lambda x: 3 * x**2),
        ("np.maximum(x - 3, 0)", np.arange(9), lambda x: (x > 3) + 0.5 * (x == 3)),
        ("I(x + 10 * (x >= 3))", np.arange(9), np.ones_like),
        ("bs(x, df=1, degree=1)", np.arange(9), lambda x: x * 0 + 1 / 8),
    ],
)
def test_derivatives(term, x, slope):
    design, _, frame = learn(term, pd.DataFrame({"x": x}))
    derivative = design.derivative(frame, "x", (x.min(), x.max())).dense()
    assert_allclose(derivative[:, 0], slope(x), rtol=1e-6, atol=1e-9 * (x[0] < 0))


def test_an_infinite_slope_is_refused():
    design, _, frame = learn("np.sqrt(k)")
    with pytest.raises(ValueError, match=r"no finite slope in 'k'"):
        design.derivative(frame, "k", (0, 3))


def test_small_integers_do_not_overflow():
    data = pd.DataFrame({"x": np.array([100, 120, 127], dtype="int8")})
    assert_allclose(learn("I(x**12)", data)[1][:, 1], data.x.astype(float) ** 12)


def test_a_callers_vector_loses_the_same_rows_as_the_data():
    outside = np.arange(300.0)
    matrix = learn("x + outside", DATA.assign(x=DATA.x.where(DATA.index > 9)))[1]
    assert_allclose(matrix[:, 2], outside[10:])
    with pytest.raises(ValueError, match="'DATA', which is outside the data"):
        learn("DATA.x")


def test_a_column_may_share_its_name_with_a_function():
    data = DATA.assign(C=DATA.x, center=DATA.z, abs=DATA.x**2)
    assert_allclose(
        learn("C + C(g) + center(x) + abs", data)[1], learn("x + C(g) + center(x) + I(x**2)")[1]
    )


def test_a_design_too_large_for_memory_is_refused_before_it_is_built():
    data = pd.DataFrame({"person": np.arange(400_000), "x": 1.0})
    with pytest.raises(ValueError, match=r"400,000 rows.*'C\(person\)'.*GB.*Merge"):
        learn("x + C(person)", data)
