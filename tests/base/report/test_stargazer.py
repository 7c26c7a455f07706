"""The rows that stargazer shows under a fit's estimates."""

import statsmodels.formula.api as smf
from stargazer.stargazer import Stargazer

from tests.twopart.panels import state_panel
from twopart import TwoPart


def test_absorbed_effects_and_the_first_stage_have_rows_only_where_a_column_has_them():
    data = state_panel(900).rename(columns={"year": "tax_year"})
    plain = smf.ols("y ~ price + x", data).fit()
    model = TwoPart.from_formula(
        "y ~ price + x | tax_year", data, family="gamma", instruments="tax"
    )
    results = model.fit(cov_type="HC0")
    table = Stargazer([plain, results, results.elasticity()])
    rows = [" ".join(row.split()) for row in table.render_latex().splitlines()]
    assert r"Fixed effects & & tax\_year & \\" in rows
    assert rf"First-stage F & & {results.first_stage_f:.1f} & \\" in rows
    assert "Fixed effects</td><td></td><td>tax_year</td>" in table.render_html()
    alone = Stargazer([plain]).render_latex()
    assert "Fixed effects" not in alone and "First-stage" not in alone
