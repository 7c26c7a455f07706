"""Every results class in statsmodels' tools, the table packages and a notebook."""

import shutil
import subprocess
from functools import cache
from xml.etree import ElementTree

import maketables
import numpy as np
import pytest
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.iolib.summary2 import summary_col

from tests.families.models import RESULTS, clean, fit

pytestmark = pytest.mark.parametrize("name", RESULTS)
LEVEL = "R&D_5% <b>"
DATA = clean().replace({"region": {"west": f"w {LEVEL}"}}).rename(columns={"kids": "n_kids"})


@cache
def fitted(name):
    return fit(name, DATA, "income + region + n_kids")


def test_the_table_packages_show_the_estimates(name):
    results = fitted(name)
    row = next(n for n in results.params.index if n.endswith(".income"))
    value, error = results.params[row], results.bse[row]
    assert isinstance(results, ResultsWrapper)
    text = str(summary_col([results, results], stars=True))
    assert f"{value:.4f}" in text and f"({error:.4f})" in text
    for table in (
        Stargazer([results]).render_latex(),
        maketables.ETable([results]).make(type="tex"),
    ):
        assert f"{value:.3f}" in table and f"({error:.3f})" in table


def test_statsmodels_interface(name):
    results = fitted(name)
    row = next(n for n in results.params.index if n.endswith(".income"))
    assert_allclose(np.sqrt(np.diag(results.cov_params())), results.bse)
    assert_allclose(np.squeeze(results.t_test(f"{row} = 0").sd), results.bse[row])
    assert_allclose(results.wald_test(f"{row} = 0").statistic, results.tvalues[row] ** 2)
    assert_allclose(results.wald_test_terms().table.statistic[row], results.tvalues[row] ** 2)
    assert_allclose(results.summary2().tables[1].iloc[:, 0], results.params)
    limits = results.conf_int()
    assert ((limits[0] < results.params) & (results.params < limits[1])).all()
    assert results.resid.index.equals(results.fittedvalues.index)
    assert len(results.get_prediction()) == len(
        results.simulate(seed=0).index.intersection(results.resid.index)
    )


def test_names_stay_text_in_html(name):
    results = fitted(name)
    for shown in (results, results.summary(), results.summary2(), results.get_margeff()):
        page = ElementTree.fromstring(f"<div>{shown._repr_html_()}</div>")
        assert any(LEVEL in (cell.text or "") for cell in page.iter("td"))


def test_names_stay_text_in_latex(name, tmp_path):
    results = fitted(name)
    effects = results.get_margeff().summary(tablefmt="latex_booktabs")
    tables = [results.summary().as_latex(), results.summary2().as_latex(), effects]
    for table in tables:
        assert r"R\&D\_5\% \textless{}b\textgreater{}" in table
    if shutil.which("pdflatex"):
        body = "\n\\newpage\n".join(tables)
        source = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
        source += body + r"\end{document}"
        (tmp_path / "t.tex").write_text(source, encoding="utf-8")
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-1500:]
