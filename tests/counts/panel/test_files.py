"""Panels in the files that agencies ship."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from tests.counts.panels import assert_same_fit, build, fit, make_panel
from twopart import DataError

PANEL = make_panel(entities=30)
NAMED = PANEL.assign(county="Town " + PANEL.county.astype(str))


@pytest.mark.parametrize("suffix", ["dta", "sav"])
@pytest.mark.parametrize(
    "labels", [{"stores": {5: "five"}}, {"stores": {5: "none"}}, {"year": {1990: "baseline"}}]
)
def test_value_labels_are_refused_with_a_remedy_that_works(tmp_path, suffix, labels):
    path = tmp_path / f"panel.{suffix}"
    if suffix == "dta":
        PANEL.to_stata(path, value_labels=labels, write_index=False)
    else:
        pyreadstat.write_sav(PANEL, path, variable_value_labels=labels)
    read = pd.read_stata if suffix == "dta" else pd.read_spss
    with pytest.raises(DataError, match="convert_categoricals=False"):
        build(read(path))
    assert_same_fit(fit(read(path, convert_categoricals=False)), fit(PANEL))


@pytest.mark.filterwarnings("ignore:The default value of 'encoding'")
def test_a_sas_transport_file_gives_the_same_fit_and_forecast(tmp_path):
    panel = NAMED.assign(year=NAMED.year - 1990, stores=np.maximum(NAMED.stores - 5, 0))
    pyreadstat.write_xport(panel, tmp_path / "panel.xpt", file_format_version=5)
    shipped = pd.read_sas(tmp_path / "panel.xpt")
    results, expected = fit(shipped), fit(panel)
    assert_same_fit(results, expected)
    np.testing.assert_allclose(results.predict(shipped), expected.predict(panel))
    wanted = expected.forecast(exog=panel.query("year == 7").assign(year=8)).mean
    for frame in (shipped, panel):
        future = frame.query("year == 7").assign(year=8)
        np.testing.assert_allclose(results.forecast(exog=future).mean, wanted)
