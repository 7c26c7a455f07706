"""A pass over the partitions, with their errors and warnings collected into one."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Generic, NoReturn, TypeVar, cast

import cloudpickle
import pandas as pd
from tqdm.auto import tqdm

from twopart.base.data.warn_once import warn_once
from twopart.base.exceptions import (
    DataError,
    SpecificationError,
    among_some_rows,
    collected_warnings,
    listing,
)
from twopart.base.numerics.parallel import progress_bar
from twopart.base.numerics.threads import serial_blas
from twopart.base.saving.unpickling import load_function
from twopart.base.types import Label
from twopart.dask.fingerprint import Fingerprint
from twopart.dask.sums import added, changed_data

_ROWS = re.compile(r"(?:at least )?(\d[\d,]*) rows? \(((?:[^()]|\([^()]*\))*)\)")
_EXAMPLES = 5


@dataclass(frozen=True)
class PartitionMessage:
    """What one partition raised, cut around its `describe_rows` if it has one."""

    kind: type[Exception]
    partition: int
    opening: str
    count: int = 0
    examples: str = ""
    closing: str = ""
    rows: pd.Index | None = None

    @classmethod
    def of(cls, raised: Exception, partition: int = 0) -> PartitionMessage:
        text = str(raised)
        if (match := _ROWS.search(text)) is None:
            return cls(type(raised), partition, text)
        count = int(match[1].replace(",", ""))
        examples = match[2].removesuffix(", ...")
        opening = text[: match.start()]
        closing = text[match.end() :]
        rows = getattr(raised, "rows", None)
        return cls(type(raised), partition, opening, count, examples, closing, rows)


def counts_rows(raised: Exception) -> bool:
    return PartitionMessage.of(raised).count > 0


def merged(messages: Sequence[PartitionMessage], located: bool) -> str:
    """The first message, with the rows of all that are like it.

    A partition stops at its first error, so with others the count is a lower bound. If the
    labels can repeat, `located` says where to look for them.
    """
    first = messages[0]
    if not first.count:
        return first.opening
    alike = [other for other in messages if other.opening == first.opening]
    total = sum(other.count for other in alike)
    shown = [first]
    for other in alike[1:]:
        if other.count + sum(message.count for message in shown) > _EXAMPLES:
            break
        shown.append(other)
    examples = ", ".join(message.examples for message in shown)
    examples += ", ..." * (total > min(sum(message.count for message in shown), _EXAMPLES))
    count = "at least " * (len(alike) < len(messages)) + f"{total:,} row{'s' * (total > 1)}"
    where = f" The first is in partition {first.partition}." if located else ""
    return f"{first.opening}{count} ({examples}){first.closing}{where}"


def merged_error(messages: Sequence[PartitionMessage], located: bool) -> Exception:
    """The exception with the `merged` message, and the labels of the rows that it counts."""
    first, *others = messages
    error = first.kind(merged(messages, located))
    if first.rows is not None:
        alike = [message.rows for message in others if message.opening == first.opening]
        vars(error)["rows"] = first.rows.append([rows for rows in alike if rows is not None])
    return error


if TYPE_CHECKING:
    from dask.dataframe import DataFrame
    from dask.delayed import Delayed

T = TypeVar("T")
_FAN = 8  # how many answers one task joins


@dataclass(frozen=True)
class _Answer(Generic[T]):
    value: T | None
    fingerprint: Fingerprint
    errors: list[PartitionMessage] = field(default_factory=list)
    warnings: list[PartitionMessage] = field(default_factory=list)


def _answer(work: bytes, number: int, frame: pd.DataFrame) -> _Answer[object]:
    """Each partition unpickles its own task, so that threads share none of pandas' lazy tables."""
    with collected_warnings() as heard, among_some_rows(False), serial_blas():
        fingerprint = Fingerprint.of(frame)
        try:
            value = load_function(work)(frame)
        except (DataError, SpecificationError) as error:
            return _Answer(None, fingerprint, [PartitionMessage.of(error, number)])
    firsts = {
        message.opening: message
        for message in (PartitionMessage.of(w, number) for w in reversed(heard))
    }
    return _Answer(
        value, fingerprint, [], [message for message in firsts.values() if message.count]
    )


