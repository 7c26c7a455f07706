"""A fit keeps the objects that its formula named, or refuses if one that it shares has changed."""

import functools
import io
import sys
import threading
import types
from collections import defaultdict
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import interp1d

import twopart
from tests.families.models import clean, fit
from tests.twopart.panels import state_panel
from twopart import SpecificationError, TwoPart

DATA = clean()
NEW = DATA.dropna().iloc[:20]
CHANGED = "no longer gives the values"

PROGRAM = """
import patsy
def power(x): return x**lam
def nested(x): return pd.Series([power(v) for v in x], x.index)
def recursive(x, depth=2): return recursive(x, depth - 1) if depth else x**lam
def default(x, table=table): return x ** table["lam"]
def make():
    own = 0.5
    def change():
        nonlocal own
        own = 2.0
    return (lambda x: x**own), change
closed, change_closure = make()
class Power:
    def __init__(self): self.lam = 0.5
    def apply(self, x): return x**self.lam
    def reads_global(self, x): return x**lam
instance = Power()
method = instance.apply
part = partial(lambda p, x: x ** p[0], array)
get = table.get
def locked(x):
    with lock: return x**lam
def quoted(x): return x ** eval("lam")
def queried(x): return x.to_frame("x").eval("x ** @lam")
def coded(x): return np.asarray(patsy.dmatrix("0 + I(x ** lam)"))
def configured(x): return x**settings.lam
vectorized = np.vectorize(power)
"""
# Each term is the square root of income, until the statement is run.
KEPT = {
    "power(income)": "lam = 2.0",
    "nested(income)": "power = np.square",
    "recursive(income)": "del lam",
    "default(income)": "table['lam'] = 2.0",
    "closed(income)": "change_closure()",
    "instance.apply(income)": "instance.lam = 2.0",
    "method(income)": "instance.lam = 2.0",
    "part(income)": "array *= 4",
    "locked(income)": "lam = 2.0",
    "I(income ** get('lam'))": "table.clear()",
    "I(income ** array[0])": "array[0] = 2.0",
    "I(income ** lists['a'][0])": "lists['a'][0] = 2.0",
    "I(income ** series['a'])": "series['a'] = 2.0",
    "I(income ** options.lam)": "options.lam = 2.0",
}
REFUSED = {
    "configured(income)": "settings.lam = 2.0",
    "I(income ** settings.lam)": "settings.lam = 0.501",
    "instance.reads_global(income)": "lam = 2.0",
    "quoted(income)": "del lam",
    "queried(income)": "lam = 2.0",
    "coded(income)": "lam = 2.0",
    "vectorized(income)": "lam = 2.0",
    "curve(income)": "curve.y[-1] = 9.0",
    "I(income > 4 * settings.lam)": "settings.lam = 0.7",
    "I(income * np.where(region == 'west', settings.lam, 1))": "settings.lam = 2.0",
}


@pytest.fixture
def names(monkeypatch):
    """The variables of a user's script."""
    settings = types.ModuleType("settings")
    settings.lam = 0.5
    monkeypatch.setitem(sys.modules, "settings", settings)
    script = {
        "__name__": "__main__",
        "np": np,
        "pd": pd,
        "partial": partial,
        "lam": 0.5,
        "table": {"lam": 0.5},
        "array": np.array([0.5]),
        "lists": defaultdict(list, a=[0.5]),
        "series": pd.Series({"a": 0.5}),
        "options": types.SimpleNamespace(lam=0.5),
        "lock": threading.Lock(),
        "curve": interp1d([0.0, 2.0, 5.0], [0.0, 1.0, 2.0]),
        "settings": settings,
    }
    exec(PROGRAM, script)
    return script


def reloaded(results, names=None, **options):
    file = io.BytesIO()
    results.save(file, **options)
    return twopart.load(io.BytesIO(file.getvalue()), names=names)


@pytest.fixture(scope="module")
def square_root():
    return fit("TwoPart", DATA, "np.sqrt(income)")


