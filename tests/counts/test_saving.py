import pickle

import numpy as np
import pytest
from statsmodels.iolib.summary2 import summary_col

import counts
from tests.counts.panels import fit, make_panel
from twopart import DataRemovedError


def halved(x):
    return x / 2


def test_saved_results_do_what_the_originals_do(panel, tmp_path):
    keys = {"entity": "county", "time": "year", "heterogeneity": "entry"}
    formula = "stores ~ cr(pop, 3, constraints='center') + halved(ada)"
    results = counts.EntryExit.from_formula(formula, panel, exit="np.log(pop)", **keys).fit()
    results.save(tmp_path / "fit.pickle")
    loaded = counts.load(tmp_path / "fit.pickle")
    for ask in (
        lambda r: r.predict(panel),
        lambda r: r.flows(),
        lambda r: r.counterfactual({"ada": 0}).bse,
        lambda r: r.forecast(2, "last").quantile(0.9),
    ):
        np.testing.assert_array_equal(ask(loaded), ask(results))


def test_remove_data_leaves_no_rows_and_keeps_the_rest(panel):
    results, larger = fit(panel), fit(make_panel("entry", entities=600))
    last, past = panel.query("year == 1997"), panel.query("year < 1997")
    asks = [
        lambda r: str(r.summary()),
        lambda r: r.get_prediction(panel).bse.dropna().tolist(),
        lambda r: r.forecast(exog=last, history=past).mean.tolist(),
        lambda r: r.log_score(panel),
    ]
    expected = [ask(results) for ask in asks]
    results.remove_data(), larger.remove_data()
    assert abs(len(pickle.dumps(larger)) - len(pickle.dumps(results))) < 50
    loaded = pickle.loads(pickle.dumps(results))
    assert [ask(loaded) for ask in asks] == expected
    for method in ("flows", "simulate", "pit", "forecast", "heterogeneity_test", "plot_flows"):
        with pytest.raises(DataRemovedError):
            getattr(loaded, method)()


def test_table_tools(panel, fitted):
    table = summary_col([fit(panel), fitted]).tables[0]
    assert table.loc["sigma2_u"].tolist() == ["", f"{fitted.params['sigma2_u']:.4f}"]
    assert r"sigma2\_u" in fitted.summary().as_latex()


def test_bootstrap_is_the_same_in_other_processes(fitted):
    serial, parallel = (fitted.bootstrap(reps=4, seed=2, n_jobs=jobs).draws for jobs in (1, 2))
    assert serial.equals(parallel)
