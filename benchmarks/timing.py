"""The stopwatch that the benchmarks share."""

import time


def timed(task, repeats=1):
    """The least time of several runs, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = task()
        times.append(time.perf_counter() - start)
    return min(times), result
