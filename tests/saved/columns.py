"""A frame with a column of every type, and files of it as one pandas writes them for another.

``python -m tests.saved.columns`` adds the files of the installed pandas, if there are none.
"""

import datetime as dt
import gzip
import pickle
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import numpy as np
import pandas as pd

from twopart.base.saving import values

FOLDER = Path(__file__).parent / "columns"
DAYS = pd.to_datetime(["2020-03-08 12:00", None, "2021-11-07 06:30"]).as_unit("us")


def objects(*items):
    return pd.Series(np.fromiter(items, dtype=object), dtype=object)


def plain_columns():
    zoned = DAYS.tz_localize("UTC").tz_convert("America/Chicago")
    return {
        "float": [0.1, np.nan, -np.inf],
        "second float": [1.0, 2.0, 3.0],
        "single": np.float32([0.1, 2, 3]),
        "unsigned": np.uint64([0, 1, 2**64 - 1]),
        "bool": [True, False, True],
        "default text": ["é", None, ""],
        "object text": objects("a\0b", "a\0c", np.nan),
        "string": pd.array(["a", None, "b"], dtype="string[python]"),
        "Int64": pd.array([2**62 + 1, None, 3], dtype="Int64"),
        "Float32": pd.array([0.5, None, 3], dtype="Float32"),
        "boolean": pd.array([True, None, False]),
        "ordered": pd.Categorical(["lo", None, "hi"], ["lo", "unused", "hi"], ordered=True),
        "bands": pd.cut([1, 5, 99], [0, 2, 6]),
        "intervals": pd.arrays.IntervalArray.from_breaks([0, 1, 2, 4], closed="left"),
        "dates": DAYS,
        "more dates": DAYS[::-1],
        "seconds": DAYS.as_unit("s"),
        "zoned": zoned,
        "utc": DAYS.tz_localize("UTC"),
        "offset": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=5.5))),
        "waits": DAYS - DAYS[0],
        "quarters": DAYS.to_period("Q-MAR"),
        "years": DAYS.to_period("Y"),
        "sparse": pd.arrays.SparseArray([0, 0, 3], fill_value=0),
        "mixed": objects(1, True, 1.0),
        "gaps": objects(None, pd.NA, pd.NaT),
        "exact": objects(Decimal("1.10"), b"\xff", UUID(int=7)),
        "containers": objects((1, "a"), [1, 2], {"k": 2}),
        "calendar": objects(dt.date(2020, 1, 2), dt.time(3, 4), dt.timedelta(1, 2, 3)),
        "stamps": objects(zoned[0], zoned[2].to_pydatetime(), pd.Period("2020-05")),
    }


def arrow_columns():
    import pyarrow as pa

    arrays = {
        "int": pa.array([2**62 + 1, None, 3]),
        "double": pa.array([0.5, None, 1.5]),
        "bool": pa.array([True, None, False]),
        "string": pa.array(["skipped", "é", None, ""])[1:],
        "binary": pa.array([b"\xff", None, b""]),
        "timestamp": pa.array(DAYS),
        "zoned": pa.array(DAYS, pa.timestamp("us", "Europe/Paris")),
        "duration": pa.array(DAYS - DAYS[0]),
        "date": pa.array([dt.date(2020, 1, 2), None, dt.date(1950, 1, 1)]),
        "decimal": pa.array([Decimal("-1.10"), None, Decimal("2.25")]),
        "dictionary": pa.array(["b", None, "a"]).dictionary_encode(),
        "null": pa.nulls(3),
        "list": pa.array([[1], None, [2, 3]]),
    }
    found = {f"arrow {k}": pd.arrays.ArrowExtensionArray(v) for k, v in arrays.items()}
    return found | {"arrow text": pd.array(["a", None, "b"], dtype="string[pyarrow]")}


def indexes():
    days = pd.date_range("2020-01-31", periods=3, freq="ME", tz="Asia/Tokyo", unit="ns", name="t")
    return [
        pd.RangeIndex(9, 0, -3, name="n"),
        pd.Index(["a", "a", None]),
        pd.Index([(1, "a"), (2, "b"), 3], tupleize_cols=False, name=("x", 1)),
        pd.MultiIndex.from_arrays([["a", None, "b"], days], names=["id", None]),
        days,
        pd.period_range("2020", periods=3, freq="W"),
        pd.timedelta_range("1D", periods=3, unit="ns"),
        pd.interval_range(0, 3),
        pd.CategoricalIndex(["x", "y", "x"]),
        pd.Index([1, None, 3], dtype="Int8"),
    ]


def everything():
    frame = pd.DataFrame(plain_columns() | arrow_columns())
    return [frame, *(pd.Series([1.0, 2.0, 3.0], index, name="v") for index in indexes())]


def cells(table):
    """Each label and value as text, which does not depend on the type that holds it."""
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    found = {"labels": frame.index.tolist(), **{k: column.tolist() for k, column in frame.items()}}
    return {
        name: ["" if pd.isna(v) is True else str(v) for v in column]
        for name, column in found.items()
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for version, blob in [(1, pickle.dumps(everything(), 4)), (2, values.dumps(2, everything()))]:
        path = FOLDER / f"format{version}-pandas{pd.__version__.split('.')[0]}.gz"
        if not path.exists():
            path.write_bytes(gzip.compress(blob, mtime=0))
