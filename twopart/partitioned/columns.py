"""Choosing the columns of a Dask data frame that a pass reads."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from dask.dataframe import DataFrame


def _unchanged(partition: pd.DataFrame) -> pd.DataFrame:
    return partition


def selectable(data: DataFrame) -> DataFrame:
    """The same frame, from which columns can safely be selected.

    Dask's optimizer fails when it moves a selection past ``categorize()``. It cannot move one past
    ``map_partitions``, so such a frame is read with all its columns.
    """
    from dask.dataframe.utils import make_meta

    if any(type(step).__name__ == "Categorize" for step in data.expr.walk()):
        return data.map_partitions(_unchanged, meta=make_meta(data))
    return data
