"""On a real cluster of two worker processes, and on Dask's local scheduler."""

import os

import dask.dataframe as dd
import pytest
from dask.dataframe.io.parquet.arrow import ArrowDatasetEngine
from distributed import Client, LocalCluster

from tests.twopart.dask.frames import AWKWARD, FORMULA, QUESTIONS, assert_same, rows, split
from twopart import TwoPart

OPTIONS = {"market": "state", "weights": "w"}


@pytest.fixture(scope="module")
def theirs():
    return TwoPart.from_formula(FORMULA, rows(), subset="state > 2", **OPTIONS).fit()


def fatal(frame, fuse):
    """End the worker that first finds the fuse."""
    try:
        fuse.rmdir()
    except FileNotFoundError:
        return frame
    os._exit(1)


def test_several_partitionings_and_the_death_of_a_worker(theirs, tmp_path, capsys):
    dd.from_pandas(rows(), npartitions=3).to_parquet(tmp_path / "rows")
    fuse = tmp_path / "fuse"
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    local["scheduler_kwargs"] = {"dashboard": False}
    shuffled = dd.from_pandas(rows().sample(frac=1, random_state=0), npartitions=10, sort=False)
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster):
        for frame in (split(rows(), AWKWARD), shuffled):
            ours = TwoPart.from_formula(FORMULA, frame, subset="state > 2", **OPTIONS).fit()
            assert_same(ours, theirs)
            assert_same(ours.elasticity("UPO"), theirs.elasticity("UPO"))

        frame = dd.read_parquet(tmp_path / "rows")
        frame = frame.map_partitions(fatal, fuse, meta=frame.head(0))
        subset = frame["state"] > 2
        model = TwoPart.from_formula(FORMULA, frame, subset=subset, progress=True, **OPTIONS)
        fuse.mkdir()
        ours = model.fit()
        assert not fuse.exists()
        assert_same(ours, theirs)
        assert_same(QUESTIONS["counterfactual"](ours), QUESTIONS["counterfactual"](theirs))
    assert "Pass 2: 100%" in capsys.readouterr().err


def test_the_local_scheduler_reads_few_columns_and_shows_its_passes(tmp_path, capsys, monkeypatch):
    dd.from_pandas(rows(), npartitions=3).to_parquet(tmp_path)
    data = dd.read_parquet(tmp_path)
    read = set()
    original = ArrowDatasetEngine._read_table.__func__

    def noting(cls, *args, **kwargs):
        table = original(cls, *args, **kwargs)
        read.update(table.column_names)
        return table

    monkeypatch.setattr(ArrowDatasetEngine, "_read_table", classmethod(noting))
    ours = TwoPart.from_formula("y ~ price", data, family="gamma", progress=True).fit()
    ours.counterfactual({"price": lambda d: d.price + d.tax}, by="male")
    assert read & set(rows().columns) == {"y", "price", "tax", "male"}
    assert f"Pass {ours.passes}: 100%" in capsys.readouterr().err
    assert ours.passes <= 10
