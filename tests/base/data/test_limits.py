import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.families.models import clean, fit
from twopart import TwoPart, simulate_beer
from twopart.base.data.limits import check_by
from twopart.base.exceptions import DataError, SpecificationError, check_count
from twopart.base.numerics import memory


@pytest.fixture(scope="module")
def beer():
    data = simulate_beer(1500, seed=1)
    return TwoPart.from_formula("beer ~ price + age", data, family="gamma", price="price").fit()


def test_a_count_is_a_whole_number_within_its_limits():
    check_count("reps", np.int64(1000), 1, 1000)
    with pytest.raises(SpecificationError, match=r"reps=1,001 .* limit is 1,000"):
        check_count("reps", 1001, 1, 1000)
    for value in (True, np.True_, 2.5, "3", 0):
        with pytest.raises(SpecificationError, match="whole number, 1 or more"):
            check_count("reps", value, 1)


@pytest.mark.parametrize(
    ("call", "limit"),
    [
        (lambda r: r.bootstrap(reps=10**9), "100,000"),
        (lambda r: r.model.fit(cov_type="bootstrap", cov_kwds={"reps": 10**9}), "100,000"),
        (lambda r: r.diagnostics(folds=10**9), "10,000"),
        (lambda r: r.hosmer_lemeshow(groups=10**10), "5,000"),
        (lambda r: r.demand_curve(range(10**10)), "2,000"),
        (lambda r: r.revenue_curve(range(10**10), tax=0.1, quantity=1), "2,000"),
        (lambda r: r.get_margeff(atexog={"age": range(50), "price": range(50)}), "2,000"),
    ],
)
def test_an_absurd_request_is_refused_with_the_limit(beer, call, limit):
    with pytest.raises(SpecificationError, match=f"limit is {limit}"):
        call(beer)


@pytest.mark.parametrize("name", ["TwoPart", "Heckman", "EntryExit"])
def test_by_refuses_a_continuous_column_and_takes_its_bands(name):
    data = clean()
    results = fit(name, data, "income")
    for by in ("far", ["flag", "far"]):
        with pytest.raises(SpecificationError, match=r"'far' looks continuous.*limit.*qcut"):
            results.counterfactual({"income": 2}, by=by)
    bands = pd.qcut(data["far"], 5, duplicates="drop")
    assert len(results.get_margeff(by=bands).params) == 5 * len(results.get_margeff().params)


def test_by_tells_groups_from_measurements():
    check_by("by", "person", list(range(2000)), 2000)
    check_by("by", "county", list(range(3143)), 30_000)
    check_by("by", "month", list(2000 + np.arange(240) / 12), 2400)
    check_by("groups", "cluster", list(range(9000)), 9000)
    with pytest.raises(SpecificationError, match="looks continuous"):
        check_by("by", "dollars", list(range(3000)), 4000)
    with pytest.raises(SpecificationError, match="5,001 groups, and the limit is 5,000"):
        check_by("by", "name", [str(j) for j in range(5001)], 10**6)


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/jobs/7/step", {"jobs/7/step/memory.max": "max", "jobs/7/memory.max": 5}, [5]),
        ("0::/a", {"a/memory.max": 9, "memory.max": 7, "b/memory.max": 1}, [9, 7]),
        ("5:cpu:/b\n4:memory:/a:1\n0::/", {"memory/a:1/memory.limit_in_bytes": 3}, [3]),
        ("4:memory,pids:/a/b", {"memory/a/memory.limit_in_bytes": 4}, [4]),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": 6}, [6]),
        ("nonsense", {"memory.max": 8}, [8]),
        ("", {}, []),
    ],
)
def test_the_limits_of_a_jobs_cgroup_and_its_ancestors(tmp_path, membership, files, expected):
    tree = {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    for name, value in {"proc/self/cgroup": membership, **tree}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    assert list(memory.cgroup_limits(tmp_path)) == expected


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="needs Linux")
@pytest.mark.parametrize(("name", "field"), [("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")])
def test_the_guard_sees_what_ulimit_leaves(monkeypatch, name, field):
    resource = pytest.importorskip("resource")
    used = 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    limits = {getattr(resource, name): used + 200_000_000}
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2
    )
    assert memory.memory_limit() == pytest.approx(2e8, rel=0.05)
    memory.check_memory(10_000, 100, 100, "C(state)")
    with pytest.raises(DataError, match=r"484 MB of memory.*limited to \d+ MB"):
        memory.check_memory(200_000, 100, 100, "C(state)")


def test_estimates_whose_covariance_would_not_fit_are_refused(beer, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2e7)
    with pytest.raises(DataError, match="covariance of 1,500 estimates needs about 54 MB"):
        beer.get_margeff("age", by=np.arange(1500))
