import pytest

from twopart.base.numerics.jit import kernel
from twopart.base.numerics.threads import map_chunks, thread_count


def test_a_kernel_runs_where_no_cache_can_be_written():
    # numba has nowhere to cache a function without a source file, as with a read-only folder.
    assert kernel(eval("lambda x: x + 1"))(2) == 3


def test_chunks_come_back_in_order_for_any_number_of_threads():
    for n_threads in (1, 3):
        found = list(map_chunks(lambda rows: (rows.start, rows.stop), 10, 4, n_threads))
        assert found == [(0, 4), (4, 8), (8, 10)]


def test_thread_count_follows_the_workers_limit(monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert (thread_count(), thread_count(2)) == (3, 2)
    with pytest.raises(ValueError, match="n_threads"):
        thread_count(0)
