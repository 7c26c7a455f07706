"""BLAS has one thread in every thread that computes, and gets its own count back afterwards."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, nullcontext
from types import SimpleNamespace

import dask
import dask.dataframe as dd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from twopart import TwoPart, simulate_demand
from twopart.base.numerics import threads
from twopart.base.numerics.blas import BlasLimit


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def in_new_thread(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


@pytest.fixture
def two_threads():
    """As in a fresh process: the count is 2, and no living thread has set it."""
    limit = in_new_thread(threadpool_limits, 2, "blas")
    if counts() != {2}:
        pytest.skip("needs a BLAS with one count for the process")
    yield
    in_new_thread(limit.restore_original_limits)


class PerThreadLibrary:
    """Behaves as MKL does under threadpoolctl 3.8."""

    def __init__(self):
        self.local = threading.local()

    def get_num_threads(self):
        return getattr(self.local, "count", 4)

    def set_num_threads(self, count):
        self.local.count = count


@pytest.fixture
def per_thread(monkeypatch):
    library = PerThreadLibrary()
    selected = SimpleNamespace(lib_controllers=[library], limit=nullcontext)
    limit = BlasLimit(SimpleNamespace(select=lambda user_api: selected))
    monkeypatch.setattr(threads, "_blas_limit", lambda: limit)
    return library


def overlap(count):
    """What two threads see when both hold the limit, when the first has left, and at the end."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        stacks = {first: ExitStack(), second: ExitStack()}
        for pool, stack in stacks.items():
            pool.submit(stack.enter_context, threads.serial_blas()).result()
        seen = [[pool.submit(count).result() for pool in stacks]]
        for leaving, stack in stacks.items():
            leaving.submit(stack.close).result()
            seen.append([pool.submit(count).result() for pool in stacks])
    return seen


def test_the_last_thread_to_leave_restores_the_count_of_the_process(two_threads):
    assert overlap(counts) == [[{1}, {1}], [{1}, {1}], [{2}, {2}]]


def test_each_thread_lowers_and_restores_a_count_of_its_own(per_thread):
    assert overlap(per_thread.get_num_threads) == [[1, 1], [4, 1], [4, 4]]


def test_the_threads_of_a_pass_are_limited_too(per_thread):
    seen = threads.map_chunks(lambda _: per_thread.get_num_threads(), 4, chunk=1, n_threads=2)
    assert list(seen) == [1, 1, 1, 1]
    assert per_thread.get_num_threads() == 4


@pytest.mark.parametrize("users_limit", [False, True])
def test_a_dask_fit_leaves_the_count_as_it_was_and_the_user_free_to_set_it(
    two_threads, users_limit
):
    data = dd.from_pandas(simulate_demand(600, seed=0), npartitions=4)
    with (
        threadpool_limits(2, "blas") if users_limit else nullcontext(),
        dask.config.set(scheduler="threads", num_workers=2),
    ):
        TwoPart.from_formula("y ~ price", data, family="gamma")
        assert counts() == {2}
    with threadpool_limits(1, "blas"):
        assert counts() == {1}
