"""Table tools, saving and parallel chains."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import selection
from tests.selection.conftest import build, make_survey
from twopart.base.exceptions import DataRemovedError

pytestmark = pytest.mark.filterwarnings("ignore::twopart.ConvergenceWarning")


def fits(size):
    def halved(x):
        return x / 2

    data = make_survey(size)
    terms, options = (
        "np.log(price) + bs(age, df=4) + halved(male)",
        {"eval_env": {"np": np, "halved": halved}},
    )
    heckman = build("amount", data, terms, **options)
    market = selection.simulate_market(size, categories=3, seed=0)
    priced = selection.OrderedProbitSelection.from_formula(
        market.formula, market.data, market.selection, prices=market.prices
    )
    return [
        (
            build("use", data, terms, weights="w", **options).fit(cov_kwds={"groups": "town"}),
            data.head(),
        ),
        (heckman.fit(method="twostep"), data.head()),
        (heckman.fit_mcmc(40, 0, 2, seed=0), data.head()),
        (priced.fit(), market.data.head()),
        (priced.fit_mcmc(40, 0, 2, seed=0), market.data.head()),
    ]


def test_table_tools():
    results = [res for res, _ in fits(700)]
    assert summary_col(results, stars=True).tables[0].loc["rho"].str.contains(r"\d").all()
    for res in results:
        assert "<table" in res._repr_html_() and "tabular" in res.summary().as_latex()
    stargazer, maketables = (pytest.importorskip(n) for n in ("stargazer.stargazer", "maketables"))
    for html in (
        stargazer.Stargazer(results).render_html(),
        maketables.ETable(results).make("gt").as_raw_html(),
    ):
        assert all(f"{res.params['rho']:.3f}" in html for res in results)


def test_saved_results_predict_in_a_new_process(tmp_path):
    pairs = fits(700)
    (tmp_path / "in.pkl").write_bytes(pickle.dumps(pairs))
    script = (
        "import pickle; pairs = pickle.load(open('in.pkl', 'rb'));"
        "out = [(r.get_prediction(d, 'joint').bse, "
        "r.counterfactual(access='everyone').bse) for r, d in pairs];"
        "pickle.dump(out, open('out.pkl', 'wb'))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for (res, new), (rows, mean) in zip(pairs, pd.read_pickle(tmp_path / "out.pkl"), strict=True):
        assert_allclose(rows, res.get_prediction(new, "joint").bse)
        assert_allclose(mean, res.counterfactual(access="everyone").bse)


def test_remove_data_leaves_no_rows(tmp_path):
    sizes = []
    for size in (700, 2100):
        for res, new in fits(size):
            text, prediction = str(res.summary()), res.get_prediction(new, "conditional")
            res.save(tmp_path / "fit.pkl", remove_data=True)
            sizes.append((tmp_path / "fit.pkl").stat().st_size)
            loaded = selection.load(tmp_path / "fit.pkl")
            assert str(loaded.summary()) == text
            assert_allclose(loaded.get_prediction(new, "conditional").bse, prediction.bse)
            assert len(loaded.simulate(new, seed=0)) == len(loaded.predict(new)) == 5
            for ask in (loaded.predict, loaded.get_margeff, loaded.counterfactual, loaded.simulate):
                with pytest.raises(DataRemovedError):
                    ask()
    assert_allclose(sizes[5:], sizes[:5], atol=300)


def test_chains_are_the_same_in_parallel(market_fit):
    def draws(n_jobs, seed=7):
        runs = (
            market_fit.model.fit_mcmc(12, 4, 2, seed=seed, sampler=s, n_jobs=n_jobs)
            for s in ("auto", "gibbs")
        )
        return pd.concat([run.draws for run in runs])

    serial = draws(1)
    assert not serial.loc[0].equals(serial.loc[1]) and not serial.equals(draws(1, 8))
    assert serial.equals(draws(2))
