"""Saved results open whole, in another process and in every later release."""

import io
import json
import pickle
import re
import subprocess
import sys
import threading
import types
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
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


def loaded(results, names=None, **options):
    return twopart.load(io.BytesIO(saved(results, **options)), names=names)


def test_pickle_and_statsmodels_open_a_file_that_names_no_private_class(tmp_path):
    results = fit("TwoPart", DATA, "bs(income, df=3) + np.log(kids + 1) + region")
    results.save(tmp_path / "fit")
    blob = (tmp_path / "fit").read_bytes()
    for again in (pickle.loads(blob), sm.load(tmp_path / "fit")):
        assert again.get_margeff().bse.equals(results.get_margeff().bse)
    assert blob.count(b"twopart.base") == 1
    for word in (b"pandas", b"numpy.", b"patsy.", b"cloudpickle"):
        assert word not in blob


def test_damage_anywhere_is_a_format_error():
    blob = saved(fit("TwoPart", DATA))
    for position in [*range(100), *range(100, len(blob), 997), len(blob) - 1]:
        flipped = blob[:position] + bytes([blob[position] ^ 4]) + blob[position + 1 :]
        for damaged in (flipped, blob[:position]):
            with pytest.raises(twopart.FormatError, match="damaged"):
                twopart.load(io.BytesIO(damaged))


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_failed_save_leaves_the_file_and_the_results_whole(tmp_path, remove_data):
    lock = threading.Lock()

    def guarded(x):
        with lock:
            return x

    (tmp_path / "fit").write_bytes(b"old")
    results = fit("TwoPart", DATA, "guarded(income)")
    with pytest.raises(twopart.DataError, match=r"'guarded'.*as a column"):
        results.save(tmp_path / "fit", remove_data)
    assert (tmp_path / "fit").read_bytes() == b"old"
    sound = fit("TwoPart", DATA)
    with pytest.raises(FileNotFoundError):
        sound.save(tmp_path / "absent" / "fit", remove_data)
    assert len(results.resid) == len(sound.resid) == len(DATA)


def test_a_column_that_cannot_be_stored_is_left_out():
    results = fit("TwoPart", DATA.assign(blob=[memoryview(b"x")] * len(DATA)))
    with pytest.warns(twopart.SavingWarning, match="'blob'"):
        again = loaded(results)
    assert again.get_margeff(by="flag").params.equals(results.get_margeff(by="flag").params)


@pytest.mark.parametrize("name", ["TwoPart", "Heckman", "EntryExit"])
def test_captured_rows_are_never_written_and_can_be_passed_to_load(name):
    people = DATA.assign(note=[f"secret{j}" for j in range(len(DATA))])

    def relative(x):
        return x / people.kids.mean()

    results = fit(
        name, people[people.unit > 9], "I(income / people.income.mean()) + relative(kids)"
    )
    expected = results.predict(DATA)
    with pytest.warns(twopart.SavingWarning, match="'people', 'relative'"):
        blob = saved(results, remove_data=True)
    assert results.predict(DATA).equals(expected)
    bare = twopart.load(io.BytesIO(blob))
    assert str(bare.summary()) == str(results.summary())
    with pytest.raises(twopart.SpecificationError, match=r"remove_data.*names=\{'people'"):
        bare.predict(DATA)
    whole = twopart.load(io.BytesIO(blob), names={"people": people, "relative": relative})
    assert whole.predict(DATA).equals(expected)
    with pytest.warns(twopart.SavingWarning):
        written = [blob, saved(whole), pickle.dumps(results), pickle.dumps(results.model)]
    for blob in written:
        assert b"secret" not in blob
        assert len(blob) < 12_000


class Rank:
    def memorize_chunk(self, x):
        self.seen = np.sort(x)

    def memorize_finish(self):
        pass

    def transform(self, x):
        return np.searchsorted(self.seen, x) / len(self.seen)


rank = patsy.stateful_transform(Rank)


def test_rows_in_a_transform_or_in_categories_are_withheld_and_can_be_passed_to_load():
    data = DATA.assign(
        who=pd.Categorical([f"secret{j:03}" for j in range(len(DATA))], ordered=True)
    )
    results = fit("TwoPart", data, "rank(income) + I(who.cat.codes % 2)")
    expected = results.predict(data[5:9])
    assert loaded(results).predict(data[5:9]).equals(expected)
    with pytest.warns(twopart.SavingWarning, match=r"'rank\(income\)', 'who'"):
        blob = saved(results, remove_data=True)
    assert b"secret" not in blob
    assert np.sort(data.income).tobytes()[:80] not in blob
    taught = Rank()
    taught.memorize_chunk(data.income)
    names = {}
    for name, value in {"rank(income)": taught, "who": data.who}.items():
        with pytest.raises(twopart.SpecificationError, match=re.escape(f"names={{{name!r}")):
            twopart.load(io.BytesIO(blob), names=names).predict(data)
        names[name] = value
    assert twopart.load(io.BytesIO(blob), names=names).predict(data[5:9]).equals(expected)


def test_a_subclass_comes_back_with_its_attributes_or_its_base_stands_in(monkeypatch):
    module = types.ModuleType("mine")
    module.Mine = type("Mine", (twopart.TwoPart,), {"__module__": "mine"})
    monkeypatch.setitem(sys.modules, "mine", module)
    model = module.Mine.from_formula("spend ~ income", DATA, family="gamma")
    model.currency = "EUR"
    model.copy = DATA
    results = model.fit()
    assert loaded(results).model.copy.equals(DATA)
    blob = saved(results, remove_data=True)
    again = twopart.load(io.BytesIO(blob)).model
    assert type(again) is module.Mine
    assert again.currency == "EUR"
    assert not hasattr(again, "copy")
    del module.Mine
    with pytest.warns(twopart.SavingWarning, match="mine:Mine is not defined"):
        assert type(twopart.load(io.BytesIO(blob)).model) is twopart.TwoPart
