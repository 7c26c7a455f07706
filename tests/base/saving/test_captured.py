"""What a formula captured is saved, unless it holds rows that were to be removed."""

import threading
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from scipy.interpolate import interp1d

from twopart import DataError
from twopart.base.saving import records, values
from twopart.base.saving.functions import Frozen, Unavailable, freeze, thaw
from twopart.base.saving.privacy import RowFinder

DATA = pd.DataFrame(
    {
        "name": [f"person{j}" for j in range(600)],
        "income": np.linspace(1, 4, 600),
        "state": [f"state{j % 50}" for j in range(600)],
    }
)
CPI = pd.Series([1.0, 1.1], ["state0", "state1"])


def stored(frozen):
    payload = values.dumps(2, records.flatten(frozen, Frozen))
    return thaw(records.build(values.loads(2, payload), Frozen))


def reads_global(x):
    return x / DATA.income.mean()


def deflated(x):
    return x / CPI["state1"]


def documented(x):
    return x


documented.__doc__ = "A long description. " * 200


def closure(held):
    return lambda x: (x, held)


class Scaler:
    def __init__(self, held):
        self.held = held

    def scale(self, x):
        return x


ROWS = {
    "frame": DATA,
    "global": reads_global,
    "nested global": lambda x: reads_global(x),
    "closure": closure(DATA.income.to_numpy()),
    "default": lambda x, held=DATA.income: x,
    "partial": partial(np.interp, xp=DATA.income.tolist(), fp=DATA.income.tolist()),
    "bound method": Scaler(DATA).scale,
    "method of a column": DATA.income.mean,
    "interpolator": interp1d(DATA.income, DATA.income),
    "groupby": DATA.groupby("state"),
    "mapping": dict(enumerate(DATA.income)),
    "few rows": DATA[["income", "state"]].head(3),
    "few values": DATA.income.head(3),
    "one row": DATA.iloc[0],
    "few records": DATA.head(2).to_dict("records"),
    "few names": SimpleNamespace(held=np.array(["person3"])),
    "few labels": pd.Series([1.0], ["person3"]),
    "unused categories": pd.Categorical(DATA.name)[:0],
    "text": DATA.to_csv(),
    "polars": pl.DataFrame({"income": [1.0]}),
    "lazy polars": pl.LazyFrame({"income": [1.0]}),
    "unopened pickle": Unavailable("another Python", Frozen("pickle", b"")),
}
CONSTANTS = {
    "module": np,
    "number": DATA.income.max(),
    "knots": np.quantile(DATA.income, [0.25, 0.5, 0.75]),
    "ufunc": np.log,
    "spline": patsy.bs,
    "lookup": deflated,
    "by state": {f"state{j}": j for j in range(50)},
    "group means": DATA.groupby("state").income.mean(),
    "small table": pd.DataFrame({"state": ["state0"], "tax": [0.5]}),
    "contrast": patsy.Sum,
    "bound method": Scaler(2.0).scale,
    "docstring": documented,
}


@pytest.mark.parametrize("name", ROWS)
def test_rows_are_withheld(name):
    found = stored(RowFinder(DATA, len(DATA)).freeze(ROWS[name]))
    assert "remove_data" in found.reason


@pytest.mark.parametrize("name", CONSTANTS)
def test_constants_and_lookup_tables_are_kept(name):
    found = stored(RowFinder(DATA, len(DATA)).freeze(CONSTANTS[name]))
    assert type(found) is type(CONSTANTS[name])


def test_a_function_keeps_its_tables_outside_its_pickle():
    frozen = freeze(deflated)
    assert b"pandas" not in frozen.content
    assert stored(frozen)(2.2) == 2.0


def test_what_cannot_be_restored_says_why_and_is_saved_again_as_it_was():
    for frozen, reason in [
        (replace(freeze(deflated), python=(3, 1)), "Python 3.1"),
        (Frozen("module", "not_installed"), "not_installed"),
    ]:
        assert reason in thaw(frozen).reason
        assert freeze(thaw(frozen)) is frozen


def test_what_cannot_be_pickled_is_refused():
    with pytest.raises(DataError, match="lock"):
        freeze(closure(threading.Lock()))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("bs", {"df": 5}),
        ("cr", {"df": 4, "constraints": "center"}),
        ("cc", {"df": 4}),
        ("te", {"constraints": "center"}),
        ("center", {}),
        ("standardize", {"ddof": 1}),
    ],
)
def test_transforms_are_plain_state(name, options):
    x = DATA.income.to_numpy() ** 2
    if name == "te":
        x = np.column_stack([x, np.sqrt(x)])
    taught = getattr(patsy, name).__patsy_stateful_transform__()
    taught.memorize_chunk(x, **options)
    taught.memorize_finish()
    frozen = freeze((type(taught), vars(taught)))
    assert b"patsy" not in values.dumps(2, records.flatten(frozen, Frozen))
    kind, state = stored(frozen)
    found = kind()
    vars(found).update(state)
    np.testing.assert_array_equal(
        found.transform(x[:9], **options), getattr(patsy, name)(x, **options)[:9]
    )
