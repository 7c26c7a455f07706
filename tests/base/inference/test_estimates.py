import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from twopart import Estimates

COV = np.array([[0.04, 0.01], [0.01, 0.09]])


@pytest.mark.parametrize(("df", "dist"), [(None, stats.norm()), (7, stats.t(7))])
def test_tests_and_intervals(df, dist):
    answer = Estimates([0.5, -0.3], COV, ["a.x", "b[1]"], df=df)
    assert_allclose([answer.estimate, answer.se, answer.pvalue], [0.5, 0.2, 2 * dist.sf(2.5)])
    assert_allclose(answer.conf_int(0.1).loc["b[1]"], -0.3 + 0.3 * np.array(dist.interval(0.9)))
    assert_allclose(answer.t_test("a.x - b[1] = 0.1").pvalue, 2 * dist.sf(0.7 / np.sqrt(0.11)))
    assert list(answer.summary_frame()) == [
        "estimate",
        "se",
        "statistic",
        "pvalue",
        "ci_lower",
        "ci_upper",
    ]
    with pytest.raises(ValueError, match="between 0 and 1"):
        answer.conf_int(95)
    with pytest.raises(ValueError, match="cannot be read"):
        answer.t_test("c = 0")


def test_names_stay_text_in_every_format():
    answer = Estimates([1, 2], COV, ["a_b & 5%", "[x<y]"], title="R&D", notes=["a <b> note_"])
    latex, html = answer.summary(tablefmt="latex"), answer._repr_html_()
    assert r"a\_b \& 5\%" in latex and r"{}[x\textless{}y]" in latex and r"R\&D" in latex
    assert "[x&lt;y]" in html and "&lt;b&gt;" in html and "<b>" not in html
    assert "| a_b & 5%" in answer.summary(tablefmt="github")


def test_small_and_large_numbers_keep_their_digits():
    text = repr(Estimates([3.21e-9, 5.128e9], np.diag([1e-20, 1e14]), ["small", "large"]))
    assert "3.210e-09" in text and "5.128e+09" in text


@pytest.mark.parametrize(
    ("values", "errors", "shown"),
    [
        ([12.5, -0.000032], [3.0, 0.000011], ["12.5000000", "-0.0000320"]),
        ([5.128e9, 2e6], [1e7, 4e4], ["5,128,000,000", "2,000,000"]),
        ([25000.0, 0.31], [900.0, 0.05], ["25,000.0000", "0.3100"]),
        ([1.5, -1e-17], [0.2, 1e-18], ["1.5000", "0.0000"]),
    ],
)
def test_a_column_has_one_number_format(values, errors, shown):
    lines = repr(Estimates(values, np.diag(errors) ** 2, ["a", "b"])).splitlines()
    assert [line.split()[1] for line in lines[2:]] == shown