@pytest.mark.parametrize("term", KEPT)
def test_a_fit_keeps_what_it_used(names, square_root, term):
    results = fit("TwoPart", DATA, term, eval_env=names)
    exec(KEPT[term], names)
    assert_allclose(results.predict(NEW), square_root.predict(NEW))
    assert_allclose(results.get_margeff().params, square_root.get_margeff().params)


@pytest.mark.parametrize("term", REFUSED)
def test_a_change_in_a_shared_object_is_refused(names, term):
    results = fit("TwoPart", DATA, term, eval_env=names)
    assert_allclose(results.predict(NEW), results.predict()[NEW.index])
    exec(REFUSED[term], names)
    with pytest.raises(SpecificationError, match=CHANGED):
        results.predict(NEW)


@pytest.mark.parametrize("name", ["TwoPart", "twostep", "EntryExit", "Dask"])
def test_every_family_keeps_or_refuses_until_the_change_is_undone(names, name):
    data = dd.from_pandas(DATA, npartitions=2) if name == "Dask" else DATA
    right = "power(income) + configured(kids + 1)"
    results = fit(name.replace("Dask", "TwoPart"), data, right, eval_env=names)
    before = results.get_margeff().params
    names["lam"] = names["settings"].lam = 2.0
    with pytest.raises(SpecificationError, match=rf"configured\(kids.*{CHANGED}"):
        results.counterfactual({"kids": 1})
    names["settings"].lam = 0.5
    assert_allclose(results.get_margeff().params, before)


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_file_holds_what_the_fit_used_and_notices_later_changes(names, remove_data):
    results = fit("TwoPart", DATA, "power(income) + I(kids ** settings.lam)", eval_env=names)
    before = results.predict(NEW)
    names["lam"] = 2.0
    loaded = reloaded(results, remove_data=remove_data)
    assert_allclose(loaded.predict(NEW), before)
    with pytest.raises(SpecificationError, match=CHANGED):
        reloaded(loaded, {"power": names["power"]}).predict(NEW)
    names["settings"].lam = 2.0
    with pytest.raises(SpecificationError, match=CHANGED):
        loaded.predict(NEW)


@pytest.mark.parametrize("on_dask", [False, True])
def test_neither_loading_nor_a_pass_freezes_the_globals_of_a_users_class(names, on_dask):
    data = dd.from_pandas(DATA, npartitions=2) if on_dask else DATA
    reloaded(fit("TwoPart", data, "instance.reads_global(income)", eval_env=names))
    names["lam"] = 2.0
    assert names["instance"].reads_global(3) == 9


def test_removing_the_data_removes_the_remembered_rows_but_not_a_known_change(names):
    data = DATA.assign(who=[f"secret{j}" for j in range(len(DATA))], exact=DATA.far + 9)
    right = "power(exact) + I(who.str.len() ** settings.lam)"
    results = fit("TwoPart", data, right, eval_env=names)
    names["settings"].lam = 2.0
    file = io.BytesIO()
    results.save(file, remove_data=True)
    assert b"secret" not in file.getvalue()
    assert not any(value.tobytes() in file.getvalue() for value in data.exact.to_numpy())
    with pytest.raises(SpecificationError, match=CHANGED):
        twopart.load(io.BytesIO(file.getvalue())).predict(data)


def test_a_cached_function_keeps_its_meaning():
    power = 0.5

    @functools.lru_cache(None)
    def boxcox(price):
        return (price**power - 1) / power

    rows = state_panel(300)
    found = TwoPart.from_formula("y ~ price.map(boxcox)", rows, family="gamma").fit()
    expected = TwoPart.from_formula("y ~ I(2 * (price**0.5 - 1))", rows, family="gamma").fit()
    power = -1.0
    assert found.arc_elasticity(percent=1).estimate == pytest.approx(
        expected.arc_elasticity(percent=1).estimate, rel=1e-9
    )
