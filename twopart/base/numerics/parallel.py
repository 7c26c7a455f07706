"""Seeded tasks through joblib, with the same numbers on any backend and any number of workers."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, TypeVar

import cloudpickle
import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from tqdm.auto import tqdm

from twopart.base.exceptions import collected_warnings, warn
from twopart.base.numerics.threads import serial_blas
from twopart.base.types import Seed

T = TypeVar("T")
Item = TypeVar("Item")


def entropy(seed: Seed) -> tuple[int, ...]:
    """Numbers that stand for a seed. A Generator is advanced, as by any other draw."""
    return tuple(np.random.default_rng(seed).integers(2**63, size=4).tolist())


def spawn(seed: Seed, count: int) -> list[np.random.SeedSequence]:
    """Independent seeds, one per task."""
    return np.random.SeedSequence(entropy(seed)).spawn(count)


def progress_bar(total: int | None, label: str, progress: bool | None, unit: str = "it") -> tqdm:
    """A tqdm bar. With `progress=None` it shows in a terminal or notebook, after two seconds."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    hidden = not (watched if progress is None else progress)
    return tqdm(total=total, desc=label, unit=unit, disable=hidden, delay=0 if progress else 2)


def _run(
    task: Callable[[Item, np.random.Generator], T],
    jobs: Sequence[tuple[Item, np.random.SeedSequence]],
    tick: Callable[[], object] | None = None,
) -> list[tuple[T, list[Warning]]]:
    out = []
    with serial_blas():
        for item, seed in jobs:
            with collected_warnings() as raised:
                out.append((task(item, np.random.default_rng(seed)), raised))
            if tick is not None:
                tick()
    return out


class _Opaque(Generic[Item, T]):
    """Keeps a scheduler from inspecting, hashing or rewriting a task and its data."""

    def __init__(
        self,
        task: Callable[[Item, np.random.Generator], T],
        jobs: Sequence[tuple[Item, np.random.SeedSequence]],
    ) -> None:
        self.task = task
        self.jobs = jobs


def _run_remote(work: _Opaque[Item, T]) -> list[tuple[T, list[Warning]]]:
    return _run(work.task, work.jobs)


def _run_pickled(work: bytes) -> list[tuple[object, list[Warning]]]:
    return _run_remote(cloudpickle.loads(work))


def _dispatch(
    batches: Sequence[_Opaque[Item, T]], n_jobs: int | None
) -> Iterator[list[tuple[T, list[Warning]]]]:
    """The results of each batch, in order, as they come in."""
    if getattr(get_active_backend()[0], "supports_return_generator", False):
        parallel = Parallel(n_jobs, return_as="generator", batch_size=1)
        yield from parallel(delayed(_run_remote)(work) for work in batches)
        return
    # "multiprocessing" answers only when all is done, so it gets a round at a time, and its plain
    # pickle cannot carry a lambda.
    size = 2 * effective_n_jobs(n_jobs)
    with Parallel(n_jobs, batch_size=1) as parallel:
        for start in range(0, len(batches), size):
            pickled = [cloudpickle.dumps(work) for work in batches[start : start + size]]
            yield from parallel(delayed(_run_pickled)(work) for work in pickled)


def replicate(
    task: Callable[[Item, np.random.Generator], T],
    items: Sequence[Item],
    *,
    seed: Seed,
    n_jobs: int | None = None,
    progress: bool | None = None,
    label: str = "",
) -> list[T]:
    """`task(item, generator)` for each item, in order.

    Warnings that tasks raise through `warn` are raised again here, once each. `n_jobs=None`
    follows `joblib.parallel_config`, and is otherwise 1.
    """
    jobs = list(zip(items, spawn(seed, len(items)), strict=True))
    workers = effective_n_jobs(n_jobs)
    with progress_bar(len(jobs), label, progress) as bar:
        if workers == 1:
            done = _run(task, jobs, bar.update)
        else:
            size = -(-len(jobs) // (8 * workers))  # the data travel once per batch
            batches = [_Opaque(task, jobs[j : j + size]) for j in range(0, len(jobs), size)]
            done = []
            for batch in _dispatch(batches, n_jobs):
                done += batch
                bar.update(len(batch))
    raised = Counter(key for _, ws in done for key in dict.fromkeys((type(w), str(w)) for w in ws))
    for (category, message), count in raised.most_common(5):
        warn(f"{message} ({count} of {len(jobs)} runs)", category)
    return [result for result, _ in done]
