import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.families.models import RESULTS, clean, fit, standard
from twopart import SpecificationError


@pytest.mark.parametrize("name", RESULTS)
def test_rows_are_kept_and_dropped(name):
    results = standard(name)
    text = results.summary(drop=["region", "Intercept"]).as_text()
    assert "region" not in text and "income" in text and "Not shown" in text
    names = results.params.index
    for keep, rows in [
        ("kids", names.str.endswith("kids")),
        (r"T\.(n|w)", names.str.contains("T.")),
    ]:
        assert list(results.summary2(keep=keep).tables[1].index) == list(names[rows])
    with pytest.raises(SpecificationError, match="keep='price' matches no row"):
        results.summary(keep="price")


def test_a_word_is_not_matched_inside_another():
    results = fit("TwoPart", clean().assign(age=lambda d: d.far, wage=lambda d: d.w), "age + wage")
    assert list(results.to_estimates().select("age").params.index) == [
        "extensive.age",
        "intensive.age",
    ]


def test_only_logs_of_ratios_are_exponentiated():
    results = fit("TwoPart", clean(), "income", link="probit")
    plain = results.summary2().tables[1].to_numpy()
    shown = results.summary2(eform=True).tables[1].to_numpy()
    assert_allclose(shown[:2], plain[:2])
    assert_allclose(shown[2:, [0, 4, 5]], np.exp(plain[2:, [0, 4, 5]]))
    assert_allclose(
        shown[2:, 1:4], plain[2:, 1:4] * np.column_stack([shown[2:, 0], [1, 1], [1, 1]])
    )
    assert results.summary(eform=True).as_text().count("exp(coef)") == 1
    counts = standard("EntryExit")
    assert f"{np.exp(counts.params['entry.flag']):.4f}" in str(counts.summary(eform=True))
    with pytest.raises(SpecificationError, match="logit or a log link"):
        standard("Heckman").summary(eform=True)


def test_edits_show_in_every_format():
    results = standard("TwoPart")
    second = results.summary2()
    second.tables[1] = second.tables[1].drop(columns="z").rename({"intensive.kids": "Children"})
    second.add_df(pd.DataFrame({"Extra": [0.25]}, ["share"]), float_format="%.1f%%")
    second.add_dict({"Controls": "yes", "Sample": "adults"})
    second.add_title("Table 2")
    second.add_text("My note.")
    first = results.summary()
    del first.tables[2]
    for form in ("as_text", "as_latex", "as_html"):
        text = getattr(second, form)()
        assert all(w in text for w in ("Children", "Extra", "0.2", "adults", "Table 2", "My note."))
        assert f"{results.tvalues.iloc[1]:.3f}" not in text
        assert "intensive (gamma)" not in getattr(first, form)()


def test_a_table_of_estimates_has_the_formats_of_a_summary():
    effects = standard("TwoPart").get_margeff()
    table = effects.summary()
    assert table.as_latex() == effects.summary(tablefmt="latex_booktabs")
    assert table.as_text() == table and table.as_html() == effects.summary(tablefmt="html")
    assert table.as_csv().splitlines()[2].startswith(f"income,{effects.estimate:.4f}")


def test_a_note_is_printed_once():
    results = standard("TwoPart")
    found = results.to_estimates()
    found.notes += ["Said twice.", "Said twice."]
    assert str(found).count("Said twice.") == found.summary().as_latex().count("Said twice.") == 1
