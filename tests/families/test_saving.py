"""Saved results open whole, in another process and in every later release."""

import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import twopart
from tests.families.models import RESULTS, clean, fit
from tests.saved import write
from twopart.base import persistence

DATA = clean()
SAVED = Path(__file__).parents[1] / "saved"
OFFSET = 0.5


def damped(x):
    return np.sqrt(x + OFFSET)


def saved(results, **options):
    buffer = io.BytesIO()
    results.save(buffer, **options)
    return buffer.getvalue()


def test_results_load_and_predict_in_a_new_process(tmp_path):
    DATA.to_pickle(tmp_path / "data")
    expected = {}
    for name in RESULTS:
        results = fit(name, DATA, "np.log(income):flag + bs(income, df=3) + damped(kids) + region")
        answer = [
            np.nansum(results.predict(DATA)),
            results.get_prediction(DATA).bse.sum(),
            results.llf,
        ]
        expected[name] = expected[f"{name}-bare"] = [*answer, str(results.summary())]
        results.save(tmp_path / name)
        results.save(tmp_path / f"{name}-bare", remove_data=True)
    code = """
import json, sys, numpy as np, pandas as pd
sys.path.insert(0, sys.argv[1])
import twopart
sys.modules["tests"] = None  # the function's module cannot be imported here
data, out = pd.read_pickle("data"), {}
for name in sys.argv[2:]:
    r = twopart.load(name)
    errors = r.get_prediction(data).bse
    out[name] = [np.nansum(r.predict(data)), errors.sum(), r.llf, str(r.summary())]
print(json.dumps(out))
"""
    command = [sys.executable, "-c", code, str(SAVED.parents[1]), *expected]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for name, (*numbers, summary) in json.loads(done.stdout).items():
        assert_allclose(numbers, expected[name][:3], rtol=1e-10, err_msg=name)
        assert summary == expected[name][3]


@pytest.mark.parametrize("name", RESULTS)
def test_remove_data_leaves_no_rows(name):
    sizes = []
    for entities in (80, 400):
        data = clean(entities).assign(unit=lambda d: "secret" + d.unit.astype(str), note="secret")
        data = data.set_axis([f"secret{j}" for j in range(len(data))])
        data.iloc[5, data.columns.get_loc("income")] = np.nan
        options = None if name == "posterior" else {"cov_kwds": {"groups": "unit"}}
        results = fit(name, data, "cr(income, df=3) - 1 + center(kids)", options)
        results.get_margeff()
        results.resid.sum()
        blob = saved(results, remove_data=True)
        assert b"secret" not in blob
        sizes.append(len(blob))
        with pytest.raises(ValueError, match="remove_data"):
            results.get_margeff()
    assert sizes[1] - sizes[0] < 200


def test_removing_data_spares_other_results_of_the_same_model():
    first = fit("TwoPart", DATA)
    second = first.get_robustcov_results("HC1")
    first.remove_data()
    first.remove_data()
    assert len(second.resid) == len(DATA)


def test_files_that_cannot_be_opened_say_why(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(persistence, "FORMAT_VERSION", 99)
        future = saved(fit("TwoPart", DATA))
    for blob, message in [
        (future, "format 99.*Upgrade"),
        (future[:100], "damaged"),
        (pickle.dumps(1), "not twopart"),
    ]:
        with pytest.raises(twopart.FormatError, match=message):
            twopart.load(io.BytesIO(blob))


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.pickle")), ids=lambda path: path.name)
def test_files_from_released_formats_open_whole(path):
    """The files were written under Python 3.10 by tests/saved/write.py. Never write them again."""
    expected = json.loads(path.with_suffix(".json").read_text())
    results = twopart.load(path, names={"damped": write.damped})
    for key, value in write.figures(results, pd.read_csv(SAVED / "rows.csv")).items():
        assert_allclose(value, expected[key], rtol=1e-6, atol=1e-10, err_msg=key)
    assert results.model.endog_names in str(results.summary())


def test_there_is_a_file_for_each_results_class_in_the_current_format():
    for name in RESULTS:
        assert (SAVED / f"format{persistence.FORMAT_VERSION}-{name}.pickle").is_file()


@pytest.mark.skipif(sys.version_info[:2] == (3, 10), reason="the file was saved under Python 3.10")
def test_a_function_saved_under_another_python_is_asked_for():
    results = twopart.load(SAVED / "format1-TwoPart.pickle")
    assert results.bse.notna().all()
    with pytest.raises(ValueError, match=r"Python 3.10.*names=\{'damped'"):
        results.predict(pd.read_csv(SAVED / "rows.csv"))