def _joined(join: bytes, *answers: _Answer[T]) -> _Answer[T]:
    fingerprint = added(*(answer.fingerprint for answer in answers))
    errors = [error for answer in answers for error in answer.errors]
    if errors:
        return _Answer(None, fingerprint, errors)
    with collected_warnings(), serial_blas():
        value = load_function(join)(*(answer.value for answer in answers))
    warnings = [warning for answer in answers for warning in answer.warnings]
    return _Answer(cast(T, value), fingerprint, [], warnings)


def _finished(_: object) -> None:
    """Marks the end of a partition's task without holding its answer."""


def _computed(root: Delayed, leaves: Sequence[Delayed], bar: tqdm) -> object:
    from dask.base import get_scheduler
    from dask.delayed import delayed

    if bar.disable:
        return root.compute()
    client = getattr(get_scheduler(collections=[root]), "__self__", None)
    if client is None:
        keys = {leaf.key for leaf in leaves}

        def posttask(key: Hashable, *_: object) -> None:
            bar.update(key in keys)

        return root.compute(callbacks=[(None, None, None, posttask, None)])
    from distributed import as_completed

    result, *marks = client.compute([root, *map(delayed(_finished), leaves)])
    waiting = as_completed(marks)
    del marks  # a mark that is kept would be computed again if its worker died
    for _ in waiting:
        bar.update()
    return result.result()


class Passes:
    """A Dask frame, whose partitions are read again in each pass. `count` counts the passes."""

    def __init__(self, data: DataFrame, progress: bool | None) -> None:
        self.data = data
        self.progress = progress
        self.count = 0
        self._known: dict[Hashable, object] = {}
        self._fingerprints: dict[tuple[Label, ...], Fingerprint] = {}

    def __reduce__(self) -> NoReturn:
        raise TypeError("A task must not refer to the model, which holds the whole Dask frame.")

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """What took passes is not computed twice."""
        if key not in self._known:
            self._known[key] = compute()
        return cast(T, self._known[key])

    def partitions(self, columns: Sequence[Label]) -> list[Delayed]:
        import dask

        def split() -> list[Delayed]:
            # Tuning would merge the user's partitions, by which errors say where a row is.
            with dask.config.set({"optimization.tune.active": False}):
                return self.data[list(columns)].to_delayed()

        return self.once(("partitions", *columns), split)

    def total(
        self,
        columns: Sequence[Label],
        task: Callable[[pd.DataFrame], T],
        join: Callable[..., T] = added,
        warns: bool = False,
    ) -> T:
        """`task` of each partition's `columns`, joined in an order that no scheduler changes.

        If it `warns`, the partitions' warnings about rows reach the user.
        """
        from dask.delayed import delayed

        self.count += 1
        work, joining = (delayed(cloudpickle.dumps(f), traverse=False) for f in (task, join))
        parts = self.partitions(columns)
        level = leaves = [delayed(_answer)(work, j, part) for j, part in enumerate(parts)]
        while len(level) > 1 or level is leaves:
            starts = range(0, len(level), _FAN)
            level = [delayed(_joined)(joining, *level[j : j + _FAN]) for j in starts]
        bar = progress_bar(len(parts), f"Pass {self.count}", self.progress, "partition")
        with bar, serial_blas():  # a limit set by the user may keep other threads from setting it
            answer = cast("_Answer[T]", _computed(level[0], leaves, bar))
        self._check_unchanged(answer.fingerprint)
        located = not self.data.known_divisions and len(parts) == self.data.npartitions
        if answer.errors:
            raise merged_error(answer.errors, located)
        for opening in dict.fromkeys(message.opening for message in answer.warnings if warns):
            alike = [message for message in answer.warnings if message.opening == opening]
            warn_once(opening, merged(alike, located), cast(type[Warning], alike[0].kind))
        return cast(T, answer.value)

    def _check_unchanged(self, fingerprint: Fingerprint) -> None:
        """Compare the columns that a pass read with every earlier pass that read them."""
        for earlier in self._fingerprints.values():
            if fingerprint.nobs != earlier.nobs:
                raise changed_data(
                    f"{fingerprint.nobs:,} rows where an earlier one found {earlier.nobs:,}"
                )
            if changed := earlier.changed_columns(fingerprint):
                raise changed_data(f"other values of {listing(changed)} than an earlier one did")
        self._fingerprints.setdefault(fingerprint.names, fingerprint)
