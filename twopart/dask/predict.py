"""Results with a row for each row of the data, as Dask collections that are not yet computed."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NoReturn, TypeVar, cast

import cloudpickle
import numpy as np
import pandas as pd

from twopart.base.design.design import variables_of
from twopart.base.exceptions import among_some_rows, check_choice
from twopart.base.fit import Fit
from twopart.base.saving.unpickling import load_function
from twopart.base.types import Label
from twopart.dask.arguments import columns_of, probe_of, refuse, selectable
from twopart.dask.pilot import Pilot
from twopart.dask.reading import Reader
from twopart.demand.elasticity import Which
from twopart.estimation.two_part import TwoPartProblem

if TYPE_CHECKING:
    from dask.dataframe import DataFrame, Series

Rows = TypeVar("Rows", pd.Series, pd.DataFrame)
_COLUMNS = ["estimate", "se", "statistic", "pvalue", "ci_lower", "ci_upper"]


def _run(work: bytes, meta: Rows, frame: pd.DataFrame) -> Rows:
    with among_some_rows(False):
        result = load_function(work)(frame) if len(frame) else None
    return meta.set_axis(frame.index[:0]) if result is None else cast(Rows, result)


def _mapped(data: DataFrame, task: Callable[[pd.DataFrame], Rows | None], meta: Rows) -> DataFrame:
    from dask.dataframe.utils import make_meta

    meta = meta.set_axis(make_meta(data).index)
    return data.map_partitions(partial(_run, cloudpickle.dumps(task), meta), meta=meta)


class RowsToPredict:
    """The rows to predict: those of a pilot's whole sample, or all of a Dask frame."""

    def __init__(self, fit: Fit[TwoPartProblem], rows: Pilot | DataFrame) -> None:
        self.fit = fit
        self.reader: Reader | None = None
        if isinstance(rows, Pilot):
            self.reader = rows.reader
            self.data = rows.passes.data[rows.columns]
            return
        equations = fit.problem.equations.values()
        names: list[Label] = variables_of(fit.problem.designs.values())
        names += [name for e in equations if e.effects for name in e.effects.variables]
        probe = probe_of(rows)
        columns = (c for name in names for c in columns_of(name, "model's", probe))
        self.data = selectable(rows)[list(dict.fromkeys(columns))]

    def mapped(self, task: Callable[[pd.DataFrame], Rows], meta: Rows) -> DataFrame:
        reader = self.reader

        def on_sample(frame: pd.DataFrame) -> Rows | None:
            sample = None if reader is None else reader.read(frame)[0]
            return task(frame) if reader is None else sample and task(sample.frame)

        return _mapped(self.data, on_sample, meta)

    def predict(self, which: str) -> Series:
        check_choice("which", which, Which)
        task = partial(self.fit.problem.predict, self.fit.extended, which=which)
        return cast("Series", self.mapped(task, pd.Series(dtype=float)))

    def resid(self) -> Series:
        reader = self.reader
        assert reader is not None
        fit = self.fit

        def task(frame: pd.DataFrame) -> pd.Series | None:
            sample = reader.read(frame)[0]
            if sample is None:
                return None
            return reader.amounts(sample) - fit.problem.predict(fit.extended, sample.frame, "mean")

        return cast("Series", _mapped(self.data, task, pd.Series(dtype=float)))

    def dropped(self) -> Series:
        reader = self.reader
        assert reader is not None
        meta = pd.Series(dtype=object, name="reason")
        return cast("Series", _mapped(self.data, lambda frame: reader.read(frame)[1], meta))


class LazyPrediction:
    """What `get_prediction` gives for the rows of a Dask frame: `Prediction`'s columns, lazily."""

    def __init__(self, source: RowsToPredict, which: str) -> None:
        check_choice("which", which, Which)
        if source.fit.problem.absorbed_count:
            refuse("get_prediction() by row with absorbed effects", "Use predict(), or margins().")
        self._source = source
        self._which = which

    def summary_frame(self, alpha: float = 0.05) -> DataFrame:
        """Columns estimate, se, statistic, pvalue, ci_lower and ci_upper."""
        predict = partial(self._source.fit.prediction, which=self._which, average=False)
        meta = pd.DataFrame(np.empty((0, len(_COLUMNS))), columns=_COLUMNS)
        return self._source.mapped(lambda frame: predict(frame).summary_frame(alpha), meta)

    def conf_int(self, alpha: float = 0.05) -> DataFrame:
        """Lower and upper limits of the 1 - `alpha` intervals, in columns 0 and 1."""
        return self.summary_frame(alpha)[_COLUMNS[-2:]].rename(
            columns={"ci_lower": 0, "ci_upper": 1}
        )

    @property
    def params(self) -> Series:
        return self._source.predict(self._which).rename("estimate")

    @property
    def bse(self) -> Series:
        return self.summary_frame()["se"]

    predicted = predicted_mean = params
    se_mean = bse

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"{name!r} is not available on a Dask data frame. {self!r}")

    def __repr__(self) -> str:
        return "Lazy predictions. Use .summary_frame(), and then .compute() or .to_parquet()."
