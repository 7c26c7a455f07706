"""OnePart with absorbed effects and instruments, against dummies, pyfixest and plain refits."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from tests.twopart.data import weight_derivatives
from tests.twopart.panels import state_panel
from twopart import (
    OnePart,
    SeparationError,
    SpecificationError,
    SpecificationWarning,
    Tax,
    Tobit,
    TwoPart,
    compare,
    load,
)

DATA = state_panel(600).assign(zone=lambda d: d.index % 3)
RIGHT = "price + x + offset(np.log(months))"


@pytest.mark.parametrize(
    ("power", "options"),
    [(1, {"cov_kwds": {"groups": "state"}, "cov_type": "jackknife"}), (1.5, {}), (0, {})],
)
def test_absorbed_effects_are_dummies(power, options):
    absorbed, dummies = (
        OnePart.from_formula(f"y ~ {RIGHT} {effects}", DATA, power=power, weights="w").fit(
            **options
        )
        for effects in ("| state + year", "+ C(state) + C(year)")
    )
    own = ["price", "x"]
    assert_allclose([absorbed.params, absorbed.bse], [dummies.params[own], dummies.bse[own]], 1e-6)
    for read in (
        lambda r: [r.llf, r.dispersion, r.df_resid],
        lambda r: r.elasticity().summary_frame(),
        lambda r: r.predict(DATA[:5]),
        lambda r: r.get_robustcov_results("nonrobust").bse[own],
    ):
        assert_allclose(read(absorbed), read(dummies), rtol=1e-6)
    inverse = np.linalg.inv(dummies.model.hessian(dummies.params))[-2:, -2:]
    assert_allclose(np.linalg.inv(absorbed.model.hessian(absorbed.params)), inverse, rtol=1e-5)


@pytest.mark.parametrize("power", [1, 2])
def test_a_level_where_nobody_buys_leaves_the_fit_and_stays_in_the_means(power):
    data = DATA.assign(y=DATA.y * (DATA.state != 3))
    whole, rest = (
        OnePart.from_formula("y ~ price + x | state + year", rows, power=power).fit()
        for rows in (data, data[data.state != 3])
    )
    assert_allclose([whole.params, whole.bse], [rest.params, rest.bse], rtol=1e-6)
    assert not whole.predict()[data.state == 3].any()
    with pytest.warns(SpecificationWarning, match="not distributed like real ones"):
        assert not whole.simulate(seed=0)[data.state == 3].any()
    assert not whole.simulate(method="residuals", seed=0)[data.state == 3].any()
    assert whole.fixed_effects()["state"].loc[3].item() == -np.inf
    assert whole.get_margeff("x", method="eydx").estimate == pytest.approx(rest.params["x"])
    share = (data.state != 3).mean()
    assert whole.get_margeff("x").estimate == pytest.approx(share * rest.get_margeff("x").estimate)


def test_poisson_with_effects_matches_pyfixest():
    """The numbers are fepois' in pyfixest 0.60.0, with uncorrected robust errors."""
    ours = OnePart.from_formula("y ~ price + x | state + year", DATA).fit()
    theirs = [[-0.144755839, 0.399413015], [0.208276686, 0.054991836]]
    assert_allclose([ours.params, ours.bse], theirs, rtol=1e-5)


def test_a_dummy_whose_rows_are_all_zero_is_named():
    data = DATA.assign(d=1 * ((DATA.y == 0) & (DATA.index < 40)))
    with pytest.raises(SeparationError, match="'d' predicts that 'y' is zero"):
        OnePart.from_formula("y ~ price + d | state", data).fit()


@pytest.mark.parametrize("effects", ["", "| year"])
def test_instruments_are_a_control_function_with_both_stages_in_the_errors(effects):
    def answers(frame):
        model = OnePart.from_formula(
            f"y ~ price + x {effects}", frame, instruments="tax", weights="w"
        )
        fit = model.fit(cov_type="cluster", cov_kwds={"groups": "zone", "jackknife": False})
        after = Tax(specific=lambda d: d.tax + 0.02)
        reform = fit.tax_reform(Tax(specific="tax"), after, passthrough="estimated")
        return fit, [fit, fit.elasticity(), reform]

    fit, found = answers(DATA)
    dummies = effects and "+ C(year)"
    first = smf.wls(f"price ~ tax + x {dummies}", DATA, weights=DATA.w).fit()
    rows = DATA.assign(residual=first.resid)
    second = OnePart.from_formula(f"y ~ price + x + residual {dummies}", rows, weights="w").fit()
    own = ["price", "x", "residual"]
    assert_allclose(fit.params[own], second.params[own], rtol=1e-7)
    assert fit.params["first.tax"] == pytest.approx(first.params["tax"])
    moved = second.predict(rows.assign(price=rows.price + 0.02 * first.params["tax"]))
    assert found[2].params["consumption.reform"] == pytest.approx(np.average(moved, weights=rows.w))
    cov = weight_derivatives(lambda d: pd.concat([a.params for a in answers(d)[1]]), DATA, "zone")
    assert_allclose(pd.concat([a.bse for a in found]), np.sqrt(np.diag(cov)), rtol=1e-4, atol=1e-10)
    ((low, high),) = found[1].robust_set()
    assert low < found[1].estimate < high
    assert "Test of exogeneity" in str(fit.summary())
    assert not hasattr(fit, "llnull")
    predicted = fit.predict(DATA[:3])
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    assert_allclose(load(io.BytesIO(file.getvalue())).predict(DATA[:3]), predicted)


@pytest.mark.parametrize("options", [{"formula": "y ~ price | state"}, {"instruments": "tax"}])
def test_tobit_and_cragg_refuse_both_by_name(options):
    options = {"formula": "y ~ price", "data": DATA, **options}
    with pytest.raises(SpecificationError, match="Tobit takes neither"):
        Tobit.from_formula(**options)
    with pytest.raises(SpecificationError, match="'truncated_normal' takes neither"):
        TwoPart.from_formula(**options, family="truncated_normal")


def test_compare_takes_effects_and_instruments():
    def gamma(right, **options):
        return TwoPart.from_formula(f"y ~ price + x {right}", DATA, family="gamma", **options).fit()

    fits = {
        "absorbed": gamma("| year"),
        "dummies": gamma("+ C(year)"),
        "instrumented": gamma("| year", instruments="tax"),
        "one absorbed": OnePart.from_formula("y ~ price | year", DATA, instruments="tax").fit(),
        "one dummies": OnePart.from_formula("y ~ price + C(year)", DATA, instruments="tax").fit(),
    }
    table = compare(fits, folds=2).select_dtypes(float)
    assert_allclose(table.iloc[[0, 3]], table.iloc[[1, 4]], rtol=1e-5, atol=1e-6)
    assert list(table.aic.notna()) == [True, True, False, False, False]
    assert table.rmse.notna().all()
    with pytest.raises(
        SpecificationError, match="revenue_curve takes the pass-through as a number"
    ):
        fits["instrumented"].revenue_curve(tax=1, quantity=1, passthrough="estimated")
