"""Absorbed factors that repeat each other, are not linked, or separate rows only together."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linprog

from tests.twopart.panels import state_panel
from tests.twopart.real import load
from twopart import (
    DataError,
    OnePart,
    SeparationError,
    SpecificationError,
    SpecificationWarning,
    TwoPart,
)
from twopart.base.design.separation import CERTAIN_INDEX, find_separation
from twopart.base.numerics import dummy_solver as solving
from twopart.base.numerics.dummy_solver import EffectDummies
from twopart.base.numerics.matrix_blocks import Categorical

DATA = state_panel(1200)


def dummies_of(*columns):
    return EffectDummies([Categorical(codes, codes.max() + 1) for codes in columns])


@pytest.mark.parametrize("outcome", ["visits", "hospital"])
def test_regions_beside_their_cells_change_nothing_in_the_medical_survey(outcome):
    survey = load("AER", "NMES1988")
    plain, nested = (
        TwoPart.from_formula(f"{outcome} ~ income + chronic | region:health{more}", survey).fit()
        for more in ("", " + region")
    )
    assert_allclose(nested.predict(), plain.predict(), rtol=1e-9)
    assert_allclose(nested.bse, plain.bse, rtol=1e-8)


@pytest.mark.parametrize("factorised", [True, False])
def test_rounding_alone_gives_no_effects(factorised, monkeypatch):
    monkeypatch.setattr(solving, "_SMALL_SYSTEM", 600 * factorised)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        household, state = rng.integers(60, size=600), rng.integers(20, size=600)
        others = [[household // 6], [state, state // 5]][seed % 2]
        dummies = dummies_of(household, *others)
        noise = 1e-16 * rng.normal(size=dummies.matrix.width)
        assert np.abs(dummies.solver(rng.uniform(0.1, 3, 600))(noise)).max() < 1e-4


@pytest.mark.parametrize("exact", [True, False])
def test_the_rank_is_that_of_the_dummies(exact, monkeypatch):
    monkeypatch.setattr(solving, "_EXACT_RANK", 2000 * exact)
    rng = np.random.default_rng(0)
    a, b, c = rng.integers(6, size=(3, 900))
    designs = [(rng.integers(40, size=900), a, a // 2), (a, a // 2, a // 4), (a, b, c)]
    for columns in designs + [(6 * a + b, 6 * b + c, 6 * a + c)] * exact:
        dummies = dummies_of(*columns)
        assert dummies.rank() == np.linalg.matrix_rank(dummies.matrix.dense())


def separated_by_linear_programme(dummies, signs):
    """Maximise the sum of t, with 0 <= t <= min(1, signs * (dummies @ effects))."""
    free = signs != 0
    moves = sparse.csr_array(signs[free, None] * dummies[free])
    rows, width = moves.shape
    found = linprog(
        np.append(np.zeros(width), -np.ones(rows)),
        sparse.hstack([-moves, sparse.eye(rows)]),
        np.zeros(rows),
        np.pad(dummies[~free], [(0, 0), (0, rows)]),
        np.zeros((~free).sum()),
        [(None, None)] * width + [(0, 1)] * rows,
    )
    separated = np.zeros(len(signs), bool)
    separated[free] = found.x[width:] > 0.5
    return separated


def trade(seed, tied):
    rng = np.random.default_rng(seed)
    origin, destination, year = np.indices((9, 9, 4)).reshape(3, -1)
    index = rng.normal(size=(9, 4))[origin, year] + rng.normal(size=(9, 9))[origin, destination]
    yes = rng.logistic(size=len(index)) < index - (2 if tied else 0.5)
    return dummies_of(4 * origin + year, 4 * destination + year, 9 * origin + destination), yes


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_three_factors_separate_the_rows_that_a_linear_programme_finds(seed, tied):
    dummies, yes = trade(seed, tied)
    found = find_separation(dummies, yes, np.ones(len(yes), bool), tied=tied)
    signs = np.where(yes, 0.0 if tied else 1.0, -1.0)
    expected = separated_by_linear_programme(dummies.matrix.dense(), signs)
    assert np.array_equal(~found.informative, expected)
    index = dummies.matrix @ found.limit(dummies, np.zeros(len(yes)))
    assert (signs * index > CERTAIN_INDEX)[expected].all()
    assert_allclose(index[~expected], 0, atol=1e-7)


@pytest.mark.parametrize("factors", ["state", "state + year", "state + year + k"])
def test_a_regressor_that_separates_is_named_beside_any_factors(factors):
    data = DATA.assign(trips=(DATA.y > 0) * (1 + DATA.index % 4))
    with pytest.raises(SeparationError, match="'trips' predicts"):
        TwoPart.from_formula(f"y ~ x + trips | {factors}", data).fit()


def test_only_the_levels_without_a_purchase_are_blamed():
    data = DATA.assign(y=DATA.y * (DATA.state != 7))
    results = TwoPart.from_formula("y ~ x | state + year", data, extensive="x | 0").fit
    with pytest.raises(DataError, match=r"\(nobody buys in 7 of 'state'\)"):
        results().margins()


def test_levels_that_are_not_linked_have_their_own_base():
    data = DATA.assign(year=DATA.year + 4 * (DATA.state >= 6))
    results = OnePart.from_formula("y ~ 1 | state + year", data).fit()
    with pytest.warns(SpecificationWarning, match="2 of 'state', 2 of 'year'"):
        tables = results.fixed_effects()
    apart = [
        OnePart.from_formula("y ~ 1 | state + year", part).fit().fixed_effects()
        for _, part in data.groupby(data.state >= 6)
    ]
    numbered = results.fixed_effects(components=True)
    for factor, size in (("state", 6), ("year", 4)):
        assert_allclose(tables[factor], pd.concat([own[factor] for own in apart]), atol=1e-9)
        assert numbered[factor]["outcome.component"].tolist() == [1] * size + [2] * size


def test_with_three_factors_only_the_unlinked_ones_are_named():
    results = OnePart.from_formula("y ~ x | county + year + state", DATA).fit()
    with pytest.warns(SpecificationWarning, match=r"\(12 of 'county', 12 of 'state'\)"):
        results.fixed_effects()


@pytest.mark.parametrize("model", [OnePart, TwoPart])
def test_effects_alone_have_a_summary(model):
    results = model.from_formula("y ~ 1 | state", DATA).fit()
    assert_allclose(results.predict(), DATA.groupby("state").y.transform("mean"))
    for table in (results.summary(), results.summary2()):
        for text in (table.as_text(), table.as_html(), table.as_latex(), table.as_csv()):
            assert "1,200" in text
        assert "absorbs state: 12 levels" in str(table)
    with pytest.raises(SpecificationError, match="no coefficient to draw"):
        results.plot_coefficients()


def test_levels_that_seldom_leave_their_cluster_give_no_standard_error():
    """A few rows that cross the clusters do not show the noise of the other levels' effects."""
    data = DATA.assign(place=DATA.state.mask(DATA.index < 2, (DATA.state + 1) % 12))
    results = OnePart.from_formula("y ~ x | county", data).fit(cov_kwds={"groups": "place"})
    assert np.isnan(results.margins(covariates="fixed").se)
    assert np.isfinite([results.margins().se, results.get_margeff("x").se]).all()
