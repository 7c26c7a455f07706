"""Plain values and pandas' objects come back as they were, whichever libraries read them."""

import datetime as dt
import enum
import gzip
import json
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

from tests.saved import columns
from twopart.base.exceptions import DataError, SavingWarning
from twopart.base.saving import values
from twopart.base.saving.legacy import reader

FILES = sorted(columns.FOLDER.glob("*.gz"))


def again(value):
    return values.loads(2, values.dumps(2, value))


@pytest.mark.parametrize(
    "value",
    [
        [None, True, 2**70, 0.1, -0.0, float("inf"), float("nan"), "\ud800", b"", 1j],
        {(1, "a"): {2}, None: frozenset("a"), "shared": 0},
        [slice(1, None), range(3), Fraction(1, 3), pd.Interval(0.5, 1, "both")],
        [np.float32(0.1), np.int8(3), np.True_, np.str_("a"), np.str_(""), np.datetime64("2020")],
        [pd.Timestamp("2020-01-01 00:00:00.000000001"), pd.Timedelta(1), dt.datetime(1, 1, 1)],
        np.longdouble(1) / 3,
    ],
    ids=range(6),
)
def test_values_keep_their_types(value):
    assert repr(again(value)) == repr(value)


@pytest.mark.parametrize(
    "array",
    [
        np.arange(6.0).reshape(2, 3),
        np.arange(6.0).reshape(2, 3).T,
        np.arange(12).reshape(3, 4)[::-1, 1],
        np.arange(3)[:, None],
        np.empty((0, 3)),
        np.array(2.5),
        np.array(["a", "bcd"]),
        np.array([["a", None]], dtype=object),
        np.array([1, np.inf], dtype=np.longdouble) / 3,
    ],
    ids=range(9),
)
def test_arrays_keep_their_type_and_shape_and_can_be_written_to(array):
    found = again(array)
    np.testing.assert_array_equal(found, array, strict=True)
    assert found.flags.writeable
    assert found.flags.f_contiguous or not array.flags.f_contiguous


def test_a_broadcast_array_stays_free():
    payload = values.dumps(2, np.broadcast_to([1.0, 2.0], (10**6, 2)))
    assert len(payload) < 300
    assert values.loads(2, payload).sum() == 3e6


def test_an_array_is_stored_once_and_only_what_was_shared_comes_back_shared():
    array = np.arange(10_000.0)
    payload = values.dumps(2, [array, array, array.copy(), pd.DataFrame({"x": array})])
    assert len(payload) < array.nbytes + 1000
    first, second, copy, _ = values.loads(2, payload)
    assert first is second
    assert not np.shares_memory(first, copy)


def test_every_type_of_column_comes_back():
    frame = columns.everything()[0]
    frame.attrs["source"] = {"wave": 3}
    found = again(frame)
    assert_frame_equal(found, frame, check_exact=True)
    assert found.attrs == frame.attrs
    assert [type(value) for value in found["mixed"]] == [int, bool, float]


@pytest.mark.parametrize("index", columns.indexes(), ids=lambda index: type(index).__name__)
def test_every_type_of_index_comes_back(index):
    assert_index_equal(again(index), index, exact=True)
    series = pd.Series([1, 2, 3], index, name=("a", 1))
    assert_series_equal(again(series), series)
    assert_series_equal(again(series[:0]), series[:0])
    frame = pd.DataFrame(np.eye(3), index, index)
    assert_frame_equal(again(frame), frame)


def test_dateutil_zones_keep_their_rules():
    found = again(dt.datetime(2020, 7, 1, tzinfo=tz.gettz("Europe/Paris")))
    assert str(found.tzinfo) == "Europe/Paris"
    assert str(found) == "2020-07-01 00:00:00+02:00"


def test_what_a_frame_cannot_store_is_left_out_by_name():
    loop = []
    loop.append(loop)
    frame = pd.DataFrame({"x": [1], "blob": [memoryview(b"x")], "loop": columns.objects(loop)})
    frame.attrs = {"kept": 1, "reader": len}
    with pytest.warns(SavingWarning) as caught:
        found = again([frame, frame.copy()])[0]
    assert [str(w.message).split(" is ")[0] for w in caught] == [
        "Column 'blob'",
        "Column 'loop'",
        "attrs['reader']",
    ]
    assert found.to_dict("list") == {"x": [1]}
    assert found.attrs == {"kept": 1}
    assert frame.shape == (1, 3)


def test_labels_that_cannot_be_stored_become_text():
    with pytest.warns(SavingWarning, match="labels are saved as text"):
        assert again(pd.Series([1], [Path("a")])).index.tolist() == ["a"]


def test_members_of_an_enumeration_come_back_or_become_their_names():
    assert again(enum.Enum("Signals", "SIGINT", module="signal").SIGINT).value == 2
    with pytest.warns(SavingWarning, match="Sex is not defined"):
        assert again(enum.Enum("Sex", "female male", module="gone").male) == "male"


def test_other_values_are_refused_with_their_field():
    with pytest.raises(DataError, match="levels: a value of type object"):
        values.dumps(2, values.State(None, {"levels": [object()]}))


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_files_of_either_pandas_open(path):
    blob = gzip.decompress(path.read_bytes())
    found = reader.read(blob, {}) if "format1" in path.name else values.loads(2, blob)
    expected = columns.everything()
    assert [columns.cells(table) for table in found] == [columns.cells(t) for t in expected]
    same = [name for name in expected[0] if name != "default text"]
    assert found[0].dtypes[same].map(str).tolist() == expected[0].dtypes[same].map(str).tolist()


def test_files_of_either_pandas_open_without_pyarrow():
    code = """
import gzip, json, sys
class Absent:
    def find_spec(self, name, *_):
        if name == "pyarrow":
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent())
from tests.saved import columns
from twopart.base.saving import values
from twopart.base.saving.legacy import reader
for path in sorted(columns.FOLDER.glob("*.gz")):
    blob = gzip.decompress(path.read_bytes())
    found = reader.read(blob, {}) if "format1" in path.name else values.loads(2, blob)
    print(json.dumps([columns.cells(table) for table in found]))
"""
    root = Path(__file__).parents[3]
    done = subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len(FILES) == 4
    for path, line in zip(FILES, done.stdout.splitlines(), strict=True):
        expected = [columns.cells(table) for table in columns.everything()]
        if "format1" in path.name:
            del expected[0]["arrow list"]
        assert json.loads(line) == expected, path.name
    assert "Column 'arrow list' is left out" in done.stderr
