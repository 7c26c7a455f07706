"""An exception about rows holds the labels of all of them, and blames no others."""

import ast
import datetime
import pickle

import numpy as np
import pytest

from counts import EntryExit
from selection import Heckman
from tests.counts.fees import fee_panel
from tests.test_imports import TREES
from tests.twopart.panels import state_panel
from twopart import DataError, OnePart, TwoPart

DATA = state_panel(600).rename(index="person {}".format)
BAD = (DATA.state == 4).to_numpy()
ZEROS = DATA.assign(y=DATA.y * ~BAD)


def mixed(column, value):
    return DATA.assign(**{column: DATA[column].astype(object).mask(BAD, value)})


CASES = {
    "negative": (DATA.assign(y=DATA.y.mask(BAD, -1)), lambda d: OnePart.from_formula("y ~ x", d)),
    "log of zero": (
        DATA.assign(w=DATA.w * ~BAD),
        lambda d: TwoPart.from_formula("y ~ np.log(w)", d),
    ),
    "label": (mixed("x", "refused"), lambda d: TwoPart.from_formula("y ~ x", d)),
    "empty level": (ZEROS, lambda d: TwoPart.from_formula("y ~ C(state)", d)),
    "separation": (ZEROS, lambda d: OnePart.from_formula("y ~ C(state)", d).fit()),
    "no amount": (
        ZEROS,
        lambda d: TwoPart.from_formula("y ~ x | state", d, extensive="x | 0").fit().margins(),
    ),
    "unseen": (DATA, lambda d: OnePart.from_formula("y ~ x | state", DATA[~BAD]).fit().predict(d)),
    "selection": (
        DATA.assign(w=DATA.w.mask(BAD, -1), x=DATA.x.where(DATA.y > 0)),
        lambda d: Heckman.from_formula("x ~ price", d, "~ tax", weights="w"),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_leaving_out_the_rows_is_a_remedy(name):
    data, attempt = CASES[name]
    with pytest.raises(DataError, match=f"{BAD.sum()} rows") as raised:
        attempt(data)
    rows = pickle.loads(pickle.dumps(raised.value)).rows
    assert rows.equals(DATA.index[BAD])
    assert attempt(data.drop(index=rows)) is not None


def test_the_rows_of_all_partitions_are_gathered():
    dd = pytest.importorskip("dask.dataframe")
    data = DATA.assign(y=DATA.y.mask(BAD, -1)).reset_index(drop=True)
    with pytest.raises(DataError, match=f"{BAD.sum()} rows") as raised:
        TwoPart.from_formula("y ~ x", dd.from_pandas(data, npartitions=3))
    assert raised.value.rows.tolist() == np.flatnonzero(BAD).tolist()


@pytest.mark.parametrize(
    ("kind", "cell"), [(str, "#REF!"), (object, datetime.datetime(2020, 1, 5)), (object, "1,5")]
)
def test_only_the_bad_cells_of_a_time_column_are_blamed(kind, cell):
    panel = fee_panel()
    panel["year"] = panel.year.astype(kind).astype(object)
    panel.loc[[17, 40], "year"] = cell
    with pytest.raises(DataError, match=r"in 2 rows \(17, 40\)") as raised:
        EntryExit.from_formula("firms ~ fee", panel, entity="county", time="year")
    assert raised.value.rows.tolist() == [17, 40]


def test_only_the_bad_cells_of_a_column_of_numbers_are_blamed():
    data = DATA.assign(w=np.where(BAD, datetime.time(1, 30), 1.0))
    with pytest.raises(DataError, match=rf"time\(1, 30\),? in {BAD.sum()} rows"):
        OnePart.from_formula("y ~ x", data, weights="w")


def test_every_exception_that_describes_rows_is_given_them():
    def calls(node, ending):
        found = (n for n in ast.walk(node) if isinstance(n, ast.Call))
        return [n for n in found if getattr(n.func, "id", "").endswith(ending)]

    described = [
        (name, error)
        for name, tree in TREES.items()
        for error in calls(tree, "Error")
        if calls(error, "describe_rows")
    ]
    assert len(described) > 50
    lacking = [(n, e.lineno) for n, e in described if "rows" not in [k.arg for k in e.keywords]]
    assert not lacking
